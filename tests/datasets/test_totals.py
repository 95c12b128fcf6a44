"""Running totals that restart or are mistyped. Every number is made up."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from epijax.runtime.errors import InputError
from tests.datasets.tabulate import counts, dated, levels, noted

TOTALS = [20350, 20610, 20840, 21130, 21390, 21620, 21900]


def restarting(period, step=7, start="2029-01-06", reports=110):
    """The new counts, and rows of their totals within each `period(date)`."""
    days = pd.date_range(start, periods=reports, freq=f"{step}D")
    new = pd.Series(3 + np.arange(reports) % 5, days)
    return new.tolist(), dated(new.groupby(period).cumsum(), start=start, step=step)


def increases(data, name="cases"):
    return data.reports(name).counts().values.tolist()


@pytest.mark.parametrize(
    ("heading", "options", "period"),
    [
        ("cases_ytd", {}, lambda day: day.year),
        ("Cases year to date", {}, lambda day: day.isocalendar().year),
        ("YearToDate", {"columns": {"cases": "YearToDate"}}, lambda day: day.year),
        ("cases_mtd", {}, lambda day: day.to_period("M")),
        ("cases", {"restarts": "yearly"}, lambda day: day.isocalendar().year),
        ("total_cases", {"restarts": "monthly"}, lambda day: day.to_period("M")),
        ("cases", {"restarts": "2026-10-01,2027-10-01"}, lambda day: day.to_period("Y-SEP")),
        ("cases", {"restarts": [dt.date(2027, 1, 1)]}, lambda day: day.year > 2026),
    ],
    ids=range(8),
)
def test_totals_that_restart_run_on(read, heading, options, period):
    new, rows = restarting(period, start="2026-01-10")  # 2026 has a week 53.
    data = read(f"date,{heading}", rows, **options)
    assert increases(data) == new[1:]
    assert noted(data, "begin again from 0")


def test_the_first_days_of_the_periods_show_the_restarts(read):
    rows = ["2029-07-01,2030-06-22,90", "2029-07-01,2030-06-29,96", "2030-07-01,2030-07-06,4"]
    assert increases(read("start_date,end_date,cases", rows)) == [6, 4]


def test_each_group_restarts_even_from_zero_and_another_total_need_not(read):
    days = dated([(90, 1, 7), (99, 1, 8), (0, 1, 8), (6, 2, 9)], start="2029-12-30")
    rows = [(day, *row) for day, (a, b, dead) in days for row in (("a", a, dead), ("b", b, 0))]
    data = read("date,ward,total_cases,total_deaths", rows, restarts="yearly", by="ward")
    assert increases(data) == [[9, 0], [0, 1], [6, 1]]
    assert data.series["deceased"][:, 0].tolist() == [7, 8, 8, 9]


def test_a_heading_alone_restarts_nothing(read):
    rows = dated([300, 310, 309, 330], start="2029-12-30")
    assert levels(read("date,cases_ytd", rows), "cases") == [300, 310, 309, 330]


def test_a_table_with_dates_across_restarts_too(read):
    header = "region,2029-12-30,2029-12-31,2030-01-01,2030-01-02"
    data = read(header, ["North,90,99,2,6"], "confirmed.csv", restarts="yearly")
    assert increases(data) == [9, 2, 4]


def test_bad_restarts(read):
    with pytest.raises(InputError, match=r"'weekly'.*yearly, monthly, or dates"):
        read("date,cases", dated(TOTALS), restarts="weekly")
    with pytest.raises(InputError, match="--restarts needs dates"):
        read("day,cases", enumerate(TOTALS), restarts="yearly")


@pytest.mark.parametrize("typed", [211300, 221130, 2130, 12130, 81130], ids=str)
def test_a_mistyped_total_is_missing_and_the_count_over_it_right(read, typed):
    rows = dated([*TOTALS[:3], typed, *TOTALS[4:]])
    data = read("date,total_cases", rows)
    assert counts(data, "cases") == [(260, 1), (230, 1), (550, 2), (230, 1), (280, 1)]
    assert noted(data, f" {typed} (2021-03-17)", "--keep-spikes")
    assert not noted(data, "--restarts")


def test_a_lost_first_digit_may_take_a_zero_with_it(read):
    data = read("date,total_cases", dated([3808, 4451, 15, 5751, 6614]))
    assert levels(data, "cases") == [3808, 4451, 5751, 6614]


def test_a_slip_in_a_small_group_is_found_beside_a_large_one(read):
    days = dated(TOTALS, [11, 12, 14, 155, 17, 17, 19])
    rows = [(day, *row) for day, a, b in days for row in (("a", a), ("b", b))]
    assert counts(read("date,ward,total_cases", rows), "cases")[2] == (553, 2)


@pytest.mark.parametrize(
    "totals",
    [
        [*TOTALS[:3], 20100, 20360, 20590],
        [*TOTALS[:3], 20804, 21100, 21330],
        [*TOTALS[:3], 26000, 24000, 24250],
        [5, 5, 6, 5, 5, 7],
    ],
    ids=["deep", "soon made up", "backlog partly withdrawn", "one case withdrawn"],
)
def test_a_revision_stays(read, totals):
    assert levels(read("date,total_cases", dated(totals)), "cases") == totals
