"""The numbers that a sweep keeps of each run."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.core.errors import InputError, unknown
from epijax.core.trajectory import Trajectory
from epijax.core.types import Scalar

Function = Callable[[Trajectory], ArrayLike]
Wanted = str | Function | Sequence[str] | Mapping[str, str | Function]

_KINDS = ("max", "min", "final", "mean", "sum", "day_of_max", "day_of_min")


class Tally(NamedTuple):
    """What is remembered of the days so far. The compiler drops whatever goes unused."""

    value: Scalar
    day: Scalar


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A summary of one output that can be kept up day by day, with no trajectory in memory."""

    kind: str
    output: str

    def __str__(self) -> str:
        return f"{self.kind}({self.output})"

    def start(self) -> Tally:
        value = {"max": -jnp.inf, "min": jnp.inf}.get(self._running, 0.0)
        return Tally(jnp.asarray(value, float), jnp.zeros(()))

    def update(self, tally: Tally, day: Scalar, value: Scalar) -> Tally:
        if self._running == "max":
            return Tally(
                jnp.maximum(tally.value, value), jnp.where(value > tally.value, day, tally.day)
            )
        if self._running == "min":
            return Tally(
                jnp.minimum(tally.value, value), jnp.where(value < tally.value, day, tally.day)
            )
        return tally._replace(value=value if self.kind == "final" else tally.value + value)

    def finish(self, tally: Tally, days: int) -> Scalar:
        if self.kind.startswith("day_of_"):
            return jnp.where(jnp.isfinite(tally.value), tally.day, jnp.nan)
        return tally.value / days if self.kind == "mean" else tally.value

    def __call__(self, run: Trajectory) -> Scalar:
        path = run[self.output]
        if self.kind == "final":
            return path[-1]
        if self.kind.startswith("day_of_"):
            return run.first_day + getattr(path, f"arg{self._running}")()
        return getattr(path, self.kind)()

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
