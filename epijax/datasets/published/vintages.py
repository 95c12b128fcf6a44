"""What was known on a past date: the reports dated before it, as they were then published."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping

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
from epijax.datasets.reports import Reports, Versions
from epijax.runtime.errors import InputError

_SATURDAY = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Revisions:
    """What one place published.

    Attributes:
        dates: Of every vintage in the file, also those that revise other places only.
        is_final: Whether the file has no rows for this place.
    """

    dates: list[dt.date]
    series: Mapping[str, Versions]
    is_final: bool

    def check(self, date: dt.date) -> None:
        if not any(0 <= (date - each).days < WEEK for each in self.dates):
            nearest = min(self.dates, key=lambda each: abs(each - date))
            raise InputError(
                f"No vintage was published in the week to {date}. The nearest is of {nearest}: "
                "choose that origin, or leave out --vintages."
            )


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
        """The versions of these data's series."""
        rows, first, series = self._rows_of(data), data.window[0], {}
        for name in data.series:
            final, own = data.reports(name), rows.get(name, np.zeros((3, 0)))
            final = final.unscreened or final
            ends, values = own[1] - first.toordinal(), []
            for date in self.dates:
                chosen = own[0] == date.toordinal()
                values.append(_as_published(final, first, date, ends[chosen], own[2, chosen]))
            published = np.array([data.time_of(date) for date in self.dates])
            series[name] = Versions(published, final.end, np.array(values))
        return Revisions(self.dates, series, not rows)

    def _rows_of(self, data: Observations) -> dict[str, Float[np.ndarray, "3 row"]]:
        """By series: when each was published and when it ends, as ordinals, and its value."""
        is_country = geography.country_code(data.place) and self.table.has(
            "country", "country_code"
        )
        place = named_place(data.place, None) if is_country else named_place(None, data.place)
        try:
            rows, _ = choose_rows(self.table, self._layout, place, [])
        except InputError:
            if not data.place:
                raise
            return {}  # A place that never revised has no rows.
        periods = read_periods(rows, self._reading.weeks or self._layout.weeks, counts=True)
        as_of = ordinals(parse_dates(rows.texts(self._column), rows.locate(self._column)))
        series = {}
        measures = find_measures(rows, self._layout, self._reading.series)
        if len(measures) == len(data.series) == 1 and measures[0].name == "value":
            measures = [dataclasses.replace(measures[0], name=next(iter(data.series)), kind=None)]
        for measure in measures:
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
            series[measure.name] = each = np.array(found)[:, own]
            if final.values.ndim > 1 or np.unique(each[:2], axis=1).shape[1] < own.sum():
                raise InputError(
                    f"{rows.name} must have one row for each place, date and as_of, and the "
                    "final counts no groups. Add the groups up."
                )
        if not series:
            names = ", ".join(data.series)
            raise rows.lacks(f"the data's series ({names})", "Head its columns as in --cases.")
        return series


def known_before(
    data: Observations, date: dt.date, revisions: Revisions | None = None, incomplete: int = 0
) -> Observations:
    """The series as they could have been read on the date, and nothing else.

    Whether a zero is a report is judged anew, since the reader's verdict rests on later rows.
    Reports that end in a series' last `incomplete` days are left out.
    """
    first, final = data.window
    last, known = (min(date - dt.timedelta(1), final) - first).days, {}
    if revisions:
        revisions.check(date)
    for name in data.series:
        reports = data.reports(name)
        stated = reports.unscreened or reports
        if revisions or (reports.versions and date <= final):
            versions = revisions.series[name] if revisions else reports.versions
            stated = _as_it_stood(stated, versions.until(data.time_of(date)))  # type: ignore[union-attr]
        stated = stated.between(0, last)
        if incomplete and len(stated):
            stated = stated.between(0, stated.end[-1] - incomplete)
        known[name] = gaps.screened(stated) if reports.unscreened and len(stated) else stated
    if not (known := {name: reports for name, reports in known.items() if len(reports)}):
        raise InputError(f"The data hold no report before {date}. Choose a later origin.")
    is_final = revisions is not None and revisions.is_final
    notes = ("The vintages have no rows for this place, so it revised nothing.",) * is_final
    return Observations.from_reports(
        known, first, until=last, population=data.population, place=data.place, notes=notes
    )


def _as_it_stood(final: Reports, versions: Versions) -> Reports:
    """In the last of the versions. Before the first, only the final values can stand in."""
    if not len(versions.published):
        return dataclasses.replace(final, versions=None)
    values = np.full_like(final.values, np.nan)
    _, there, here = np.intersect1d(final.end, versions.end, return_indices=True)
    values[there] = versions.values[-1, here]
    is_same = final.censored & (final.lower <= values) & (values <= final.upper)
    lower, upper = (np.where(is_same, limit, values) for limit in (final.lower, final.upper))
    values = np.where(is_same, np.nan, values)
    stood = dataclasses.replace(final, values=values, lower=lower, upper=upper, versions=versions)
    return stood.reported()


def _as_published(
    final: Reports, first: dt.date, as_of: dt.date, ends: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """A vintage that is not complete reaches to the Saturday before it, or to its last row."""
    reach = (as_of - first).days - ((as_of.weekday() - _SATURDAY - 1) % WEEK + 1)
    values = np.where(final.censored, final.lower, final.values)
    if len(ends):
        _, there, here = np.intersect1d(final.end, ends, return_indices=True)
        values[there] = given[here]
        covered = (ends.min() <= final.end) & (final.end <= ends.max())
        is_complete = len(there) > WEEK and len(there) == covered.sum() > 20 * covered.argmax()
        reach = ends.max() if is_complete else max(reach, ends.max())
    values[final.end > reach] = np.nan
    return values
