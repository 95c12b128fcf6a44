"""The keys of `[fit]` that make one problem of several places."""

from typing import Any, Self

import pydantic
from pydantic import NonNegativeInt, PositiveInt

from epijax.runtime.options import Section
from epijax.studies.schema.common import Date, Positive


class Survey(Section):
    """How many of a sample from all the places together were in the stock `output`."""

    output: str
    positives: NonNegativeInt
    tested: PositiveInt
    period: tuple[Date, Date]
    population: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.positives > self.tested or self.period[0] > self.period[1]:
            raise ValueError("a survey needs no more positives than tested, and its dates in order")
        return self


class Jointly(Section):
    joint: bool = False
    shared: list[str] = []
    pooled: list[str] = []
    surveys: list[Survey] = []
    variants: dict[str, dict[str, Any]] = {}

    @property
    def is_joint(self) -> bool:
        return bool(self.joint or self.shared or self.pooled or self.surveys)
