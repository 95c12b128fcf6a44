"""A model's first day: what the user set, what the data give, and what they leave open.

A parameter `initial_X` holds the state X on that day. docs/fitting.md has the rules in full.
"""

import dataclasses
import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.datasets.observations import Observations, When
from epijax.datasets.reports import Reports
from epijax.inference.observation.groups import dims_of_reports, spread_over
from epijax.inference.observation.target import UNDER_WAY, Target
from epijax.inference.observation.timeline import first_time, model_times
from epijax.model.addresses import Address
from epijax.model.axes import Axis
from epijax.model.base import Model, is_schedule
from epijax.model.origins import Origin
from epijax.model.parameters import Parameter, declarations, dims_of, ends_over
from epijax.model.plausibility import counts_people
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)

SEEDS = ("initial_exposed", "initial_infected")
_LEAST_SHARE = 1e-6  # in place of one person
_NOTICEABLE = 0.01  # of the population
_NOT_RECOVERED = ("initial_infected", "initial_deceased")
_EARLY_DAYS = 9  # after the first
_PER_REPORT = {"infected": 1, "cases": 1, "admissions": 20, "deceased": 100}
"""How many were infected for each one reported: only the scale on which to look for a seed."""
COUNTED = ("infected", "recovered", "deceased")

_FIRST_REPORTS, _AGREEMENT, _NEARBY = 3, 0.1, 7


class Remainder(eqx.Module):
    """Those of all earlier cases who are in none of the `others` states have recovered."""

    cases: Float[Array, "*group"]
    others: tuple[str, ...] = eqx.field(static=True)

    def write(self, model: M) -> M:
        left = self.cases - sum(getattr(model, name) for name in self.others)
        return eqx.tree_at(lambda m: m.initial_recovered, model, jnp.maximum(left, 0))


