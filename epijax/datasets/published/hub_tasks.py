"""A forecast hub's `tasks.json`: its rounds, and the table that it takes for one of its targets."""

import datetime as dt
import hashlib
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, ValidationError

from epijax.datasets.published.diseases import disease_in
from epijax.datasets.read.geography import codes_of
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.text import listing
from epijax.runtime.errors import InputError, unknown

_DAY, _WEEK = dt.timedelta(1), dt.timedelta(7)
_OUTPUT = ["output_type", "output_type_id", "value"]


class _Values(BaseModel):
    required: list[str | int | float] | None = None
    optional: list[str | int | float] | None = None

    @property
    def allowed(self) -> list[Any]:
        return [*(self.required or ()), *(self.optional or ())]


class _Number(BaseModel):
    type: str = "double"
    minimum: float = -np.inf
    maximum: float = np.inf


class _Output(BaseModel):
    output_type_id: _Values = _Values()
    is_required: bool = False
    value: _Number = _Number()


class _About(BaseModel):
    target_id: str
    target_name: str = ""
    target_units: str = ""
    target_keys: dict[str, str] | None = None
    is_step_ahead: bool = False
    time_unit: str | None = None


class _Task(BaseModel):
    task_ids: dict[str, _Values]
    output_type: dict[str, _Output]
    target_metadata: list[_About]


class _SubmissionWindow(BaseModel):
    start: int | dt.date
    end: int | dt.date


class _Rounds(BaseModel):
    round_id: str
    model_tasks: list[_Task]
    submissions_due: _SubmissionWindow


class _Tasks(BaseModel):
    rounds: list[_Rounds]


class Round(NamedTuple):
    """
    Attributes:
        date: Its name in the hub.
        due: The last day on which it takes forecasts.
        ends: The last day of the week of each of the `horizons`.
    """

    hub: "Hub"
    date: dt.date
    due: dt.date
    horizons: list[int]
    ends: list[dt.date]


