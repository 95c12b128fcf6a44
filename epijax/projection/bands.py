"""The draws' paths as quantiles. Totals and differences are taken first, draw by draw."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from epijax.estimates.cases import Runs
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError

WHOLE = "all"
"""In the column of places."""

Paths = dict[tuple[str, str], Float[np.ndarray, "1+draw time"]]
"""By place and label."""


def labelled(runs: Runs, names: Sequence[str], places: Sequence[str], model: Model) -> Paths:
    """Each output's total, and then each of its groups. A parameter's groups have no total."""

    def of(run: Trajectory, name: str) -> Iterator[tuple[str, np.ndarray]]:
        if not (run.dims(name) and split_element(name)[0] in declarations(model)):
            yield name, np.asarray(run.total(name))
        if run.dims(name) and split_element(name)[1] is None:
            yield from run.columns(name).items()

    found = {(WHOLE, label): path for name in names for label, path in of(runs.whole, name)}
    for name in (x for x in names if runs.places is not None and x in runs.places):
        for label, paths in of(runs.places, name):  # type: ignore[arg-type]
            found |= {(place, label): paths[:, at] for at, place in enumerate(places)}
    return found


def checked_levels(levels: float | Sequence[float]) -> list[float]:
    listed: Any = np.atleast_1d(levels).tolist()
    if not all(isinstance(level, float) and 0 < level < 1 for level in listed):
        raise InputError(f"A level lies between 0 and 1, such as 0.95, and is not {levels}.")
    return listed


def quantiles(draws: Float[np.ndarray, "draw ..."], levels: Sequence[float]) -> dict[str, Any]:
    """The mean, the median, and `lower_95` and `upper_95` for a level of 0.95."""
    shares = {"median": 0.5}
    for level in levels:
        shares |= {
            f"lower_{100 * level:g}": (1 - level) / 2,
            f"upper_{100 * level:g}": (1 + level) / 2,
        }
    found = np.quantile(draws, [*shares.values()], axis=0)
    return {"mean": draws.mean(axis=0), **dict(zip(shares, found, strict=True))}


def band_table(
    paths: Paths, used: Bool[np.ndarray, " 1+draw"], run: Trajectory, levels: Sequence[float]
) -> pd.DataFrame:
    """A row for each place, label and time of the run."""
    times, count = run.times, len(paths)
    columns: dict[str, Any] = dict(
        zip(("place", "output"), np.repeat([*paths], len(times), 0).T, strict=True)
    )
    columns[run.time_unit] = np.tile(times, count)
    if run.dates is not None:
        columns["date"] = pd.to_datetime(np.tile(run.dates, count))
    each = [quantiles(path[used], levels) for path in paths.values()]
    return pd.DataFrame(columns | {key: np.concatenate([x[key] for x in each]) for key in each[0]})