class InitialState(Generic[M]):
    """A model on the data's calendar, with its population and its first state.

    Attributes:
        estimated: The initial values that the data leave open, each with a rough guess.
        remainder: How the recovered follow from estimated values, if they do.
        time: The data's time on the model's first day.
        notes: What was assumed, in words for the user.
        doubts: The assumptions that may well bias a fit.
    """

    def __init__(
        self,
        model: M,
        data: Observations,
        free: Sequence[str] = (),
        targets: Sequence[Target] = (),
        until: When | None = None,
    ) -> None:
        self._model, self._data = calendar_of(model, data, until), data
        self._targets = {each.output: each for each in reversed(targets)}
        self._free = {Address.parse(model, name).field for name in free}
        self.time = first_time(self._model, data)
        self.estimated: dict[str, np.ndarray] = {}
        self.remainder: Remainder | None = None
        self._values, self.notes = population_of(self._model, data)
        self._when = data.when(self.time)
        self._is_moved = self._has_left_home()
        self._is_elsewhere = "population" in self._values and not np.allclose(
            self._values["population"], held(self._model, "population")
        )
        # A fit of the economy alone builds on the first day that the epidemic's fit had.
        is_economic = bool(targets) and all(each.form == "quarterly" for each in targets)
        self._is_settled = is_economic and model.start_date == self._model.start_date
        if "population" in self._free:
            self._values.clear()
        people = self._value("population") if "population" in declarations(model) else np.ones(())
        self.doubts = _too_many(data, self._people())
        self._first = FirstReports(self._model, data, self._targets, self.time, people)
        states = dict.fromkeys(["exposed", *COUNTED, *data.series, *self._targets])
        self._open = [name for x in states if self._is_open(name := f"initial_{x}")]
        if self.time >= data.times[0] or self._is_moved:
            self._fill()
        elif data.start is not None and self._open:
            self.notes.append(f"The model starts on {self._when}, from its own initial values.")
        kept = [x for x in SEEDS if x not in (*self._open, *self._free)]
        if kept := [x for x in kept if x in _fitted(self._model)]:
            self.notes.append(f"{' and '.join(kept)}: an earlier fit is kept, unless you free it.")
        self.model = assigned(self._model, "data", **self._values)

    def is_offset(self, target: Target, reports: Reports) -> bool:
        """Whether a running total had been reached before the model's own could count it."""
        name, values = f"initial_{target.output}", reports.between(self.time, np.inf).values
        if reports.kind != "total" or self.time < self._data.times[0] or len(values) < 2:
            return False
        if name in declarations(self.model) and name not in self._open:
            return not target.is_exact and np.nansum(values[0]) >= UNDER_WAY
        # A series that often falls is a noisy measure of a total, so its first value is not exact.
        rising = np.mean(np.diff(values, axis=0) < 0) < 0.1
        return bool(rising and np.nansum(values[0]) >= UNDER_WAY)

    def _fill(self) -> None:
        for name in self._open:
            if (given := self._first.given(name)) is not None:
                self._values[name] = given
        left = [name for name in self._open if name not in self._values]
        for name in left:
            self._values[name] = self._declared(name)
        for name in (x for x in left if x not in SEEDS):
            self._fill_state(name)
        self._fill_seeds(left)
        name = "initial_recovered"
        if name in left and self._first.of(name) is None and not self._any(name):
            self._fill_recovered()
        elif name not in declarations(self._model):
            self._check_immunity()
        if self.estimated:
            names = " and ".join(self.estimated)
            self.notes.append(
                f"The data leave the first day, {self._when}, open, so {names} "
                f"{'are' if len(self.estimated) > 1 else 'is'} fitted."
            )

    def _fill_state(self, name: str) -> None:
        """A state that the data measure, but not on the first day."""
        if (reports := self._first.of(name)) is None:
            return
        if reports.kind == "stock":
            if name.removeprefix("initial_") in self._targets:
                self._estimate(
                    name, self._first.as_parameter(name, reports, np.nan_to_num(reports.values[0]))
                )
            return
        self._values[name] = self._first.as_parameter(name, reports, total_by(reports, self.time))
        if (total := np.sum(self._values[name])) > 0:
            self.notes.append(
                f"The data have no {name.removeprefix('initial_')} on {self._when}, so {name} is "
                f"taken as {total:,.0f}, from the nearest reports."
            )

    def _fill_seeds(self, left: list[str]) -> None:
        exposed, infected = SEEDS
        declared = [name for name in SEEDS if name in declarations(self._model)]
        is_late = self._first.is_late()
        is_seeded = any(x in self._free or (x not in self._open and self._any(x)) for x in declared)
        if infected in left and not is_seeded and self._first.measures_epidemic():
            if self._is_moved or not leads_back(self._model, self._data, self.time):
                # Early on, only each day's own count can tell the exposed from the infected.
                by_day = any(x.form in ("daily", "counts") for x in self._targets.values())
                for name in (
                    x for x in SEEDS if x in left and (x == infected or is_late or by_day)
                ):
                    self._estimate(name, self.guess(name))
                return
            self.notes.append(
                f"The data give no infected on {self._when}, but lead back to the model's own "
                f"{np.sum(self._values[infected]):g}, which is kept."
            )
        elif infected in left and is_late:
            self._estimate(infected, self.guess(infected))
        is_empty = not any(x in self._free or self._any(x) for x in declared)
        is_stale = self._is_elsewhere and not is_seeded and not self._any(infected)
        if infected in declared and (is_empty or is_stale):
            # With nobody infected, nothing would happen. A nil that was set gives way last.
            seed = next((x for x in declared if x in self._open), declared[0])
            self._estimate(seed, self.guess(seed))
        elif exposed in left and is_late:
            if self._targets and all(
                x.error == "share" or x.form == "quarterly" for x in self._targets.values()
            ):
                self.doubts.append(
                    f"The epidemic is under way on {self._when}, but the default objective holds "
                    f"{exposed} at {np.sum(self._values[exposed]):g}, which biases the first "
                    "rates. Free it, or give the targets another error."
                )
            else:
                self._estimate(exposed, self.guess(exposed))

    def _fill_recovered(self) -> None:
        """From the earlier cases, if the data count them."""
        name, reports = "initial_recovered", self._first.of("initial_cases")
        if reports is None or (reports.kind == "count" and not np.any(reports.offset)):
            if self._first.is_late():
                is_large = self.guess(name).sum() > _NOTICEABLE**2 * self._people()
                (self.doubts if is_large else self.notes).append(
                    f"The data do not say how many had recovered by {self._when}, so {name} is 0. "
                    "If many were immune, transmission comes out too low: set it."
                )
            return
        cases = self._first.as_parameter(name, reports, total_by(reports, self.time), "cases")
        if cases.sum() < UNDER_WAY:
            return
        others = [x for x in _NOT_RECOVERED if x in declarations(self._model)]
        others = [x for x in others if np.shape(held(self._model, x)) == cases.shape]
        self._values[name] = np.maximum(cases - sum(self._value(x) for x in others), 0)
        if {*others} & {*self._free, *self.estimated}:
            self.remainder = Remainder(as_floats(cases), tuple(others))
        is_whole = self._first.share("cases") not in (None, 1)
        self.notes.append(
            f"Of the {cases.sum():,.0f} cases by {self._when}, those who are not infected or dead "
            f"are taken as {name}." + ("" if is_whole else " Unreported ones are not among them.")
        )

    def _check_immunity(self) -> None:
        """A model that starts afresh with the data should not forget a large earlier wave."""
        reports = self._first.of("initial_cases") or self._first.of("initial_recovered")
        declared, name = declarations(self._model), "initial_susceptible"
        if name in declared and (name in self._free or origin(self._model, name)):
            return
        if reports is not None and "initial_infected" in declared:
            earlier = total_by(reports, self.time).sum() - self._value("initial_infected").sum()
            if earlier > _NOTICEABLE * self._people():
                self.doubts.append(
                    f"About {earlier:,.0f} had recovered by {self._when}, but the model has no "
                    "initial_recovered. It takes them as susceptible, so transmission comes out "
                    "too low."
                )

    def _people(self) -> float:
        has_own = "population" in declarations(self._model)
        return float(
            self._value("population").sum() if has_own else self._data.population or np.inf
        )

    def _has_left_home(self) -> bool:
        """Whether the declared initial values belong to another date, or to another place on it."""
        model, usual = self._model, default(self._model, "start_date")
        if usual is None or self._data.start is None:
            return False
        people = self._values.get("population")
        is_abroad = people is not None and not np.allclose(people, default(model, "population"))
        return usual != model.start_date or (is_abroad and usual >= self._data.start)

    def _is_open(self, name: str) -> bool:
        if not isinstance(declarations(self._model).get(name), Parameter) or name in self._free:
            return False
        source = origin(self._model, name)
        is_kept = source == "fit" or (source == "data" and self._is_settled)
        return source != "user" and (not is_kept or self._is_elsewhere)

    def guess(self, name: str) -> np.ndarray:
        """The size of the outbreak in its first days. A share cannot be told from counts."""
        if is_share(self._model, name):
            return np.maximum(held(self._model, name), _LEAST_SHARE)
        early = self._first.early_size(name)
        return np.maximum(self._declared(name) if early is None else early, 1)

    def _estimate(self, name: str, guess: np.ndarray) -> None:
        bounds: Any = declarations(self._model)[name].bounds
        least = _LEAST_SHARE if is_share(self._model, name) else 1
        guess = np.clip(np.maximum(guess, least), *ends_over(name, bounds, np.shape(guess)))
        self.estimated[name] = self._values[name] = guess

    def _declared(self, name: str) -> np.ndarray:
        """The model's own value, unless that belongs to another day."""
        shape, bounds = np.shape(held(self._model, name)), declarations(self._model)[name].bounds
        usual = 0.0 if self._is_moved else np.asarray(default(self._model, name), float)
        return np.clip(np.broadcast_to(usual, shape), *ends_over(name, bounds, shape))  # type: ignore[arg-type]

    def _value(self, name: str) -> np.ndarray:
        return np.asarray(self._values.get(name, held(self._model, name)))

    def _any(self, name: str) -> bool:
        return name in declarations(self._model) and bool(self._value(name).any())


