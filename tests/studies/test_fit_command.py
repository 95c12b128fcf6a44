import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.runtime.bundled import bundled
from tests.inference.fit.reference import DAYS, START, TRUTH, outbreak


def write_counts(path, places=("",)):
    infected, deceased = outbreak()
    table = pd.DataFrame(
        {
            "date": pd.date_range(START, periods=DAYS),
            "infected": infected.round(),
            "deceased": deceased.round(),
        }
    )
    tables = [table.assign(country=place) if place else table for place in places]
    pd.concat(tables).to_csv(path, index=False)


def test_the_demo_recovers_its_rates_offline_and_can_be_repeated(cli, monkeypatch):
    monkeypatch.delenv("EPIJAX_DATA_DIR", raising=False)
    summary = cli("fit", "demo", "--json", "--out", "first", "--seed", 4).summary
    truth = tomllib.loads((bundled("data") / "demo.toml").read_text())["rates"]
    for name, values in truth.items():
        errors = np.subtract(summary["parameters"][name], values) / summary["standard_errors"][name]
        assert np.abs(errors).max() < 3.5
    assert (summary["format"], summary["seed"], summary["converged"]) == (1, 4, True)

    result = epijax.load_result("first")
    assert result.summary == summary
    assert list(result.trajectory)[:8] == [
        "day",
        "date",
        "susceptible",
        "exposed",
        "infected",
        "recovered",
        "deceased",
        "output",
    ]
    assert len(result.trajectory) == 732
    html = Path("first/report.html").read_text("utf-8")
    assert "synthetic" in html
    assert re.search(r'"lead">By 24 February 2022 the model has [\d,]+ deaths \(95%: ', html)
    assert "<td>death of the infected (per day)</td>" in html
    assert html.index("<h2>Diagnostics") < html.index("log-likelihood")
    assert not re.search(r'src="(?!data:)', html)
    assert set(re.findall(r'href="(.*?)"', html)) == {
        x.name for x in Path("first").glob("figure-*")
    }

    again = cli("fit", "first", "--out", "second")
    assert "true" in again.out
    assert epijax.load_result("second").summary["parameters"] == summary["parameters"]


@pytest.mark.long
def test_the_lag_is_found(cli):
    summary = cli("fit", "demo", "--lag", "auto", "--json").summary
    assert summary["lag"] == 14
    assert len(summary["loss_by_lag"]) == 61


@pytest.mark.long
def test_a_parameter_that_is_set_is_held_and_stays_so_in_a_repeat(cli):
    held = cli("fit", "demo", "--set", "kappa2=0.25", "--json", "--out", "held").summary
    assert list(held["parameters"]) == ["kappa1", "mu"]
    problem = epijax.load_problem("held")
    assert (problem.free, problem.model.kappa2) == (["kappa1", "mu"], 0.25)

    run = cli("fit", "held", "--set", "kappa1=0.5", "--set", "mu=0.001")
    assert run.code == 2
    assert "nothing is left to estimate" in run.err


@pytest.mark.long
def test_init_writes_a_study_that_fits_a_plain_table(cli):
    write_counts("counts.csv")
    assert cli("init", "mine/study.toml", "--cases", "counts.csv", "--population", 1e6).code == 0
    summary = cli("fit", "mine/study.toml", "--segments", 2, "--profile", "mu", "--json").summary
    assert summary["breaks"] == ["2020-05-11"]
    np.testing.assert_allclose(summary["parameters"]["b"], TRUTH["b"], rtol=1e-3)
    assert list(summary["profiles"]) == ["mu[0]", "mu[1]"]
    assert "exists already" in cli("init", "mine/study.toml").err


@pytest.mark.long
@pytest.mark.parametrize(
    "shape", ['"spline"', '"walk"\nwalks = { b = 0.1 }'], ids=["spline", "walk"]
)
def test_a_rate_can_change_smoothly(cli, shape):
    write_counts("counts.csv")
    Path("study.toml").write_text(
        'model = { name = "giuli-maugeri", set.mu = 0.007 }\n'
        'data = { cases = "counts.csv", population = 1e6 }\n'
        '[fit]\nfree = ["b"]\ntargets = [{ output = "infected", error = "log" }]\n'
        f"spacing = 14\nstarts = 4\nshape = {shape}"
    )
    assert cli("fit", "study.toml", "--out", "out", "--quiet") == (0, "", "")
    b = epijax.load_result("out").trajectory["b"]
    np.testing.assert_allclose([b[30], b[110]], TRUTH["b"], atol=0.01)


