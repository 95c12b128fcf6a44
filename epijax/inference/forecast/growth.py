"""A trend, learnt as that which would have forecast the places' past best over the horizon."""

import dataclasses
import datetime as dt
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.forecast.smoothing import (
    Filtered,
    Table,
    common_path,
    fading,
    filtered,
    robust,
    usual_level,
)
from epijax.inference.forecast.trend import NEW_YEAR, Trend, fades

Ahead = Float[np.ndarray, "ahead week place"]
"""For each week ahead, from each week."""

TAILS = 5
"""The degrees of freedom of a forecast's Student-t."""
UNSEEN = 1.15
"""Errors to come, over those of the past to which a trend was fitted."""

_YEAR = 365.25
_COMMON = {
    "persistence": 0.2,
    "turning": 0.2,
    "pull": 0.01,
    "lift": 0.01,
    "rise": 0.02,
    "season": 0.03,
    "new_year": 0.1,
}
_OWN = {"own_persistence": 0.2, "own_turning": 0.2, "own_pull": 0.02}
"""The standard deviations of each number around its starting point."""
_FARTHEST = 5.0  # of the logarithm: a new disease is far above any usual level, to no more effect
_LEAST_HORIZON, _RUN_IN = 4, 3  # weeks
_OWN_WORTH = 0.3  # of a departure's evidence, since neighbours depart alike
_RECORD, _SHOCK_TRUST = 26, 5  # weeks: the half-life of past errors, and what `shock` is worth
_HALVES = 2.0 ** np.arange(8)[:, None]


class Panel(NamedTuple):
    """One series' weeks in all places, up to the last that any has reported.

    Attributes:
        logs: NaN where there is no report.
        variances: What is known of their errors: of counting, of odd days and of revisions.
        last: The last day of the last week.
    """

    logs: Table
    variances: Table
    last: dt.date


class Explained(NamedTuple):
    """The part of a panel's logarithms that another series explains, and its errors' scale."""

    past: Table
    ahead: Ahead
    scales: Float[np.ndarray, " ahead"] | float = 0.0


class Shocks(NamedTuple):
    """`matrix @ logs - expected` are independent, of scale 1, for a place's weekly logarithms."""

    matrix: Float[np.ndarray, "week week"]
    expected: Float[np.ndarray, " week"]


