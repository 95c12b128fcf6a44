"""Finding a model's schedules and triggers, and putting plain numbers in their place."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.schedules import Schedule
from epijax.model.triggers import Trigger
from epijax.model.types import Values

M = TypeVar("M", bound=Model)


def triggers(model: Model) -> dict[str, Trigger]:
    fields = {name: getattr(model, name) for name in declarations(model)}
    return {name: value for name, value in fields.items() if isinstance(value, Trigger)}


def schedules(model: Model) -> dict[str, Schedule]:
    fields = {name: getattr(model, name) for name in declarations(model)}
    return {name: value for name, value in fields.items() if isinstance(value, Schedule)}


def with_rates(model: M, rates: Values) -> M:
    """The model with these parameters replaced by one day's numbers."""
    if not rates:
        return model
    return eqx.tree_at(lambda m: [getattr(m, name) for name in rates], model, [*rates.values()])


def with_triggers(model: M, active: Values) -> M:
    """The model with each trigger replaced by its present value."""
    return with_rates(model, {name: getattr(model, name).value(active[name]) for name in active})


def at_rest(model: M, day: ArrayLike) -> M:
    """The model on a day outside the run, with its triggers off."""
    return with_triggers(model.at(day), dict.fromkeys(triggers(model), jnp.zeros(())))
