"""A period's count is dated by its last day, and covers that period alone."""

import datetime as dt

import pandas as pd
import pytest

from epijax.datasets import load
from epijax.runtime.errors import InputError
from tests.datasets.tabulate import counts, dated, dates, levels, noted

ISO = ["2020-12-27", "2021-01-03", "2021-01-10"]
MMWR = ["2020-12-26", "2021-01-02", "2021-01-09"]
MONTHS = ["2019-12-31", "2020-01-31", "2020-02-29"]


@pytest.mark.parametrize(
    ("header", "periods", "options", "ends", "lengths"),
    [
        ("Datum", ["2020-W52", "2020-W53", "2021-W01"], {}, ISO, 7),
        ("year_week", ["2020-52", "2020-53", "2021-01"], {}, ISO, 7),
        ("when", ["KW 52/2020", "KW 53/2020", "KW 1/2021"], {"columns": {"date": "when"}}, ISO, 7),
        ("year,week", ["2020,52", "2020,53", "2021,1"], {}, ISO, 7),
        ("year,week", ["2020,52", "2020,53", "2021,1"], {"weeks": "mmwr"}, MMWR, 7),
        ("a,b", ["2020,52", "2020,53", "2021,1"], {"columns": {"year": "a", "week": "b"}}, ISO, 7),
        ("MMWR Year,MMWR Week", ["2020,52", "2020,53", "2021,1"], {}, MMWR, 7),
        ("year,week", ["2020.0,52.0", "2020.0,53.0", "2021.0,1.0"], {}, ISO, 7),
        ("week_start,week_end", ["44186,44192", "44193,44199", "44200,44206"], {}, ISO, 7),
        ("epiweek", ["202052", "202053", "202101"], {}, MMWR, 7),
        (
            "YEAR,WEEK",
            ["2014,52", "2014,53", "2015,1"],
            {},
            ["2014-12-27", "2015-01-03", "2015-01-10"],
            7,
        ),
        ("week_start", ["2020-12-21", "2020-12-28", "2021-01-04"], {}, ISO, 7),
        ("week", ["2020-12-21", "2020-12-28", "2021-01-04"], {}, ISO, 7),
        (
            "date",
            ["2020-12-20", "2020-12-27", "2021-01-03"],
            {"columns": {"start": "date"}},
            MMWR,
            7,
        ),
        (
            "week_start,week_end",
            ["2020-12-21,2020-12-27", "2020-12-28,2021-01-03", "2021-01-04,2021-01-10"],
            {},
            ISO,
            7,
        ),
        ("month", ["2019-12", "2020-01", "2020-02"], {}, MONTHS, [31, 31, 29]),
        ("period", ["Dec 2019", "Jan 2020", "Feb 2020"], {}, MONTHS, [31, 31, 29]),
        (
            "year,month",
            ["2019,December", "2020,January", "2020,February"],
            {},
            MONTHS,
            [31, 31, 29],
        ),
        ("date", ["2019-12-01", "2020-01-01", "2020-02-01"], {}, MONTHS, [31, 31, 29]),
        ("date", MONTHS, {}, MONTHS, [31, 31, 29]),
        (
            "quarter",
            ["2020-Q1", "2020-Q2", "2020-Q4"],
            {},
            ["2020-03-31", "2020-06-30", "2020-12-31"],
            [91, 91, 92],
        ),
        (
            "year",
            ["1999", "2000", "2004"],
            {},
            ["1999-12-31", "2000-12-31", "2004-12-31"],
            [365, 366, 366],
        ),
        (
            "year,month,day",
            ["2020,2,28", "2020,2,29", "2020,3,1"],
            {},
            ["2020-02-28", "2020-02-29", "2020-03-01"],
            1,
        ),
    ],
    ids=range(23),
)
def test_calendars(read, header, periods, options, ends, lengths):
    data = read(f"{header},new_deaths", zip(periods, [5, 8, 11], strict=True), **options)
    assert (dates(data, "deceased"), levels(data, "deceased")) == (ends, [5, 13, 24])
    spans = [length for _, length in counts(data, "deceased")]
    assert spans == (lengths if isinstance(lengths, list) else [lengths] * 3)


