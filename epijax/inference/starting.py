"""A model's first day: what the user set, what the data give, and what they leave open.

A parameter `initial_X` holds the state X on that day. docs/fitting.md has the rules in full.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.datasets.observations import Observations, When
from epijax.datasets.reports import Reports
from epijax.inference.alignment import (
    COUNTED,
    assigned,
    calendar_of,
    default,
    leads_back,
    origin,
    population_of,
)
from epijax.inference.first_reports import UNDER_WAY, FirstReports, held, total_by
from epijax.inference.targets import Target
from epijax.inference.timeline import first_time
from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.parameters import Parameter, declarations, ends_over
from epijax.model.types import as_floats

M = TypeVar("M", bound=Model)

SEEDS = ("initial_exposed", "initial_infected")
_LEAST_SHARE = 1e-6  # in place of one person
_NOTICEABLE = 0.01  # of the population
_NOT_RECOVERED = ("initial_infected", "initial_deceased")


class Remainder(eqx.Module):
    """Those of all earlier cases who are in none of the `others` states have recovered."""

    cases: Float[Array, "*group"]
    others: tuple[str, ...] = eqx.field(static=True)

    def write(self, model: M) -> M:
        left = self.cases - sum(getattr(model, name) for name in self.others)
        return eqx.tree_at(lambda m: m.initial_recovered, model, jnp.maximum(left, 0))


class Start(Generic[M]):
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
        self.doubts: list[str] = []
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
        self._first = FirstReports(self._model, data, self._targets, self.time, people)
        states = dict.fromkeys(["exposed", *COUNTED, *data.series, *self._targets])
        self._open = [name for x in states if self._is_open(name := f"initial_{x}")]
        if self.time >= data.times[0] or self._is_moved:
            self._fill()
        elif data.start is not None and self._open:
            self.notes.append(f"The model starts on {self._when}, from its own initial values.")
        kept = [x for x in SEEDS if x not in (*self._open, *self._free)]
        if kept := [x for x in kept if self._model._origins.get(x) == "fit"]:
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
        if reports is not None and "initial_infected" in declarations(self._model):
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
    return Start(model, data).model


def with_estimates(model: M, names: Sequence[str]) -> M:
    """The same model, whose estimates of its first state stand in a later fit to the same data."""
    return dataclasses.replace(model, _origins=model._origins.noting(names, "fit"))
