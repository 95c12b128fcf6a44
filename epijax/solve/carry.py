"""What one step hands to the next: the state, and the memory of the model's triggers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.model.axes import as_key, find_index, split_element
from epijax.model.base import Model
from epijax.model.lookup import with_triggers
from epijax.model.parameters import dims_of
from epijax.model.triggers import Switches, Trigger
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.equations import explained


class Carry(NamedTuple):
    state: Any
    active: Values
    """Whether each trigger is on."""
    switched: dict[str, Switches]
    step_size: Scalar
    stalled: Bool[Array, ""]
    reached: Scalar
    """The time that an adaptive solver got to."""

    def with_active(self, name: str, active: Scalar, time: Scalar) -> "Carry":
        """The carry with one trigger's state changed, and the time noted if it switched."""
        record = self.switched[name].after(self.active[name], active, time)
        return self._replace(
            active=self.active | {name: active}, switched=self.switched | {name: record}
        )


def observe(model: Model, day: Scalar, carry: Carry) -> Values:
    """The outputs of one day."""
    outputs = explained(with_triggers(model, carry.active), "outputs", day, carry.state)
    return {name: jnp.asarray(value, float) for name, value in outputs.items()}


def seen_by(rule: Trigger, model: Model, outputs: Values) -> Values:
    """What a rule compares with its thresholds: a total, or an element for each threshold."""
    seen = {}
    for address in rule.watched:
        name, element = (address, None) if address in outputs else split_element(address)
        if name not in outputs:
            raise unknown("output to watch", name, outputs)
        value = outputs[name]
        if element is not None:
            value = value[as_key(find_index(name, element, dims_of(model, name, value.shape)))]
        if rule.start.ndim and value.shape not in ((), rule.start.shape):
            raise InputError(
                f"A trigger's thresholds have shape {rule.start.shape}, but it watches "
                f"'{address}', of shape {value.shape}. Make them alike."
            )
        seen[address] = value.sum() if value.ndim > rule.start.ndim else value
    return seen