def test_iso_weeks_agree_with_the_standard_library(read):
    sundays = [dt.date(2003, 1, 5) + dt.timedelta(7 * week) for week in range(700)]
    rows = [(*day.isocalendar()[:2], 1) for day in sundays]
    data = read("year,week,infected", rows)
    assert dates(data, "infected") == list(map(str, sundays))
    assert noted(data, "ISO", "--weeks mmwr")


def test_the_publishers_own_weeks(read):
    rows = [f"National,X,{week},{n}" for week, n in (("2016,52", 400), ("2017,1", 520))]
    ilinet = read("REGION TYPE,REGION,YEAR,WEEK,ILITOTAL", rows)
    assert (dates(ilinet, "ilitotal"), levels(ilinet, "ilitotal")) == (
        ["2016-12-31", "2017-01-07"],
        [400, 520],
    )
    rows = [
        ("Austria", "AT", indicator, week, n, "made up")
        for indicator, values in (("cases", (100, 150, 120)), ("deaths", (1, 3, 2)))
        for week, n in zip(("2020-52", "2020-53", "2021-01"), values, strict=True)
    ]
    ecdc = read("location_name,location,indicator,year_week,value,source", rows)
    assert (dates(ecdc, "cases"), levels(ecdc, "cases")) == (ISO, [100, 250, 370])
    assert levels(ecdc, "deceased") == [1, 4, 6]


def test_plain_numbers_have_no_calendar(read):
    data = read("day,infected", enumerate([5, 9, 14, 25, 41]))
    assert (data.start, data.series["infected"].tolist()) == (None, [5, 9, 14, 25, 41])
    assert noted(data, "model's own unit")
    virus = read("t,virus", [(-0.5, 3), (0.125, 9.5), (2, 4)], start=0)
    assert virus.reports("virus").end.tolist() == [0.125, 2]
    assert counts(read("week,new_cases", [(1, 5), (2, 6), (4, 7)]), "cases") == [
        (5, 1),
        (6, 1),
        (7, 1),
    ]


def test_replicates_are_kept(read):
    virus = read("time,virus", [(0.5, 50), (0.1, 5), (0.1, 6), (0.5, 55)]).reports("virus")
    assert (virus.end.tolist(), virus.values.tolist()) == ([0.1, 0.1, 0.5, 0.5], [5, 6, 50, 55])


def test_the_periods_of_pandas():
    frame = pd.DataFrame({"new_cases": [1, 2, 3]}, pd.period_range("2019-12", periods=3, freq="M"))
    assert dates(load(frame), "cases") == MONTHS


def test_a_count_after_a_gap_covers_its_own_week(read):
    rows = dated([100] * 20, start="2023-01-07", step=7)
    data = read("date,new_deaths", rows[:17] + rows[18:])
    assert set(counts(data, "deceased")) == {(100, 7)}
    assert dates(data, "deceased")[-1] == "2023-05-20"
    assert noted(data, "Missing", "2023-05-06")


def test_reports_that_turn_weekly_or_move_for_a_holiday(read):
    rows = dated([10] * 30) + dated([70, 71, 72, 73, 74], start="2021-04-19", step=7)
    assert counts(read("date,new_cases", rows), "cases")[-6:] == [(10, 1)] + [
        (n, 7) for n in range(70, 75)
    ]
    moved = [(f"2021-03-{day:02}", 7) for day in (1, 8, 16, 22, 29)]
    assert [span for _, span in counts(read("date,new_cases", moved), "cases")] == [7, 7, 8, 6, 7]


@pytest.mark.parametrize(
    ("header", "periods", "options", "message"),
    [
        ("week", ["2021-W52", "2021-W53"], {}, "line 3.*2021 has no week 53.*--weeks"),
        ("week", ["2021-W01", "2021-W02"], {"weeks": "cdc"}, "iso, mmwr"),
        ("week", [51, 52, 1], {}, "year of each week"),
        ("month", ["2021-11", "2021-12", "2021-13"], {}, "line 4.*not a month"),
        (
            "start_date,end_date",
            ["2021-03-14,2021-03-20", "2021-03-28,2021-03-27"],
            {},
            "starts after",
        ),
    ],
    ids=range(5),
)
def test_impossible_periods(read, header, periods, options, message):
    with pytest.raises(InputError, match=message):
        read(f"{header},new_cases", [(period, 1) for period in periods], **options)


