"""The numbers that a sweep keeps of each run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike

from epijax.model.reductions import KINDS, Reduction, split_summary
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError, unknown

Function = Callable[[Trajectory], ArrayLike]
Wanted = str | Function | Sequence[str] | Mapping[str, str | Function]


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
    kind, output = split_summary(str(text))
    if kind is None:
        raise InputError(
            f"The outcome '{text}' must be a summary of an output, like 'max(infected)'. "
            f"The summaries are: {', '.join(KINDS)}."
        )
    if kind not in KINDS:
        raise unknown("summary", kind, KINDS)
    return Reduction(kind, output)
