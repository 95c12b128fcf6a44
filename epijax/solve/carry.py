"""What one step hands to the next: the state, and the memory of the model's triggers."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PRNGKeyArray

from epijax.model.axes import as_key, find_index, split_element
from epijax.model.base import Model
from epijax.model.lookup import with_rates, with_triggers
from epijax.model.parameters import dims_of
from epijax.model.triggers import Switches, Trigger
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.equations import after_switch, explained
from epijax.solve.whole_numbers import whole

_ROUNDING = 1e-12


class Carry(NamedTuple):
    state: Any
    active: Values
    """Whether each trigger is on."""
    switched: dict[str, Switches]
    step_size: Scalar
    stalled: Bool[Array, ""]
    reached: Scalar
    """The time that an adaptive solver got to."""
    seen: Values | None = None
    """The values of the schedules and triggers that the state follows, if it has `on_switch`."""
    key: PRNGKeyArray | None = None
    """Of a run by chance."""

    def in_whole_people(self) -> "Carry":
        return self if self.key is None else self._replace(state=whole(self.state, self.key))

    def with_active(self, name: str, active: Scalar, time: Scalar) -> "Carry":
        """The carry with one trigger's state changed, and the time noted if it switched."""
        record = self.switched[name].after(self.active[name], active, time)
        return self._replace(
            active=self.active | {name: active}, switched=self.switched | {name: record}
        )


def caught_up(present: Model, carry: Carry) -> Carry:
    """After any switch since the last call, for a model whose parameters are plain numbers."""
    if not carry.seen:
        return carry
    now = {
        name: jnp.broadcast_to(getattr(present, name), x.shape) for name, x in carry.seen.items()
    }
    moved = after_switch(present, with_rates(present, carry.seen), carry.state)
    # Equal values on both sides of a switch move nobody, but the move has a derivative.
    counts = ~_are_equal(now, carry.seen, 0.0) | _are_equal(moved, carry.state, _ROUNDING)
    state = jax.tree.map(functools.partial(jnp.where, counts), moved, carry.state)
    return carry._replace(state=state, seen=now).in_whole_people()


def _are_equal(these: Any, those: Any, rtol: float) -> Bool[Array, ""]:
    these, those = ravel_pytree(these)[0], ravel_pytree(those)[0]
    return jnp.all(jnp.abs(these - those) <= rtol * jnp.abs(those))


def observe(model: Model, day: Scalar, carry: Carry) -> Values:
    """The outputs of one day."""
    present = with_triggers(model, carry.active)
    outputs = explained(present, "outputs", day, caught_up(present, carry).state)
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
