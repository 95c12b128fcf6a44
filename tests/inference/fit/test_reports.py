"""However an outbreak is reported, its rate comes back; and fits that once misled."""

import datetime as dt

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax import Observations, Problem, Scalar, Target, parameter
from tests.inference.fit.reference import seird
from tests.inference.toys import POPULATION, START, Seir, delayed, seir

DAYS = 112


def reported(rng, path):
    """Write a synthetic outbreak in a random way. Returns its rate, and how to read and fit it."""
    beta, share, delay = rng.uniform(0.24, 0.3), rng.choice([1, 0.3]), rng.choice([0, 6])
    is_total, every, first = rng.random() < 0.5, rng.choice([1, 7]), rng.choice([0, 49])
    events = share * delayed(np.diff(seir(beta, DAYS, seed=300)[1]), delay)
    groups = {"young": 0.7, "old": 0.3} if rng.random() < 0.5 else {"all": 1.0}
    days = np.arange(first + rng.integers(every), DAYS, every)
    kept = (rng.random(len(days)) > rng.choice([0, 0.15])) | (np.arange(len(days)) < 3)
    rows = []
    for group, part in groups.items():
        totals = np.append(0, np.cumsum(rng.poisson(part * events)))
        values = totals[days] - (0 if is_total else totals[np.maximum(days - every, 0)])
        dates = [START + dt.timedelta(int(day)) for day in days]
        columns = {"date": dates, "age": group, "cases" if is_total else "new_cases": values}
        rows.append(pd.DataFrame(columns)[kept])
    pd.concat(rows).drop(columns=[] if len(groups) > 1 else "age").to_csv(path, index=False)
    form = rng.choice(["counts", "weekly"])
    return beta, Target("cases", error="poisson", form=str(form), share=share, delay=delay)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10))
def test_the_true_rate_comes_back_however_it_is_reported(seed, tmp_path):
    beta, target = reported(np.random.default_rng(seed), path := tmp_path / "cases.csv")
    data = epijax.datasets.load(path, population=POPULATION, indices=())
    best = epijax.fit(Problem(Seir(), free="beta", data=data, targets=[target]), starts=4)
    assert best.converged
    if best.parameters["beta"][0] != pytest.approx(beta, rel=0.015):
        assert any("initial_recovered" in warning for warning in best.warnings)


def weekly_deaths(path, deaths, missing):
    dates = pd.date_range("2023-01-07", periods=len(deaths), freq="7D", name="date")
    pd.DataFrame({"new_deaths": deaths}, dates).drop(dates[missing]).to_csv(path)
    data = epijax.datasets.load(path, population=5e6, indices=())
    targets = [Target("deceased", form="weekly", error="poisson")]
    return Problem(epijax.models.GiuliMaugeri(mu=0.002), free="b", data=data, targets=targets)


def test_a_missing_week_stretches_no_interval_and_loses_no_other(tmp_path):
    problem = weekly_deaths(tmp_path / "deaths.csv", [100] * 20, [9])
    (term,) = problem.objective.terms
    assert str(term.dates(problem.model)[-1]) == "2023-05-20"
    assert set(np.asarray(term.index - term.since)) == {7}
    assert np.asarray(term.observed).tolist() == [100] * 18


@pytest.mark.long
def test_missing_weeks_do_not_move_the_rate(tmp_path):
    days = np.ones(7 * 25 + 1)
    deceased = seird(0.2 * days, 0.002 * days, (200, 0, 0), 5e6)[1]
    deaths = np.append(0, np.diff(deceased[::7])).round().astype(int)
    best = epijax.fit(weekly_deaths(tmp_path / "deaths.csv", deaths, [12, 23, 24]), starts=8)
    assert best.parameters["b"] == pytest.approx([0.2], rel=2e-3)


class Steady(epijax.DailyModel):
    rate: Scalar = parameter(1, "deaths a day", bounds=(-10, 10))
    when: Scalar = parameter(100, "day on which they double", bounds=(0, 100), typical=(5, 35))

    def initial(self):
        return {"deceased": 0.0}

    def step(self, t, state):
        return {"deceased": state["deceased"] + jnp.where(t < self.when, 1, 2) * self.rate}


def steady(deaths, free, error):
    data = Observations(START, {"deceased": np.append(0, np.cumsum(deaths))})
    targets = [Target("deceased", error=error, form="daily")]
    return Problem(Steady(), free=free, data=data, targets=targets)


@pytest.mark.long
@pytest.mark.parametrize("error", ["poisson", "log"])
def test_a_negative_prediction_is_never_an_optimum(error):
    problem = steady([3] * 40, "rate", error)
    for start in (-9.0, -3.0, -0.01):
        best = epijax.fit(problem, starts=np.array([[start]]))
        assert best.parameters["rate"] == pytest.approx([3], rel=1e-4)
    assert epijax.fit(steady([0] * 40, "rate", error), starts=np.array([[-3.0]])).vector > -1e-6


@pytest.mark.long
def test_a_switch_without_a_gradient_is_named():
    best = epijax.fit(steady([3] * 20 + [6] * 20, ["rate", "when"], "poisson"), starts=4)
    told = " ".join(best.warnings)
    assert "no gradient here, so the search could not fit them: when" in told
    assert "Piecewise" in told and "no effect" not in told
