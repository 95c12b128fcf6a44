"""Each report's likelihood, `compare` and draws from the priors, against conjugate laws."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax import InputError, Observations, Problem, Target, Walk
from epijax.datasets.reports import Reports
from epijax.inference.sample import predictive
from epijax.inference.sample.diagnostics import import_arviz
from tests.inference.sample import toys
from tests.inference.sample.toys import START, Arrivals

COUNTS = np.random.default_rng(3).poisson(6, 30).astype(float)
DAILY = Target("cases", form="daily", error="poisson")
GAMMAS = {"firm": (60, 20), "vague": (2, 0.3)}  # shape and rate


def data_of(counts, place=""):
    days = np.arange(len(counts) + 1)
    reports = Reports.of("count", days, np.append(0, counts), start=days - 1)
    return Observations.from_reports({"cases": reports}, START, place=place, population=1e6)


def posed(data=None, target=DAILY, model=None, **options):
    data = data or data_of(COUNTS)
    return Problem(model or Arrivals(), free="rate", data=data, targets=[target], **options)


@pytest.fixture(scope="module")
def posteriors():
    return {x: epijax.sample(posed(), priors={"rate": dist.Gamma(*GAMMAS[x])}) for x in GAMMAS}


@pytest.mark.long
def test_each_report_has_its_likelihood_at_each_draw(posteriors):
    groups, rates = posteriors["vague"].to_arviz(), posteriors["vague"].samples["rate"]
    exact = stats.poisson.logpmf(COUNTS, rates[..., None])
    np.testing.assert_allclose(groups.log_likelihood["daily cases"], exact, rtol=1e-8)
    assert import_arviz().loo(groups).n_data_points == len(COUNTS)


@pytest.mark.long
def test_loo_is_that_of_leaving_each_report_out(posteriors):
    exact = {}
    for name, (shape, rate) in GAMMAS.items():
        others = stats.nbinom(shape + COUNTS.sum() - COUNTS, 1 - 1 / (rate + len(COUNTS)))
        exact[name] = -2 * others.logpmf(COUNTS)
    table = epijax.compare(posteriors)
    assert list(table.index) == ["vague", "firm"] and not table["warning"].any()
    assert table["loo"].to_dict() == pytest.approx({x: exact[x].sum() for x in exact}, abs=0.5)
    error = np.std(exact["firm"] - exact["vague"]) * len(COUNTS) ** 0.5
    assert table["standard_error"].tolist() == pytest.approx([0, error], rel=0.05)


@pytest.mark.long
def test_loo_names_a_report_that_sways_the_posterior():
    problem = posed(data_of(np.append(COUNTS[:9], 400)))
    both = {"nuts": epijax.sample(problem), "rough": epijax.sample(problem, method="laplace")}
    warnings = epijax.compare(both)["warning"]
    assert "Pareto k" in warnings["nuts"] and "daily cases, 2021-03-11" in warnings["nuts"]
    assert "approximation" in warnings["rough"] and "approximation" not in warnings["nuts"]


@pytest.mark.long
@pytest.mark.parametrize("most", [2**24, 100])
def test_the_reports_of_all_places_and_their_total_are_one_variable(most, monkeypatch, tmp_path):
    monkeypatch.setattr(predictive, "_MOST_LIKELIHOODS", most)
    data, total = [data_of(COUNTS[:10], "A"), data_of(COUNTS[10:], "B")], COUNTS[:5] + 6
    problem = posed(data, total=data_of(total), total_targets=[DAILY])
    epijax.sample(problem, method="laplace").save(tmp_path / "draws.nc")
    posterior = epijax.Posterior.load(tmp_path / "draws.nc", problem)
    found = posterior.to_arviz().log_likelihood["reports"]
    rates = posterior.samples["rate"][:, found["draw"]]
    means = np.repeat(np.dstack([rates, rates.sum(axis=2)]), [10, 20, 5], axis=2)
    np.testing.assert_allclose(found, stats.poisson.logpmf([*COUNTS, *total], means), rtol=1e-8)
    assert found.sizes["draw"] == (4000 if most > 100 else 1000)
    assert found["place"].to_numpy().tolist() == ["A"] * 10 + ["B"] * 20 + ["all"] * 5
    assert epijax.compare({"a": posterior, "b": posterior})["difference"].tolist() == [0, 0]
    with pytest.raises(InputError, match="same reports"):
        epijax.compare({"with": epijax.fit(problem), "without": epijax.fit(posed(data))})


def test_fits_are_ranked_by_aic():
    steady, split = (epijax.fit(posed(breaks=x), starts=2) for x in (None, ["2021-03-16"]))
    table = epijax.compare({"split": split, "steady": steady})
    halves = np.repeat(COUNTS.reshape(2, -1).mean(axis=1), 15)
    logs = stats.poisson.logpmf(COUNTS, [[COUNTS.mean()] * 30, halves])
    assert list(table.index) == ["steady", "split"]
    np.testing.assert_allclose(table["aic"], [2, 4] - 2 * logs.sum(axis=1))
    np.testing.assert_allclose(table["parameters"], [1, 2])
    error = 2 * np.diff(logs, axis=0).std() * 30**0.5
    assert table["standard_error"].tolist() == pytest.approx([0, error], rel=1e-4)


def test_what_cannot_be_compared_is_refused():
    best, other = (epijax.fit(posed(data_of(x)), starts=2) for x in (COUNTS, COUNTS + 1))
    old = Path(__file__).parents[1] / "release" / "09210ed" / "results"
    for message, results in {
        "two results or more": [best, best],
        "do not score the same reports": {"a": best, "b": other},
        "b cannot be compared.*not Problem": {"a": best, "b": best.problem},
        "Fit again": {"a": best, "b": old / "fit-together"},
        "Sample again": {"a": best, "b": old / "sample-together"},
        "result of `forecast`": {"a": best, "b": old / "forecast-together"},
    }.items():
        with pytest.raises(InputError, match=message):
            epijax.compare(results)


@pytest.mark.long
def test_the_priors_alone_predict_their_compound_law():
    problem = posed(model=Arrivals(limit=12))
    drawn = epijax.sample(problem, priors={"rate": dist.Gamma(8, 1)}, prior=True)
    assert drawn.method == "prior" and drawn.size == 4000
    assert stats.kstest(drawn.samples["rate"].ravel(), stats.gamma(8).cdf).pvalue > 0.01
    (warning,) = drawn.warnings
    share = float(warning.removeprefix("The model cannot be solved at ").partition("%")[0])
    assert share == pytest.approx(100 * stats.gamma(8).sf(12), abs=3)

    drawn = epijax.sample(posed(), priors={"rate": dist.Gamma(60, 2)}, prior=True)
    replicas = drawn.to_arviz().prior_predictive["daily cases"][0, :, 4]
    exact = stats.nbinom(60, 2 / 3)
    assert (replicas.mean(), replicas.std()) == pytest.approx((exact.mean(), exact.std()), rel=0.07)
    assert "all but rule them out" in drawn.warnings[0]
    with pytest.raises(InputError, match="priors alone"):
        epijax.compare({"a": drawn, "b": drawn})


@pytest.mark.long
@pytest.mark.parametrize("is_pooled", [True, False])
def test_no_prior_draw_is_piled_on_a_bound(is_pooled):
    places = {"data": [data_of(COUNTS, x) for x in "AB"], "pooled": ["rate"]}
    options = places if is_pooled else {"walks": {"rate": Walk(step=0.3)}}
    rates = epijax.sample(posed(bounds={"rate": (2, 9)}, **options), prior=True).samples["rate"]
    assert 2 < rates.min() < 2.2 and 8.5 < rates.max() < 9


STUDY = f"""
[model]
name = '{toys.__file__}:Arrivals'
[data]
cases = "cases.csv"
populations = {{ A = 1e6, B = 1e6 }}
[fit]
free = ["rate"]
targets = [{{ output = "cases", form = "daily", error = "poisson" }}]
starts = 2
[optimise]
controls = [{{ name = "limit", every = 30, bounds = [20, 30] }}]
objective = {{ "final(cases)" = 1 }}
"""


@pytest.fixture
def study(tmp_path):
    dates = pd.date_range(START, periods=16)
    halves = {"A": np.append(0, COUNTS[:15]), "B": np.append(0, COUNTS[15:] + 9)}
    rows = [pd.DataFrame({"date": dates, "region": x, "new_cases": halves[x]}) for x in halves]
    pd.concat(rows).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return "study.toml"


@pytest.mark.long
def test_the_command_ranks_places_apart_against_a_shared_value(cli, study):
    apart = cli("fit", study, "--region", "all", "--out", "apart", "--json").summary
    shared = cli("fit", study, "--region", "all", "--shared", "rate", "--out", "<b>", "--json")
    ranking = cli("compare", "<b>", "apart", "--out", "both", "--json").summary["ranking"]
    assert [row["model"] for row in ranking] == ["apart", "<b>"]
    expected = [sum(x["aic"] for x in apart["places"].values()), shared.summary["aic"]]
    assert epijax.load_result("both").tables["comparison"]["aic"].tolist() == pytest.approx(
        expected
    )
    page = Path("both/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "Of 2 models, “apart” predicts the data best." in page
    assert "would replace" in cli("compare", "<b>", "apart", "--out", "apart").err
    assert "each once" in cli("compare", "apart", "./apart").err


@pytest.mark.long
def test_the_command_draws_from_the_priors_beside_the_posterior(cli, study):
    for more in (["--method", "laplace"], ["--prior"]):
        assert cli("sample", study, "--region", "A", *more).code == 0
    posterior, prior = (epijax.load_result(f"results/sample-study{x}") for x in ("", "-prior"))
    assert prior.posterior().method == "prior"
    assert prior.summary["sd"]["rate"] > posterior.summary["sd"]["rate"]
    assert "priors alone" in cli("optimise", study, "--posterior", prior.folder).err
    assert cli("fit", study, "--region", "A", "--out", "best").code == 0
    assert "Compare fits, or posteriors" in cli("compare", "best", posterior.folder).err
