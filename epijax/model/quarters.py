"""Daily paths as quarterly growth rates, the form in which national accounts are compared."""

import datetime as dt

import numpy as np
from jaxtyping import Array, Float, Int

from epijax.model.calendar import Calendar
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError


def quarters(start: dt.date, days: int) -> list[str]:
    """The calendar quarters that end within a run, like `"2020Q1"`."""
    first, after = _quarter_of(np.datetime64(start) + np.array([0, days]))
    return [f"{1970 + quarter // 4}Q{quarter % 4 + 1}" for quarter in range(first, after)]


def previous_quarter(quarter: str) -> str:
    year, number = divmod(4 * int(quarter[:4]) + int(quarter[-1]) - 2, 4)
    return f"{year}Q{number + 1}"


def growth_outputs(name: str, available: list[str]) -> list[str]:
    """The outputs that `quarterly_growth` reads."""
    return [name, f"{name}_deviation", *(["living"] if "living" in available else [])]


def quarterly_growth(trajectory: Trajectory, name: str) -> Float[Array, " quarter"]:
    """Growth of each quarter's average on the one before, in per cent, for `quarters`.

    Before the first day the economy stands at its baseline. If the model reports `living`, its
    economy is per head, and is multiplied by that.
    """
    if trajectory.start_date is None:
        raise InputError("Quarterly growth needs a calendar. Set the model's start_date.")
    path = trajectory.total(name) * (trajectory.total("living") if "living" in trajectory else 1)
    before = path[0] / (1 + trajectory.total(f"{name}_deviation")[0])
    start = np.datetime64(trajectory.start_date)
    if trajectory.time_unit != "day":  # each day takes the value of its period
        firsts = Calendar(trajectory.start_date, 0, trajectory.time_unit).dates(
            np.arange(len(path) + 1)
        )
        path = path[np.repeat(np.arange(len(path)), np.diff(firsts).astype(int))]
    count = len(quarters(trajectory.start_date, len(path)))
    edges = (3 * (_quarter_of(start) + np.arange(count + 1))).astype("M8[M]").astype("M8[D]")
    dates = start + np.arange(len(path))
    within = (edges[:-1, None] <= dates) & (dates < edges[1:, None])
    # The first row is the quarter before. With no call to JAX, NumPy's arrays compile nothing.
    shares = np.vstack([np.zeros(len(path)), within / np.diff(edges).astype(int)[:, None]])
    means = before + shares @ (path - before)
    return 100 * (means[1:] / means[:-1] - 1)


def _quarter_of(dates: np.ndarray | np.datetime64) -> Int[np.ndarray, "..."]:
    return np.asarray(dates).astype("M8[M]").astype(int) // 3
