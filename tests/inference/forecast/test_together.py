"""Forecasts of a joint problem, on synthetic places."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import epijax
from epijax.inference.forecast.together import NaturalNormal, between_places, left_out
from tests.inference.forecast.test_forecast import DAYS, START, Sird

SETTINGS = epijax.ForecastSettings(drift={"beta": 0.05}, delays={"deceased": 0}, reporting={})
TARGETS = [epijax.Target(name, form="weekly", error="poisson") for name in ("cases", "deceased")]
MODEL = Sird(beta=0.205, days=DAYS)


def random_normal(rng):
    root = rng.normal(size=(2, 2))
    return rng.normal(size=2), root @ root.T + 0.1 * np.eye(2)


def test_the_prior_from_other_places_is_that_of_the_whole_normal_model():
    rng, sds = np.random.default_rng(0), np.array([0, 0.7])
    (mean, spread), *seen = (random_normal(rng) for _ in range(4))
    found = left_out(NaturalNormal.of(mean, spread), [NaturalNormal.of(*x) for x in seen], sds)[0]

    # The first place's values, and then the two others' estimates.
    whole = np.kron(np.ones((3, 3)), spread) + np.kron(np.eye(3), np.diag(sds**2))
    whole[2:4, 2:4] += seen[1][1]
    whole[4:, 4:] += seen[2][1]
    gain = whole[:2, 2:] @ np.linalg.inv(whole[2:, 2:])
    surprise = np.concatenate([x - mean for x, _ in seen[1:]])
    np.testing.assert_allclose(found.mean, mean + gain @ surprise)
    np.testing.assert_allclose(np.linalg.inv(found.precision), whole[:2, :2] - gain @ whole[2:, :2])


def test_the_spread_between_places_has_the_highest_marginal_posterior():
    rng = np.random.default_rng(1)
    estimates, errors = rng.normal(1, 0.5, 12), rng.uniform(0.1, 0.4, 12)
    seen = [
        NaturalNormal.of(np.array([x]), np.array([[e**2]]))
        for x, e in zip(estimates, errors, strict=True)
    ]
    found = between_places(
        NaturalNormal.of(np.zeros(1), 4 * np.eye(1)), seen, np.exp([[-2.0], [0.0]])
    )
    grid = np.geomspace(0.1, 2, 600)
    density = [
        multivariate_normal(cov=4 + np.diag(errors**2 + sd**2)).logpdf(estimates)
        - (np.log(sd) + 1) ** 2 / 2
        for sd in grid
    ]
    assert found[0] == pytest.approx(grid[np.argmax(density)], rel=0.01)


def place(name, seeds, fatality, rng):
    run = epijax.simulate(MODEL.set(initial_infected=seeds, fatality=fatality))
    daily = {x: np.diff(run[x], prepend=run[x][0]) for x in ("cases", "deceased")}
    series = {x: rng.poisson(means).cumsum() for x, means in daily.items()}
    return epijax.Observations(START, series, 1e9, place=name)


def fatalities(data, **roles):
    problem = epijax.Problem(MODEL, free=["beta", "fatality"], data=data, targets=TARGETS, **roles)
    made = epijax.forecast(problem, settings=SETTINGS)
    assert all(each.converged for each in made.values())
    return np.array([float(each.model.fatality) for each in made.values()])


@pytest.mark.long
def test_a_small_place_borrows_what_is_shared_or_pooled():
    rng = np.random.default_rng(0)
    data = [place(f"large {i}", 2e4, 0.01 * x, rng) for i, x in enumerate([0.95, 1, 1.05])]
    data += [place(f"small {i}", 10, 0.01, rng) for i in range(4)]
    apart, pooled, shared = (
        fatalities(data, **roles) for roles in ({}, {"pooled": "fatality"}, {"shared": "fatality"})
    )
    np.testing.assert_allclose(shared, 0.01, rtol=0.02)
    assert np.ptp(shared) < 1e-3 * shared.mean()
    np.testing.assert_allclose(pooled[:3], [0.0095, 0.01, 0.0105], rtol=0.02)
    errors = [np.mean(np.log(x[3:] / 0.01) ** 2) for x in (pooled, apart)]
    assert errors[0] < errors[1] / 10


@pytest.mark.long
@pytest.mark.real_data
def test_the_command_pools_what_it_is_told_to(cli):
    common = ("forecast", "italy", "--region", "Molise,Lazio,Veneto", "--origin", "2021-01-04")
    apart = cli(*common, "--json", "--out", "apart").summary
    tied = cli(*common, "--shared", "mu", "--json", "--out", "tied").summary
    assert tied["converged"]
    assert any("shares or pools" in note for note in tied["places"]["Molise"]["notes"])
    assert tied["places"]["Molise"]["median"] != apart["places"]["Molise"]["median"]
