"""Summaries of a path, written like `max(infected)`."""

import dataclasses
import re

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.model.trajectory import Trajectory
from epijax.model.types import Scalar

Tally = tuple[Scalar, ...]
"""What is remembered of the days so far: nothing, a running value, or that and its day."""

KINDS = ("max", "min", "final", "mean", "sum", "day_of_max", "day_of_min")


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A summary of one output that can be kept up day by day, with no trajectory in memory."""

    kind: str
    output: str

    def start(self) -> Tally:
        if self.kind == "final":
            return ()
        value = jnp.asarray({"max": -jnp.inf, "min": jnp.inf}.get(self._running, 0.0), float)
        return (value, jnp.zeros(())) if self._is_day else (value,)

    def update(self, tally: Tally, day: Scalar, value: Scalar) -> Tally:
        if not tally:
            return tally
        running = {"max": jnp.maximum, "min": jnp.minimum}.get(self._running, jnp.add)
        now = running(tally[0], value)
        return (now, jnp.where(now == tally[0], tally[1], day)) if self._is_day else (now,)

    def finish(self, tally: Tally, last: Scalar, days: int) -> Scalar:
        if self._is_day:
            return jnp.where(jnp.isfinite(tally[0]), tally[1], jnp.nan)
        return last if not tally else tally[0] / days if self.kind == "mean" else tally[0]

    def __call__(self, run: Trajectory) -> Scalar:
        return self.of(run[self.output], run.first_day)

    def of(self, path: Float[Array, " day"], first_day: int) -> Scalar:
        if self.kind == "final":
            return path[-1]
        value = getattr(path, self._running)()
        day = first_day + jnp.argmax(path == value)
        return jnp.where(jnp.isfinite(value), day, jnp.nan) if self._is_day else value

    @property
    def _is_day(self) -> bool:
        return self.kind.startswith("day_of_")

    @property
    def _running(self) -> str:
        return self.kind.removeprefix("day_of_")


def split_summary(text: str) -> tuple[str | None, str]:
    """`max(infected)` as `max` and `infected`. A bare name has no summary."""
    match = re.fullmatch(r"\s*(\w+)\s*\(\s*([^()]+?)\s*\)\s*", text)
    return (match[1], match[2]) if match else (None, text)
