"""Modes, walks and log scales, against closed forms and SciPy."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import epijax
from epijax import Observations, Problem, Scalar, Target, Walk, parameter
from epijax.inference.parameters.priors import Family
from tests.inference.toys import START

VALUES = 2 + 0.3 * np.sin(np.arange(29) / 4)


class Level(epijax.DailyModel):
    """What is observed is the parameter itself, so every posterior has a closed form."""

    level: Scalar = parameter(1, "")
    rate: Scalar = parameter(1, "", bounds=(1e-8, 1e8), scale="log")

    def initial(self):
        return {"nothing": 0.0}

    def step(self, t, state):
        return state

    def outputs(self, t, state):
        return {"y": self.level * self.rate}


def posed(free, values=VALUES, error="normal", **options):
    targets = [Target("y", error=error, sd=0.2)]
    return Problem(
        Level(), free=free, data=Observations(START, {"y": values}), targets=targets, **options
    )


@pytest.mark.long
def test_the_mode_of_a_conjugate_posterior():
    import numpyro.distributions as dist

    best = epijax.fit(posed("level"), priors={"level": dist.Normal(1, 0.05)}, starts=2)
    precision = 29 / 0.04 + 1 / 0.05**2
    assert best.vector == pytest.approx([(VALUES.sum() / 0.04 + 1 / 0.05**2) / precision])
    assert best.uncertainty.standard_errors == pytest.approx([precision**-0.5])
    assert best.log_likelihood == pytest.approx(stats.norm(best.vector, 0.2).logpdf(VALUES).sum())
    assert best.aic == pytest.approx(2 * (29 / 0.04 / precision - best.log_likelihood))


def covariance_of(walk, knots):
    """Of a walk's distances from its level, by running its recursion on each shock."""
    kept, shocks = 1 - walk.reversion, np.eye(knots)
    rows, step = [shocks[0] / np.sqrt(1 - kept**2)], 0
    for knot in range(1, knots):
        step = walk.momentum * step + shocks[knot] * (
            np.sqrt(1 - walk.momentum**2) if knot > 1 else 1
        )
        rows.append(kept * rows[-1] + step)
    return walk.step**2 * np.array(rows) @ np.array(rows).T


@pytest.mark.long
def test_a_walk_has_the_evidence_and_the_mode_of_its_normal_vector():
    walk = Walk(0.1, momentum=0.4, reversion=0.3)
    problem = posed("level", walks={"level": walk}, priors={"level": Family("Normal", 1, 2)})
    assert problem.space.labels == [*(f"level[{i}]" for i in range(4)), "level level"]
    weeks = np.eye(4)[np.minimum(np.arange(29) // 7, 3)]
    prior = 4 + covariance_of(walk, 4)
    marginal = weeks @ prior @ weeks.T + 0.04 * np.eye(29)
    best = epijax.fit(problem, starts=2)
    expected = 1 + prior @ weeks.T @ np.linalg.solve(marginal, VALUES - 1)
    np.testing.assert_allclose(best.parameters["level"], expected, rtol=1e-6)
    log_prior = sum(x.log_density(*x.parts(best.vector)) for x in problem.objective.priors)
    volume = best.uncertainty.gaussian.inverse.log_volume + 5 * np.log(2 * np.pi) / 2
    evidence = best.log_likelihood + log_prior + volume
    assert evidence == pytest.approx(
        stats.multivariate_normal(np.ones(29), marginal).logpdf(VALUES)
    )


def test_a_walk_on_a_log_scale_draws_what_its_density_says():
    walk = Walk(0.1, momentum=0.4, reversion=0.3)
    (prior,) = posed("rate", walks={"rate": walk}).objective.priors
    level, covariance = np.array([3.0]), covariance_of(walk, 4)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: prior.draw(key, level)))(keys))
    np.testing.assert_allclose(np.cov(np.log(draws).T), covariance, atol=0.002)
    normal = stats.multivariate_normal(np.full(4, np.log(3)), covariance)
    expected = normal.logpdf(np.log(draws[0])) - np.log(draws[0]).sum()
    assert jax.jit(type(prior).log_density)(prior, draws[0], level) == pytest.approx(expected)


@pytest.mark.long
def test_a_log_scale_shapes_starts_steps_intervals_profiles_and_priors():
    problem = posed("rate", 1e-6 * VALUES[:4], "log-normal")
    assert np.median(problem.space.draw(np.random.default_rng(0), 99)) == pytest.approx(1, abs=0.5)
    best = epijax.fit(problem, starts=8)
    centre = stats.gmean(1e-6 * VALUES[:4])
    interval = centre * np.exp(1.96 * 0.1 * np.array([-1, 1]))
    assert best.agreeing == 8 and best.vector == pytest.approx([centre])
    np.testing.assert_allclose(best.to_frame().loc["rate", ["lower", "upper"]].tolist(), interval)
    np.testing.assert_allclose(epijax.profile(best, "rate").interval, interval, rtol=1e-3)
    assert epijax.numpyro_model(problem).priors[0].descriptions() == ["LogUniform(1e-08, 1e+08)"]
    assert epijax.fit(problem, priors={}, starts=2).vector == pytest.approx([centre])


@pytest.mark.long
def test_a_fit_without_priors_imports_no_numpyro():
    program = (
        "import sys, epijax; from tests.inference.fit.test_priors import posed\n"
        "epijax.fit(posed('rate', walks={'rate': epijax.Walk()}), starts=1).warnings\n"
        "assert 'numpyro' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.long
def test_a_study_states_priors_walks_and_reporting(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'extends = "demo"\n[fit]\nfree = ["b", "mu"]\nbreaks = []\n'
        "walks.b = { step = 0.2, every = 56 }\n"
        'priors.mu = { kind = "log-normal", median = 0.005, sigma = 0.5 }\n'
        '[[fit.targets]]\noutput = "cases"\nform = "weekly"\nerror = "log-normal"\nsd = 0.1\n'
        'delay = "estimate"\nshare = { step = 0.1, every = 365 }'
    )
    problem = epijax.load_problem(study)
    reporting = {"sd": 0.1, "delay": "estimate", "share": Walk(0.1, every=365)}
    assert problem.targets == [Target("cases", error="log-normal", form="weekly", **reporting)]
    shapes = {name: site.shape for name, site in problem.sites.items()}
    assert shapes == {"b": (14,), "mu": (1,), "weekly cases share": (4,), "weekly cases delay": ()}
    assert problem.objective.priors[1].descriptions() == ["LogNormal(median 0.005, sigma 0.5)"]
