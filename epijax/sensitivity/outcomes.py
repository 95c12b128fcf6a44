"""The numbers that a sweep keeps of each run."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.core.errors import InputError, unknown
from epijax.core.trajectory import Trajectory
from epijax.core.types import Scalar

Function = Callable[[Trajectory], ArrayLike]
Wanted = str | Function | Sequence[str] | Mapping[str, str | Function]
Tally = tuple[Scalar, ...]
"""What is remembered of the days so far: nothing, a running value, or that and its day."""

_KINDS = ("max", "min", "final", "mean", "sum", "day_of_max", "day_of_min")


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
        path = run[self.output]
        if self.kind == "final":
            return path[-1]
        value = getattr(path, self._running)()
        day = run.first_day + jnp.argmax(path == value)
        return jnp.where(jnp.isfinite(value), day, jnp.nan) if self._is_day else value

    @property
    def _is_day(self) -> bool:
        return self.kind.startswith("day_of_")

    @property
    def _running(self) -> str:
        return self.kind.removeprefix("day_of_")


def parse_outcomes(wanted: Wanted) -> dict[str, Function]:
    """Each outcome as a function of the trajectory, by its name."""
    listed: Any = [wanted] if isinstance(wanted, str) or callable(wanted) else wanted
    if not isinstance(listed, Mapping):
        listed = {each if isinstance(each, str) else "outcome": each for each in listed}
        if isinstance(wanted, list | tuple) and not all(isinstance(each, str) for each in wanted):
            raise InputError("Outcomes that are functions need names. Give them in a dict.")
    if not listed:
        raise InputError("Name at least one outcome, such as 'max(infected)'.")
    return {str(name): each if callable(each) else _parse(each) for name, each in listed.items()}


def _parse(text: object) -> Reduction:
    match = re.fullmatch(r"\s*(\w+)\s*\(\s*([^()]+?)\s*\)\s*", str(text))
    if match is None:
        raise InputError(
            f"The outcome '{text}' must be a summary of an output, like 'max(infected)'. "
            f"The summaries are: {', '.join(_KINDS)}."
        )
    if match[1] not in _KINDS:
        raise unknown("summary", match[1], _KINDS)
    return Reduction(match[1], match[2])