class Growth:
    """What a panel's past says of its coming weeks.

    Attributes:
        trend: As it was learnt.
        noise: Of each place's weekly logarithms, beyond their known variances.
        level: Of each week's logarithms, as it seemed then.
        hindcasts: The logarithms that each week would have led one to expect.
        scales: By week ahead, of the errors that are not noise.
    """

    def __init__(
        self, panel: Panel, start: Trend, horizon: int, guide: Explained | None = None
    ) -> None:
        """With a `guide`, the trend is of what that leaves, which does not follow the year."""
        self.panel, self._horizon = panel, max(horizon, _LEAST_HORIZON)
        self._guide = guide or Explained(
            0 * panel.variances, np.zeros((self._horizon, *panel.logs.shape))
        )
        panel = panel._replace(logs=panel.logs - self._guide.past)
        self._is_alone = panel.logs.shape[1] == 1
        path, known = panel[:2] if self._is_alone else common_path(*panel[:2])
        self._common = self._own = filtered(path, known, start.persistence - start.turning)
        self._usual = usual_level(path)
        days = 7 * np.arange(1 - len(path), self._horizon + 1)
        self._year = _time_of_year(panel.last, days)
        if guide:
            self._year[:, 1:] = 0
        spread = start.shock * _accumulated(start.persistence, start.turning, self._horizon)

        self.trend = start
        if start.learn:
            errors = spread[:, None, None] ** 2 + self._unsure(self._common, known)
            self._learn(_COMMON, self._common_ahead, self._later(path), errors)
        self._ahead = self.hindcasts = self._common_ahead(_vector(self.trend, _COMMON)[None])[0]
        if not self._is_alone:
            departures = panel.logs - self._common.level
            self._own = filtered(
                departures, panel.variances, start.own_persistence - start.own_turning
            )
            self._own_usual = usual_level(np.where(np.isnan(departures), np.nan, self._own.level))
            if start.learn:
                errors = (self._own.shock * self._weeks) ** 2 + self._unsure(
                    self._own, panel.variances
                )
                later = self._later(panel.logs - path)
                self._learn(_OWN, self._own_ahead, later, errors, _OWN_WORTH)
            self.hindcasts = self._ahead + self._own_ahead(_vector(self.trend, _OWN)[None])[0]
        self.level = (
            self._guide.past + self._common.level + (0 if self._is_alone else self._own.level)
        )
        self.hindcasts, self.noise = self.hindcasts + self._guide.ahead, self._own.noise
        spread = np.hypot(spread, self._guide.scales)
        self.scales = UNSEEN * self._scales(spread) if start.learn else spread
        self.trend = dataclasses.replace(self.trend, shock=float(self.scales[0]))

    @property
    def misses(self) -> Ahead:
        """Of the `hindcasts`. NaN where the outcome is not known."""
        return self._later(self.panel.logs) - self.hindcasts + 0 * self.panel.logs

    def shocks(self, place: int, past: int, ahead: int) -> Shocks:
        """For the panel's last `past` weeks and those `ahead`. The first three have none."""
        trend, size = self.trend, past + ahead
        weeks = np.clip(np.arange(-past, ahead) + len(self._usual), 0, None)
        common = np.append(self._common.level, self._ahead[:, -1])[weeks]
        now = weeks.clip(max=len(self._usual)) - 1
        if self._is_alone:
            rule = trend.persistence, trend.turning, 0.0
            heights = np.roll(common, 1) - self._usual[now, 0]
            forces = _forces(heights, self._year[weeks]) @ _vector(trend, _COMMON)[2:]
            matrix, expected = _differences(*rule, size), forces
        else:
            rule = trend.own_persistence, trend.own_turning, trend.own_pull
            matrix = _differences(*rule, size)
            expected = matrix @ common + trend.own_pull * self._own_usual[now, place]
        guide = np.append(self._guide.past[:, place], self._guide.ahead[:, -1, place])[weeks]
        # The coming shocks add up as the rule has it, but to errors of the size that was seen.
        adding = np.linalg.inv(matrix[past:, past:])
        sizes = np.linalg.norm(adding, axis=1) / self.scales[:ahead]
        whitening = np.diag((np.arange(size) >= _RUN_IN) / self._own.shock)
        whitening[past:, past:] = matrix[past:, past:] @ (sizes[:, None] * adding)
        return Shocks(whitening @ matrix, whitening @ (expected + matrix @ guide))

    def _common_ahead(self, vectors: np.ndarray) -> Float[np.ndarray, "vector ahead week 1"]:
        def force(level: np.ndarray, ahead: int) -> np.ndarray:
            year = self._year[ahead : ahead + len(self._usual), None] @ vectors[:, 4:].T
            pull, lift = vectors[:, 2:4].T[..., None, None]
            height = level - self._usual
            return np.moveaxis(year, -1, 0) - pull * _beyond(height) + lift * _beyond(-height)

        return np.stack([*self._continued(self._common, vectors, force)], axis=1)

    def _own_ahead(self, vectors: np.ndarray) -> Float[np.ndarray, "vector ahead week place"]:
        def force(level: np.ndarray, ahead: int) -> np.ndarray:
            return vectors[:, 2, None, None] * (self._own_usual - level)

        return np.stack([*self._continued(self._own, vectors, force)], axis=1)

    def _continued(
        self, states: Filtered, vectors: np.ndarray, force: Callable[[np.ndarray, int], np.ndarray]
    ) -> Iterator[np.ndarray]:
        level, growth, earlier = states[:3]
        persistence, turning = vectors[:, :2].T[..., None, None]
        for ahead in range(1, self._horizon + 1):
            growth, earlier = persistence * growth - turning * earlier + force(level, ahead), growth
            yield (level := level + growth)

    def _learn(
        self,
        sds: dict[str, float],
        forecast: Callable[[np.ndarray], np.ndarray],
        outcomes: Ahead,
        variances: Ahead,
        worth: float = 1.0,
    ) -> None:
        """Some steps of robust Gauss-Newton. A week's errors at all horizons count as two, and
        as less where they are larger than the `variances`."""
        centre, is_known = _vector(self.trend, sds), np.isfinite(outcomes)
        precisions = _vector(self.trend, sds, sds) ** -2
        outcomes, variances, vector = outcomes[is_known], variances[is_known], centre
        nudges = 1e-6 * np.eye(len(centre) + 1, len(centre), -1)
        for _ in range(3):
            expected, *nudged = forecast(vector + nudges)[:, is_known]
            slopes, misses = (nudged - expected) / 1e-6, outcomes - expected
            squares = misses**2 / variances
            size = max(2 * np.minimum(squares, 4).mean(), 1) if len(squares) else 1
            weights = robust(squares / size) / (size * variances)
            weighted = slopes * weights * 2 * worth / self._horizon
            curvature = weighted @ slopes.T + np.diag(precisions)
            step = np.linalg.solve(curvature, weighted @ misses + precisions * (centre - vector))
            vector = vector + next((x for x in step / _HALVES if fades(*(vector + x)[:2])), 0)
        self.trend = _with(self.trend, sds, vector)

    def _scales(self, expected: np.ndarray) -> Float[np.ndarray, " ahead"]:
        """By the EM algorithm. The places go through the same waves, so a week counts once."""
        squares, noise = self.misses**2, self._unsure(self._own, self.panel.variances)
        weights = np.isfinite(squares) * fading(squares.shape[1], _RECORD)[:, None]
        weights = weights * 2 ** (self._weeks / _RECORD) / squares.shape[2]
        squares, variances = np.nan_to_num(squares), expected**2
        for _ in range(6):
            total = variances[:, None, None] + noise
            own = variances[:, None, None] / total
            seen = np.sum(weights * own**2 * robust(squares / total, TAILS) * squares, axis=(1, 2))
            count = np.sum(weights * own, axis=(1, 2))
            variances = (seen + _SHOCK_TRUST * expected**2) / (count + _SHOCK_TRUST)
        return np.sqrt(np.maximum.accumulate(variances))

    @property
    def _weeks(self) -> Float[np.ndarray, "ahead 1 1"]:
        return np.arange(1.0, self._horizon + 1)[:, None, None]

    def _unsure(self, states: Filtered, known: Table) -> Ahead:
        """The variance of a hindcast's error that comes of noise, at its start and at its end."""
        at_end = np.nan_to_num(self._later(known)) + states.noise**2
        return at_end + states.variance * (1 + np.minimum(self._weeks, _LEAST_HORIZON) / 2)

    def _later(self, table: Table) -> Ahead:
        longer = np.pad(table, [(0, self._horizon), (0, 0)], constant_values=np.nan)
        later = np.stack([longer[x : x + len(table)] for x in range(1, self._horizon + 1)])
        later[:, :_RUN_IN] = np.nan
        return later


