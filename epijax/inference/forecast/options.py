"""The options of `forecast` and `backtest`."""

from epijax.runtime.options import Options, flag


class ForecastOptions(Options):
    section = "forecast"
    horizon: int = flag(4, "WEEKS", "How far ahead.", ge=1, le=52)


class BacktestOptions(ForecastOptions):
    section = "backtest"
    every: int = flag(2, "WEEKS", "From one origin to the next.", ge=1)
    series: str | None = flag(None, "NAME", "The series to headline [default: deceased].")


USUAL = BacktestOptions.model_construct()
