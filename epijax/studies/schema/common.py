"""The sections that every verb reads: the model, the data, and how the two are joined."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, FiniteFloat

from epijax.datasets.dates import lone_date
from epijax.runtime.options import Section


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Date = Annotated[dt.date, pydantic.BeforeValidator(lone_date)]
Files = Annotated[list[Path], pydantic.BeforeValidator(_listed)]
Positive = Annotated[FiniteFloat, Field(gt=0)]
Range = tuple[float, float]


class ModelSection(Section):
    name: str
    scenario: str | None = None
    set: dict[str, Any] = {}


class DataSection(Section):
    cases: Files | None = None
    policy: Path | None = None
    accounts: Files | None = None
    synthetic: Literal["demo"] | None = None
    country: str | None = None
    region: str | None = None
    default_country: str | None = None
    population: Positive | None = None
    populations: dict[str, Positive] = {}
    start: Date | None = None
    end: Date | None = None
    window: tuple[Date, Date] | None = None
    lag: Annotated[int, Field(ge=0, le=365)] | Literal["auto"] = 0
    columns: dict[str, str] | None = None
    by: Annotated[list[str], pydantic.BeforeValidator(_listed)] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    keep_zeros: bool = False

    def reading(self) -> dict[str, Any]:
        """The arguments of `datasets.load` that say which counts to read, and how."""
        keys = ("cases", "country", "region", "population", "columns", "by", "weeks", "keep_zeros")
        place = (self.region or self.country or "").casefold()
        named = (x for name, x in self.populations.items() if name.casefold() == place)
        people = {"population": self.population or next(named, None)}
        return {key: getattr(self, key) for key in keys} | people


class Input(Section):
    """A parameter that follows a policy index."""

    index: str = "containment"
    otherwise: str | None = None
    lagged: bool = False
