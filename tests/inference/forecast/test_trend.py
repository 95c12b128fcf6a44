"""What is learnt of growth from the places' past, on synthetic weekly logarithms."""

import datetime as dt

import jax
import numpy as np
import pytest
from scipy import stats

import epijax
from epijax.inference.forecast.following import following
from epijax.inference.forecast.growth import TAILS, Growth, Panel
from epijax.inference.forecast.laws import RobustCounts
from epijax.inference.forecast.smoothing import filtered
from epijax.model.types import as_floats

LAST = dt.date(2030, 10, 5)


def path(rng, weeks, persistence, shock=0.1, force=0.0):
    growth, logs = 0.0, [0.0]
    for own in np.broadcast_to(force, weeks) + shock * rng.normal(size=weeks):
        growth = persistence * growth - 0.02 * logs[-1] + own
        logs.append(logs[-1] + growth)
    return np.array(logs[1:])


def panel(rng, common, places=8, noise=0.05):
    logs = 7 + common[:, None] + noise * rng.normal(size=(len(common), places))
    return Panel(logs, np.full(logs.shape, 1e-4), LAST)


@pytest.mark.parametrize("persistence", [0.2, 0.85])
def test_hindcasts_come_close_to_those_of_the_true_rule(persistence):
    rng = np.random.default_rng(0)
    logs = path(rng, 600, persistence)
    growth = Growth(panel(rng, logs, noise=0.01), epijax.Trend(), 4)
    level, rise = logs[1:], np.diff(logs)
    for _ in range(4):
        rise = persistence * rise - 0.02 * level
        level = level + rise
    best = np.std(logs[5:] - level[:-4])
    assert np.nanstd(growth.misses[3]) == pytest.approx(best, rel=0.05)


def test_earlier_years_foretell_a_rise_that_has_not_begun():
    rng, days = np.random.default_rng(1), 7 * np.arange(1 - 260, 13)
    year = 2 * np.cos(2 * np.pi * (days + (LAST - dt.date(2031, 1, 20)).days) / 365.25)
    logs = year + path(rng, len(days), 0.3, 0.03)
    ahead = Growth(panel(rng, logs[:260]), epijax.Trend(), 12).hindcasts[:, -1].mean(axis=1) - 7
    assert logs[-1] - logs[259] > 2
    np.testing.assert_allclose(ahead, logs[260:], atol=0.45)


def test_the_scales_are_those_of_the_errors_to_come():
    rng, hits = np.random.default_rng(2), []
    for _ in range(60):
        whole = panel(rng, path(rng, 84, 0.6, 0.25), places=3)
        growth = Growth(Panel(whole.logs[:80], whole.variances[:80], LAST), epijax.Trend(), 4)
        misses = (whole.logs[80:] - growth.hindcasts[:, -1]) / growth.scales[:, None]
        hits.append(np.abs(misses) < stats.t(TAILS).ppf(0.95))
    assert 0.85 < np.mean(hits) < 0.98


def test_each_places_noise_is_learnt_despite_a_wild_report():
    rng, noises = np.random.default_rng(4), np.array([0.05, 0.25])
    logs = path(rng, 150, 0.7, 0.03)[:, None] + noises * rng.standard_t(4, (150, 2))
    logs[-20, 0] += 4
    found = filtered(logs, 0 * logs, 0.7).noise
    assert found[1] == pytest.approx(0.25, rel=0.4) and found[0] < found[1] / 2


@pytest.mark.parametrize("weeks", [1, 3])
def test_the_lag_behind_the_leading_series_is_learnt(weeks):
    rng = np.random.default_rng(5)
    logs = path(rng, 120 + weeks, 0.8, 0.15)
    leading = Growth(panel(rng, logs[weeks:]), epijax.Trend(), 4)
    found = following(panel(rng, logs[:-weeks] - 4), leading, [*range(8)], behind=14)
    assert found.lag == pytest.approx(7 * weeks, abs=3.5)


@pytest.mark.parametrize(("mean", "spread"), [(3, 1e-9), (400, 1e-9), (1e8, 0.2)])
def test_robust_counts_are_poisson_or_student_t_at_the_extremes(mean, spread):
    law, levels = RobustCounts(as_floats(1), as_floats(0)), [0.05, 0.3, 0.5, 0.7, 0.95]
    draws = law.draw(jax.random.key(0), np.full(200_000, float(mean)), spread)
    expected = stats.poisson(mean).ppf(levels)
    if spread > 0.1:
        expected = mean * np.exp(spread * stats.t(4).ppf(levels))
    np.testing.assert_allclose(np.quantile(draws, levels), expected, rtol=0.004)


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"persistence": 1.5}, "would run away"),
        ({"season": (1,)}, "must be 2 numbers"),
        ({"shock": 0}, "above 0"),
        ({"pull": "much"}, "must be a number"),
    ],
)
def test_a_bad_trend_is_refused(numbers, message):
    with pytest.raises(epijax.InputError, match=message):
        epijax.Trend(**numbers)
