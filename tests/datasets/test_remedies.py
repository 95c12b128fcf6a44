"""Each remedy that a refusal or a note prints is typed as printed, and gives the right numbers.

Every number is made up.
"""

import dataclasses
import re
import shlex
from typing import NamedTuple

import numpy as np
import openpyxl
import pytest

from epijax.cli.options import ColumnFlags
from epijax.datasets import load
from epijax.runtime.errors import InputError
from tests.datasets.tabulate import dated, dates


class Remedy(NamedTuple):
    """`given` draws a message with the words `printed`. `filled` is that with any blank filled."""

    content: str | dict
    printed: str
    expected: object
    given: str = ""
    filled: str = ""
    series: str = "cases"
    name: str = "table.csv"


def table(header, *columns, **calendar):
    return "\n".join([header, *(",".join(map(str, row)) for row in dated(*columns, **calendar))])


def long(header, labels, values):
    """A row for each day and label, but for the values that are None."""
    rows = ((day, *pair) for day, row in dated(values) for pair in zip(labels, row, strict=True))
    return "\n".join([header, *(f"{day},{x},{n}" for day, x, n in rows if n is not None)])


NOISY = [3, 9, 2, 8, 4, 7, 1]
PAIRS = [[1, 20], [2, 30], [3, 50]]
AGES = long("date,Age group,new_cases", ["0-59", "60+"], PAIRS)
REGIONS = long("date,region,new_cases", ["North", "South"], PAIRS)
COUNTRIES = long("date,country,new_cases", ["Peru", "Chile"], PAIRS)
WITH_TOTAL = [[*pair, sum(pair)] for pair in PAIRS]
VERSIONS = "onset,Told on,new_cases\n" + "".join(
    f"2021-03-1{day},2021-03-1{day + lag},{day + 10 * lag}\n" for day in (3, 4, 5) for lag in (1, 2)
)
PARTS = "onset,told,new_cases\n" + "".join(
    f"2021-03-1{day},2021-03-1{day + lag},{30 // lag}\n" for day in (3, 4, 5) for lag in (1, 2)
)
MONTHLY = [10, 20, 30, 40, 10, 20, 30, 40, 10, 20, 30, 40, 50, 10, 20]
ONCE_A_WEEK = [70, 0, 0, 0, 0, 0, 0] * 5
OUTBREAKS = "date,new_cases\n2021-03-13,1\n2021-03-14,2\n2029-03-13,3\n2029-03-14,4"
BOOK = {"Old": table("date,new_cases", [1, 2]), "New data": table("date,new_cases", [3, 4])}
ILINET = "REGION TYPE,REGION,YEAR,WEEK,ILITOTAL,TOTAL PATIENTS\n" + "".join(
    f"National,X,2016,{week},{n},{9 * n}\n" for week, n in ((1, 4), (2, 0), (3, 5))
)
WIDE = "region,2021-03-14,2021-03-15,2021-03-16\nNorth,5,9,2"

