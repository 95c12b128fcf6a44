"""How the size of an adaptive step is chosen, and when a run is given up."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.types import Scalar

Vector = Float[Array, " n"]


@dataclasses.dataclass(frozen=True)
class StepControl:
    """Lengths of time are in days, whatever the model's unit.

    Attributes:
        safety: The share of the step that would just meet the tolerance that is tried next.
        factormin: The most that a step shrinks at once.
        factormax: The most that it grows at once.
        smallest_step: A run that needs a shorter one has stalled.
        patience: How many times the model's `steps_a_day` an implicit method may take, or one of
            a low order.
        near_switch: A switch this close is reached by extrapolation, with an error of its square.
        least_share: A step that passed a switch is tried again with at least this share of it.
        blind_error: An error below this share of the tolerance says nothing of the time scale.
        blind_share: The share of that scale that steps then grow to: see `Reach`.
    """

    safety: float = 0.9
    factormin: float = 0.2
    factormax: float = 5.0
    smallest_step: float = 1e-14
    patience: int = 25
    near_switch: float = 1e-7
    least_share: float = 0.01
    blind_error: float = 1e-4
    blind_share: float = 0.1


CONTROL = StepControl()
_POWER_ITERATIONS = 8


def one_day(model: Model) -> float:
    """In the model's unit of time."""
    return 1 / DAYS_IN[model.time_unit]


class Reach(NamedTuple):
    """How long steps may grow while their error is nil.

    A model at rest has no error at any step, but its derivatives still move, and would be wrong
    after long ones. So an explicit method keeps to the time scale of the fastest mode. An implicit
    one damps the modes that it steps over, and keeps to that of the time since the start.
    """

    start: Scalar
    time_scale: Scalar | None

    @classmethod
    def explicit(cls, rate: Callable[[Vector], Vector], state: Vector, start: Scalar) -> "Reach":
        """The time scale comes from the power method on the Jacobian of `rate`."""

        def stretch(direction: Vector, _: None) -> tuple[Vector, Scalar]:
            image = jax.jvp(rate, (state,), (direction,))[1]
            size = jnp.max(jnp.abs(image))
            return jnp.where(size > 0, image / size, 0.0), jnp.log(size)

        uneven = jnp.cos(jnp.arange(state.size, dtype=state.dtype))
        _, logs = jax.lax.scan(stretch, uneven, length=_POWER_ITERATIONS)
        scale = jnp.exp(-logs[_POWER_ITERATIONS // 2 :].mean())
        return cls(start, jnp.where(jnp.isnan(scale), 0.0, scale))

    def limit(self, proposed: Scalar, before: Scalar, time: Scalar, day: Scalar | float) -> Scalar:
        scale = time - self.start if self.time_scale is None else self.time_scale
        longest = jnp.maximum(jnp.maximum(before, day), CONTROL.blind_share * scale)
        return jnp.minimum(proposed, longest)
