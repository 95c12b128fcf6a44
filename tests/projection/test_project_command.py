"""From a file to a decision on the command line, with each result as the next verb's input."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.cli import main
from epijax.report.phrases import amount, interval
from epijax.studies.run.project import run_project
from epijax.studies.study import load_study
from tests.projection import outbreaks
from tests.studies.test_age_example import BETA, DISTANCING

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = """
[model]
name = "outbreaks.py:Sir"
set = { initial_infected = 200 }
[data]
cases = "counts.csv"
population = 1e6
[fit]
free = ["beta", "fatality"]
starts = 2
targets = [
    { output = "cases", form = "daily", error = "poisson", share = 0.5 },
    { output = "deceased", form = "daily", error = "poisson" },
]
[project]
days = 120
start = 2030-02-06
draws = 100
vary = { gamma = { kind = "normal", mean = 0.1, sd = 0.002 } }
units = { cost = "$", net_benefit = "$" }
cost = "cost"
effect = "saved"
[project.scenarios]
"as is" = {}
"=twice <b>" = { doses = { times = 2 } }
[project.outcomes]
deaths = "final(deceased)"
saved = { deaths = -1 }
cost = { "sum(doses)" = 5e8 }
net_benefit = { saved = 9e4, cost = -1 }
[optimise]
controls = [{ name = "doses", bounds = [0, 0.05] }]
objective = { "final(deceased)" = 1, "sum(doses)" = 200 }
starts = 1
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outbreak")
    shutil.copy(outbreaks.__file__, folder)
    series, dates = outbreaks.reports(0).series, pd.date_range(outbreaks.START, periods=60)
    counts = {"date": dates, "total_cases": series["cases"], "total_deaths": series["deceased"]}
    pd.DataFrame(counts).to_csv(folder / "counts.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(folder / "study.toml"), "--out", str(folder / "fit"), "--quiet"])
    assert not stop.value.code
    return folder / "fit"


@pytest.mark.long
def test_a_fit_is_simulated_as_it_was_fitted_or_with_a_change(cli, fitted):
    stored = epijax.load_result(fitted)
    assert {"lower_95", "upper_95"} < set(stored.tables["reproduction-number"])
    assert cli("simulate", fitted, "--out", "same").code == 0
    pd.testing.assert_frame_equal(epijax.load_result("same").trajectory, stored.trajectory)
    assert (
        cli("simulate", fitted, "--set", "doses=0", "--set", "fatality=0.01", "--out", "none").code
        == 0
    )
    expected = outbreaks.by_hand(stored.summary["parameters"]["beta"][0], doses=0, days=60)[2]
    np.testing.assert_allclose(epijax.load_result("none").trajectory["deceased"], expected)
    np.testing.assert_allclose(epijax.simulate(epijax.load_result("none"))["deceased"], expected)
    assert "Nothing was fitted" in cli("simulate", fitted.parent / "study.toml").out


@pytest.mark.long
def test_a_projection_is_that_of_its_draws_and_reads_as_a_finding(cli, fitted):
    run = cli("project", fitted, "--out", "out")
    result, page = epijax.load_result("out"), Path("out/report.html").read_text("utf-8")
    more = 0.002 * (1 + (np.arange(120) >= 30))
    expected = [
        (outbreaks.by_hand(x.beta, x.gamma, more) - outbreaks.by_hand(x.beta, x.gamma))[2, -1]
        * x.fatality
        / 0.01
        for x in result.tables["draws"].itertuples()
    ]
    np.testing.assert_allclose(result.tables["differences"]["deaths"], expected)
    lower, median, upper = np.quantile(np.negative(expected), [0.025, 0.5, 0.975])
    assert f"lowers deaths by {interval(median, lower, upper)}" in " ".join(run.out.split())
    assert "by 6 May 2030" in page and "<b>" not in page
    assert result.summary["value_of_information"]["all"]["value"] >= 0
    assert "'=twice" in Path("out/outcomes.csv").read_text("utf-8")

    (figure,) = Path("out").glob("figure-*-reproduction-number.svg")
    drawn = pd.read_csv(figure.with_suffix(".csv")).query("series == 'as is'")
    bands = result.tables["reproduction-number"].query("scenario == 'as is'")
    np.testing.assert_allclose(drawn["y"], bands["median"])
    assert drawn["x"].iloc[0] == "2030-01-07"
    assert cli("project", "out", "--json", "--out", "again").summary == result.summary


@pytest.mark.long
def test_sweep_and_optimise_start_from_a_folder(cli, fitted):
    best = epijax.load_result(fitted)
    swept = cli("sweep", fitted, "--draws", 64, "--outcome", "ill=infected", "--out", "s", "--json")
    assert swept.summary["design"] == "draws"
    np.testing.assert_allclose(
        epijax.load_result("s").runs()["ill (day 59)"],
        epijax.project(best, None, "final(infected)", draws=64).to_frame()["final(infected)"],
    )
    study = fitted.parent / "study.toml"
    policy = cli("optimise", study, "--estimate", fitted, "--draws", 4, "--out", "p", "--json")
    assert policy.summary["converged"] and len(epijax.load_result("p").tables["draws"]) == 4
    assert cli("simulate", "p", "--out", "chosen").code == 0
    chosen, own = (epijax.load_result(x).trajectory["deceased"] for x in ("chosen", "p"))
    np.testing.assert_allclose(chosen, own)


@pytest.mark.long
def test_a_fit_outlives_its_data_as_far_as_it_can(cli, fitted):
    counts = fitted.parent / "counts.csv"
    text, own = counts.read_text(), epijax.load_result(fitted).trajectory["deceased"]
    try:
        counts.write_text(text + "2030-03-08,99999,999\n")
        assert epijax.project(epijax.load_result(fitted), draws=32).draws.shape == (32, 2)
        counts.unlink()
        np.testing.assert_allclose(epijax.simulate(epijax.load_result(fitted))["deceased"], own)
        refusal = cli("project", fitted)
        assert refusal.code == 2 and "counts.csv" in refusal.err and "draws = 0" in refusal.err
    finally:
        counts.write_text(text)


def test_scenarios_and_draws_can_be_given_as_options(cli):
    shutil.copy(outbreaks.__file__, ".")
    Path("study.toml").write_text('[model]\nname = "outbreaks.py:Sir"')
    Path("draws.csv").write_text("draw;beta\n0;0,2\n1;0,3\n")
    options = ["--scenario", "none:doses=0", "--from", 30, "--draws", "draws.csv", "--out", "out"]
    assert cli("project", "study.toml", *options).code == 0
    doses = 0.002 * (np.arange(120) < 30)
    expected = [outbreaks.by_hand(x, doses=y)[2, -1] for y in (0.002, doses) for x in (0.2, 0.3)]
    np.testing.assert_allclose(epijax.load_result("out").tables["outcomes"]["deaths"], expected)
    Path("draws.csv").write_text("beta,gamma\n0.2,0.1\n0.3,\n")
    assert "line 3" in cli("project", "study.toml", *options).err


@pytest.mark.long
def test_vaccinating_the_old_averts_most_deaths():
    study = load_study(EXAMPLES / "age_seir_vaccination.toml")
    truth = {"beta": BETA, "distancing": [0, *DISTANCING]}  # which its fit recovers
    study = study.changed({("fit",): None, ("project", "draws"): 16}).with_settings(truth)
    summary = run_project(study).findings
    deaths = {name: x["deaths"]["median"] for name, x in summary["differences"].items()}
    assert min(deaths, key=deaths.get) == "the over-60s" and max(deaths.values()) < 0
    assert summary["cost_effectiveness"]["all adults alike"]["dominance"] == "dominated"


@pytest.mark.long
@pytest.mark.real_data
def test_italys_restrictions_averted_deaths_at_a_cost(cli):
    fewer = ["--region", "Lazio,Veneto", "--end", "2020-10-31", "--draws", 32, "--json"]
    changes = cli("project", "italy-regions-scenarios", *fewer).summary["differences"]
    assert changes["a week sooner"]["deaths"]["upper_95"] < 0
    assert changes["no restrictions"]["deaths"]["lower_95"] > 0
    assert changes["no restrictions"]["output_lost"]["upper_95"] < 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (interval(4651.3, 4162.8, 5180.1), "4,650 (95%: 4,160 to 5,180)"),
        (interval(0.29861, 0.28974, 0.30748, level=None), "0.299 (0.290 to 0.307)"),
        (interval(-1.216e8, -1.238e8, -0.97e8, "€"), "-€122 million (95%: -€124 to -€97 million)"),
        (interval(691.2, 691.2, 691.2, "deaths"), "691 deaths"),
        (amount(6.25e-10, error=30), "0"),
        (amount(0.0216034), "0.0216"),
    ],
)
def test_numbers_have_the_digits_that_their_error_supports(text, expected):
    assert text == expected
