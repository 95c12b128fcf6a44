"""Late reports, pauses and backlogs, in synthetic counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax.inference.forecast.growth import TAILS
from epijax.inference.forecast.known import KnownSeries
from epijax.inference.forecast.nowcast import nowcasts
from tests.inference.toys import Seir

SHARES = np.array([0.3, 0.65, 0.85, 0.95, 1])  # that are in after 0, 1, ... weeks
WEEKS = pd.date_range("2031-01-04", periods=30, freq="7D")
MEANS = 800 * np.exp(np.sin(np.arange(34) / 6))


def by_event_and_report(rng, unevenness=0.0):
    """New reports, by the week of their events and the day of their report."""
    rows = []
    for week, mean in zip(WEEKS, MEANS, strict=False):
        shares = np.diff(SHARES, prepend=0) * np.exp(unevenness * rng.normal(size=5))
        for late, count in enumerate(rng.poisson(mean * shares / shares.sum())):
            rows.append((week, week + pd.Timedelta(days=7 * late + 1), count))
    table = pd.DataFrame(rows, columns=["week_ending", "report_date", "new_cases"])
    return table[table["report_date"] <= WEEKS[-1] + pd.Timedelta(days=1)]


def as_published(table):
    days = table["report_date"].unique()
    parts = {
        x: table[table["report_date"] <= x].groupby("week_ending").new_cases.sum() for x in days
    }
    return pd.concat(parts, names=["as_of"]).reset_index()


def load(table):
    roles = {"date": "week_ending", "reported": "report_date"} if "report_date" in table else {}
    return epijax.datasets.load(table, population=5e6, columns=roles)


def known(table):
    reports = load(table).reports("cases")
    return KnownSeries(reports, *nowcasts([reports]))


@pytest.mark.parametrize("laid_out", [lambda table: table, as_published])
def test_the_share_that_is_in_is_learnt_from_either_layout(laid_out):
    series = known(laid_out(by_event_and_report(np.random.default_rng(0))))
    complete, _ = series.nowcast.over(series.reports.start, series.reports.end)
    np.testing.assert_allclose(complete[::-1][:5], SHARES, rtol=0.06)
    assert series.weekly(series.reports.end[-3:])[0] == pytest.approx(MEANS[27:30], rel=0.2)


def test_uneven_revisions_make_the_last_week_less_sure():
    def scale(unevenness, seed):
        series = known(as_published(by_event_and_report(np.random.default_rng(seed), unevenness)))
        return np.sqrt(series.weekly(series.reports.end[-1:])[1][0])

    rng = np.random.default_rng(0)
    shares = np.diff(SHARES, prepend=0) * np.exp(0.2 * rng.normal(size=(4000, 5)))
    sd = np.log(shares[:, 0] / shares.sum(axis=1)).std()
    even, uneven = (np.mean([scale(x, seed) for seed in range(6)]) for x in (0, 0.2))
    assert even < 0.05
    assert uneven * stats.t(TAILS).std() == pytest.approx(sd, rel=0.2)


@pytest.mark.long
def test_late_reports_are_not_forecast_as_a_collapse():
    data = load(by_event_and_report(np.random.default_rng(2)))
    target = epijax.Target("cases", error="negative-binomial", form="counts")
    made = epijax.forecast(epijax.Problem(Seir(), free="beta", data=data, targets=[target]))
    lower, median, upper = made.quantiles["cases"][0, [2, 11, 20]]
    assert lower < MEANS[30] < upper and median == pytest.approx(MEANS[30], rel=0.25)
    assert any("rests on that nowcast" in text for text in made.warnings)


@pytest.mark.parametrize("a_day", [1.5, 40, 5000])
@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_pause_and_its_backlog_are_one_count_at_any_size(a_day, filler):
    counts = np.random.default_rng(3).poisson(a_day, 140).astype(float)
    counts[133], counts[91:133] = counts[91:134].sum(), filler
    table = pd.DataFrame({"date": pd.date_range("2031-01-05", periods=140), "new_cases": counts})
    series = known(table)
    weeks, _ = series.weekly(series.reports.end[-1] - 7.0 * np.arange(7)[::-1])
    assert np.abs(weeks - 7 * a_day).max() < 3 * np.sqrt(7 * a_day)
