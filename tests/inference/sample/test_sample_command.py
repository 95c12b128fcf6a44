"""`epijax sample` on a user's own model, and the studies that come with the package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax.inference.sample import chains
from epijax.inference.sample.diagnostics import import_arviz
from epijax.runtime.progress import listening
from epijax.studies.folders import workspace
from epijax.studies.posteriors import posterior_of
from epijax.studies.run.sample import run_sample
from epijax.studies.study import load_study
from tests.inference.sample import toys

COUNTS = np.round(toys.infected(0.95, 0.05) + np.random.default_rng(1).normal(0, 400, 40))
STUDY = f"""
[model]
name = '{toys.__file__}:Outbreak'
[data]
cases = "cases.csv"
population = 1e6
[fit]
free = ["first", "second"]
targets = [{{ output = "infected" }}]
starts = 2
[sample.priors]
"infected spread" = {{ kind = "log-uniform", lower = 10, upper = 10_000 }}
"""


def write_study(folder, more=""):
    dates = pd.date_range(toys.START, periods=len(COUNTS))
    pd.DataFrame({"date": dates, "infected": COUNTS}).to_csv(folder / "cases.csv", index=False)
    (folder / "study.toml").write_text(STUDY + more)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    run_sample(load_study(write_study(folder)), folder / "out").save(folder / "out", "sample")
    return epijax.load_result(folder / "out")


@pytest.mark.long
def test_squared_errors_give_the_posterior_that_quadrature_does(result):
    first, second = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    squares = ((toys.infected(first, second) - COUNTS) ** 2).sum(axis=-1)
    weights = (squares / squares.min()) ** (-len(COUNTS) / 2)  # the spread, integrated out
    table = result.posterior().to_frame()
    for name, values in {"first": first, "second": second}.items():
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        error = sd / table.loc[name, "ess_bulk"] ** 0.5
        assert result.summary["parameters"][name] == [pytest.approx(mean, abs=4 * error)]
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    assert result.summary["converged"] and result.summary["divergences"] == 0
    assert result.summary["max_r_hat"] < 1.01 and result.summary["min_ess_bulk"] > 400


@pytest.mark.long
@pytest.mark.parametrize("stored", [True, False])
def test_a_policy_is_chosen_under_the_posterior(result, cli, tmp_path, stored):
    policy = """
