"""Sweeps over draws and distributions, and of paths, against closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax
from epijax.sensitivity.regression import first_order

COVARIANCE = np.array([[1, 0.6, 0], [0.6, 1, -0.8], [0, -0.8, 4]])
WEIGHTS = np.array([1, 2, 1])


class Line(epijax.DailyModel):
    a: epijax.Scalar = epijax.parameter(0, "the start")
    b: epijax.Scalar = epijax.parameter(0, "the slope")
    c: epijax.Scalar = epijax.parameter(0, "a shift", bounds=(-50, 50))
    days: int = 3

    def initial(self):
        return {"y": self.a + self.c}

    def step(self, t, x):
        return {"y": x["y"] + self.b}


def exact(weights):
    return (COVARIANCE @ weights) ** 2 / np.diag(COVARIANCE) / (weights @ COVARIANCE @ weights)


def correlated(count, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), COVARIANCE, count)


def test_correlated_draws_have_first_order_indices_for_numbers_and_paths(tmp_path):
    draws = dict(zip("abc", correlated(16_384).T, strict=True))
    outcomes = {"last": "final(y)", "path": "y"}
    result = epijax.sweep(Line(), outcomes=outcomes, draws=draws, file=tmp_path / "runs")
    np.testing.assert_allclose(result.indices.loc["last", "first"], exact(WEIGHTS), atol=0.02)
    over_time = result.indices.loc["path", "first"].unstack("parameter")
    expected = [exact(np.array([1, day, 1])) for day in range(3)]
    np.testing.assert_allclose(over_time, expected, atol=0.02)
    np.testing.assert_allclose(result["path"][:, 1], sum(draws.values()), atol=1e-12)
    draws["a"] = draws["a"] + 1
    assert not epijax.sweep(Line(), outcomes=outcomes, draws=draws, file=tmp_path / "runs").resumed


def test_the_intervals_of_the_indices_cover_them():
    covered = []
    for seed in range(150):
        rows = correlated(500, seed)
        _, lower, upper = first_order(rows, (rows @ WEIGHTS)[:, None])[..., 0]
        covered.append((lower <= exact(WEIGHTS)) & (exact(WEIGHTS) <= upper))
    assert np.mean(covered, axis=0).min() > 0.9


def test_the_regression_follows_curves_tails_and_ties():
    rng = np.random.default_rng(0)
    x = rng.uniform(-np.pi, np.pi, (20_000, 3))
    ishigami = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    found = first_order(x, ishigami[:, None])[0, :, 0]
    np.testing.assert_allclose(found, [0.3139, 0.4424, 0], atol=0.02)
    odd = np.column_stack([rng.lognormal(0, 2, 2000), rng.integers(2, size=2000), np.ones(2000)])
    np.testing.assert_allclose(first_order(odd, odd[:, :2])[0], np.eye(3, 2), atol=0.01)


def test_distributions_serve_any_design():
    laws = {"a": dist.Normal(0, 1), "b": dist.Gamma(4, 2), "c": stats.uniform(0, 6)}
    result = epijax.sweep(Line(), laws, "final(y)", design="saltelli", samples=5 * 4096)
    np.testing.assert_allclose(result.indices["total"], np.array([1, 4, 3]) / 8, atol=0.02)
    ends = result.ranges.loc["b", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(ends, stats.gamma(4, scale=0.5).ppf([0.025, 0.975]), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": {"a": [1, 2]}, "design": "saltelli"}, "needs independent"),
        ({"vary": {"c": dist.Normal(40, 20)}}, "31% of the distribution of c"),
        ({"vary": {"c": dist.Poisson(3)}}, "continuous"),
        ({"vary": {"c": stats.norm()}, "design": "derivatives"}, "needs ranges"),
        ({}, "at least one parameter"),
    ],
)
def test_what_cannot_be_swept_is_refused(arguments, message):
    with pytest.raises(epijax.InputError, match=message):
        epijax.sweep(Line(), outcomes="final(y)", **arguments)