def is_share(model: Model, name: str) -> bool:
    """Whether an initial state is a share of the population, as its bounds show, and not people."""
    bounds: Any = declarations(model)[name].bounds
    return bool(np.all(np.asarray(bounds[1]) <= 1))


def align(model: M, data: Observations) -> M:
    """The model on the data's calendar, with the population and first state that they give."""
    return InitialState(model, data).model


def with_estimates(model: M, names: Sequence[str]) -> M:
    """The same model, whose estimates of its first state stand in a later fit to the same data."""
    return _credited(model, names, "fit")


class FirstReports:
    """Names are those of the parameters, such as `initial_infected`. `time` is the data's."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        targets: Mapping[str, Target],
        time: float,
        people: np.ndarray,
    ) -> None:
        self._model, self._data, self._targets = model, data, targets
        self.time, self._people = time, people

    def is_late(self) -> bool:
        """Whether the epidemic was under way before the first day."""
        if self._model.start_date and self._model.start_date == default(self._model, "start_date"):
            return False
        found = {x: self.of(f"initial_{x}") for x in (*COUNTED, "cases")}
        totals = {x: np.sum(total_by(r, self.time)) for x, r in found.items() if r is not None}
        infected = totals.pop("infected", 0)
        if "cases" in totals:
            totals["cases"] -= infected
        return bool(max(totals.values(), default=infected / UNDER_WAY) >= UNDER_WAY)

    def measures_epidemic(self) -> bool:
        return self._data.start is not None or any(x in self._data.series for x in _PER_REPORT)

    def of(self, name: str) -> Reports | None:
        """The series that measures the state of `initial_X`."""
        state = name.removeprefix("initial_")
        target = self._targets.get(state) or Target(state)
        series, element = target.series_in(self._data)
        if element or series not in self._data.series:
            return None
        reports = self._data.reports(series)
        return reports if len(reports) and reports.tested is None else None

    def given(self, name: str) -> np.ndarray | None:
        """The state as it is reported on the first day itself, if it is."""
        reports, target = self.of(name), self._targets.get(name.removeprefix("initial_"))
        if reports is None:
            return None
        if (
            reports.kind == "stock"
            and target
            and (target.delay or self.share(target.output) is None)
        ):
            return None
        today = reports.levels()[reports.end == self.time]
        if not len(today) or np.isnan(today).any():
            return None
        return self.as_parameter(name, reports, today.mean(axis=0))

    def as_parameter(
        self, name: str, reports: Reports, values: np.ndarray, state: str | None = None
    ) -> np.ndarray:
        """Reports of a state as a parameter: whole, over its own groups and within its bounds."""
        shape, state = np.shape(held(self._model, name)), state or name.removeprefix("initial_")
        like = self._people if np.shape(self._people) == shape else np.ones(shape)
        dims = dims_of(self._model, name, shape)
        values = spread_over(np.asarray(values), dims_of_reports(reports), dims, like, state)
        bounds: Any = declarations(self._model)[name].bounds
        return np.clip(values / (self.share(state) or 1), *ends_over(name, bounds, shape))

    def share(self, state: str) -> float | None:
        """The part of a state that is reported, if that is known."""
        share = self._targets[state].share if state in self._targets else 1.0
        return share if isinstance(share, int | float) else None

    def early_size(self, name: str) -> np.ndarray | None:
        """About how many were infected in the first days, if any series tells."""
        for state, factor in _PER_REPORT.items():
            if (reports := self.of(f"initial_{state}")) is not None:
                first = max(self.time, reports.end[0])
                before, after = (total_by(reports, first + x) for x in (0, _EARLY_DAYS))
                early = (
                    np.fmax(before, abs(after - before)) if state == "infected" else after - before
                )
                return self.as_parameter(name, reports, factor * early, state)
        return None


def held(model: Model, name: str) -> Any:
    """A parameter on the first day."""
    value = getattr(model, name)
    return value(model.first_day) if callable(value) else value


def total_by(reports: Reports, time: float) -> np.ndarray:
    """Each group's level at a time, on straight lines between and just before its reports."""
    levels = reports.levels().reshape(len(reports), -1)
    offsets = np.broadcast_to(np.ravel(reports.offset), levels.shape[1:])

    def of_group(level: np.ndarray, offset: float) -> float:
        times, level = reports.end[seen := np.isfinite(level)], level[seen]
        if not len(level) or (time < times[0] and (offset or reports.kind == "count")):
            return offset
        if time < times[0] < times[-1] and reports.kind == "total":
            later = np.searchsorted(times, times[0], "right")
            slope = max((level[later] - level[0]) / (times[later] - times[0]), 0)
            return max(level[0] - slope * (times[0] - time), 0)
        return float(np.interp(time, times, level))

    found = [of_group(*each) for each in zip(levels.T, offsets, strict=True)]
    return np.reshape(found, reports.values.shape[1:])


