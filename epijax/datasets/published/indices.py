"""Policy indices from 0 to 1: OxCGRT's own, and the Modified Stringency Index."""

import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from epijax.datasets.observations import Dated
from epijax.datasets.published import sources
from epijax.datasets.published.sources import Provenance
from epijax.datasets.read.daily import (
    DailyColumns,
    DateRange,
    Finding,
    carry_forward,
    days_where,
    only_numeric_column,
    onto_calendar,
)
from epijax.datasets.read.geography import Place
from epijax.datasets.read.places import has_country, select
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.reader import Tabular
from epijax.datasets.read.tables.table import Table
from epijax.runtime.errors import InputError

# Workplaces, public transport, staying at home, internal movement and international travel.
_MAXIMA = {"c2": 3, "c5": 2, "c6": 3, "c7": 2, "c8": 4}
_FLAGS = {code: f"{code}_flag" for code in ("c2", "c5", "c6", "c7")}

PINNED = {
    "containment": {"containment": "oxcgrt/containment_health_index.csv"},
    "stringency": {"stringency": "oxcgrt/stringency_index.csv"},
    "modified_stringency": {
        "c2": "oxcgrt/c2_workplace_closing.csv",
        "c5": "oxcgrt/c5_close_public_transport.csv",
        "c6": "oxcgrt/c6_stay_at_home_requirements.csv",
        "c7": "oxcgrt/c7_movementrestrictions.csv",
        "c8": "oxcgrt/c8_internationaltravel.csv",
        **{flag: f"oxcgrt/{flag}.csv" for flag in _FLAGS.values()},
    },
}
"""The files that each index is made from, by the part that they hold."""


def read_policy(
    source: "Tabular | None",
    wanted: Sequence[str],
    place: Place,
    window: DateRange,
    log: Provenance,
) -> dict[str, Dated]:
    """The wanted indices from the user's file, and those that it lacks from the pinned ones."""
    calendars: list[DailyColumns] = []
    remaining, code = list(wanted), place.code
    if source is not None and wanted:
        rows, found = select(log.own(source, "policy"), place, or_nation=True)
        calendars.append(_own_indices(rows, wanted, log.notes))
        code = code or found.code
        lacking = [name for name in wanted if name not in calendars[0].columns]
        remaining = [name for name in lacking if sources.are_at_hand(PINNED[name].values())]
    for name in remaining:
        if code and (calendar := _pinned_index(name, code, log)):
            calendars.append(calendar)
            if source is not None:
                log.notes.append(f"The policy file has no {name}, so OxCGRT's for {code} is used.")
    indices = _without_gaps(calendars, window, log.notes)
    if code and remaining and not indices:
        log.notes.append(f"OxCGRT has no policy index for {code}; --policy supplies one.")
    return indices


def _modified_stringency(
    parts: Mapping[str, Float[np.ndarray, " day"]],
) -> Float[np.ndarray, " day"]:
    """The mean of five OxCGRT sub-indices (Giuli and Maugeri 2023), NaN where one is unreported.

    A measure that is targeted (flag 0) rather than general (flag 1) counts half a level less.
    """
    scores = []
    for code, maximum in _MAXIMA.items():
        level = parts[code]
        # OxCGRT's own indices take a missing flag as 0.
        discount = 0.5 * (1 - np.nan_to_num(parts[_FLAGS[code]])) if code in _FLAGS else 0
        scores.append(np.where(level == 0, 0, level - discount) / maximum)
    return np.mean(scores, axis=0)


def _pinned_index(name: str, code: str, log: Provenance) -> DailyColumns | None:
    """One index from a country's row in each of the wide files of `PINNED[name]`."""
    return _index_from(name, code, *map(log.pinned, PINNED[name].values()))


@functools.lru_cache(maxsize=len(PINNED))  # all regions of a country have the same
def _index_from(name: str, code: str, *files: Table) -> DailyColumns | None:
    if not all(has_country(table, code) for table in files):
        return None
    tables = {
        x: select(table, Place(code))[0] for x, table in zip(PINNED[name], files, strict=True)
    }
    first, *others = tables.values()
    for table in others:
        if table.header != first.header and table.dates() != first.dates():
            raise InputError(f"{table.name} and {first.name} must be of the same OxCGRT release.")
    parts = {part: table.across(len(table) - 1, "index") for part, table in tables.items()}
    values = _modified_stringency(parts) if others else parts[name] / 100
    return onto_calendar(first, first.dates(), {name: values})


