"""What a user can say of how a forecast follows the data."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from epijax.inference.forecast.trend import Trend
from epijax.runtime.errors import InputError

MAX_WEEKS = 260
MAX_DELAY = 42


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """What drifts, and how the data relate to the model. docs/forecasting.md has the details.

    Attributes:
        drift: The parameters that follow random walks, with the standard deviation of a week's
            step: roughly a relative change. By default the problem's own walks, and if it has
            none, the free rate that most speeds the epidemic, which then follows `trend`. With
            `{}` nothing drifts, and the forecast is the problem's own prediction.
        trend: The prior on the leading series' growth, from which each origin's learning starts.
        leading: That series. By default the one that answers soonest to the drifting rate.
        incomplete: How many of the last days' reports are still too low, and are left out.
        momentum: For a drifting parameter, the correlation of one week's step with the next.
        reversion: For a drifting parameter, the share of its distance from its usual level that
            it gives up each week.
        series: The series to follow and forecast. By default all that the model has outputs for.
        delays: By series, the mean days from an event in the model to its report. By default
            the target's, or else estimated for the series that trail the leading one.
        shares: By series, the share of the model's output that is reported, if not all.
        reporting: The series that measure the model's output only up to a drifting factor, with
            that factor's weekly step. By default all but the leading one, with a usual step.
        lags: By parameter, the days from a change of policy to its effect, in place of the lag
            that the model has. With `auto`, each origin chooses from its own past.
        weeks: How many recent weeks are fitted, where something drifts.
        free: What is estimated, in place of the problem's free values.
        bounds: Narrower bounds on them.
    """

    drift: Mapping[str, float] | None = None
    trend: Trend = dataclasses.field(default_factory=Trend)
    leading: str | None = None
    incomplete: int = 0
    momentum: Mapping[str, float] = dataclasses.field(default_factory=dict)
    reversion: Mapping[str, float] = dataclasses.field(default_factory=dict)
    series: Sequence[str] | None = None
    delays: Mapping[str, float] = dataclasses.field(default_factory=dict)
    shares: Mapping[str, float] = dataclasses.field(default_factory=dict)
    reporting: Mapping[str, float] | None = None
    lags: Mapping[str, int | Literal["auto"]] = dataclasses.field(default_factory=dict)
    weeks: int = 16
    free: Sequence[str] | None = None
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._require("drift", lambda x: 0 < x < math.inf, "above 0")
        self._require("reporting", lambda x: 0 <= x < math.inf, "at least 0")
        self._require("momentum", lambda x: -1 < x < 1, "between -1 and 1")
        self._require("reversion", lambda x: 0 <= x <= 1, "from 0 to 1")
        self._require("shares", lambda x: 0 < x < math.inf, "above 0")
        self._require("delays", lambda x: 0 <= x <= MAX_DELAY, f"from 0 to {MAX_DELAY} days")
        self._require("lags", lambda x: x == "auto" or x in range(366), "0 to 365 days, or auto")
        if self.weeks not in range(4, MAX_WEEKS + 1):
            raise InputError(f"weeks must be from 4 to {MAX_WEEKS}, not {self.weeks}.")
        if self.incomplete not in range(7 * (self.weeks - 3)):
            raise InputError(
                f"incomplete must be from 0 to {7 * (self.weeks - 3) - 1} days, not "
                f"{self.incomplete}. For more, raise weeks."
            )
        if not isinstance(self.trend, Trend):
            raise InputError(f"trend must be an epijax.Trend, not {self.trend!r}.")

    def _require(self, key: str, allowed: Callable[[Any], bool], wanted: str) -> None:
        table = getattr(self, key) or {}
        if not isinstance(table, Mapping):
            raise InputError(f"{key} takes a number for each name, not {table!r}.")
        for name, value in table.items():
            if not allowed(value):
                raise InputError(f"'{key}.{name}' must be {wanted}, not {value}.")