def _accumulated(persistence: float, turning: float, weeks: int) -> Float[np.ndarray, " ahead"]:
    """The standard deviation of the logarithm after so many shocks of size 1."""
    return np.linalg.norm(np.linalg.inv(_differences(persistence, turning, 0, weeks)), axis=1)


def _differences(persistence: float, turning: float, pull: float, size: int) -> np.ndarray:
    """Turns weekly logarithms into what the rule leaves unexplained."""
    lags = [1, pull - 1 - persistence, persistence + turning, -turning]
    return sum(weight * np.eye(size, k=-lag) for lag, weight in enumerate(lags))  # type: ignore[return-value]


def _forces(heights: np.ndarray, year: np.ndarray) -> Float[np.ndarray, "week number"]:
    return np.column_stack([-_beyond(heights), _beyond(-heights), year])


def _beyond(height: np.ndarray) -> np.ndarray:
    """A smooth max(height, 0) that levels off at `_FARTHEST`."""
    return (np.logaddexp(0, 2 * height) - np.logaddexp(0, 2 * (height - _FARTHEST))) / 2


def _time_of_year(date: dt.date, days: np.ndarray) -> Float[np.ndarray, "week number"]:
    """What `rise`, `season` and `new_year` multiply, for weeks that end `days` from a date."""
    since = (days + (date - dt.date(2021, 1, 1)).days + _YEAR / 2) % _YEAR - _YEAR / 2
    angle, near = math.tau * since / _YEAR, 1 - np.abs(since[:, None] - NEW_YEAR) / 7
    return np.column_stack([np.ones(len(days)), np.cos(angle), np.sin(angle), near.clip(min=0)])


def _vector(trend: Trend, names: dict[str, float], instead: Any = None) -> np.ndarray:
    """These of its numbers end to end, or others `instead` in the same shapes."""
    own = {name: np.ravel(getattr(trend, name)) for name in names}
    return np.concatenate([0.0 * x + (instead or own)[name] for name, x in own.items()])


def _with(trend: Trend, names: dict[str, float], vector: np.ndarray) -> Trend:
    numbers = iter(vector.tolist())
    values: dict[str, Any] = {
        name: tuple(next(numbers) for _ in old) if np.ndim(old) else next(numbers)
        for name, old in ((name, getattr(trend, name)) for name in names)
    }
    return dataclasses.replace(trend, **values)
