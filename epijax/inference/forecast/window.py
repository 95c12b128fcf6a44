"""What was known at an origin: the data before it, and the model on the weeks around it."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.alignment import first_values
from epijax.inference.forecast.plan import SEEDS, Plan
from epijax.inference.forecast.weeks import DAY, WEEK
from epijax.model.base import Model
from epijax.model.schedules import Schedule, Series, daily_values
from epijax.runtime.errors import InputError

LEAST_WEEKS = 3
_BLOCK = 26  # weeks; long runs are padded to whole blocks, so that origins share a program
_CASES_PER_DEATH = 100  # only the scale on which to look for the number infected


class Window(NamedTuple):
    """The model runs from `start`, but keeps the problem's `start_date`, which is compiled in."""

    model: Model
    start: dt.date
    data: Observations


def known_at(data: Observations, origin: dt.date) -> Observations:
    """The counts dated before the origin, and nothing else."""
    earliest, latest = data.start + LEAST_WEEKS * WEEK + DAY, data.end + DAY
    if earliest > latest:
        raise InputError(f"A forecast needs over {LEAST_WEEKS} weeks of data. Widen the window.")
    if not earliest <= origin <= latest:
        raise InputError(
            f"The origin {origin} must lie from {earliest}, when there are {LEAST_WEEKS} weeks of "
            f"data, to {latest}, the day after they end. Move it, or --start or --end."
        )
    past = data.between(None, origin - DAY)
    return Observations(past.start, past.series, past.population, past.place)


def open_window(
    plan: Plan,
    data: Observations,
    horizon: int,
    lags: Mapping[str, int],
    policy: Mapping[str, Schedule],
) -> Window:
    """The model restarts on the recent weeks if it can, and otherwise runs from its first day."""
    model, settings = plan.model, plan.settings
    start, weeks = model.date_of(model.first_day), settings.weeks
    if plan.restarts:
        start = max(start, data.end - weeks * WEEK)
        weeks = min(weeks, _whole_blocks(data.end - start))
    else:
        weeks = _whole_blocks(data.end - start)
    days = model.day_of(start) + np.arange(7 * (weeks + horizon + 1) + 1.0)

    fields: dict[str, Any] = {}
    for name, level in ((name, getattr(model, name)) for name in plan.drift):
        fields[name] = Series(np.full(len(days), level), model.first_day)
    for name in dict.fromkeys([*plan.built_in_lags, *policy]):
        built_in = plan.built_in_lags.get(name, 0)
        decided, today = days - lags.get(name, built_in), model.day_of(data.end)
        values = daily_values(getattr(model, name), np.minimum(decided, today) + built_in)
        fields[name] = Series(
            _followed_by(values, policy.get(name), decided, today), model.first_day
        )
    recent = data.between(max(start, data.start))
    fields |= first_values(model, recent)
    guess = _outbreak_size(recent)
    fields |= {name: guess for name in SEEDS if name in plan.constants and guess}
    return Window(dataclasses.replace(model, days=len(days), **fields), start, data)


def _followed_by(known: Any, path: Schedule | None, days: np.ndarray, today: int) -> Any:
    """The stated path takes over after today, or a dated series on its own first day."""
    if path is None:
        return known
    first = max(today + 1, float(path.start)) if isinstance(path, Series) else today + 1
    return np.where(days >= first, daily_values(path, days), known)


def _whole_blocks(span: dt.timedelta) -> int:
    return _BLOCK * -(-span.days // (7 * _BLOCK))


def _outbreak_size(data: Observations) -> float | None:
    """Roughly how many were infected in the first fortnight of these data."""
    for name, factor in (("infected", 1), ("cases", 1), ("deceased", _CASES_PER_DEATH)):
        early = data.series.get(name, np.empty(0))[:15]
        if (early := early[np.isfinite(early)]).size:
            return float(factor * (early.mean() if name == "infected" else np.ptp(early))) or 1.0
    return None
