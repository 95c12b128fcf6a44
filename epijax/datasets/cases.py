"""Counts of the infected, recovered, deceased and confirmed, in each publisher's layout."""

import dataclasses
import datetime as dt
import itertools
import re
from collections.abc import Sequence

import numpy as np

from epijax.datasets.daily import Calendar, Finding, days_where, onto_calendar
from epijax.datasets.observations import Observations
from epijax.datasets.tables import headings
from epijax.datasets.tables.table import Table
from epijax.datasets.tables.text import snake_case
from epijax.runtime.errors import InputError

_CUMULATIVE = ("recovered", "deceased", "cases")
_LONGEST_GAP = dt.timedelta(731)
# A wide file says what it counts in its name alone. Order matters: "confirmed_deaths".
_FILE_NAMES = {
    "deceased": "death|deceased",
    "recovered": "recover",
    "infected": "infected|active",
    "cases": "confirmed|cases",
}
_ICPD = {"dimessiguariti", "totalepositivi", "totaleattualmentepositivi"}


def is_icpd(table: Table) -> bool:
    return not _ICPD.isdisjoint(table.keys)


def _is_published(table: Table) -> bool:
    """Whether the other columns are a publisher's, rather than a user's own series."""
    keys = set(table.keys)
    layouts = ({"isocode", "location"}, {"countrycode", "confirmedcases"}, {"totalcasespermillion"})
    return is_icpd(table) or any(layout <= keys for layout in layouts)


def read_counts(table: Table, notes: list[str]) -> Calendar:
    """The series in one place's rows."""
    dates = table.dates()
    for earlier, later in itertools.pairwise(sorted(dates)):
        if later - earlier > _LONGEST_GAP:
            raise InputError(
                f"{table.name} jumps from {earlier} to {later}. Correct the year if it is "
                "mistyped, or keep the rows of one outbreak."
            )
    if table.date_columns:
        calendar = onto_calendar(table, dates, _wide(table, notes))
    else:
        calendar = _long(table, dates, notes)
    columns = {name: v for name, v in calendar.columns.items() if not np.isnan(v).all()}
    if not columns:
        raise InputError(f"{table.name} has no counts for this place: its cells are empty.")
    findings = list(calendar.findings)
    negative = [name for name in headings.COUNTS if name in columns and (columns[name] < 0).any()]
    for name in negative:
        days = days_where(calendar.start, columns[name] < 0)
        findings.append(Finding(f"Negative counts of {name} are treated as missing ({{}}).", days))
        columns[name] = np.where(columns[name] < 0, np.nan, columns[name])
    return Calendar(calendar.start, columns, tuple(findings))


def _wide(table: Table, notes: list[str]) -> dict[str, np.ndarray]:
    named = [name for name, words in _FILE_NAMES.items() if re.search(words, table.name.lower())]
    if not named or not table.sha256:
        raise InputError(
            f"{table.name} has a column for each date, and only a file's name can say what such "
            "a table counts. Give a file with 'confirmed', 'deaths', 'recovered' or 'infected' "
            "in its name."
        )
    labels = zip(
        *(table.texts(table.find([key])) for key in ("provincestate", "admin2")), strict=True
    )
    areas: dict[tuple[str, ...], np.ndarray] = {}
    for row, label in enumerate(labels):
        values = table.across(row, "count")
        if not np.array_equal(areas.setdefault(label, values), values, equal_nan=True):
            raise InputError(f"{table.name} has different rows for the same place. Keep one.")
    if len(areas) > 1:
        notes.append(f"{table.name}: added up the rows of {len(areas)} areas.")
    total = np.sum(list(areas.values()), axis=0)
    if named[0] in _CUMULATIVE:
        _refuse_daily(total[np.argsort(np.array(table.dates()))], table.name, "Cumulate them.")
    return {named[0]: total}