def default(model: Model, field: str) -> Any:
    """What the model's class declares."""
    declared: Any = next(each for each in dataclasses.fields(model) if each.name == field)
    return declared.default_factory() if callable(declared.default_factory) else declared.default


def origin(model: Model, field: str) -> Origin | None:
    """Who chose a value. None means that it is the class's default."""
    if known := model._origins.of(field, held := getattr(model, field)):
        return known
    usual = default(model, field)
    if is_schedule(held) or is_schedule(usual):
        return "user"
    return None if np.all(np.asarray(held) == np.asarray(usual)) else "user"


def assigned(model: M, source: Origin, **values: Any) -> M:
    """The model with values that are not the user's own."""
    return _credited(model.set(**values), values, source)


def _fitted(model: Model) -> list[str]:
    return [x for x in declarations(model) if model._origins.of(x, getattr(model, x)) == "fit"]


def _credited(model: M, fields: Iterable[str], source: Origin) -> M:
    values = {name: getattr(model, name) for name in fields}
    origins = model._origins.noting(values, source)
    return dataclasses.replace(model, _origins=origins) if values else model


def calendar_of(model: M, data: Observations, until: When | None = None) -> M:
    """The model, running until the data end. Schedules keep their dates.

    It starts with the data, unless the user set its first day or it has no `initial_X` to move.
    """
    start = model.start_date
    if data.start is None:
        start = None
    elif start is None or not (keeps_first_day(model, data)):
        start = data.start
    if start != model.start_date:
        fitted = _fitted(model)
        if start and model.start_date:
            earlier = model.first_day - model.day_of(start)
            model = jax.tree.map(
                lambda x: x.shifted(earlier) if is_schedule(x) else x, model, is_leaf=is_schedule
            )
        model = assigned(_credited(model, fitted, "data"), "data", start_date=start)
    last = max(data.times[-1], -np.inf if until is None else data.time_of(until, "until"))
    (end,) = model_times(model, data, np.array([last]))
    if end <= model.first_day:
        raise InputError(
            f"The data end on {data.when(last)}, before the model starts on "
            f"{start or model.first_day}."
        )
    return model.set(days=math.ceil(end - model.first_day) + 1)


