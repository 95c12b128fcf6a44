"""The keys of a study file, section by section. docs/studies.md describes each."""

import dataclasses
import datetime as dt
import functools
import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import pydantic
from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveInt,
    StrictBool,
    model_validator,
)

from epijax.datasets.dates import lone_date
from epijax.inference.forecast.options import BacktestOptions, ForecastOptions
from epijax.inference.observation.target import Target
from epijax.inference.options import FitOptions, SampleOptions
from epijax.inference.parameters.priors import Family, log_normal
from epijax.inference.parameters.walks import Walk
from epijax.policy.options import USUAL_DRAWS, OptimiseOptions
from epijax.projection.options import ProjectOptions
from epijax.runtime.errors import unknown
from epijax.runtime.options import Section
from epijax.sensitivity.options import SweepOptions

_KEYS = {
    "uniform": ("lower", "upper"),
    "log-uniform": ("lower", "upper"),
    "normal": ("mean", "sd"),
    "log-normal": ("median", "sigma"),
    "half-normal": ("sd",),
    "half-cauchy": ("median",),
    "exponential": ("mean",),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
}
Kind: TypeAlias = Literal[*_KEYS]  # type: ignore[valid-type]
Pair = tuple[FiniteFloat, FiniteFloat]
End = FiniteFloat | list[FiniteFloat] | list[list[FiniteFloat]]
GroupRange = tuple[End, End]
"""Either end may have a value for each group."""
Name = Annotated[str, Field(pattern=r"^[^\W\d]\w*$")]
"""Of a parameter or a property of the model."""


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
    keep_spikes: bool = False
    sheet: str | int | None = None
    restarts: Annotated[list[str | dt.date], pydantic.BeforeValidator(_listed)] = []
    decimal: str | None = None

    def reading(self) -> dict[str, Any]:
        """The arguments of `datasets.load` that say which counts to read, and how."""
        keys = ["cases", "country", "region", "population", "columns", "by", "weeks"]
        keys += ["keep_zeros", "keep_spikes", "sheet", "restarts", "decimal"]
        place = (self.region or self.country or "").casefold()
        named = (x for name, x in self.populations.items() if name.casefold() == place)
        people = {"population": self.population or next(named, None)}
        return {key: getattr(self, key) for key in keys} | people


class Input(Section):
    """A parameter that follows a policy index."""

    index: str = "containment"
    otherwise: str | None = None
    lagged: bool = False


class PriorSection(Section):
    kind: Kind
    lower: FiniteFloat | None = None
    upper: FiniteFloat | None = None
    mean: FiniteFloat | None = None
    sd: Positive | None = None
    median: Positive | None = None
    sigma: Positive | None = None

    @property
    def numbers(self) -> list[float]:
        """In the order in which the kind names them."""
        return [getattr(self, key) for key in _KEYS[self.kind]]

    def law(self) -> Family:
        first, last = self.numbers[0], self.numbers[-1]
        match self.kind:
            case "log-normal":
                return log_normal(first, last)
            case "exponential":
                return Family("Exponential", 1 / first)
            case "gamma":
                return Family("Gamma", (first / last) ** 2, first / last**2)
            case "beta":
                size = first * (1 - first) / last**2 - 1
                return Family("Beta", first * size, (1 - first) * size)
        return Family(self.kind.title().replace("-", ""), *self.numbers)

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        keys = _KEYS[self.kind]
        if self.model_dump(exclude_none=True).keys() != {"kind", *keys}:
            raise ValueError(f"a {self.kind} prior takes just {' and '.join(keys)}")
        first, last = self.numbers[0], self.numbers[-1]
        if "upper" in keys and first >= last:
            raise ValueError("lower must be below upper")
        if self.kind not in ("uniform", "normal") and first <= 0:
            raise ValueError(f"the {keys[0]} of a {self.kind} prior must be above 0")
        if self.kind == "beta" and not (first < 1 and last < math.sqrt(first * (1 - first))):
            raise ValueError("a beta prior needs mean < 1 and sd^2 < mean (1 - mean)")
        return self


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


class Survey(Section):
    """How many of a sample from all the places together were in the stock `output`."""

    output: str
    positives: NonNegativeInt
    tested: PositiveInt
    period: tuple[Date, Date]
    population: Positive | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.positives > self.tested or self.period[0] > self.period[1]:
            raise ValueError("a survey needs no more positives than tested, and its dates in order")
        return self


class FitSection(Estimation, FitOptions):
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
    joint: bool = False
    shared: list[str] = []
    pooled: list[str] = []
    surveys: list[Survey] = []
    variants: dict[str, dict[str, Any]] = {}

    @property
    def is_joint(self) -> bool:
        return bool(self.joint or self.shared or self.pooled or self.surveys)


class SampleSection(SampleOptions):
    also_free: list[str] = []
    targets: list[TargetTable] = []
    otherwise: list[TargetTable] = []
    priors: dict[str, PriorSection] = {}


