import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import epijax
from epijax import Target
from tests.inference.fit.reference import TRUTH, outbreak, problem, synthetic

TRUE_VECTOR = np.concatenate(list(TRUTH.values()))
SPREAD = 0.2


@pytest.fixture(scope="module")
def data():
    return synthetic(np.random.default_rng(0))


def negative_binomial(observed, mean):
    return stats.nbinom.logpmf(observed, SPREAD**-2, 1 / (1 + mean * SPREAD**2))


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        ("share", lambda y, m: ((y - m) / 1e6) ** 2 / 2),
        ("scaled", lambda y, m: (y - m) ** 2 / np.mean(y**2) / 2),
        ("log", lambda y, m: (np.log1p(y) - np.log1p(m)) ** 2 / 2),
        ("poisson", lambda y, m: -stats.poisson.logpmf(y, m)),
        ("negative-binomial", lambda y, m: -negative_binomial(y, m)),
        ("student-t", lambda y, m: -stats.t.logpdf(np.log1p(y), 4, np.log1p(m), SPREAD)),
    ],
)
def test_each_loss_is_the_sum_that_scipy_gives(data, error, expected):
    posed = problem(data, [Target("deceased", error=error, form="daily")])
    vector = np.append(TRUE_VECTOR, [SPREAD] * (len(posed.space.labels) - 4))
    total = expected(np.diff(data.series["deceased"]), np.diff(outbreak()[1])).sum()
    assert posed.objective.loss(vector) == pytest.approx(total, rel=1e-8)


def test_weekly_totals_end_on_sundays(data):
    (term,) = problem(data, [Target("deceased", error="poisson", form="weekly")]).objective.terms
    np.testing.assert_array_equal(term.observed, np.diff(data.series["deceased"][6::7]))


def test_missing_days_lose_no_deaths_and_poison_no_gradient(data):
    gappy = {name: values.copy() for name, values in data.series.items()}
    for values in gappy.values():
        values[[5, 6, 7, 50]] = np.nan
    targets = [Target("infected", error="log"), Target("deceased", error="poisson", form="daily")]
    objective = problem(dataclasses.replace(data, series=gappy), targets).objective
    assert objective.terms[1].observed.sum() == data.series["deceased"][-1]
    gradient = jax.jit(jax.grad(objective.loss))
    assert np.isfinite(gradient(TRUE_VECTOR)).all()
    assert np.isfinite(gradient(np.zeros(4))).all()


def test_a_falling_count_is_left_out_of_a_likelihood_and_noted(data):
    deceased = data.series["deceased"].copy()
    deceased[60:] -= 1000
    revised = dataclasses.replace(data, series={**data.series, "deceased": deceased})
    posed = problem(revised, [Target("deceased", error="poisson", form="daily")])
    assert len(posed.objective.terms[0].observed) == data.days - 2
    assert "2020-05-01" in posed.notes[0]


@pytest.mark.long
def test_likelihoods_recover_rates_noise_and_weekday_effects():
    weekday = np.exp([0.2, 0.3, 0.1, 0, 0.1, -0.2, -0.5])
    data = synthetic(np.random.default_rng(1), weekday=weekday)
    targets = [
        Target("infected", error="student-t"),
        Target("deceased", error="negative-binomial", form="daily", weekday=True),
    ]
    best = epijax.fit(problem(data, targets), starts=16)
    estimates = best.to_frame()["estimate"]
    assert best.converged
    np.testing.assert_allclose(estimates.iloc[:4], TRUE_VECTOR, rtol=0.05)
    np.testing.assert_allclose(estimates.filter(like="weekday"), np.log(weekday[:6]), atol=0.08)
    assert 0.03 < estimates["infected spread"] < 0.05  # a t fitted to normal noise of 0.05
    assert estimates["daily deceased spread"] < 0.1
