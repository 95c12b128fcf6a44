"""What one day hands to the next: the state, and the memory of the model's triggers."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.core.model import Model
from epijax.core.parameters import declarations
from epijax.core.schedules import Schedule
from epijax.core.trigger import Trigger
from epijax.core.types import Scalar, Values

M = TypeVar("M", bound=Model)


class Carry(NamedTuple):
    state: Any
    active: Values
    """Whether each trigger is on."""
    switched: dict[str, tuple[Scalar, Scalar]]
    """When each trigger last turned on and last turned off, or a day before the start."""
    step_size: Scalar
    stalled: Bool[Array, ""]

    def with_active(self, name: str, active: Scalar, time: Scalar) -> "Carry":
        """The carry with one trigger's state changed, and the time noted if it switched."""
        was_on, is_on = self.active[name] > 0.5, active > 0.5
        on, off = self.switched[name]
        times = jnp.where(is_on & ~was_on, time, on), jnp.where(was_on & ~is_on, time, off)
        return self._replace(
            active=self.active | {name: active}, switched=self.switched | {name: times}
        )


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


def observe(model: Model, day: Scalar, carry: Carry) -> Values:
    """The outputs of one day."""
    outputs = with_triggers(model, carry.active).outputs(day, carry.state)
    return {name: jnp.asarray(value, float) for name, value in outputs.items()}
