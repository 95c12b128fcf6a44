"""Scenarios as changes to a model, and every draw under each of them in a form that compiles."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np

from epijax.estimates.cases import Member, Realisation
from epijax.estimates.estimate import Estimate, PlaceEstimate
from epijax.model.addresses import Address
from epijax.model.axes import as_key
from epijax.model.base import Model
from epijax.model.changes import first_word
from epijax.model.lookup import with_rates
from epijax.model.news import time_of, with_news
from epijax.model.parameters import Option, declarations, field_name
from epijax.model.schedules import Overlay, Schedule, is_schedule
from epijax.model.shapes import LEVELS
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown

Scenario: TypeAlias = Mapping[str, Any] | Callable[[Model], Model] | str
"""Settings as `Model.set` takes them, a function of the model, or one of its own `scenarios`."""

_FRAME = ("days", "start_date", "axes")


class Relative(NamedTuple):
    """So many `times` the draw's own value, `plus` a number, and `shift` days later."""

    times: float = 1
    plus: float = 0
    shift: float = 0

    def __call__(self, value: Any) -> Any:
        return self.times * value + self.plus


class Batch(NamedTuple):
    """A `Realisation`'s leaves: some by draw, with the best values first, and the rest fixed."""

    varying: list[np.ndarray | None]
    fixed: list[Any]
    structure: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Scenarios:
    """
    Attributes:
        start: When they begin to act, in the time of the estimate's calendar.
    """

    estimate: Estimate
    each: Mapping[str, Scenario]
    days: int
    start: float | None
    _models: dict[tuple[str, int], Model] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, estimate: Estimate, given: Any, days: int, start: Any) -> "Scenarios":
        if isinstance(given, str | Sequence) and all(isinstance(name, str) for name in given):
            given = {name: name for name in ([given] if isinstance(given, str) else given)}
        if not (isinstance(given, Mapping) and given):
            raise InputError('scenarios are settings by name: {"as is": {}, "late": {"day": 30}}.')
        for name, scenario in given.items():
            if isinstance(scenario, Model) or not isinstance(scenario, Mapping | str | Callable):
                raise InputError(
                    f"The scenario '{name}' must be settings by name, or a function of the model, "
                    f"not {type(scenario).__name__}."
                )
        calendar = estimate.calendar
        time = None if start is None else time_of(calendar, start, "start is")
        if time is not None and not calendar.first_day <= time < calendar.first_day + days:
            ends = [calendar.first_day, calendar.first_day + days - 1]
            first, last = map(calendar.date_of, ends) if calendar.start_date else ends
            raise InputError(
                f"start is {start}, but the run is from {first} to {last}. Move it, or raise days."
            )
        places = [place.name for place in estimate.places]
        written = [x for each in given.values() if isinstance(each, Mapping) for x in each]
        local = [first_word(x) for x in written if in_place(x, places)[0] is not None]
        if local:
            estimate = dataclasses.replace(
                estimate, by_place=[field_name(calendar, x) for x in local]
            )
        scenarios = cls(estimate, {str(name): x for name, x in given.items()}, days, time)
        scenarios._check()
        return scenarios

    def batches(self, with_economy: bool) -> dict[str, Batch]:
        """Scenarios of one structure vary in the same leaves, so that they share a program."""
        estimate, seen = self.estimate, {}
        economy = estimate.economy if with_economy else None
        if economy and estimate.keys is not None:
            raise InputError("The places' one economy follows their equations. Leave out runs.")
        places = [*estimate.places, *filter(None, [economy])]

        def varying(rows: list[tuple[Any, Any]], keys: Any) -> dict[str, list[Any]]:
            drawn = [x.model_at(values) for x, (values, _) in zip(places, rows, strict=True)]
            found = {}
            for name in self.each:
                members = [
                    Member(self._of_draw(name, at, drawn[at]), place.reported, rows[at][1])
                    for at, place in enumerate(places)
                ]
                whole = members.pop().model if economy else None
                if keys is not None:
                    members = [x._replace(key=key) for x, key in zip(members, keys, strict=True)]
                leaves, structure = jax.tree.flatten(estimate.case(members, whole, self.days))
                is_drawn = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
                found[name], fixed = eqx.partition(leaves, is_drawn)
                seen[name] = fixed, structure
            return found

        rows = [place.rows(estimate.size) for place in places]
        by_draw = jax.device_get(jax.vmap(varying)(rows, estimate.keys))
        batches = {name: Batch(by_draw[name], *seen[name]) for name in self.each}
        for batch in batches.values():
            alike = [other for other in batches.values() if other.structure == batch.structure]
            for at, leaf in enumerate(batch.fixed):
                if leaf is not None and any(other.fixed[at] is None for other in alike):
                    shape = (1 + estimate.size, *np.shape(leaf))
                    batch.varying[at], batch.fixed[at] = np.broadcast_to(leaf, shape), None
        return batches

    def model(self, name: str, place: int = 0) -> Model:
        """At the best values. `place` is past the last for the model of the whole."""
        if (name, place) not in self._models:
            model = self._long(self._place(place).model)
            is_known = place < len(self.estimate.places)
            changed = self._at_best[name][place] if is_known else self._changed(name, place, model)
            self._models[name, place] = self._from_start(place, model, changed)
        return self._models[name, place]

    def whole_model(self, name: str) -> Model:
        """One that stands for all the places."""
        places = enumerate(self.estimate.places)
        members = [Member(self.model(name, at), None, x.vectors[0]) for at, x in places]
        return self.estimate.case(members, None, self.days).model

    def _of_draw(self, name: str, place: int, drawn: Model) -> Model:
        """A scenario that leaves the drawn values alone need not be applied again."""
        draws = self._place(place).draws
        fields = {entry.address.field for entry in draws.selection.entries} if draws else set()
        touched = self._touched[name] if self.start is None else self._revised
        if isinstance(self.each[name], Mapping) and fields.isdisjoint(touched):
            return with_rates(self.model(name, place), {x: getattr(drawn, x) for x in fields})
        drawn = self._long(drawn)
        return self._from_start(place, drawn, self._changed(name, place, drawn))

    def _place(self, place: int) -> PlaceEstimate:
        places = self.estimate.places
        return places[place] if place < len(places) else self.estimate.whole

    def _long(self, model: Model) -> Model:
        return model.set(days=self.days) if self.days > model.days else model

    def _from_start(self, place: int, before: Model, after: Model) -> Model:
        if self.start is None or not self._revised:
            return after
        start = max(self.start - [*self.estimate.offsets, 0][place], before.first_day)
        settings = {field: getattr(after, field) for field in self._revised}
        return with_news(before, {start: settings}, before.last_day)

    @functools.cached_property
    def _at_best(self) -> dict[str, list[Model]]:
        """Each place's model under each scenario, as if that held from the first day."""
        return {x: [self._changed(x, *each) for each in enumerate(self._bases)] for x in self.each}

    @functools.cached_property
    def _bases(self) -> list[Model]:
        return [self._long(place.model) for place in self.estimate.places]

    def _changed(self, name: str, place: int, model: Model) -> Model:
        scenario = self.each[name]
        try:
            if isinstance(scenario, str):
                if scenario not in model.scenarios:
                    raise unknown("scenario of the model", scenario, model.scenarios)
                own = model.scenarios[scenario]
                scenario = own() if callable(own) else own
            if isinstance(scenario, Mapping):
                return model.set(**dict(self._settings(scenario, place, model)))
            if not isinstance(changed := scenario(model), type(model)):
                raise InputError("It must return the model, as in lambda m: m.set(...).")
            return changed
        except InputError as error:
            raise InputError(f"In the scenario '{name}': {error}") from None

    def _settings(self, settings: Mapping[str, Any], place: int, model: Model) -> Any:
        """`name[place]` holds in that place alone. A function is of the value that it replaces."""
        names, offset = [x.name for x in self.estimate.places], [*self.estimate.offsets, 0][place]
        for written, value in settings.items():
            at, name = in_place(written, names)
            if place == len(names):  # the whole has the places as an axis
                name = written
            elif at not in (None, place):
                continue
            if is_schedule(value):
                value = value.shifted(-offset) if offset else value
            elif callable(value):
                value = _applied(value, name, model)
            yield name, value

    @functools.cached_property
    def _touched(self) -> dict[str, list[str]]:
        """The fields that each scenario sets, in any place."""

        def fields(models: list[Model]) -> dict[str, None]:
            pairs = zip(self._bases, models, strict=True)
            return dict.fromkeys(x for a, b in pairs for x in declarations(a) if _differs(a, b, x))

        return {name: [*fields(models)] for name, models in self._at_best.items()}

    @functools.cached_property
    def _revised(self) -> list[str]:
        """All scenarios revise the same fields, so that they are identical until the start."""
        return [*dict.fromkeys(field for fields in self._touched.values() for field in fields)]

    def _check(self) -> None:
        for name, fields in self._touched.items():
            for field in fields:
                if reason := self._obstacle(field, self._bases[0], self._at_best[name][0]):
                    raise InputError(f"The scenario '{name}' cannot set {field}{reason}")
            scenario = self.each[name]
            values = scenario.values() if isinstance(scenario, Mapping) else [scenario]
            if any(callable(x) and not is_schedule(x) for x in values):
                for at, place in enumerate(self.estimate.places):
                    self._check_draws(name, at, place)

    def _obstacle(self, field: str, before: Model, after: Model) -> str:
        if field in _FRAME:
            return ", which is the same in all scenarios. Set it in the model, or give `days`."
        if self.start is None:
            return ""
        if field.startswith("initial_") or isinstance(declarations(before)[field], Option):
            return " from a start, since it holds for the whole run. Leave the start out."
        if any(isinstance(getattr(x, field), Trigger) for x in (before, after)):
            return " from a start, since a trigger holds for the whole run. Leave the start out."
        return ""

    def _check_draws(self, name: str, at: int, place: PlaceEstimate) -> None:
        """A function may take a draw beyond its bounds, though not the best value."""
        try:
            place.changed(functools.partial(self._changed, name, at))
        except InputError as error:
            raise InputError(f"Under the scenario '{name}': {error} Clip the value.") from None


