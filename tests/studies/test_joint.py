import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax.report.places import summed
from tests.inference.joint import outbreaks

BETAS = {"Alder": 0.27, "Birch": 0.32, "<Cedar>": 0.3}
STUDY = f"""
model.name = '{outbreaks.__file__}:Outbreak'
data = {{ cases = "towns.csv", policy = "index.csv", region = "all" }}
inputs.lockdown = {{ index = "containment" }}

[fit]
free = ["beta", "gamma"]
targets = [{{ output = "cases", form = "weekly", error = "poisson" }}]
starts = 2
variants."short illness".fit.priors.gamma = {{ kind = "normal", mean = 0.2, sd = 0.0001 }}

[sample]
method = "laplace"
draws = 10

[optimise]
objective = {{ "final(cases_share)" = 1, "mean(open)" = -1 }}
controls = [{{ name = "lockdown", every = 28 }}]
uncertainty = {{ posterior = true, draws = 3 }}
starts = 2
"""
TOGETHER = ("--shared", "gamma", "--pooled", "beta")


@pytest.fixture
def towns(cli):
    """A synthetic file of three towns, whose policy index rises only after their epidemics."""
    rng, days = np.random.default_rng(0), pd.date_range(outbreaks.START, periods=113)
    rows = []
    for (name, beta), people in zip(BETAS.items(), (2e5, 1e5, 4e5), strict=True):
        cases = np.append(
            0, rng.poisson(np.diff(outbreaks.cases(beta, people, len(days)))).cumsum()
        )
        rows.append(
            pd.DataFrame({"date": days, "region": name, "cases": cases, "population": people})
        )
    pd.concat(rows).to_csv("towns.csv", index=False)
    pd.DataFrame({"date": days, "containment": 0.3 * (days > days[-3])}).to_csv(
        "index.csv", index=False
    )
    Path("towns.toml").write_text(STUDY)


@pytest.mark.long
def test_any_file_of_several_places_is_fitted_jointly(cli, towns):
    summary = cli("fit", "towns.toml", *TOGETHER, "--json", "--out", "fit").summary
    truth = [[BETAS[name]] for name in summary["places"]]
    np.testing.assert_allclose(summary["parameters"]["beta"], truth, rtol=0.02)
    np.testing.assert_allclose(summary["parameters"]["gamma"], [0.15], rtol=0.03)
    assert set(epijax.load_result("fit").trajectory["place"]) == set(BETAS)
    page = Path("fit/report.html").read_text("utf-8")
    assert "<Cedar>" not in page
    assert "the model of 3 places has" in page
    assert "Outcomes by place" in page
    assert cli("fit", "fit", "--json", "--out", "again").summary["loss"] == summary["loss"]

    sampled = cli("sample", "fit", "--json", "--out", "draws").summary
    np.testing.assert_allclose(sampled["parameters"]["beta"], np.ravel(truth), rtol=0.02)
    assert len(epijax.load_result("draws").posterior().models) == 3

    policy = cli("optimise", "fit", "--posterior", "draws", "--json", "--out", "policy").summary
    assert policy["objective"] < policy["comparisons"]["the observed policy"]["objective"]
    assert (
        policy["assumptions"]["short illness"]["gamma"]
        > 1.1 * policy["assumptions"]["as stated"]["gamma"]
    )
    whole = epijax.load_result("policy").tables["places"].query("place == 'all'")["estimate"]
    assert whole.iloc[0] < whole.iloc[2]
    assert "What identifies the effect of lockdown" in Path("policy/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--joint", "--region", "Alder"], "needs several places"),
        (["--pooled", "bet"], "beta"),
        (["--joint", "--lag", "auto"], "nothing to delay"),
    ],
)
def test_options_that_do_not_suit_a_joint_fit_are_refused(cli, towns, options, message):
    run = cli("fit", "towns.toml", *options)
    assert run.code == 2
    assert message in run.err


@pytest.mark.real_data
@pytest.mark.long
def test_the_national_survey_is_not_applied_to_a_few_regions():
    problem = epijax.load_problem("italy-regions", region="Lombardia,Molise")
    assert problem.total is None
    assert any("survey of recovered is left out" in note for note in problem.notes)
    assert problem.data[0].population == 10_027_602
    assert problem.data[0].end == dt.date(2021, 2, 28)


@pytest.mark.real_data
@pytest.mark.long
def test_italys_regions_follow_both_waves_and_the_survey():
    best = epijax.fit(epijax.load_problem("italy-regions"), starts=2)
    assert best.converged
    assert not best.on_bound
    together = summed(best.reports)
    for _, rows in together.groupby("target"):
        assert (rows["fitted"] / rows["observed"] - 1).abs().median() < 0.1
        for _, wave in rows.groupby(rows["date"] > "2020-08-01"):
            data, fit = (wave.loc[wave[column].idxmax()] for column in ("observed", "fitted"))
            assert fit["fitted"] == pytest.approx(data["observed"], rel=0.15)
            assert abs(fit["date"] - data["date"]).days <= 7
    assert 0.02 < best.surveys["estimate"][0] < 0.03


@pytest.mark.long
def test_a_joint_fit_has_a_likelihood_and_profiles(cli, towns):
    options = (*TOGETHER, "--profile", "all", "--json", "--out", "fit")
    summary = cli("fit", "towns.toml", *options).summary
    fitted = epijax.load_result("fit").tables["fitted"]
    expected = stats.poisson.logpmf(fitted["observed"], fitted["fitted"])
    np.testing.assert_allclose(fitted["log_likelihood"], expected, atol=1e-6)
    assert summary["log_likelihood"] == pytest.approx(expected.sum())
    assert set(summary["profiles"]) == {"gamma (all)", "beta (pool)"}
    lower, upper = summary["profiles"]["gamma (all)"]
    assert lower < summary["parameters"]["gamma"][0] < upper


@pytest.mark.long
def test_the_sample_section_applies_to_several_places(cli, towns):
    changed = STUDY.replace("draws = 10", 'draws = 10\nalso_free = ["seeds"]')
    Path("more.toml").write_text(changed)
    summary = cli("sample", "more.toml", *TOGETHER, "--json", "--out", "draws").summary
    np.testing.assert_allclose(summary["parameters"]["seeds"], 2e-4, rtol=0.3)
    assert len(epijax.load_result("draws").posterior().bands(["cases"], count=5)) == 3 * 113


@pytest.mark.long
def test_the_economy_of_the_whole_has_bands(cli):
    towns = Path(__file__).parents[1] / "release/09210ed/results/together.toml"
    Path("economy.toml").write_text(f"extends = '{towns}'\nfit.economy.free = ['alpha']")
    assert not cli("fit", "economy.toml", "--out", "fit").code
    run = cli("sample", "economy.toml", "--method", "laplace", "--draws", 25, "--out", "draws")
    assert not run.code, run.err
    fitted = epijax.load_result("fit").tables["whole"]
    bands = epijax.load_result("draws").tables["whole-bands"]
    for name in ("output_deviation", "deceased"):
        last = bands[bands["output"] == name].iloc[-1]
        assert last["q05"] < fitted[name].iloc[-1] < last["q95"]
    assert "Credible bands of the economy" in Path("draws/report.html").read_text()