def keeps_first_day(model: Model, data: Observations) -> bool:
    initial = {f"initial_{name}" for name in (*COUNTED, *data.series)} & declarations(model).keys()
    if not initial or origin(model, "start_date") == "user":
        return True
    # A model of the very start of an outbreak, just before the first reports.
    ahead = (data.window[0] - model.date_of(model.first_day)).days
    seeded = initial == {"initial_infected"} or not any(
        np.any(default(model, name)) for name in initial - {"initial_infected"}
    )
    return 0 < ahead <= _NEARBY and seeded and leads_back(model, data, -ahead)


def leads_back(model: Model, data: Observations, time: float) -> bool:
    """Whether the trend of the first counts of the infected meets the declared seed at a time."""
    if "infected" not in data.series or "initial_infected" not in declarations(model):
        return False
    reports = data.reports("infected").take(slice(_FIRST_REPORTS))
    totals = reports.values.reshape(len(reports), -1).sum(axis=1) if len(reports) else np.zeros(0)
    if len(set(reports.end)) < _FIRST_REPORTS or not (totals > 0).all():
        return False
    expected = np.exp(np.polyfit(reports.end - time, np.log(totals), 1)[1])
    shape = np.shape(model.initial_infected)  # type: ignore[attr-defined]
    seed = np.broadcast_to(default(model, "initial_infected"), shape).sum()
    return bool(abs(expected - seed) <= _AGREEMENT * seed)