@pytest.mark.parametrize(
    ("header", "first", "last"),
    [("DFROM,DTO", 0, 6), ("b,a", 6, 0), ("date,until", 0, 6), ("a,b", 0, 7), ("von,bis", 0, 4)],
)
def test_two_columns_of_dates_bound_each_period(read, header, first, last):
    mondays = [day for day, _ in dated(range(3), start="2030-01-07", step=7)]
    rows = [(day + dt.timedelta(first), day + dt.timedelta(last), 5) for day in mondays]
    data = read(f"{header},new_cases", rows)
    length = min(max(first, last) + 1, 7)
    assert counts(data, "cases") == [(5, length)] * 3
    assert data.end == mondays[-1] + dt.timedelta(length - 1)


@pytest.mark.parametrize(
    ("heading", "lag", "step"), [("published", 6, 7), ("x", 2, 7), ("x", 1, 1)]
)
def test_a_later_date_need_not_end_the_period(read, heading, lag, step):
    rows = [(day, day + dt.timedelta(lag), n) for day, n in dated([5, 6, 7], step=step)]
    assert read(f"date,{heading},new_cases", rows).end == rows[-1][0]


def test_a_gap_of_years_matters_only_within_the_window(read):
    earlier, later = dated([1, 2, 3], step=7), dated([4, 5, 6], start="2029-01-06", step=7)
    for rows in (earlier + later, earlier[:1] + later):
        data = read("date,new_cases", rows, start="2029-01-01")
        assert counts(data, "cases") == [(4, 7), (5, 7), (6, 7)]
        assert not noted(data, "jumps")
    assert noted(read("date,new_cases", earlier + later), "jumps from 2021-03-28")
    onsets = ["2019-05-14", "2029-05-14", "2029-05-15", "2029-05-15"]
    assert counts(read("onset", onsets, start="2029-05-14"), "cases") == [(1, 1), (2, 1)]


@pytest.mark.parametrize(
    ("header", "before", "ends"),
    [
        ("Week 1,Week 2,Week 3", "", ["time 1", "time 2", "time 3"]),
        ("Tydzień 1,Tydzień 2,Tydzień 3", "", ["time 1", "time 2", "time 3"]),
        ("1,2,3", "", ["time 1", "time 2", "time 3"]),
        ("2020-W52,2020-W53,2021-W01", "", ISO),
        ("year,KW51,KW52,KW53", "2020,", ["2020-12-20", *ISO[:2]]),
        ("Dec 2019,Jan 2020,Feb 2020", "", MONTHS),
        ("year,Jan,Feb,Mar", "2020,", [*MONTHS[1:], "2020-03-31"]),
        ("2018,2019,2020", "", ["2018-12-31", "2019-12-31", "2020-12-31"]),
    ],
    ids=range(8),
)
def test_numbered_periods_may_run_across(read, header, before, ends):
    rows = [f"Alby,{before}1,2,3,6", f"Birk,{before}9,<5,7,20", "Source: made up"]
    data = read(f"region,{header},Total", rows, region="Birk", columns={"new_cases": "dates"})
    assert (list(data.series), dates(data, "cases")) == (["cases"], ends)
    assert data.reports("cases").upper.tolist() == [9, 4, 7]


def test_numbered_columns_beside_a_column_of_periods_are_series(read):
    data = read("step,x1,x2,x3", ["1,4,5,6", "2,7,8,9"], columns={"date": "step"})
    assert levels(data, "x2") == levels(read("year,x1,x2,x3", ["2020,4,5,6", "2021,7,8,9"]), "x2")
    assert levels(data, "x2") == [5, 8]
    with pytest.raises(InputError, match=r"'W51'.*start again.*2030-W01"):
        read("region,W51,W52,W1", ["Alby,1,2,3"], columns={"new_cases": "dates"})


def test_serial_numbers_may_bound_each_period(read):
    data = read("a,b,new_cases", ["47490,47496,12", "47497,47503,30"], columns={"date": "a"})
    assert (list(data.series), str(data.end)) == (["cases"], "2030-01-20")
