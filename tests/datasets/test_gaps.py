"""No report is not zero, and a true zero stays one. Every number is made up."""

import datetime as dt

import numpy as np
import pytest

from epijax.datasets.read import gaps
from tests.datasets.tabulate import counts, dated, dates, levels, noted

WEEKLY = [700, 900, 1100, 1000, 800, 650]


def test_a_total_that_is_repeated_beside_blank_new_counts_has_stopped(read):
    header = "Date_reported,Country_code,WHO_region,New_cases,Cumulative_cases,Cumulative_deaths"
    columns = ["US"] * 5, ["AMRO"] * 5, [3, 2, "", "", ""], [90, 92, 92, 92, 92], range(5)
    data = read(header, dated(*columns, start="2023-06-11", step=7))
    assert dates(data, "cases")[-1] == "2023-06-18"
    assert dates(data, "deceased")[-1] == str(data.end) == "2023-07-09"
    assert noted(data, "Reporting stops", "cases (after 2023-06-18)")


@pytest.mark.parametrize("heading", ["new_cases", "total_cases"])
@pytest.mark.parametrize("step", [1, 7])
def test_a_brisk_outbreak_does_not_end_overnight(read, heading, step):
    new = [*WEEKLY, *[0] * 8]
    rows = dated(new if heading == "new_cases" else np.cumsum(new), step=step)
    data = read(f"date,{heading}", rows)
    assert (data.end, levels(data, "cases")[-1]) == (rows[5][0], sum(WEEKLY))
    assert noted(data, "missing", "--keep-zeros")
    assert read(f"date,{heading}", rows, end=rows[-1][0]).end == rows[-1][0]
    assert len(read(f"date,{heading}", rows, keep_zeros=True).reports("cases")) == len(new)


@pytest.mark.parametrize(
    "new",
    [[40, 22, 12, 5, 2, 1, *[0] * 30], [0] * 20 + [1, 0, 3, 8, 20], [50, 60, 55, 52, 58, 0, 0] * 4],
    ids=["end", "beginning", "weekends"],
)
def test_true_zeros_stay(read, new):
    assert counts(read("date,new_cases", dated(new)), "cases") == [(n, 1) for n in new]


def test_a_pause_is_missing_and_a_count_that_makes_up_for_it_covers_it(read):
    resumed = read("date,new_cases", dated([100, 110, 105, 0, 0, 98], step=7))
    caught_up = read("date,new_cases", dated([100, 110, 105, 0, 0, 310], step=7))
    assert counts(resumed, "cases")[2:] == [(105, 7), (98, 7)]
    assert counts(caught_up, "cases")[2:] == [(105, 7), (310, 21)]


def test_a_window_can_be_screened_without_a_look_at_later_reports(read):
    rows = dated([100, 110, 105, *[0] * 9, 98])
    window = read("date,new_cases", rows).between(None, rows[4][0]).reports("cases")
    alone = read("date,new_cases", rows[:5]).reports("cases")
    assert len(window) == 3
    assert (
        gaps.screened(window.unscreened).values.tolist()
        == alone.values.tolist()
        == [100, 110, 105, 0, 0]
    )


def test_totals_that_fall_to_zero_are_missing(read):
    rows = dated(range(100, 105), [0, 52036, 55383, 0, 0], start="2021-04-11")
    data = read("Date,Confirmed,Recovered", rows)
    np.testing.assert_array_equal(data.series["recovered"], [0, 52036, 55383, np.nan, np.nan])
    assert noted(data, "fall to 0", "2021-04-14")


@pytest.mark.parametrize("first", range(7))
@pytest.mark.parametrize("form", ["totals", "zeros", "blanks"])
def test_weekly_reports_carried_through_the_week(read, form, first):
    new = np.zeros(7 * len(WEEKLY) + 3, int)
    new[6::7] = WEEKLY
    cells = {"totals": 50 + new.cumsum(), "zeros": new, "blanks": [n or "" for n in new]}[form]
    rows = dated(cells, start="2021-01-04")[first:]
    data = read("date,total_cases" if form == "totals" else "date,new_cases", rows)
    assert {dt.date.fromisoformat(day).weekday() for day in dates(data, "cases")} == {6}
    assert counts(data, "cases") == [(n, 7) for n in WEEKLY[form == "totals" :]]
    assert noted(data, "once a week")


def test_a_suppressed_count_is_censored(read):
    data = read("date,new_cases", dated(["<5", 7, 9, "1-4", 12, "*", ">99"]))
    reports = data.reports("cases")
    np.testing.assert_array_equal(reports.values, [np.nan, 7, 9, np.nan, 12, np.nan])
    assert reports.lower.tolist() == [0, 7, 9, 1, 12, 100]
    assert reports.upper.tolist() == [4, 7, 9, 4, 12, np.inf]
    assert noted(data, "Censored", "3 days")


def test_reports_that_resume_at_a_far_higher_level_are_no_backlog(read):
    weekly = [3, 7, 1, 1, *[0] * 42, 82, 62, 60, 34]
    days = [dt.date(2021, 1, 3) + dt.timedelta(7 * week) for week in range(len(weekly))]
    reports = read("date,new_deaths", zip(days, weekly, strict=True)).reports("deceased")
    assert (reports.end - reports.start)[reports.values == 82].tolist() == [7]
