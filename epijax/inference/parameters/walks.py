"""Random walks: how a rate, a reported share or a delay drifts over time."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.inference.parameters.sites import Site
from epijax.model.box import Transform
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError

Knots = Float[Array, "knot group"]


@dataclasses.dataclass(frozen=True)
class Walk:
    """A random walk on a scale without bounds: a value's logit, its logarithm, or itself.

    Attributes:
        step: The standard deviation of one step. For a rate it is roughly a relative change.
        momentum: The correlation of each step with the next.
        reversion: The share of its distance from a usual level that the value gives up at each
            step. That level is then estimated too.
        every: The days between steps; without dates, in the model's unit. A parameter that is a
            schedule already steps from each of its values to the next instead.
    """

    step: float = 0.1
    _: dataclasses.KW_ONLY
    momentum: float = 0.0
    reversion: float = 0.0
    every: float = 7

    def __post_init__(self) -> None:
        for name, allowed, wanted in (
            ("step", 0 < self.step < math.inf, "above 0"),
            ("momentum", -1 < self.momentum < 1, "between -1 and 1"),
            ("reversion", 0 <= self.reversion <= 1, "from 0 to 1"),
            ("every", 0 < self.every < math.inf, "above 0"),
        ):
            if not allowed:
                raise InputError(f"A walk's {name} must be {wanted}, not {getattr(self, name)}.")


class Steps(eqx.Module):
    """The law of a walk's steps. Time is the first axis of its values, and groups walk apart.

    Attributes:
        link: To the scale on which the steps are normal.
        level: Where the level that it reverts to lies in the vector, if it reverts.
        confined: Whether it walks in the value's own unit, so that the bounds cut each step off.
    """

    step: Scalar
    momentum: Scalar
    reversion: Scalar
    link: Transform
    level: Site | None = eqx.field(static=True)
    confined: bool = eqx.field(static=True, default=False)

    @property
    def groups(self) -> int:
        return len(self.link.below)

    def innovations(self, values: Knots, level: Float[Array, " group"] | None) -> Knots:
        """Independent standard normal numbers: one for each step, and one for a reverting start."""
        gaps = self.link.points(values) - (0 if level is None else self.link.points(level))
        steps = gaps[1:] - (1 - self.reversion) * gaps[:-1]
        fresh = steps - self.momentum * jnp.concatenate([jnp.zeros_like(steps[:1]), steps[:-1]])
        shocks = fresh if level is None else jnp.concatenate([gaps[:1], fresh])
        return shocks / self.scales(len(values))[:, None]

    def scales(self, knots: int) -> Float[Array, " shock"]:
        """The standard deviations that `innovations` divides by."""
        later = jnp.where(jnp.arange(knots - 1) > 0, jnp.sqrt(1 - self.momentum**2), 1)
        if self.level is None:
            return self.step * later
        # It starts as far from its level as it is at any other time.
        return self.step * jnp.append((1 - (1 - self.reversion) ** 2) ** -0.5, later)

    def path(self, origin: Float[Array, " group"], innovations: Knots) -> Knots:
        """The inverse of `innovations`. `origin` is the level, or else the first value."""
        reverts = self.level is not None
        shocks = innovations * self.scales(len(innovations) + (not reverts))[:, None]
        first = shocks[0] if reverts else jnp.zeros_like(origin)

        def advance(state: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
            gap, step = state
            step = self.momentum * step + shock
            gap = (1 - self.reversion) * gap + step
            return (gap, step), gap

        _, gaps = jax.lax.scan(advance, (first, jnp.zeros_like(first)), shocks[reverts:])
        return self.link.values(self.link.points(origin) + jnp.concatenate([first[None], gaps]))

    def continued(
        self,
        values: Float[np.ndarray, "draw knot group"],
        level: Float[np.ndarray, "draw group"] | None,
        innovations: Float[np.ndarray, "draw step group"],
    ) -> Float[np.ndarray, "draw step group"]:
        """The values after these, by the same law."""
        size, momentum, kept = float(self.step), float(self.momentum), 1 - float(self.reversion)
        origin = 0 if level is None else self.link.points(level)[:, None]
        *_, before, gap = (self.link.points(values) - origin).swapaxes(0, 1)
        step, gaps = gap - kept * before, []
        for shock in innovations.swapaxes(0, 1):
            step = momentum * step + size * math.sqrt(1 - momentum**2) * shock
            gaps.append(gap := kept * gap + step)
        return self.link.values(origin + np.stack(gaps, axis=1))
