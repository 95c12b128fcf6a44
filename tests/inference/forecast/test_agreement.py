"""With no drift a forecast is the problem's own prediction: NUTS's draws, carried on in NumPy."""

import datetime as dt

import numpy as np
import pytest
from scipy import stats

import epijax
from epijax.datasets.reports import Reports
from epijax.inference.forecast.scores import LEVELS
from tests.inference.test_own_law import MODEL, heavy, seir
from tests.inference.toys import START

pytestmark = pytest.mark.long

SEEN, WEEKS = 41, 3  # the last day that is seen is a Sunday
NO_DRIFT = epijax.ForecastSettings(drift={})
LAWS = {
    "negative-binomial": lambda mean, sd: stats.nbinom(sd**-2, 1 / (1 + mean * sd**2)),
    heavy: lambda mean, sd: stats.t(4, mean, sd * np.sqrt(mean + 1)),
}


@pytest.mark.parametrize(("error", "sd"), [("negative-binomial", 0.3), (heavy, 2.0)])
def test_a_forecast_agrees_with_the_samplers_prediction(error, sd):
    rng, days = np.random.default_rng(0), np.arange(1.0, SEEN + 1)
    counts = LAWS[error](np.diff(seir()[1])[:SEEN], sd).rvs(random_state=rng).clip(0).round()
    reports = Reports.of("count", days, counts, start=days - 1)
    data = epijax.Observations.from_reports({"cases": reports}, START)
    target = epijax.Target("cases", error=error, form="daily")
    problem = epijax.Problem(MODEL, free="beta", data=data, targets=[target])
    made = epijax.forecast(problem, horizon=WEEKS, settings=NO_DRIFT)

    ends = np.array([(date - START).days for date in made.dates])
    weeks = []
    draws = epijax.sample(problem, seed=1).samples
    for beta, spread in zip(*(each.ravel()[::2] for each in draws.values()), strict=True):
        means = np.diff(seir(beta, ends[-1] + 1)[1])[ends[:, None] - np.arange(1, 8)]
        weeks.append(LAWS[error](means, spread).rvs((5, WEEKS, 7), random_state=rng).sum(axis=2))
    expected = np.quantile(np.concatenate(weeks), LEVELS, axis=0).T
    width = expected[:, [20]] - expected[:, [2]]
    assert made.converged and made.drifting == ()
    # The first week has a reported day.
    assert np.abs((made.quantiles["cases"] - expected) / width)[1:, 2:21].max() < 0.05


def test_a_concentration_is_not_cut_off_at_the_population():
    class Sewage(type(MODEL)):
        def outputs(self, t, state):
            return state | {"rna": 1e5 * state["infected"]}

    rna = 1e5 * seir(days=70)[0]
    data = epijax.Observations(START, {"rna": rna[:56]}, 5e6)
    model = Sewage().set(initial_exposed=30, initial_infected=100, initial_recovered=0)
    target = epijax.Target("rna", error="log-normal")
    made = epijax.forecast(epijax.Problem(model, free="beta", data=data, targets=[target]))
    assert made.dates[0] == START + dt.timedelta(61)
    assert made.quantiles["rna"][0, 11] == pytest.approx(rna[61], rel=0.03)
