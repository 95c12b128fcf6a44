import datetime as dt

import numpy as np
import pytest

import epijax
from epijax import Target
from tests.inference.fit.reference import START, problem, synthetic

pytestmark = pytest.mark.long

TARGETS = [Target("infected", error="log"), Target("deceased", error="log", form="weekly")]
RATES = {"b": [0.25, 0.06, 0.17], "mu": [0.01, 0.004, 0.006], "breaks": (43, 95)}


def days(best):
    return [(date - START).days for date in best.problem.breaks]


@pytest.mark.parametrize("seed", range(3))
def test_breaks_are_recovered_within_three_days(seed):
    posed = problem(synthetic(np.random.default_rng(seed), **RATES), TARGETS)
    best = epijax.find_breaks(posed, segments=3, seed=seed).best
    np.testing.assert_allclose(days(best), RATES["breaks"], atol=3)


def test_the_criterion_finds_the_number_of_segments():
    search = epijax.find_breaks(problem(synthetic(np.random.default_rng(0)), TARGETS))
    assert list(search.criteria) == [1, 2, 3, 4]
    np.testing.assert_allclose(days(search.best), [70], atol=3)


def test_no_segment_is_shorter_than_two_weeks():
    brief = RATES | {"b": [0.15, 0.6, 0.1], "breaks": (60, 64)}
    posed = problem(synthetic(np.random.default_rng(0), **brief), TARGETS)
    assert np.diff([0, *days(epijax.find_breaks(posed, segments=3).best), 140]).min() >= 14
    with pytest.raises(epijax.InputError, match="from 1 to 10"):
        epijax.find_breaks(posed, segments=11)


@pytest.mark.real_data
def test_italy_is_fitted_eleven_times_better_than_at_the_published_dates():
    best = epijax.find_breaks(epijax.load_problem("italy"), segments=5).best
    assert best.loss <= 0.00040
    assert best.problem.breaks[0] == dt.date(2021, 2, 2)
