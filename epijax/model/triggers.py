"""A feedback rule with memory, for any parameter of any model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from epijax.model.types import Scalar, Values, is_traced, repeated, same_shape
from epijax.runtime.errors import InputError


class Trigger(eqx.Module):
    """A parameter that turns `on` when an output rises through `start`, and back `off` when it
    falls through `stop`.

    The adaptive solver locates each switch exactly, and gradients follow its time. On a daily
    grid a switch waits for the next whole day, so the thresholds have no useful gradient and
    asking for one is refused.

    With arrays for `start` and `stop`, each group has a rule of its own, which watches its own
    element of the output. With numbers, one rule watches the output's total. The levels `on` and
    `off` may be arrays in either case.

    Attributes:
        watch: The output that is compared with `start`, such as `infected` or `infected[old]`.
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
        self.start, self.stop = same_shape("A trigger's start and stop", start, stop)
        levels = same_shape("A trigger's on and off", on, off)
        self.on, self.off = (repeated(each, each.shape or self.start.shape) for each in levels)

    def __check_init__(self) -> None:
        if not self.smooth >= 0:
            raise InputError(f"A trigger's smooth = {self.smooth:g} is below its lower bound 0.")
        if self.on.shape[: self.start.ndim] != self.start.shape:
            raise InputError(
                f"A trigger's thresholds have shape {self.start.shape}, but its levels have shape "
                f"{self.on.shape}. Give one threshold for all groups, or one for each."
            )
        if is_traced((self.start, self.stop)):
            return
        for start, stop in zip(np.ravel(self.start), np.ravel(self.stop), strict=True):
            if np.isnan(start) or np.isnan(stop):
                raise InputError("A trigger's start and stop must be numbers.")
            if self.release in (None, self.watch) and not stop < start:
                raise InputError(
                    f"A trigger's stop ({stop:g}) must lie below its start ({start:g})."
                )

    @property
    def watched(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.watch, self.release or self.watch]))

    def value(self, active: Scalar) -> Scalar:
        """The parameter when the rule, or each group's, is off (0), on (1) or in between."""
        if 0 < active.ndim < self.on.ndim:
            active = jnp.expand_dims(active, range(active.ndim, self.on.ndim))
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


class Switches(NamedTuple):
    """The record of a trigger so far, with an entry for each group that has a rule.

    Attributes:
        on: When it last turned on, or a day before the start.
        off: The same for off.
        turns: How often it has switched.
        duration: How long it was on, until it last turned off.
    """

    on: Array
    off: Array
    turns: Array
    duration: Array

    @classmethod
    def none(cls, rule: Trigger, before: Scalar) -> "Switches":
        nil = jnp.zeros(rule.start.shape)
        return cls(nil + before, nil + before, nil.astype(int), nil)

    def after(self, was: Array, active: Array, time: Scalar) -> "Switches":
        rose, fell = (active > 0.5) & (was <= 0.5), (active <= 0.5) & (was > 0.5)
        return Switches(
            jnp.where(rose, time, self.on),
            jnp.where(fell, time, self.off),
            self.turns + (rose | fell),
            self.duration + jnp.where(fell, time - self.on, 0.0),
        )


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
