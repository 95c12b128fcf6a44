import dataclasses
import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError

START = dt.date(2021, 3, 7)
NAN = np.nan


def weekly():
    """Counts of five weeks, of which the third is missing and the fourth is `<5`."""
    ends = 7 * np.arange(5)
    limits = {"lower": [NAN, NAN, NAN, 0, NAN], "upper": [NAN, NAN, NAN, 4, NAN]}
    counts = Reports.of("count", ends, [10, 20, NAN, NAN, 50], start=ends - 7, **limits)
    return Observations.from_reports({"cases": counts}, START)


def test_a_count_keeps_its_own_interval():
    counts = weekly().reports("cases").counts()
    assert_array_equal(counts.start, [-7, 0, 14, 21])
    assert_array_equal(counts.end, [0, 7, 21, 28])
    assert_array_equal(counts.censored, [False, False, True, False])
    assert_array_equal(counts.upper, [10, 20, 4, 50])
    assert_array_equal(weekly().series["cases"][::7], [10, 30, NAN, NAN, 80])


def test_counts_are_added_only_over_intervals_that_they_cover():
    sums = weekly().reports("cases").counts([-7, 7, 14, 28, 30])
    assert_array_equal(sums.end, [7, 28])
    assert_array_equal([sums.values, sums.lower, sums.upper], [[30, NAN], [30, 50], [30, 54]])
    assert not len(weekly().reports("cases").counts([-3, 4, 11]))


def test_totals_give_their_increase_from_report_to_report():
    data = Observations(START, {"cases": [5, 7, NAN, 12], "infected": [1, 2, 3, 4]})
    assert [data.reports(name).kind for name in data.series] == ["total", "stock"]
    counts = data.reports("cases").counts()
    assert_array_equal([counts.start, counts.end, counts.values], [[0, 1], [1, 3], [2, 5]])
    assert_array_equal(counts.levels(), [7, 12])
    assert_array_equal(data.reports("cases").counts([0, 3, 6]).values, [7])


def test_a_window_keeps_the_level_and_sees_nothing_later():
    window = weekly().between(START + dt.timedelta(3), START + dt.timedelta(27))
    counts = window.reports("cases")
    assert (counts.kind, counts.offset, window.days) == ("count", 10, 25)
    assert_array_equal([counts.start, counts.end], [[-3, 11], [4, 18]])
    assert np.nanmax(window.series["cases"]) == 30


def test_replaced_series_replace_their_reports():
    data = weekly()
    assert dataclasses.replace(data, place="Here").reports("cases").kind == "count"
    doubled = dataclasses.replace(data, series={"cases": 2 * data.series["cases"]})
    assert_array_equal(doubled.reports("cases").values, [20, 60, 160])
    shorter = dataclasses.replace(data, series={"cases": data.series["cases"][:10]})
    assert_array_equal(shorter.reports("cases").values, [10, 20])


def test_data_at_any_times_with_groups_and_replicates():
    values = [[5, 6], [1, 2], [3, NAN], [3.5, 4]]
    data = Observations.at_times([2, 0.1, 0.25, 0.25], {"virus": values}, axes={"organ": "ab"})
    assert_array_equal(data.reports("virus").end, [0.1, 0.25, 0.25, 2])
    assert (data.start, data.end, data.axes) == (None, None, {"organ": ("a", "b")})
    assert_array_equal(data.between(0.2).reports("virus").values[:, 0], [3, 3.5, 5])
    with pytest.raises(InputError, match="plain numbers"):
        data.date_of(0)
    with pytest.raises(InputError, match=r"'virus'.*\(2,\).*\(3,\)"):
        Observations.at_times([0, 1, 2], {"virus": [1, 2]})


def test_surveys_join_the_data_and_leave_with_the_window():
    data = weekly().with_survey("immune", 25, 1000, ("2021-03-10", "2021-03-20"))
    data = data.with_survey("immune", 90, 2000, "2021-04-10")
    survey = data.reports("immune")
    assert_array_equal([survey.start, survey.end], [[2, 34], [13, 34]])
    assert_array_equal([survey.values, survey.tested], [[25, 90], [1000, 2000]])
    assert data.reports("cases").kind == "count"
    assert not len(data.between(None, "2021-03-19").reports("immune"))
    with pytest.raises(InputError, match="already"):
        data.with_survey("cases", 1, 2, START)
