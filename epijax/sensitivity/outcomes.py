"""The numbers that a sweep keeps of each run."""

from collections.abc import Mapping, Sequence
from typing import Any

from epijax.model.summaries import Measure
from epijax.runtime.errors import InputError

Wanted = Measure | Sequence[str] | Mapping[str, Measure]


def parse_outcomes(wanted: Wanted) -> dict[str, Measure]:
    """Each outcome by its name."""
    listed: Any = [wanted] if isinstance(wanted, str) or callable(wanted) else wanted
    if not isinstance(listed, Mapping):
        listed = {each if isinstance(each, str) else "outcome": each for each in listed}
        if isinstance(wanted, list | tuple) and not all(isinstance(each, str) for each in wanted):
            raise InputError("Outcomes that are functions need names. Give them in a dict.")
    if not listed:
        raise InputError("Name at least one outcome, such as 'max(infected)'.")
    return {str(name): each if callable(each) else str(each) for name, each in listed.items()}
