"""Draws against a conjugate posterior, and simulation-based calibration."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax
from epijax.inference.sample import chains
from epijax.runtime.parallel import map_devices
from tests.inference.sample.toys import START, Arrivals, infected, outbreak_problem

pytestmark = pytest.mark.long

COUNTS = np.array([4, 1, 3, 6, 2, 3, 5, 2, 4, 3])
PRIORS = {"rate": dist.Gamma(3.0, 2.0)}
EXACT = stats.gamma(3 + COUNTS.sum(), scale=1 / (2 + len(COUNTS)))


def start_at(problem, vector):
    """Stands in for a fit, which would have to be compiled."""
    return epijax.Fit(problem, np.array(vector, float), 0.0, True, np.zeros(1))


def arrivals(limit=1e9, **options):
    data = epijax.Observations(START, {"cases": np.cumsum([0, *COUNTS])})
    target = epijax.Target("cases", form="daily", error="poisson")
    problem = epijax.Problem(Arrivals(limit=limit), free=["rate"], data=data, targets=[target])
    return epijax.sample(problem, start=start_at(problem, [2]), priors=PRIORS, **options)


def distance(posterior, cdf):
    return stats.kstest(posterior.samples["rate"].ravel(), cdf).statistic


def test_poisson_counts_with_a_gamma_prior_give_the_gamma_posterior():
    posterior = arrivals(draws=4000)
    row = posterior.to_frame().loc["rate"]
    assert posterior.converged
    assert row["mean"] == pytest.approx(EXACT.mean(), abs=4 * EXACT.std() / row["ess_bulk"] ** 0.5)
    assert row["sd"] == pytest.approx(EXACT.std(), rel=0.04)
    assert distance(posterior, EXACT.cdf) < 1.95 / row["ess_bulk"] ** 0.5


@pytest.mark.parametrize(("method", "most"), [("laplace", 0.05), ("variational", 0.035)])
def test_the_approximations_come_close_to_it(method, most):
    posterior = arrivals(method=method)
    assert posterior.converged
    assert distance(posterior, EXACT.cdf) < most


def test_the_guide_is_learnt_from_the_draws_at_which_the_model_works():
    posterior = arrivals(limit=4.0, method="variational")
    assert posterior._statistics["failed_solve"].sum() > 0
    assert distance(posterior, lambda x: EXACT.cdf(x) / EXACT.cdf(4.0)) < 0.1


def test_values_at_which_the_model_fails_are_rejected_and_counted():
    posterior = arrivals(limit=3.5, draws=2000)
    assert posterior.samples["rate"].max() <= 3.5
    assert posterior.divergences == 0
    assert posterior._statistics["failed_solve"].sum() > 0
    bound = 1.95 / posterior.to_frame()["ess_bulk"].min() ** 0.5
    assert distance(posterior, lambda x: EXACT.cdf(x) / EXACT.cdf(3.5)) < bound


def test_steps_that_are_far_too_long_are_reported_as_divergences():
    posterior = arrivals(draws=200, acceptance=0.05)
    assert posterior.divergences > 0
    assert not posterior.converged
    assert any("diverged" in fault for fault in posterior.faults)


def test_by_default_the_draws_are_made_afresh_with_a_shorter_step(monkeypatch):
    monkeypatch.setattr("epijax.inference.sample.sample._ACCEPTANCE", 0.05)
    posterior = arrivals(draws=200)
    assert posterior.divergences == 0
    assert posterior._statistics.attrs["halvings"] > 0


def test_the_compiled_sampler_never_calls_back_to_python(monkeypatch):
    calls = []
    monkeypatch.setattr(
        chains, "map_devices", lambda *given: calls.append(given) or map_devices(*given)
    )
    arrivals(draws=10, warmup=0, acceptance=0.9)
    function, state, *shared = calls[0]
    program = jax.jit(function).lower(jax.tree.map(lambda x: x[0], state), *shared).as_text()
    assert "while" in program and "callback" not in program


def test_true_values_rank_uniformly_among_their_posteriors_draws():
    """Two collinear values with bounds, under autocorrelated errors with gaps in the data."""
    rng, days = np.random.default_rng(0), np.arange(40)
    priors = {
        "infected spread": dist.LogNormal(np.log(0.05), 0.3),
        "infected memory": dist.Gamma(6.0, 1.0),
    }
    ranks = []
    for seed in range(60):
        truth = [*rng.random(2), rng.lognormal(np.log(0.05), 0.3), rng.gamma(6)]
        covariance = truth[2] ** 2 * np.exp(-np.abs(days[:, None] - days) / truth[3])
        errors = np.linalg.cholesky(covariance) @ rng.standard_normal(len(days))
        counts = np.round((infected(*truth[:2]) + 1) * np.exp(errors) - 1)
        counts[[5, 6, 7, 20, 33]] = np.nan
        problem = outbreak_problem(counts, error="autocorrelated")
        options = {"chains": 1, "warmup": 60, "draws": 190, "seed": seed}
        start = start_at(problem, [0.5, 0.5, 0.1, 5])
        posterior = epijax.sample(problem, start=start, priors=priors, **options)
        draws = np.dstack(list(posterior.samples.values()))[0, ::10]
        # The data pin down this combination, so it is the hardest to get right.
        draws, truth = (
            np.append(x, x[:, :2] @ [[1], [0.35]], 1) for x in (draws, np.array([truth]))
        )
        ranks.append((draws < truth).sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.002
