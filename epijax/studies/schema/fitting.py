"""The section `[fit]`, which also poses the problem for the other verbs that use data."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from epijax.inference.options import FitOptions
from epijax.inference.targets import Error, Form, Target
from epijax.runtime.options import Section
from epijax.studies.schema.common import Date, Positive, Range


class TargetSection(Section):
    output: str
    error: Error = "share"
    form: Form = "level"
    every: PositiveInt = 1
    weekday: bool = False
    weight: Positive = 1.0
    series: str | None = None

    def build(self) -> Target:
        return Target(**self.model_dump())


class Estimation(Section):
    """What is free and what is scored."""

    free: Annotated[list[str], Field(min_length=1)]
    targets: list[TargetSection] = []
    varying: list[str] | None = None
    bounds: dict[str, Range] = {}


class Reference(Section):
    """Values to show beside the estimates, when the place, start and breaks are the same."""

    label: str
    place: str
    start: Date
    breaks: list[Date] = []
    values: dict[str, list[float]]
    rmse: dict[str, list[float]] = {}


class FitSection(Estimation, FitOptions):
    breaks: list[Date] | Literal["auto"] | None = None
    default_breaks: list[Date] | None = None
    segments: PositiveInt | None = None
    shape: Literal["piecewise", "spline", "walk"] = "piecewise"
    spacing: PositiveInt = 28
    walks: dict[str, Positive] = {}
    profiles: list[str] = []
    otherwise: Estimation | None = None
    economy: Estimation | None = None
    reference: Reference | None = None