REMEDIES = {
    "rising counts": Remedy(
        table("date,Cases reported", [1, 2, 4]), '--column "new_cases=Cases reported"', [1, 2, 4]
    ),
    "falling totals": Remedy(table("date,cases", NOISY), "--column cases=cases", np.diff(NOISY)),
    "no total": Remedy(table("date,Total cases", NOISY), '--column "new_cases=Total cases"', NOISY),
    "a total after all": Remedy(
        table("date,Total cases", NOISY), '--column "cases=Total cases"', np.diff(NOISY)
    ),
    "unknown counts": Remedy(table("date,Syke (n)", NOISY), '--column "new_cases=Syke (n)"', NOISY),
    "unknown totals": Remedy(table("date,syke", [1, 3, 7]), "--column cases=syke", [2, 4]),
    "several unknown": Remedy(
        table("date,a,b", [1, 2], [3, 4]),
        "--column new_cases=HEADING",
        [3, 4],
        filled="--column new_cases=b",
    ),
    "a place's column": Remedy(
        table("date,ALL,St Ives", [9, 8], [3, 4]),
        '--column "new_cases=St Ives"',
        [3, 4],
        given='--region "St Ives"',
    ),
    "wrong heading": Remedy(
        table("date,n", [1, 2]),
        "--column new_cases=HEADING",
        [1, 2],
        given="--column new_cases=m",
        filled="--column new_cases=n",
    ),
    "one indicator": Remedy(
        long("date,indicator,value", ["flu A", "flu B"], PAIRS),
        '--column "new_cases=flu A"',
        [1, 2, 3],
        given="--column new_cases=value",
    ),
    "dates across": Remedy(WIDE, "--column new_cases=dates", [5, 9, 2]),
    "counts across": Remedy(WIDE, "--column new_cases=dates", [5, 9, 2], name="daily_cases.csv"),
    "totals across": Remedy(
        "region,2021-03-14,2021-03-15,2021-03-16,2021-03-17,2021-03-18,2021-03-19,2021-03-20\n"
        + ",".join(["North", *map(str, NOISY)]),
        "--column cases=dates",
        np.diff(NOISY),
        name="confirmed.csv",
    ),
    "no counts": Remedy(
        "date,remark\n2021-03-14,2021-03-16\n2021-03-15,2021-03-17",
        "--column ROLE=HEADING",
        [1, 1],
        filled="--column new_cases=remark",
    ),
    "weeks across": Remedy("town,W1,W2,W3\nAlby,5,9,2", "--column new_cases=dates", [5, 9, 2]),
    "one indicator across": Remedy(
        "type,W1,W2,W3\ncases,5,9,2\ndeaths,1,0,1",
        "--column new_cases=cases",
        [5, 9, 2],
        given="--column new_cases=dates",
    ),
    "areas across": Remedy(
        WIDE.replace("region", "name") + "\nSouth,1,1,1",
        "--column region=HEADING",
        [6, 10, 3],
        given="--column new_cases=dates --region total",
        filled="--column new_cases=dates --column region=name",
    ),
    "no dates": Remedy(
        "step,new_cases\n1,5\n2,6", "--column date=HEADING", [5, 6], filled="--column date=step"
    ),
    "another clock": Remedy(
        "t,when,new_cases\n1,2021-W10,5\n2,2021-W11,6",
        "--column date=HEADING",
        ["2021-03-14", "2021-03-21"],
        filled="--column date=when",
    ),
    "no year": Remedy(
        "aar,week,new_cases\n2020,52,5\n2021,1,6",
        "--column year=HEADING",
        ["2020-12-27", "2021-01-10"],
        filled="--column year=aar",
    ),
    "first days": Remedy(
        table("date,new_cases", [5, 6], step=7), "--column start=date", ["2021-03-20", "2021-03-27"]
    ),
    "last days": Remedy(
        table("week,new_cases", [5, 6], step=7, start="2021-03-15"),
        "--column end=week",
        ["2021-03-15", "2021-03-22"],
    ),
    "no bounds": Remedy(
        "a,b,new_cases\n2021-03-14,2021-03-20,5\n2021-03-21,2021-03-27,6",
        "--column end=a",
        ["2021-03-14", "2021-03-21"],
    ),
    "other weeks": Remedy(
        "year,week,new_cases\n2021,10,5\n2021,11,6", "--weeks mmwr", ["2021-03-13", "2021-03-20"]
    ),
    "week 53": Remedy(
        "week,new_cases\n2014-W52,5\n2014-W53,6", "--weeks mmwr", ["2014-12-27", "2015-01-03"]
    ),
    "no months": Remedy(
        "period,new_cases\n2021-10,5\n2021-11,6", "--weeks iso", ["2021-03-14", "2021-03-21"]
    ),
    "later outbreak": Remedy(OUTBREAKS, "--start 2029-03-13", [3, 4]),
    "earlier outbreak": Remedy(OUTBREAKS, "--end 2021-03-14", [1, 2]),
    "groups apart": Remedy(AGES, '--by "Age group"', PAIRS),
    "parts of a total": Remedy(
        long("date,age,new_cases", ["0-59", "60+", "all"], WITH_TOTAL), "--by age", PAIRS
    ),
    "never complete": Remedy(
        long("date,ward,new_cases", "abc", [[0, 9, None], [None, 30, 0], [20, None, 40]]),
        "--by ward",
        [[0, 9, np.nan], [np.nan, 30, 0], [20, np.nan, 40]],
    ),
    "unseen groups": Remedy(
        long("date,status,new_cases", ["probable", "certain"], PAIRS),
        "--by HEADING",
        PAIRS,
        filled="--by status",
    ),
    "rows to add": Remedy(
        long("date,note,new_cases", "ab", PAIRS), "--column reported=date", [21, 32, 53]
    ),
    "one repeat": Remedy(
        table("date,new_cases", [5, 6, 7]) + "\n2021-03-15,2", "--column reported=date", [5, 8, 7]
    ),
    "parts": Remedy(VERSIONS, '--column "reported=Told on"', [36, 38, 40]),
    "versions": Remedy(VERSIONS, '--column "as_of=Told on"', [23, 24, 25]),
    "versions after all": Remedy(PARTS, "--column as_of=told", [15, 15, 15]),
    "the wrong dates": Remedy(
        PARTS.replace("told", "report_date"),
        "--column date=onset --column reported=report_date",
        [45, 45, 45],
    ),
    "totals by report": Remedy(
        VERSIONS.replace("Told on,new_", "told,total_"),
        "--column as_of=told",
        [1, 1],
        given="--column reported=told",
    ),
    "other events": Remedy(
        "id,onset,tested_on\n1,2021-03-14,2021-03-16\n2,2021-03-15,2021-03-16\n"
        "3,2021-03-15,2021-03-17",
        "--column new_cases=HEADING",
        [2, 1],
        filled="--column new_cases=tested_on",
    ),
    "a region": Remedy(REGIONS, "--region", [20, 30, 50], filled="--region South"),
    "all regions": Remedy(REGIONS, "--region total", [21, 32, 53]),
    "not the whole": Remedy(
        long("date,region,new_cases", ["North", "South", ""], WITH_TOTAL),
        "--region",
        [1, 2, 3],
        filled="--region North",
    ),
    "a country": Remedy(COUNTRIES, "--country", [20, 30, 50], filled="--country Chile"),
    "a region's column": Remedy(
        long("date,kind,zip,new_cases", ["x,101", "x,102"], PAIRS),
        "--column region=HEADING",
        [20, 30, 50],
        given="--region 102",
        filled="--column region=zip",
    ),
    "too few people": Remedy(
        table("date,infected,population", [5, 7], [6, 6]),
        "--population",
        [5, 7],
        filled="--population 900",
        series="infected",
    ),
    "another country": Remedy(
        table("date,totale_positivi", [5, 7]),
        "--country must be ITA",
        [5, 7],
        given="--country FRA",
        filled="--country ITA",
        series="infected",
    ),
    "true zeros": Remedy(
        table("date,new_cases", [70, 90, 80, 0, 0], step=7), "--keep-zeros", [70, 90, 80, 0, 0]
    ),
    "weekly zeros": Remedy(table("date,new_cases", ONCE_A_WEEK), "--keep-zeros", ONCE_A_WEEK),
    "a total that stands": Remedy(
        table("date,total_cases,new_cases", [5, 5, 9], [5, "", 4]), "--keep-zeros", [0, 4]
    ),
    "a total of 0": Remedy(table("date,total_cases", [5, 0, 9]), "--keep-zeros", [-5, 9]),
    "no patients": Remedy(ILINET, "--keep-zeros", [4, 0, 5]),
    "a spike": Remedy(table("date,total_cases", [20, 300, 40]), "--keep-spikes", [280, -260]),
    "a restart": Remedy(
        table("date,total_cases", [100, 120, 5, 9]), "--restarts 2021-03-16", [20, 5, 4]
    ),
    "many restarts": Remedy(
        table("date,total_cases", MONTHLY, step=7, start="2021-03-07"),
        "or monthly",
        [10] * 14,
        filled="--restarts monthly",
    ),
    "restarts that are refused": Remedy(
        table("date,total_cases", [*MONTHLY[2:], 30, 40, 10], step=7, start="2021-03-21"),
        "--restarts monthly",
        [10] * 15,
    ),
    "nothing to restart": Remedy(
        table("date,n", [100, 120, 5, 9]),
        "--column cases=HEADING",
        [20, 5, 4],
        given="--restarts 2021-03-16",
        filled="--column cases=n",
    ),
    "no thousands": Remedy(
        table("date,new_cases", [2.417, 3.533]), "--decimal point", [2.417, 3.533]
    ),
    "a decimal comma": Remedy(
        "date;virus\n2021-03-14;2,417\n2021-03-15;3,533",
        "--decimal comma",
        [2.417, 3.533],
        series="virus",
    ),
    "a thousands comma": Remedy(
        "date;virus\n2021-03-14;2,417\n2021-03-15;3,533",
        "--decimal point",
        [2417, 3533],
        series="virus",
    ),
    "another sheet": Remedy(BOOK, '--sheet "New data"', [3, 4]),
}