@pytest.mark.long
def test_many_places_are_compared(cli):
    write_counts("counts.csv", places=("Malta", "Estonia"))
    Path("study.toml").write_text(
        'model.name = "giuli-maugeri"\nfit = { free = ["b", "mu"], breaks = [2020-05-11] }'
    )
    summary = cli(
        "fit", "study.toml", "--cases", "counts.csv", "--country", "all", "--out", "out", "--json"
    ).summary
    comparison = epijax.load_result("out").tables["comparison"]
    assert list(comparison["place"]) == list(summary["places"])
    assert len(comparison) == 2
    assert comparison["population"].nunique() == 2
    assert "the places together have" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit itly", "Did you mean 'italy'"),
        ("fit nowhere.toml", "no study file nowhere.toml"),
        ("fit demo --lag soon", "--lag is 'soon'"),
        ("fit demo --start 2020-13-01", "--start is '2020-13-01'"),
        ("fit demo --start 2019-01-01", "outside the data"),
        ("fit demo --breaks 2030-01-01", "--breaks"),
        ("fit demo --breaks 2020-06-01 --segments 4", "--segments goes with --breaks auto"),
        ("fit demo --segments 0", "--segments is 0"),
        ("fit demo --region Lazio", "synthetic"),
        ("fit demo --cases nothing.csv", "nothing.csv"),
        ("fit demo --set gamma=2", "upper bound 1"),
        ("fit demo --set eta=0.5", "follows the policy index"),
        ("fit demo --set gamma", "NAME=VALUE"),
        ("fit lockdown", r"no [fit] section"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, arguments, message):
    run = cli(*arguments.split())
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert not list(Path().iterdir())


def test_without_data_it_says_which_files_to_put_where(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("EPIJAX_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("EPIJAX_CACHE_DIR", str(tmp_path))
    run = cli("fit", "italy")
    assert run.code == 2
    assert "icpd/dpc-covid19-ita-andamento-nazionale.csv" in run.err
    assert "oxcgrt/containment_health_index.csv" in run.err
    assert "missing" in cli("data").out


@pytest.mark.long
@pytest.mark.real_data
class TestPublishedData:
    def test_fitted_alpha_explains_hours_better_than_the_paper(self, cli, data_file):
        accounts = data_file("accounts/national_accounts_quarterly.csv")
        summary = cli("fit", "italy", "--accounts", accounts, "--out", "out", "--json").summary
        assert summary["loss"] <= 0.0044537
        assert summary["breaks"] == ["2020-07-22", "2021-02-20", "2021-07-13", "2021-10-23"]
        assert summary["quarterly_rmse"]["hours"] < 1.86
        assert "published" in Path("out/report.html").read_text("utf-8")

    def test_a_plain_copy_of_the_counts_gives_the_same_fit(self, cli):
        data = epijax.datasets.italy()
        dates = pd.date_range(data.start, data.end)
        pd.DataFrame({"date": dates, **data.series}).to_csv("plain.csv", sep=";", index=False)
        summary = cli("fit", "italy", "--cases", "plain.csv", "--json").summary
        assert summary["loss"] == pytest.approx(0.0044536760, abs=1e-10)

    def test_a_file_with_deaths_alone_is_fitted_to_them(self, data_file):
        deaths = data_file("samples/time_series_covid19_deaths_global.csv")
        problem = epijax.load_problem("italy", cases=deaths, country="ESP")
        assert [target.output for target in problem.targets] == ["deceased"]
        assert "so the fit is to deceased" in problem.notes[-1]

    def test_every_area_fits(self, cli):
        places = cli("fit", "italy", "--region", "all", "--json").summary["places"]
        assert len(places) == 21
        assert min(place["starts_agreeing"] for place in places.values()) >= 4
        assert "initial_exposed" in places["Basilicata"]["parameters"]

    def test_five_countries_fit_their_deaths(self, cli):
        assert cli("fit", "italy", "--country", "FRA,DEU,ESP,GBR,USA", "--out", "out").code == 0
        result = epijax.load_result("out")
        tolls = result.trajectory.groupby("place", sort=False)["deceased"].last()
        assert (result.tables["comparison"]["RMSE deceased"] < 0.03 * tolls.to_numpy()).all()

    def test_weighing_deaths_fits_them_far_better(self):
        fits = [epijax.fit(epijax.load_problem(name)) for name in ("italy", "italy-deaths")]
        deaths = fits[0].problem.data.series["deceased"]
        paper, weighed = (np.std(best.uncertainty.predictions[1] - deaths) for best in fits)
        assert weighed < paper / 2

    def test_the_visible_share_is_near_the_papers(self):
        best = epijax.fit(epijax.load_problem("us-deaths"), starts=2)
        assert best.parameters["visible_share"] == pytest.approx([0.13], abs=0.02)