def population_of(model: Model, data: Observations) -> tuple[dict[str, Any], list[str]]:
    """The setting that gives the model the data's population, if it is to have that, and notes."""
    people = data.populations if data.populations is not None else data.population
    if people is None or "population" not in declarations(model):
        return {}, []
    held = model.population  # type: ignore[attr-defined]
    present, total = np.asarray(held(model.first_day) if callable(held) else held), np.sum(people)
    if origin(model, "population") in ("user", "fit"):
        note = f"The population stays {present.sum():,.0f}, as set; the data give {total:,.0f}."
        return {}, [] if np.isclose(present.sum(), total) else [note]
    _check_counts(data, total)
    dims, notes = dims_of(model, "population", present.shape), []
    groups = tuple(Axis(*each) for each in data.axes.items()) if np.ndim(people) else ()
    groups = groups or tuple(map(Axis.plain, np.shape(people)))
    if dims and not groups and not np.isclose(present.sum(), total):
        notes = [f"The population of {total:,.0f} is shared among the groups as in the model."]
    return {
        "population": spread_over(np.asarray(people), groups, dims, present, "population")
    }, notes


def on_calendar(model: M, data: Observations) -> M:
    """With the data's calendar if it has none, and their population, for settings to build on."""
    calendar: dict[str, dt.date | None] = {} if model.start_date else {"start_date": data.start}
    return assigned(model, "data", **calendar, **population_of(model, data)[0])


def _too_many(data: Observations, population: float) -> list[str]:
    """Only a doubt, since people can be counted twice. A population of 1 stands for shares."""
    doubts = []
    for name in filter(counts_people, data.series if population > 1 else ()):
        totals = np.nansum(data.series[name].reshape(len(data.times), -1), axis=1)
        for time in data.times[totals > population][:1]:
            doubts.append(
                f"The data's {name} pass the population of {population:,.0f} on {data.when(time)}, "
                f"and reach {totals.max():,.0f}. Unless people are counted several times, check "
                "--population, and whether running totals were read as new counts."
            )
    return doubts


def _check_counts(data: Observations, population: float) -> None:
    totals = {
        name: np.nansum(values.reshape(len(values), -1), axis=1)
        for name, values in data.series.items()
        if name in COUNTED
    }
    first = sum(each[0] for each in totals.values())
    largest = max([first, *(each.max() for name, each in totals.items() if name != "recovered")])
    if largest > population:
        raise InputError(
            f"The data count {largest:,.0f} people in a population of {population:,.0f}. "
            "Check --population."
        )