def arguments(flags):
    """The arguments of `load` that these flags stand for."""
    given = {}
    for flag, *value in (shlex.split(x) for x in re.split(r"(?:^| )--", flags) if x):
        name = flag.replace("-", "_")
        is_list = name in ("column", "by", "restarts")
        given[name] = given.get(name, []) + value if is_list else next(iter(value), True)
    if "population" in given:
        given["population"] = float(given["population"])
    names = {field.name for field in dataclasses.fields(ColumnFlags)} & given.keys()
    return ColumnFlags(**{name: given.pop(name) for name in names}).keys() | given


def saved(remedy, write):
    if isinstance(remedy.content, str):
        return write(remedy.content, remedy.name)
    book, path = openpyxl.Workbook(write_only=True), write("", "book.xlsx")
    for title, text in remedy.content.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(path)
    return path


@pytest.mark.parametrize("remedy", REMEDIES.values(), ids=REMEDIES)
def test_a_remedy_gives_the_right_numbers(write, remedy):
    path = saved(remedy, write)
    try:
        said = " ".join(load(path, indices=(), **arguments(remedy.given)).notes)
    except InputError as error:
        said = str(error)
    assert remedy.printed in said
    mended = arguments(remedy.given) | arguments(remedy.filled or remedy.printed)
    data = load(path, indices=(), **mended)
    reports = data.reports(remedy.series)
    if isinstance(remedy.expected[0], str):
        assert dates(data, remedy.series) == remedy.expected
    else:
        found = reports if reports.kind == "stock" else reports.counts()
        np.testing.assert_array_equal(found.values, remedy.expected)