def in_place(text: str, places: Sequence[str]) -> tuple[int | None, str]:
    """The place that `deceased[Lazio]` or `deceased[Lazio,old]` names, and the text without it."""
    for at, place in enumerate(places):
        for written, rest in ((f"[{place}]", ""), (f"[{place},", "[")):
            if place and written in text:
                return at, text.replace(written, rest).replace("[ ", "[")
    return None, text


def _applied(function: Callable[[Any], Any], name: str, model: Model) -> Any:
    """To every level of a whole schedule or trigger, or else to the numbers that are named."""
    shift, field = getattr(function, "shift", 0), field_name(model, first_word(name))
    held = getattr(model, field) if name.isidentifier() else None
    if held is None and (address := Address.parse(model, name)).entry is None and "." not in name:
        held = address.holder(model)  # a group's own schedule
        if held is None:
            raise InputError(f"{name} has no value to change. Give it a number.")
    if shift and not is_schedule(held):
        raise InputError(f"{name} is no schedule, so it cannot be shifted in time.")
    if held is None:
        return function(address.read(model)[as_key(address.entry)])
    return _at_levels(function, held.shifted(shift) if shift else held)


def _at_levels(function: Callable[[Any], Any], held: Any) -> Any:
    if not isinstance(held, Schedule | Trigger):
        return function(held)
    levels = {name: function(getattr(held, name)) for name in LEVELS if hasattr(held, name)}
    if isinstance(held, Overlay):
        levels["layers"] = tuple(_at_levels(function, layer) for layer in held.layers)
    return dataclasses.replace(held, **levels)


def _differs(before: Model, after: Model, field: str) -> bool:
    old, new = getattr(before, field), getattr(after, field)
    return old != new if isinstance(declarations(before)[field], Option) else old is not new


def assembled(varying: list[Any], fixed: list[Any], structure: Any) -> Realisation:
    leaves = [x if x is not None else y for x, y in zip(varying, fixed, strict=True)]
    return jax.tree.unflatten(structure, leaves)