[optimise]
controls = ["guess"]
objective = { "final(miss)" = 1 }
uncertainty = { posterior = true, draws = 16 }
"""
    option = ["--posterior", result.folder] * stored
    summary = cli("optimise", write_study(tmp_path, policy), *option, "--json").summary
    draws = result.posterior().draws(16)["first"]
    assert summary["controls"]["guess"] == pytest.approx([draws.mean()], abs=1e-4)
    assert summary["objective"] == pytest.approx(draws.var(), rel=1e-3)


@pytest.mark.long
def test_the_bands_and_the_checks_follow_from_the_draws(result):
    posterior = result.posterior()
    draws = posterior.draws(400)
    paths = toys.infected(draws["first"], draws["second"])
    bands = result.tables["bands"].set_index("output")
    np.testing.assert_allclose(bands.loc["infected", "q95"], np.quantile(paths, 0.95, axis=0))
    np.testing.assert_allclose(result.trajectory["output_deviation"], -paths.mean(axis=0) / 1e6)
    assert posterior.checks().loc["infected", "within_90"] >= 0.8
    assert posterior.warnings == []
    assert "Credible bands of the economy" in (result.folder / "report.html").read_text("utf-8")
    assert len(epijax.plot(posterior).axes) == 2


@pytest.mark.long
def test_the_saved_posterior_opens_in_arviz_and_gives_back_its_model(result):
    posterior = result.posterior()
    opened = import_arviz().from_netcdf(result.folder / "posterior.nc")
    for data in (opened, posterior.to_arviz()):
        np.testing.assert_array_equal(data.posterior["first"], posterior.samples["first"])
        np.testing.assert_array_equal(data.observed_data["infected"], COUNTS)
        assert not data.sample_stats["diverging"].any()
        assert data.prior_predictive["infected"].shape == (1, 1000, 40)
        assert stats.kstest(data.prior["second"][0], "uniform").pvalue > 0.001
    best = epijax.fit(posterior.problem, starts=2)
    assert float(posterior.model.first) == pytest.approx(best.vector[0], abs=1e-3)
    with pytest.raises(epijax.InputError, match="Ask for 1 to"):
        posterior.draws(10**6)


@pytest.mark.long
def test_an_interrupted_run_resumes_and_equals_an_uninterrupted_one(result, tmp_path, monkeypatch):
    study, map_devices, calls = load_study(write_study(tmp_path)), chains.map_devices, []

    def interrupt(what, done, total):
        if what == "Sampling" and done == 15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), listening(interrupt):
        run_sample(study, tmp_path)
    (own,) = workspace(tmp_path).iterdir()
    kept = sorted(own.iterdir())
    kept[0].write_bytes(kept[0].read_bytes()[:500])
    monkeypatch.setattr(
        chains, "map_devices", lambda *given: calls.append(1) or map_devices(*given)
    )

    resumed = posterior_of(study, own)
    np.testing.assert_equal(resumed.samples, result.posterior().samples)
    assert len(calls) == result.summary["draws"] // 50 - 15 + 1

    other = study.changed({("sample", "priors", "infected spread", "upper"): 9000})
    calls.clear()
    posterior_of(other.changed({("sample", "draws"): 750}), workspace(tmp_path))
    assert len(calls) == len(kept)


@pytest.mark.long
def test_a_bad_run_is_written_says_so_and_exits_with_1(result, cli, tmp_path):
    run = cli("sample", write_study(tmp_path), "--draws", 20, "--out", "bad", "--json")
    assert run.code == 1 and "Take more draws" in run.err
    assert json.loads(run.out)["converged"] is False
    assert not workspace(Path("bad")).exists()

    (tmp_path / "cases.csv").write_text((tmp_path / "cases.csv").read_text() + "2021-04-10,9\n")
    posterior = epijax.load_result("bad").posterior()
    assert posterior.draws(5)["first"].shape == (5,)
    with pytest.raises(epijax.InputError, match="data have changed"):
        posterior.bands()


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ('frist = { kind = "half-normal", sd = 1 }', (), "Did you mean 'first'"),
        ('first = { kind = "normal", mean = 1 }', (), "takes just mean and sd"),
        ('first = { kind = "beta", mean = 0.5, sd = 0.6 }', (), "sample.priors.first"),
        ('first = { kind = "normal", maen = 1, sd = 1 }', (), "Did you mean 'mean'"),
        ("", ("--method", "gibbs"), "--method"),
        ("", ("--chains", 0), "--chains"),
    ],
)
def test_bad_input_is_named(cli, tmp_path, more, options, message):
    run = cli("sample", write_study(tmp_path, more), *options)
    assert run.code == 2 and message in run.err


@pytest.mark.long
@pytest.mark.real_data
@pytest.mark.parametrize(
    ("country", "scored"),
    [("ITA", ["infected", "weekly deceased"]), ("FRA", ["weekly deceased", "weekly cases"])],
)
def test_the_italy_study_samples_under_autocorrelated_errors(country, scored):
    """On the first wave, which is one segment and so is quick."""
    place = {("data", "country"): country, ("data", "end"): "2020-07-21"}
    effort = {("sample", "chains"): 2, ("sample", "warmup"): 300, ("sample", "draws"): 300}
    posterior = posterior_of(load_study("italy", place | effort))
    problem, table = posterior.problem, posterior.to_frame()
    assert [target.label for target in problem.targets] == scored
    assert {target.error for target in problem.targets} == {"autocorrelated"}
    assert sum(name.startswith("initial_") for name in problem.free) == 1
    assert {f"{label} memory" for label in scored} < set(table.index)
    assert (table["r_hat"] < 1.1).all() and (table["ess_bulk"] > 30).all()
    assert (posterior.checks()["within_90"] >= 0.7).all()