class Hub:
    """One target of a hub, which is forecast as quantiles for weeks ahead.

    Attributes:
        is_count: Whether it is one, and not a rate or a share.
        disease: None if it names none.
        levels: Of its quantiles.
        dates: Of its rounds.
    """

    def __init__(self, path: str | Path, target: str | None = None) -> None:
        self.name, tasks = Path(path).name, _read(Path(path))
        self.sha256 = hashlib.sha256(Path(path).read_bytes()).hexdigest()
        offered = [
            (about.target_id, rounds, task, about)
            for rounds in tasks.rounds
            for task in rounds.model_tasks
            for about in task.target_metadata
            if about.is_step_ahead and about.time_unit == "week" and "quantile" in task.output_type
        ]
        self.target = self._chosen(target, {name: about for name, *_, about in offered})
        _, rounds, task, about = [each for each in offered if each[0] == self.target][-1]
        self._ids, self._output = task.task_ids, task.output_type["quantile"]
        self._round_id, self._due = rounds.round_id, rounds.submissions_due
        self._keys = about.target_keys or {}
        self.is_count = _is_count(about)
        self._meaning = meaning_in(self.target, only=False) if self.is_count else None
        self.disease = disease_in([self.target, about.target_name])
        self._check_usable(task)
        self.levels = np.unique(np.round(self._output.output_type_id.allowed, 6))
        self.dates, self._ends = self._dates(self._round_id), self._dates("target_end_date")
        self._horizons = sorted(self._ids["horizon"].allowed)

    def round(self, date: dt.date, published: Collection[dt.date] = ()) -> Round:
        """If nothing was `published` while it was open, but just after, teams waited for that."""
        if date not in self.dates:
            nearest = min(self.dates, key=lambda each: abs(each - date))
            raise InputError(f"{self.name} has no round on {date}. The nearest is on {nearest}.")
        opens, due = (self._day(date, each) for each in (self._due.start, self._due.end))
        if not any(opens <= each <= due for each in published):
            due = min((each for each in published if due < each < date), default=due)
        ends = {x: date + self._first_end + x * _WEEK for x in self._horizons}
        ends = {x: end for x, end in ends.items() if end in self._ends or not self._ends}
        if not ends:
            raise InputError(f"{self.name} lists no target_end_date for the round of {date}.")
        return Round(self, date, due, [*ends], [*ends.values()])

    def next_round(self, reported: dt.date) -> dt.date:
        """The one that is open today, or else the first that is due after the last report."""
        later = [x for x in self.dates if reported < self._day(x, self._due.end)]
        if not later:
            raise InputError(
                f"{self.name} has no round after the data end on {reported}. Give --round."
            )
        today, due = dt.date.today(), self._due
        open_ = (x for x in later[:3] if self._day(x, due.start) <= today <= self._day(x, due.end))
        return next(open_, later[0])

    @property
    def weekday(self) -> int:
        """On which its weeks end."""
        return (self.dates[0] + self._first_end).weekday()

    def series_among(self, names: Collection[str]) -> str | None:
        """That which its name speaks of, or if it speaks of none the only one."""
        if self._meaning:
            return self._meaning[0] if self._meaning[0] in names else None
        return next(iter(names)) if len(names) == 1 else None

    def code_of(self, place: str) -> str | None:
        """A place without a name is the hub's only one, if it has just one."""
        allowed = [*map(str, self._ids["location"].allowed)]
        if not place and len(allowed) == 1:
            return allowed[0]
        return next((code for code in codes_of(place) if code in allowed), None)

    def lacks(self, place: str) -> str:
        known = listing([*map(str, self._ids["location"].allowed)], 8)
        return (
            f"{self.name} has no location for {place or 'these data'}. It has {known}; --country "
            "or --region names ours."
        )

    def rows(self, round_: Round, place: str, quantiles: np.ndarray) -> pd.DataFrame:
        """`quantiles` has a row for each of the round's horizons, and a column for each level."""
        size = len(self.levels)
        columns: dict[str, Any] = {
            x: each.allowed[0] for x, each in self._ids.items() if each.allowed
        }
        columns |= self._keys | {self._round_id: str(round_.date), "location": self.code_of(place)}
        columns |= {
            "horizon": np.repeat(round_.horizons, size),
            "target_end_date": np.repeat([*map(str, round_.ends)], size),
        }
        values = quantiles.ravel()
        if self._output.value.type == "integer" or np.array_equal(values, values.round()):
            values = values.round().astype("int64")
        levels = np.tile(self.levels, len(quantiles))
        columns |= {"output_type": "quantile", "output_type_id": levels, "value": values}
        return pd.DataFrame(columns).reindex(columns=[*self._ids, *_OUTPUT])

    def checked(self, table: pd.DataFrame) -> pd.DataFrame:
        for fault in self._faults(table):
            raise InputError(f"The hub would refuse this forecast, by {self.name}: {fault}.")
        return table

    def _faults(self, table: pd.DataFrame) -> Iterator[str]:
        listed = {**self._ids, "output_type_id": self._output.output_type_id}
        for column, values in listed.items():
            own = table[column].dropna().astype(str)
            for value in sorted({*own} - {*map(str, values.allowed)}):
                yield f"it allows no {column} {value}"
            if column in (self._round_id, *self._keys):
                continue
            for _, rows in own.groupby(table[self._round_id]):
                for value in sorted({*map(str, values.required or ())} - {*rows}):
                    yield f"it requires the {column} {value}"
        if table.duplicated([*listed]).any():
            yield "two places have the same location"
        least, most = self._output.value.minimum, self._output.value.maximum
        if not table["value"].between(least, most).all():
            yield f"the values of {self.target} must lie from {least:g} to {most:g}"
        if (np.diff(table["value"].to_numpy().reshape(-1, len(self.levels))) < 0).any():
            yield "the quantiles must not fall"

    @property
    def _first_end(self) -> dt.timedelta:
        """From a round to the end of its horizon 0, which the file tells only by its dates.

        If the first and the last of them disagree, horizons below 0 are taken as added later.
        """
        if not self._ends or self._ends[0].weekday() == self.dates[0].weekday():
            return 0 * _DAY
        first, last = (
            self._ends[at] - self.dates[at] - self._horizons[at] * _WEEK for at in (0, -1)
        )
        return first if first == last else first + min(self._horizons[0], 0) * _WEEK

    def _chosen(self, target: str | None, offered: dict[str, _About]) -> str:
        counts = [name for name, about in offered.items() if _is_count(about)]
        if not offered:
            raise InputError(f"{self.name} has no target with quantiles for weeks ahead.")
        if target is None and len(counts) != 1:
            raise InputError(
                f"Choose one of {self.name}'s targets with --target: {listing([*offered])}."
            )
        if target is not None and target not in offered:
            raise unknown("target with quantiles for weeks ahead", target, offered)
        return target or counts[0]

    def _check_usable(self, task: _Task) -> None:
        known = [self._round_id, "location", "horizon"]
        for column in (x for x in known if x not in self._ids or not self._ids[x].allowed):
            raise InputError(f"{self.name} lists no values of {column} for {self.target}.")
        for column in self._ids.keys() - {*known, "target_end_date", *self._keys}:
            if len(self._ids[column].allowed) > 1:
                raise InputError(
                    f"{self.name} asks for forecasts by {column}, which cannot be made."
                )
        for kind in (
            x for x, each in task.output_type.items() if each.is_required and x != "quantile"
        ):
            raise InputError(
                f"{self.name} requires '{kind}' for {self.target}; only quantiles are made."
            )
        levels, horizons = self._output.output_type_id.allowed, self._ids["horizon"].allowed
        if not (levels and all(isinstance(x, float) and 0 < x < 1 for x in levels)):
            raise InputError(f"{self.name}: the quantile levels must be numbers between 0 and 1.")
        if not all(isinstance(x, int) and x <= 52 for x in horizons):
            raise InputError(f"{self.name}: the horizons must be whole weeks, up to 52.")

    def _dates(self, column: str) -> list[dt.date]:
        try:
            listed: Sequence[Any] = self._ids.get(column, _Values()).allowed
            return sorted(dt.date.fromisoformat(str(each)) for each in listed)
        except ValueError as error:
            raise InputError(
                f"{self.name}: the values of {column} must be dates. {error}."
            ) from None

    @staticmethod
    def _day(date: dt.date, due: int | dt.date) -> dt.date:
        return due if isinstance(due, dt.date) else date + due * _DAY


def check_model_id(name: str) -> str:
    if not re.fullmatch(r"\w+-\w+", name, re.ASCII):
        raise InputError(
            f"The model id '{name}' must be a team's name and a model's, joined by one hyphen, as "
            "in MyLab-seir. Each may have letters, digits and _."
        )
    return name


def _is_count(about: _About) -> bool:
    return not re.search(
        "prop|percent|rate|per ", f"{about.target_id} {about.target_units}".lower()
    )


def _read(path: Path) -> _Tasks:
    try:
        return _Tasks.model_validate_json(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. --hub is a hub's hub-config/tasks.json."
        ) from None
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(
            f"{path.name} is not a hub's tasks.json ({f'{where}: ' * bool(where)}{first['msg']}). "
            "Give the one in the hub's folder hub-config."
        ) from None
