"""The two-way model through the verbs, on synthetic deaths and consumption."""

import datetime as dt

import numpy as np
import pytest

import epijax
from epijax.models import Eichenbaum

pytestmark = pytest.mark.long

TRUTH = {"share_consumption": 0.25, "ifr": 0.008}
NOISE = {"deceased": 2e-5, "consumption": 2.0}
WEEKS = 60


@pytest.fixture(scope="module")
def problem():
    run, rng = epijax.simulate(Eichenbaum(**TRUTH)), np.random.default_rng(0)
    series = {name: run[name][:WEEKS] + rng.normal(0, sd, WEEKS) for name, sd in NOISE.items()}
    data = epijax.Observations.at_times(np.arange(WEEKS), series)
    targets = [epijax.Target(name, error="normal", sd=sd) for name, sd in NOISE.items()]
    return epijax.Problem(
        Eichenbaum().set(initial_infected=0.001), free=list(TRUTH), data=data, targets=targets
    )


def test_fit_and_sample_recover_the_parameters(problem):
    best = epijax.fit(problem, starts=2)
    assert best.converged
    assert best.model.periods == 250
    for name, value in TRUTH.items():
        assert float(getattr(best.model, name)) == pytest.approx(value, rel=0.02)
    posterior = epijax.sample(problem, start=best, draws=100, warmup=60, chains=2)
    draws = posterior.to_arviz().posterior
    for name, value in TRUTH.items():
        assert abs(draws[name].mean() - value) < 3 * draws[name].std() < 0.05 * value


def test_a_sweep_keeps_whole_runs():
    outcomes = ["deaths", "max(infected)"]
    result = epijax.sweep(Eichenbaum(), {"ifr": (0.005, 0.01)}, outcomes, design="grid", samples=2)
    np.testing.assert_allclose(100 * result["deaths"], [0.267897, 0.512776], atol=5e-7)
    np.testing.assert_allclose(100 * result["max(infected)"], [5.23290, 4.74983], atol=5e-6)


def test_a_forecast_follows_the_households():
    class Counted(Eichenbaum):
        def outputs(self, t, today):
            return super().outputs(t, today) | {"deceased": 1e7 * today["deceased"]}

    weekly = np.asarray(epijax.simulate(Counted(**TRUTH))["deceased"])
    daily = np.round(np.interp(np.arange(7 * 28 + 1) / 7, np.arange(250), weekly))
    data = epijax.Observations(dt.date(2020, 3, 7), {"deceased": daily})
    target = epijax.Target("deceased", error="poisson", form="weekly")
    problem = epijax.Problem(Counted(), free=list(TRUTH), data=data, targets=[target])
    frame = epijax.forecast(problem, horizon=4).to_frame()
    medians = frame.query("quantile == 0.5")["value"]
    np.testing.assert_allclose(medians, np.diff(weekly)[28:32], rtol=0.1)
