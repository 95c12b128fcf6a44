"""The section `[fit]`, which also poses the problem for the other verbs that use data."""

import dataclasses
import functools
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveInt

from epijax.inference.observation.target import Target
from epijax.inference.options import FitOptions
from epijax.inference.parameters.walks import Walk
from epijax.runtime.errors import unknown
from epijax.runtime.options import Section
from epijax.studies.schema.common import Date, Positive, Range
from epijax.studies.schema.joint import Jointly
from epijax.studies.schema.priors import PriorSection


def _with_known_keys(kind: type, table: Any) -> Any:
    """A table for a dataclass. Any table inside it is a walk."""
    if not isinstance(table, dict):
        return table
    keys = [field.name for field in dataclasses.fields(kind)]
    for key in table.keys() - set(keys):
        raise ValueError(f"it has a fault. {unknown('key', key, keys)}".removesuffix("."))
    return {key: _with_known_keys(Walk, value) for key, value in table.items()}


TargetTable = Annotated[Target, BeforeValidator(functools.partial(_with_known_keys, Target))]
WalkTable = Annotated[Positive | Walk, BeforeValidator(functools.partial(_with_known_keys, Walk))]


class Estimation(Section):
    """What is free and what is scored."""

    free: Annotated[list[str], Field(min_length=1)]
    targets: list[TargetTable] = []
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


class FitSection(Estimation, FitOptions, Jointly):
    breaks: list[Date] | Literal["auto"] | None = None
    default_breaks: list[Date] | None = None
    segments: PositiveInt | None = None
    shape: Literal["piecewise", "spline", "walk"] = "piecewise"
    spacing: PositiveInt = 28
    walks: dict[str, WalkTable] = {}
    priors: dict[str, PriorSection] | None = None
    profiles: list[str] = []
    otherwise: Estimation | None = None
    economy: Estimation | None = None
    reference: Reference | None = None
