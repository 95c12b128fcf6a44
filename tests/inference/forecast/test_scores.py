import datetime as dt
import itertools

import numpy as np
import pytest

import epijax
from epijax.datasets.reports import Reports
from epijax.inference.forecast.scores import (
    LEVELS,
    covers,
    flat_baseline,
    quantiles_of,
    weighted_interval_score,
)
from epijax.inference.forecast.weeks import SATURDAY, history, irregularity, target_dates


def test_the_score_is_the_weighted_sum_of_interval_scores():
    rng = np.random.default_rng(0)
    quantiles, observed = np.sort(rng.normal(size=(50, 23))), 2 * rng.normal(size=50)
    total = np.abs(observed - quantiles[:, 11]) / 2
    for k, alpha in enumerate([0.02, 0.05, *np.arange(1, 10) / 10]):
        lower, upper = quantiles[:, k], quantiles[:, -1 - k]
        outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
        total += alpha / 2 * (upper - lower + 2 / alpha * outside)
    assert weighted_interval_score(quantiles, observed) == pytest.approx(total / 11.5)


def test_coverage_includes_the_ends_of_the_central_interval():
    observed = np.array([0.049, 0.05, 0.25, 0.76, 0.95, 0.951])
    assert covers(LEVELS, observed, 90).tolist() == [0, 1, 1, 1, 1, 0]
    assert covers(LEVELS, observed, 50).tolist() == [0, 0, 1, 0, 0, 0]


def test_the_baseline_matches_an_enumeration_of_past_changes():
    rng = np.random.default_rng(1)
    history = np.append(rng.uniform(0, 100, 20), 60)
    changes = np.concatenate([np.diff(history), -np.diff(history)])
    found = flat_baseline(history, 3, rng)
    for weeks, quantiles in enumerate(found, start=1):
        sums = np.sum(list(itertools.product(changes, repeat=weeks)), axis=1)
        exact = np.maximum(60 + np.quantile(sums, LEVELS), 0)
        assert quantiles == pytest.approx(exact, abs=1e-9 if weeks == 1 else 3)
    assert (found[:, 11] == 60).all()
    assert (found[:, 0] == 0).all()


def test_the_baseline_counts_from_the_last_week_that_is_known():
    history = np.array([10.0, 14, 11, 20])
    late = flat_baseline(np.append(history, np.nan), 1, np.random.default_rng(0))
    assert (late[0] == flat_baseline(history, 2, np.random.default_rng(0))[1]).all()


@pytest.mark.parametrize(("day", "saturday"), [(2, 8), (3, 8), (4, 15), (8, 15)])
def test_one_week_ahead_is_this_saturday_only_until_monday(day, saturday):
    first = dt.date(2021, 5, saturday)
    assert target_dates(dt.date(2021, 5, day), 2) == [first, first + dt.timedelta(7)]


def test_weeks_run_from_sunday_to_saturday_and_nothing_is_interpolated():
    daily = np.arange(43.0)  # from a Saturday
    totals = daily.cumsum()
    totals[10], totals[24:33] = np.nan, np.nan
    data = epijax.Observations(dt.date(2021, 5, 1), {"deceased": totals})
    weeks = [daily[first : first + 7].sum() for first in range(1, 43, 7)]
    expected = [np.nan, *weeks[:3], np.nan, np.nan, weeks[5]]
    np.testing.assert_allclose(history(data, SATURDAY)[1]["deceased"], expected)


def test_a_backlog_is_irregular_and_a_turn_is_not():
    days = np.arange(1.0, 43)
    steady = 1000 * np.tile([0.2, 1.4, 1.2, 1.1, 1.1, 1.0, 1.0], 6)
    turned = steady * np.exp(0.1 * np.maximum(days - 35, 0))
    dumped = steady + (days == 39) * (turned.sum() - steady.sum())
    turn, backlog = (
        irregularity(Reports.of("count", days, x, start=days - 1), np.array([35.0, 42.0]))
        for x in (turned, dumped)
    )
    assert turn[0] == backlog[0] == 0
    assert turn[1] < backlog[1] / 10


@pytest.mark.parametrize("count", [1, 2, 101, 4000])
def test_quantiles_of_draws_are_numpys(count):
    draws = np.random.default_rng(count).standard_t(3, (3, count))
    draws[1], draws[2, 0] = draws[1].round(), np.nan
    np.testing.assert_allclose(quantiles_of(draws), np.quantile(draws, LEVELS, axis=1).T, 1e-13)
