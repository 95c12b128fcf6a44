"""What one day hands to the next: the state, and the memory of the model's triggers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.model.base import Model
from epijax.model.lookup import with_triggers
from epijax.model.types import Scalar, Values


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


def observe(model: Model, day: Scalar, carry: Carry) -> Values:
    """The outputs of one day."""
    outputs = with_triggers(model, carry.active).outputs(day, carry.state)
    return {name: jnp.asarray(value, float) for name, value in outputs.items()}
