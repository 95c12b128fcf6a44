"""The section `[optimise]`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, FiniteFloat, PositiveInt, StrictBool

from epijax.policy.options import OptimiseOptions
from epijax.runtime.options import Section
from epijax.studies.schema.common import Date

Pair = tuple[FiniteFloat, FiniteFloat]
End = FiniteFloat | list[FiniteFloat] | list[list[FiniteFloat]]
Range = tuple[End, End]
"""Either end may have a value for each group."""


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class ControlSection(Section):
    name: str
    bounds: Range | Literal["observed"] | None = None
    every: PositiveInt | None = None
    start: int | Date | None = None
    end: int | Date | None = None
    lag: Annotated[int, Field(ge=0)] | None = None
    links: dict[str, Pair | Literal["observed"]] = {}
    shared: StrictBool | list[str | int] | list[list[str | int]] = False


class UncertaintySection(Section):
    """Where the draws of the parameters come from, and what is minimised over them."""

    ranges: dict[str, Range] = {}
    posterior: bool = False
    file: Path | None = None
    draws: Annotated[int, Field(ge=1, le=1_000)] = 32
    cvar: Annotated[float, Field(ge=0, lt=1)] | None = None


class OptimiseSection(OptimiseOptions):
    controls: Annotated[
        list[Annotated[ControlSection, pydantic.BeforeValidator(_named)]], Field(min_length=1)
    ]
    objective: dict[str, FiniteFloat]
    at_most: dict[str, FiniteFloat] = {}
    at_least: dict[str, FiniteFloat] = {}
    compare: list[str] | None = None
    frontier: bool = False
    uncertainty: UncertaintySection | None = None
    warnings: list[str] = []
