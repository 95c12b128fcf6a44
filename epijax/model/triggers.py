"""A feedback rule with memory, for any parameter of any model."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.types import Scalar, Values, as_floats, is_traced, same_shape
from epijax.runtime.errors import InputError


class Trigger(eqx.Module):
    """A parameter that turns `on` when an output rises through `start`, and back `off` when it
    falls through `stop`.

    The adaptive solver locates each switch exactly, and gradients follow its time. On a daily
    grid a switch waits for the next whole day, so the thresholds have no useful gradient and
    asking for one is refused.

    Attributes:
        watch: The name of the output that is compared with `start`.
        release: The output that is compared with `stop`, if it is another one. The rule then
            also stays on for as long as `watch` is above `start`.
        smooth: Above 0, the rule is updated once a day and switches gradually, over this
            fraction of each threshold. That form has a gradient on any grid.
    """

    watch: str = eqx.field(static=True)
    start: Scalar
    stop: Scalar
    on: Scalar
    off: Scalar
    release: str | None = eqx.field(static=True)
    smooth: float = eqx.field(static=True)

    def __init__(
        self,
        watch: str,
        start: ArrayLike,
        stop: ArrayLike,
        on: ArrayLike = 1.0,
        off: ArrayLike = 0.0,
        release: str | None = None,
        smooth: float = 0.0,
    ) -> None:
        self.watch, self.release, self.smooth = watch, release, float(smooth)
        self.start, self.stop = as_floats(start), as_floats(stop)
        self.on, self.off = same_shape("A trigger's on and off", on, off)

    def __check_init__(self) -> None:
        if not self.smooth >= 0:
            raise InputError(f"A trigger's smooth = {self.smooth:g} is below its lower bound 0.")
        if self.start.ndim or self.stop.ndim:
            raise InputError("A trigger's start and stop each take one number.")
        if not is_traced((self.start, self.stop)) and any(map(math.isnan, (self.start, self.stop))):
            raise InputError("A trigger's start and stop must be numbers.")
        comparable = self.release in (None, self.watch) and not is_traced((self.start, self.stop))
        if comparable and not float(self.stop) < float(self.start):
            raise InputError(
                f"A trigger's stop ({self.stop:g}) must lie below its start ({self.start:g})."
            )

    def value(self, active: Scalar) -> Scalar:
        """The parameter when the rule is off (0), on (1) or in between."""
        return active * self.on + (1 - active) * self.off

    def pressure(self, active: Scalar, outputs: Values) -> Scalar:
        """Negative until the next switch is due, and zero at that moment."""
        rising, falling = self._excesses(outputs)
        return jnp.where(active > 0.5, falling, rising)

    def after_day(self, active: Scalar, outputs: Values) -> Scalar:
        """The rule's state when it is looked at once a day."""
        if not self.smooth:
            due = _refuse_gradient(self).pressure(active, outputs) >= 0
            return jnp.where(due, 1 - active, active)
        rising, falling = self._excesses(outputs)
        turn_on = jax.nn.sigmoid(rising / self._width(self.start))
        turn_off = jax.nn.sigmoid(falling / self._width(self.stop))
        return active + (1 - active) * turn_on - active * turn_off

    def _excesses(self, outputs: Values) -> tuple[Scalar, Scalar]:
        rising = outputs[self.watch] - self.start
        falling = self.stop - outputs[self.release or self.watch]
        # A rule that would turn on again at once stays on.
        return rising, falling if self.release is None else jnp.minimum(falling, -rising)

    def _width(self, threshold: Scalar) -> Scalar:
        return self.smooth * jnp.where(threshold == 0, 1.0, jnp.abs(threshold))


@eqx.filter_custom_jvp
def _refuse_gradient(trigger: Trigger) -> Trigger:
    return trigger


@_refuse_gradient.def_jvp
def _refuse_gradient_jvp(primals: Any, tangents: Any) -> tuple[Trigger, Trigger]:
    (trigger,), (tangent,) = primals, tangents
    if tangent.start is not None or tangent.stop is not None:
        raise InputError(
            "On a daily grid a trigger switches on whole days, so its thresholds have no "
            "gradient. Use its smooth form, Trigger(..., smooth=0.05), or solver='adaptive'."
        )
    return trigger, jax.tree.map(jnp.zeros_like, trigger)
