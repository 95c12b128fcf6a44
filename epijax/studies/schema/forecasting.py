"""The sections `[forecast]` and `[backtest]`. A backtest uses the settings of both."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat

from epijax.inference.forecast.options import BacktestOptions, ForecastOptions
from epijax.studies.schema.common import Date, Positive, Range


class ForecastSection(ForecastOptions):
    origin: Date | None = None
    vintages: Path | None = None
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
    window: tuple[Date, Date] | None = None
