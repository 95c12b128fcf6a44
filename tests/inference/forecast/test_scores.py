import datetime as dt
import itertools

import numpy as np
import pytest

import epijax
from epijax.inference.forecast.priors import Walk
from epijax.inference.forecast.reports import _delay
from epijax.inference.forecast.scores import (
    LEVELS,
    covers,
    flat_baseline,
    weighted_interval_score,
)
from epijax.inference.forecast.weeks import Signal, target_dates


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


def test_weeks_run_from_sunday_to_saturday_and_bridge_only_short_gaps():
    daily = np.arange(43.0)  # from a Saturday
    totals = daily.cumsum()
    totals[7], totals[24:33] = np.nan, np.nan
    data = epijax.Observations(dt.date(2021, 5, 1), {"deceased": totals})
    _, weekly = Signal("deceased", "deceased", cumulative=True).history(data)
    expected = [np.nan, 28.5, 76.5, daily[15:22].sum(), np.nan, np.nan, daily[36:43].sum()]
    np.testing.assert_allclose(weekly, expected)


def test_walks_have_the_stated_steps_momentum_and_reversion():
    def weekly(walk):
        return walk.loadings(71)[::7]

    steps = np.diff(weekly(Walk(1.0, 0.2, momentum=0.5)), axis=0)
    apart = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    np.testing.assert_allclose(steps @ steps.T, 0.04 * 0.5**apart, atol=1e-14)
    values = weekly(Walk(1.0, 0.2, reversion=0.3))[:10]
    np.testing.assert_allclose(values @ values.T, 1 + 0.04 * 0.7**apart / (1 - 0.7**2))


@pytest.mark.parametrize("mean", [0, 0.5, 3, 14])
def test_a_delay_loses_no_report_and_has_the_stated_mean(mean):
    shares = _delay(mean)
    assert shares.sum() == pytest.approx(1)
    assert shares @ np.arange(len(shares)) == pytest.approx(mean, rel=0.01)
