"""`epijax forecast` and `epijax backtest`."""

from pathlib import Path
from typing import Annotated, TypeAlias

from typer import Option

from epijax.cli.joint import Together
from epijax.cli.options import DataFlags, OutputFlags, StudyFlags, flags_of, keys, parse_value
from epijax.cli.terminal import deliver
from epijax.inference.forecast.options import BacktestOptions, ForecastOptions

ForecastFlags: TypeAlias = flags_of(ForecastOptions)  # type: ignore[valid-type]
BacktestFlags: TypeAlias = flags_of(BacktestOptions)  # type: ignore[valid-type]
Vintages = Annotated[
    Path | None, Option(metavar="FILE", help="The counts as published, with a column as_of.")
]


def forecast(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: ForecastFlags,
    together: Together,
    origin: Annotated[
        str | None, Option(metavar="DATE", help="Use data before it [default: all of them].")
    ] = None,
    future_policy: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]VALUE",
            help="The policy from the origin on: a number, one for each week as a,b,c, or @FILE "
            "for a dated series [default: as last known].",
        ),
    ] = None,
    vintages: Vintages = None,
) -> None:
    """Forecast the coming weeks, as quantiles in the forecast hubs' layout."""
    from epijax.studies.run.forecast import run_forecast, with_policy

    own = flags.changes() + keys(
        "forecast", origin=origin, lag=data.lag, vintages=_anchored(vintages)
    )
    loaded = source.load(*data.changes(), *together.changes(), *own)
    paths = (text.rpartition("=") for text in future_policy or [])
    loaded = with_policy(loaded, {name.strip(): parse_value(text) for name, _, text in paths})
    deliver("forecast", source.study, output, lambda _: run_forecast(loaded))


def backtest(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: BacktestFlags,
    together: Together,
    first_origin: Annotated[
        str | None, Option(metavar="DATE", help="Origins are Mondays from this date.")
    ] = None,
    last_origin: Annotated[str | None, Option(metavar="DATE", help="And up to this one.")] = None,
    vintages: Vintages = None,
    against: Annotated[
        Path | None, Option(metavar="FILE", help="A hub model's forecasts, to score beside ours.")
    ] = None,
    anomalies: Annotated[
        Path | None, Option(metavar="FILE", help="A hub's list of weeks that are not scored.")
    ] = None,
) -> None:
    """Score forecasts from past dates against the hubs' flat baseline, or another model."""
    from epijax.studies.run.backtest import run_backtest

    own = [
        *keys("backtest", first_origin=first_origin, last_origin=last_origin),
        *flags.changes(),
        *keys("backtest", against=_anchored(against), anomalies=_anchored(anomalies)),
        *keys("forecast", lag=data.lag, vintages=_anchored(vintages)),
    ]
    loaded = source.load(*data.changes(), *together.changes(), *own)
    deliver("backtest", source.study, output, lambda _: run_backtest(loaded))


def _anchored(file: Path | None) -> Path | None:
    return file and file.absolute()
