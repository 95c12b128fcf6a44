"""What was known on a past date: the reports dated before it, as they were then published."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.datasets.dates import parse_dates
from epijax.datasets.observations import Observations
from epijax.datasets.published.layouts import layout_of
from epijax.datasets.read import gaps, geography
from epijax.datasets.read.measures import KINDS, find_measures
from epijax.datasets.read.places import choose_rows, named_place
from epijax.datasets.read.roles import ReadOptions, assign
from epijax.datasets.read.tables.numbered import WEEK
from epijax.datasets.read.tables.periods import ordinals, read_periods
from epijax.datasets.read.tables.reader import Tabular, read_table
from epijax.datasets.reports import Reports
from epijax.runtime.errors import InputError

_SATURDAY = 5


class PublishedValues(NamedTuple):
    """One series' published values. Dates are ordinals."""

    as_of: Float[np.ndarray, " row"]
    end: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class Revisions:
    """What one place published, where that differs from its final counts.

    Attributes:
        dates: Of every vintage in the file, also those that revise other places only.
    """

    dates: list[dt.date]
    series: Mapping[str, PublishedValues]

    def latest(self, date: dt.date) -> dt.date:
        recent = [each for each in self.dates if 0 <= (date - each).days < WEEK]
        if not recent:
            nearest = min(self.dates, key=lambda each: abs(each - date))
            raise InputError(
                f"No vintage was published in the week to {date}. The nearest is of {nearest}: "
                "choose that origin, or leave out --vintages."
            )
        return recent[-1]


class Vintages:
    """A table like that of the final counts, with a column `as_of` for each row's publication.

    A vintage is either complete, or holds just the rows that differ from the final ones.
    """

    def __init__(self, source: Tabular, reading: ReadOptions | None = None) -> None:
        self._reading = reading or ReadOptions.of(None)
        self._layout = layout_of(table := read_table(source, "vintages"))
        table = dataclasses.replace(table, decimal=self._reading.decimal)
        self.table = assign(table, self._reading, self._layout)
        if (column := self.table.column("as_of")) is None:
            raise self.table.lacks("a column 'as_of'", "It says when each row was published.")
        self._column = column

    @functools.cached_property
    def dates(self) -> list[dt.date]:
        return sorted(
            set(parse_dates(self.table.texts(self._column), self.table.locate(self._column)))
        )

    def of(self, data: Observations) -> Revisions:
        """The rows for these data's place, read as the same kind of report."""
        is_country = geography.country_code(data.place) and self.table.has(
            "country", "country_code"
        )
        place = named_place(data.place, None) if is_country else named_place(None, data.place)
        try:
            rows, _ = choose_rows(self.table, self._layout, place, [])
        except InputError:
            if not data.place:
                raise
            return Revisions(self.dates, {})  # A place that never revised has no rows.
        periods = read_periods(rows, self._reading.weeks or self._layout.weeks, counts=True)
        as_of = ordinals(parse_dates(rows.texts(self._column), rows.locate(self._column)))
        series = {}
        for measure in find_measures(rows, self._layout, self._reading.series):
            if measure.name not in data.series:
                continue
            final, source = data.reports(measure.name), measure.source
            if measure.kind not in (None, final.kind) and source.heading != measure.name:
                raise InputError(
                    f"{rows.name}: '{source.heading}' holds {KINDS[measure.kind or 'stock']}, "
                    f"but the final counts are {KINDS[final.kind]}. Give both in one form."
                )
            own = np.ones(len(rows), bool) if source.rows is None else source.rows
            found = as_of, periods.end[periods.position], rows.numbers(source.column, "count")
            series[measure.name] = each = PublishedValues(*(column[own] for column in found))
            if final.values.ndim > 1 or np.unique(each[:2], axis=1).shape[1] < len(each.end):
                raise InputError(
                    f"{rows.name} must have one row for each place, date and as_of, and the "
                    "final counts no groups. Add the groups up."
                )
        if not series:
            names = ", ".join(data.series)
            raise rows.lacks(f"the data's series ({names})", "Head its columns as in --cases.")
        return Revisions(self.dates, series)


def known_before(
    data: Observations, date: dt.date, revisions: Revisions | None = None
) -> Observations:
    """The series as they could have been read on the date, and nothing else.

    Whether a zero is a report is judged anew, since the reader's verdict rests on later rows.
    """
    first, final = data.window
    last, known = (min(date - dt.timedelta(1), final) - first).days, {}
    for name in data.series:
        reports = data.reports(name)
        stated = reports.unscreened or reports
        if revisions is not None:
            stated = _as_published(
                stated, first, revisions.series.get(name), revisions.latest(date)
            )
        stated = stated.between(0, last)
        known[name] = gaps.screened(stated) if reports.unscreened and len(stated) else stated
    if not (known := {name: reports for name, reports in known.items() if len(reports)}):
        raise InputError(f"The data hold no report before {date}. Choose a later origin.")
    is_final = revisions is not None and not revisions.series
    notes = ("The vintages have no rows for this place, so it revised nothing.",) * is_final
    return Observations.from_reports(
        known, first, until=last, population=data.population, place=data.place, notes=notes
    )


def _as_published(
    final: Reports, first: dt.date, rows: PublishedValues | None, as_of: dt.date
) -> Reports:
    """A vintage that is not complete reaches to the Saturday before it, or to its last row."""
    reach = (as_of - first).days - ((as_of.weekday() - _SATURDAY - 1) % WEEK + 1)
    if rows is None or not (chosen := rows.as_of == as_of.toordinal()).any():
        return final.take(final.end <= reach)
    ends, values = rows.end[chosen] - first.toordinal(), final.values.copy()
    _, there, here = np.intersect1d(final.end, ends, return_indices=True)
    values[there] = rows.values[chosen][here]
    is_complete = len(there) > WEEK and len(there) == np.count_nonzero(final.end <= ends.max())
    revised = np.isin(final.end, ends)
    lower, upper = (np.where(revised, values, limit) for limit in (final.lower, final.upper))
    published = dataclasses.replace(final, values=values, lower=lower, upper=upper)
    reach = ends.max() if is_complete else max(reach, ends.max())
    return published.take(published.known & (final.end <= reach))