def _own_indices(table: Table, wanted: Sequence[str], notes: list[str]) -> DailyColumns:
    """The wanted indices that one place's rows of a user's file hold."""
    dates = table.dates()
    if table.date_columns:
        if len({table.across(row, "index").tobytes() for row in range(len(table))}) > 1:
            raise InputError(f"{table.name} has {len(table)} rows for this place. Keep one.")
        found = {"containment": _scaled(table, table.across(0, "index"), notes)}
        if "stringency" in table.name.lower():
            found["stringency"] = found["containment"]
    else:
        found = _long_indices(table, notes)
    if np.isnan(found["containment"]).all():
        raise InputError(f"{table.name} has no index values for this place: its cells are empty.")
    return onto_calendar(table, dates, {name: found[name] for name in wanted if name in found})


def _long_indices(table: Table, notes: list[str]) -> dict[str, np.ndarray]:
    named = {name: table.find(names) for name, names in headings.INDICES.items()}
    columns = {name: column for name, column in named.items() if column is not None}
    if "containment" not in columns:
        column = table.find(headings.ANY_INDEX)
        if column is None:
            column = (
                next(iter(columns.values())) if columns else only_numeric_column(table, "index")
            )
            notes.append(f"{table.name}: '{table.header[column]}' serves as the policy index.")
        columns["containment"] = column
    found = {name: _scaled(table, table.numbers(i, "index"), notes) for name, i in columns.items()}
    if "modified_stringency" not in found and (parts := _indicators(table)):
        found["modified_stringency"] = _modified_stringency(parts)
    return found


def _indicators(table: Table) -> dict[str, np.ndarray]:
    """The levels and flags, if all are there: `C2_Workplace closing` or `C2M_Flag`, say."""
    parts = {}
    for part in (*_MAXIMA, *_FLAGS.values()):
        code = part[:2]
        ending = "flag" if part != code else "(work|close|stay|restr|move|intern).*|"
        pattern = re.compile(f"{code}(m|ev)?({ending})")
        column = table.find(key for key in table.keys if pattern.fullmatch(key))
        if column is None:
            return {}
        parts[part] = values = table.numbers(column, "index")
        maximum = _MAXIMA.get(part, 1)
        if (wrong := (values < 0) | (values > maximum)).any():
            where = table.locate(column)(int(wrong.argmax()))
            raise InputError(f"{where}: {values[wrong][0]:g} lies outside 0 to {maximum}.")
    return parts


def _scaled(table: Table, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """An index with any value above 1 runs to 100; otherwise it runs to 1."""
    if (wrong := (values < 0) | (values > 100)).any():
        raise InputError(
            f"{table.name}: the index is {values[wrong][0]:g} on "
            f"{table.dates()[int(wrong.argmax())]}, but must lie from 0 to 100, or from 0 to 1."
        )
    largest = np.nan_to_num(values).max()
    if 1 < largest <= 5:
        notes.append(f"{table.name}: the index is read as 0 to 100, but peaks at {largest:g}.")
    return values / 100 if largest > 1 else values


def _without_gaps(
    calendars: Sequence[DailyColumns], window: DateRange, notes: list[str]
) -> dict[str, Dated]:
    """Each index with its last value held over unreported days."""
    indices, gaps = {}, []
    for calendar in calendars:
        notes += calendar.notes(window)
        for name, values in calendar.columns.items():
            if not np.isnan(values).all():
                indices[name] = Dated(calendar.start, carry_forward(values))
                gaps += days_where(calendar.start, np.isnan(values))
    held = Finding("The policy index keeps its last value where none is reported ({}).", gaps)
    notes += held.within(window)
    start = max((index.start for index in indices.values()), default=window[0])
    end = min((index.end for index in indices.values()), default=window[1])
    if start > window[0] or end < window[1]:
        notes.append(f"The policy data cover only {start} to {end}.")
    return indices