class ForecastSection(ForecastOptions):
    origin: Date | None = None
    vintages: Path | None = None
    hub: Path | None = None
    target: str | None = None
    round: Date | None = None
    model_id: str | None = None
    incomplete: int | None = None
    leading: str | None = None
    trend: dict[str, StrictBool | FiniteFloat | list[FiniteFloat]] = {}
    policy: dict[str, Any] = {}
    lag: Annotated[int, Field(ge=0, le=365)] | Literal["auto"] | None = None
    free: Annotated[list[str], Field(min_length=1)] | None = None
    bounds: dict[str, Range] = {}
    weeks: int | None = None
    drift: dict[str, Positive] | None = None
    momentum: dict[str, FiniteFloat] = {}
    reversion: dict[str, FiniteFloat] = {}
    series: Annotated[list[str], Field(min_length=1)] | None = None
    delays: dict[str, FiniteFloat] = {}
    shares: dict[str, Positive] = {}
    reporting: dict[str, FiniteFloat] | None = None


class BacktestSection(BacktestOptions):
    first_origin: Date | None = None
    last_origin: Date | None = None
    against: Path | None = None
    anomalies: Path | None = None
    disease: str | None = None
    window: tuple[Date, Date] | None = None


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class ControlSection(Section):
    name: str
    bounds: tuple[End | Name, End | Name] | Literal["observed"] | None = None
    every: PositiveInt | None = None
    breaks: list[int | Date] | None = None
    start: int | Date | None = None
    end: int | Date | None = None
    lag: Annotated[int, Field(ge=0)] | None = None
    links: dict[str, Pair | Literal["observed"]] = {}
    shared: StrictBool | list[str | int] | list[list[str | int]] = False


class UncertaintySection(Section):
    """Where the draws of the parameters come from, and what is minimised over them."""

    ranges: dict[str, GroupRange] = {}
    posterior: bool = False
    file: Path | None = None
    draws: Annotated[int, Field(ge=0, le=1_000)] = USUAL_DRAWS
    cvar: Annotated[float, Field(ge=0, lt=1)] | None = None


class OptimiseSection(OptimiseOptions):
    controls: Annotated[
        list[Annotated[ControlSection, pydantic.BeforeValidator(_named)]], Field(min_length=1)
    ]
    objective: dict[str, FiniteFloat]
    at_most: dict[str, End | Name] = {}
    at_least: dict[str, End | Name] = {}
    sensitivity: list[str] | None = None
    value_of_information: bool = False
    compare: list[str] | None = None
    frontier: bool = False
    uncertainty: UncertaintySection | None = None
    warnings: list[str] = []


def _typical(value: Any) -> Any:
    is_names = isinstance(value, list) and all(isinstance(name, str) for name in value)
    return dict.fromkeys(value, "typical") if is_names else value


def _extent(value: Any, validate: pydantic.ValidatorFunctionWrapHandler) -> Any:
    try:
        if isinstance(value, dict):
            PriorSection.model_validate(value)
        return validate(value)
    except pydantic.ValidationError as error:
        if isinstance(value, dict):
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(f"is no distribution with a 'kind': {reason}") from None
        raise ValueError(
            "should be [lower, upper], a share such as 0.1, or 'typical', or a distribution"
        ) from None


def _self_named(value: Any) -> Any:
    return {str(each): each for each in value} if isinstance(value, list) else value


Extent = Annotated[
    Range | Positive | Literal["typical"] | dict[str, Any], pydantic.WrapValidator(_extent)
]
Vary = Annotated[dict[str, Extent], pydantic.BeforeValidator(_typical)]
StatedDraws = NonNegativeInt | Path | dict[str, list[Any]] | None
"""A count, a CSV file with a column for each parameter, or the same in the study."""


class SweepSection(SweepOptions):
    vary: Vary = {}
    outcomes: Annotated[dict[str, str], pydantic.BeforeValidator(_self_named)] = {}
    draws: StatedDraws = None
    log: list[str] = []
    centre: Literal["model", "reference", "fit"] = "model"


class ProjectSection(ProjectOptions):
    scenarios: Annotated[dict[str, dict[str, Any] | str], BeforeValidator(_self_named)] = {}
    outcomes: Annotated[dict[str, str | dict[str, FiniteFloat]], BeforeValidator(_self_named)] = {}
    until: Date | None = None
    start: FiniteFloat | Date | None = None
    draws: StatedDraws = None
    vary: Vary = {}
    posterior: bool = False
    against: str | None = None
    levels: Annotated[
        list[Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(_listed), Field(min_length=1)
    ] = [0.95]
    units: dict[str, str] = {}
    cost: str | None = None
    effect: str | None = None
    benefit: str | None = None
    warnings: list[str] = []

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        for name in (self.cost, self.effect, self.benefit, *self.units):
            if name is not None and name not in self.outcomes:
                raise ValueError(f"it has a fault. {unknown('outcome', name, self.outcomes)}")
        if self.against is not None and self.against not in self.scenarios:
            raise ValueError(f"it has a fault. {unknown('scenario', self.against, self.scenarios)}")
        if (self.cost is None) != (self.effect is None):
            raise ValueError("cost and effect go together")
        return self


class EstimateSection(Section):
    """A result whose estimates stand in for a fit, and what is changed after them."""

    folder: Path
    set: dict[str, Any] = {}


class ReportSection(Section):
    panels: list[str] = []


class SimulateSection(Section):
    runs: Annotated[int, Field(ge=1)] | None = None
    news: dict[str, dict[str, Any]] = {}
    """Tables like `[model.set]`, by the period or the date on which they are learnt."""
