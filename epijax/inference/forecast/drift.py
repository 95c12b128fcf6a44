"""Processes by which the rates drift. A forecast weighs them by their marginal likelihood.

The numbers were chosen on 16 European countries in 2021 and 2022; docs/forecasting.md says how.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from epijax.inference.forecast.empirical_bayes import Residuals, ScalePrior

LEADING_NOISE, OTHER_NOISE = ScalePrior(0.02, trust=2), ScalePrior(0.055, trust=4)
"""Of the logarithm of a week's reports, beyond counting error."""
LEADING_IRREGULARITY, OTHER_IRREGULARITY = 0.2, 0.05
"""The variance that a week's error gains, for each unit of `weeks.irregularity`."""
SHARE_MOMENTUM = 0.55
USUAL_WEEKS = 52
"""The usual level of the leading series is its geometric mean over so many weeks."""

_GROWTH_SHOCK = ScalePrior(0.16, trust=20)
_FARTHEST = 3.0  # of the logarithm: a new disease is far above any usual level, to no more effect


class Line(NamedTuple):
    """Weekly values, and their derivatives in all that is estimated."""

    values: Float[np.ndarray, " week"]
    slopes: Float[np.ndarray, "week n"]


@dataclasses.dataclass(frozen=True)
class Waves:
    """Transmission drifts so that growth fades, and sooner the higher a wave has climbed.

    With g the weekly growth of the leading series' logarithm, and h its height above the usual
    level, the next week's growth is `persistence` g - `turning` (last week's g) - `pull` h, plus
    a shock. Behaviour, immunity and variants all act through it, as no model has all of them.

    Attributes:
        pull: Above the usual level, and below it.
        milder_with_growth: When cases rise they are milder, so a share of severe outcomes falls by
            this part of their growth,
        milder_with_height: and by this part of their height above the usual level.
    """

    shock: ScalePrior = _GROWTH_SHOCK
    persistence: float = 0.95
    turning: float = 0.22
    pull: tuple[float, float] = (0.03, 0.02)
    milder_with_growth: float = 0.09
    milder_with_height: float = 0.02

    def rows(self, leading: Line, usual: float) -> Residuals:
        """The shocks to growth, from the fourth week on."""
        weeks = np.eye(len(leading.values))
        growth = np.diff(weeks, axis=0)
        linear = growth[2:] - self.persistence * growth[1:-1] + self.turning * growth[:-2]
        above, below = (_beyond(sign * (leading.values[2:-1] - usual)) for sign in (1, -1))
        pull = self.pull[0] * above[0] - self.pull[1] * below[0]
        slope = self.pull[0] * above[1] + self.pull[1] * below[1]
        slopes = (linear + slope[:, None] * weeks[2:-1]) @ leading.slopes
        return Residuals(linear @ leading.values + pull, slopes, self.shock)

    def severity_steps(self, leading: Line, usual: float, steps: int) -> Line:
        """What is expected of each weekly step in the logarithm of a share of severe outcomes."""
        weeks = np.eye(len(leading.values))
        now, last, before = (
            weeks[np.clip(np.arange(steps) - x, 0, len(weeks) - 1)] for x in range(3)
        )
        height, slope = _beyond(now @ leading.values - usual)
        linear = self.milder_with_growth * (last - before)
        slopes = (linear + self.milder_with_height * slope[:, None] * now) @ leading.slopes
        return Line(-(linear @ leading.values + self.milder_with_height * height), -slopes)


@dataclasses.dataclass(frozen=True)
class DriftProcess:
    """
    Attributes:
        rate_step: Of the drifting rate's walk, on its scale without bounds.
        share_step: Of the logarithm of a drifting share, beyond its momentum.
        delay: The range of days in which two thirds of the mean reporting delays lie.
        log_odds: Its prior weight.
        degrees: Of freedom, of a forecast's Student-t. Learnt steps are heavy-tailed and unsure.
    """

    name: str
    rate_step: ScalePrior
    share_step: ScalePrior
    delay: tuple[float, float]
    waves: Waves | None = None
    log_odds: float = 0.0
    degrees: int = 5


WAVES = DriftProcess("waves", ScalePrior(0.6), ScalePrior(0.09, trust=15), (9.0, 14.0), Waves())
STEADY = DriftProcess(
    "steady", ScalePrior(0.05, trust=2), ScalePrior(0.03, trust=2), (0.5, 6.0), log_odds=-6.0
)
"""The model as it stands, with rates that move little. It takes clear evidence to prevail."""
STATED = DriftProcess(
    "stated", ScalePrior(1.0), ScalePrior(0.09, trust=2), STEADY.delay, degrees=30
)
"""The user's own walks."""


def _beyond(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth max(height, 0) that levels off at `_FARTHEST`, and its derivative."""
    rise, past = 2 * height, 2 * (height - _FARTHEST)
    return (np.logaddexp(0, rise) - np.logaddexp(0, past)) / 2, expit(rise) - expit(past)
