"""Changes that nobody expects until the period in which they are learnt."""

import contextlib
import datetime as dt
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.model.base import Model
from epijax.model.curves import Curve
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import schedules, with_rates
from epijax.model.parameters import Option, declarations, field_name
from epijax.model.schedules import Schedule
from epijax.model.triggers import Trigger
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)
News: TypeAlias = Mapping[Any, Mapping[str, Any]]
"""Settings, as `Model.set` takes them, by the period or the date on which they are learnt."""


class Revised(Schedule):
    """A parameter as it turns out: each version holds from when it is learnt until the next.

    `values` are the numbers of the versions that hold before any news and after each piece.
    """

    learnt: Float[Array, " news"]
    versions: tuple[Schedule | Array, ...]

    def __call__(self, day: ArrayLike) -> Array:
        levels = [each(day) if callable(each) else each for each in self.versions]
        return _pick(self.values[jnp.sum(self.learnt <= day)], *levels)

    def curve(self) -> Curve:
        curves = [x.curve() if callable(x) else Curve.constant(x) for x in self.versions]
        return Curve.joined(_pick, Curve.steps(self.values, self.learnt), *curves)


def with_news(model: M, news: News, last_day: int) -> M:
    """The model whose parameters are as they were until each piece of news, and then as it says."""
    dated = _by_period(model, news, last_day)
    versions: dict[str, dict[int, Any]] = {}
    believed = model
    for number, settings in enumerate(dated.values(), start=1):
        believed = believed.set(**settings)
        for name in settings:
            field = field_name(model, name.partition(".")[0].partition("[")[0])
            versions.setdefault(field, {0: getattr(model, field)})[number] = getattr(
                believed, field
            )
    stages, learnt, revised = range(len(dated) + 1), as_floats(list(dated)), {}
    for field, held in versions.items():
        _check_revisable(model, field, list(held.values()))
        which = as_floats(np.searchsorted(list(held), stages, "right") - 1)
        revised[field] = Revised(which, learnt, tuple(held.values()))
    return with_rates(model, revised)  # type: ignore[arg-type]


def news_times(model: Model) -> Float[Array, " news"] | None:
    return next((each.learnt for each in _revised(model).values()), None)


def as_expected(model: M, heard: ArrayLike) -> M:
    """The model as people expect it when they have heard so many pieces of news."""
    expected = {
        name: eqx.tree_at(lambda x: x.values, each, jnp.minimum(each.values, each.values[heard]))
        for name, each in _revised(model).items()
    }
    return with_rates(model, expected)


def _revised(model: Model) -> dict[str, Revised]:
    return {name: each for name, each in schedules(model).items() if isinstance(each, Revised)}


def _pick(number: Array, *levels: Array) -> Array:
    return jnp.stack(levels)[number.astype(int)]


def _by_period(model: Model, news: News, last_day: int) -> dict[int, Mapping[str, Any]]:
    unit, first = model.time_unit, model.first_day
    if not (isinstance(news, Mapping) and all(isinstance(x, Mapping) for x in news.values())):
        raise InputError(
            f'news takes settings by the {unit} when they are learnt, like {{30: {{"tax": 0.3}}}}.'
        )
    length, dated = model.economy_period if isinstance(model, ForwardLooking) else 1, {}
    for when, settings in news.items():
        time = time_of(model, when, "News is dated by")
        if not first <= time <= last_day:
            raise InputError(f"News at {when} is outside the run, {unit}s {first} to {last_day}.")
        if late := (time - first) % length:
            raise InputError(
                f"News must come as a period begins, when plans are made: at {unit} "
                f"{time - late:g} or {time - late + length:g}, not at {when}."
            )
        if time in dated:
            raise InputError(f"There are two pieces of news for {unit} {time:g}. Join them.")
        dated[int(time)] = settings
    return dict(sorted(dated.items()))


def time_of(model: Model, when: Any, what: str) -> float:
    """A time or a date as a time. An error begins with `what`."""
    with contextlib.suppress(TypeError, ValueError):
        return float(when)
    try:
        date = dt.date.fromisoformat(str(when))
    except ValueError:
        raise InputError(
            f"{what} a {model.time_unit} number or a date like 2020-03-09, not '{when}'."
        ) from None
    return model.day_of(date)


def _check_revisable(model: Model, field: str, versions: list[Any]) -> None:
    if isinstance(declarations(model)[field], Option):
        raise InputError(f"{field} is an option, which holds for the whole run. It cannot be news.")
    if any(each is None for each in versions):
        raise InputError(f"News cannot set or unset {field}. Give it a value before and after.")
    if any(isinstance(each, Trigger) for each in versions):
        raise InputError(f"News cannot change a trigger, or bring one in. Give {field} a schedule.")