def _long(table: Table, dates: list[dt.date], notes: list[str]) -> Calendar:
    totals = {name: table.find(names) for name, names in headings.COUNTS.items()}
    counts = {n: table.numbers(i, "count") for n, i in totals.items() if i is not None}
    counts = {name: values for name, values in counts.items() if not np.isnan(values).all()}
    flows = {n: table.find(names) for n, names in headings.FLOWS.items() if n not in counts}
    daily = {n: table.numbers(i, "count") for n, i in flows.items() if i is not None}
    others = (
        {}
        if _is_published(table)
        else _other_series(table, {*totals.values(), *flows.values()}, notes)
    )
    if not (daily or others or set(totals.values()) - {None}):
        raise table.lacks(
            "a column of counts",
            "Name one 'infected', 'recovered', 'deceased', 'cases', 'new_cases' or 'new_deaths'.",
        )
    calendar = onto_calendar(table, dates, {**counts, **daily, **others})
    columns = dict(calendar.columns)
    for name, index in totals.items():
        if name in counts and name in _CUMULATIVE and index is not None:
            remedy = (
                f"If they are daily counts, name the column 'new_{headings.FLOWS[name][0][3:]}'."
            )
            _refuse_daily(columns[name], f"{table.name}, column '{table.header[index]}'", remedy)
    for name in daily:
        columns[name] = np.where(np.isnan(columns[name]), np.nan, np.nancumsum(columns[name]))
    if daily:
        notes.append(
            f"Daily {' and '.join(daily)} are added up from {calendar.start}; a missing day adds "
            "nothing."
        )
    return dataclasses.replace(calendar, columns=columns)


def _other_series(table: Table, used: set[int | None], notes: list[str]) -> dict[str, np.ndarray]:
    """A flaw in a column that may never be needed does not stop the run."""
    series = {}
    for index in table.numeric_columns():
        name = snake_case(table.header[index])
        if index not in used and name not in headings.COUNTS:
            try:
                table.find([table.keys[index]])
                series[name] = table.numbers(index, "level")
            except InputError as error:
                notes.append(f"Left out '{name}'. {error}")
    return series


def _refuse_daily(values: np.ndarray, where: str, remedy: str) -> None:
    """Corrections make a total fall now and then; daily counts fall about as often as they rise."""
    steps = np.diff(values[~np.isnan(values)])
    falls, moves = int((steps < 0).sum()), np.count_nonzero(steps)
    if falls >= 3 and falls > moves / 4 and -steps[steps < 0].sum() > np.nanmax(values) / 4:
        raise InputError(
            f"{where}: the counts should be cumulative, but fall on {falls} of {len(steps)} days. "
            f"{remedy}"
        )


def stated_population(table: Table) -> float | None:
    """The figure in a population column: the last, or the sum over a wide table's areas."""
    column = table.find(headings.POPULATION)
    if column is None:
        return None
    values = table.numbers(column, "count")
    if table.date_columns:
        return float(np.nansum(values)) or None
    given = [(date, v) for date, v in zip(table.dates(), values.tolist(), strict=True) if v > 0]
    return max(given)[1] if given else None


def combine(calendars: Sequence[Calendar]) -> Observations:
    """Every series on one calendar, from the first day with a count to the last."""
    start = min(calendar.start for calendar in calendars)
    placed = [
        (name, (calendar.start - start).days, values)
        for calendar in calendars
        for name, values in calendar.columns.items()
    ]
    days = max(offset + len(values) for _, offset, values in placed)
    series: dict[str, np.ndarray] = {}
    for name, offset, values in placed:
        if name in series:
            raise InputError(f"Two of the --cases files hold '{name}'. Give each series once.")
        series[name] = np.full(days, np.nan)
        series[name][offset : offset + len(values)] = values
    counts = [v for name, v in series.items() if name in headings.COUNTS] or list(series.values())
    seen = np.flatnonzero(~np.isnan(counts).all(axis=0)).tolist()
    if len(seen) < 2:
        raise InputError("The --cases data have counts for fewer than two days.")
    first, last = (start + dt.timedelta(day) for day in (seen[0], seen[-1]))
    return Observations(start, series).between(first, last)


def describe_flaws(data: Observations) -> list[str]:
    """One line for the missing days and one for the falling totals, if there are any."""
    gaps, falls = [], []
    window = (data.start, data.end)
    for name, values in data.series.items():
        missing = np.isnan(values)
        gaps += Finding(f"{name} ({{}})", days_where(data.start, missing)).within(window)
        if name in _CUMULATIVE:
            fell = np.zeros(data.days, bool)
            fell[np.flatnonzero(~missing)[1:]] = np.diff(values[~missing]) < 0
            falls += Finding(f"{name} ({{}})", days_where(data.start, fell)).within(window)
    lines = {"Missing days are left out": gaps, "Cumulative counts fall, kept as given": falls}
    return [f"{line}: {', '.join(found)}." for line, found in lines.items() if found]
