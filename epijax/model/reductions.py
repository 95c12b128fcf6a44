"""Reductions of a path to one number, at once or day by day."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.model.types import Scalar

Tally = tuple[Scalar, ...]
"""What is remembered of the days so far: nothing, a running value, or that and its day.

The first value is kept with whether there has been one.
"""

KINDS = ("max", "min", "first", "final", "mean", "sum", "day_of_max", "day_of_min")


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A summary of one output that can be kept up day by day, with no trajectory in memory."""

    kind: str
    output: str

    def start(self) -> Tally:
        if self.kind == "final":
            return ()
        value = jnp.asarray({"max": -jnp.inf, "min": jnp.inf}.get(self._running, 0.0), float)
        return (value, jnp.zeros(())) if self._is_day or self.kind == "first" else (value,)

    def update(self, tally: Tally, day: Scalar, value: Scalar) -> Tally:
        if not tally:
            return tally
        if self.kind == "first":
            kept, seen = tally
            return jnp.where(seen, kept, value), jnp.ones_like(seen)
        running = {"max": jnp.maximum, "min": jnp.minimum}.get(self._running, jnp.add)
        now = running(tally[0], value)
        return (now, jnp.where(now == tally[0], tally[1], day)) if self._is_day else (now,)

    def finish(self, tally: Tally, last: Scalar, days: int) -> Scalar:
        if self._is_day:
            return jnp.where(jnp.isfinite(tally[0]), tally[1], jnp.nan)
        return last if not tally else tally[0] / days if self.kind == "mean" else tally[0]

    def of(self, path: Float[Array, "day ..."], first_day: int, *, smooth: bool = False) -> Scalar:
        """With `smooth`, the day of an extreme is the vertex of a parabola around it."""
        if self.kind in ("first", "final"):
            return path[0 if self.kind == "first" else -1]
        value = getattr(path, self._running)()
        if not self._is_day:
            return value
        path = getattr(path.reshape(len(path), -1), self._running)(axis=1)
        index = jnp.argmax(path == value)
        day = first_day + index + (_vertex(path, index) if smooth else 0)
        return jnp.where(jnp.isfinite(value), day, jnp.nan)

    @property
    def _is_day(self) -> bool:
        return self.kind.startswith("day_of_")

    @property
    def _running(self) -> str:
        return self.kind.removeprefix("day_of_")


def _vertex(path: Float[Array, " day"], index: Array) -> Scalar:
    before, here, after = path[jnp.clip(index + jnp.arange(-1, 2), 0, len(path) - 1)]
    bend = before - 2 * here + after
    inside = (index > 0) & (index < len(path) - 1) & (bend != 0)
    return jnp.where(inside, (before - after) / jnp.where(inside, 2 * bend, 1), 0)
