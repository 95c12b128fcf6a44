"""Forecasts of a joint problem, on synthetic places."""

import numpy as np
import pytest

import epijax
from tests.inference.forecast.test_forecast import DAYS, START, Sird

SETTINGS = epijax.ForecastSettings(drift={"beta": 0.05}, delays={"deceased": 0}, reporting={})
TARGETS = [epijax.Target(name, form="weekly", error="poisson") for name in ("cases", "deceased")]
MODEL = Sird(beta=0.205, days=DAYS)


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
