"""Whether a sweep in float32 can be believed, from some of its runs made again in float64."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from epijax.sensitivity.experiment import Experiment, Results

REMEDY = 'Sweep with precision = "float64".'

_STRETCHES, _RUNS = 8, 64
_OF_VALUE, _OF_SPREAD = 1e-3, 1e-2  # the gaps that are allowed
_NEGLIGIBLE = 1e-3  # of an outcome's largest value, below which further digits do not count


def rounding_warnings(experiment: Experiment, results: Iterable[Results]) -> list[str]:
    """A gap counts if it shows in three digits, or beside the differences between the runs."""
    if experiment.evaluator.precision == "float64":
        return []
    points, rough = _sample(experiment, results)
    evaluator = dataclasses.replace(experiment.evaluator, precision="float64")
    exact, found = evaluator.at(points, experiment.model, _RUNS), []
    both = np.isfinite(rough[:, 0]) & np.isfinite(exact[:, 0])
    if odd := np.sum(np.isfinite(rough[:, 0]) != np.isfinite(exact[:, 0])):
        found.append(
            f"{odd} of {len(points)} runs fail in one of float32 and float64, and not in the "
            f"other. {REMEDY}"
        )
    if both.any():
        rough, exact = rough[both], exact[both]
        sizes = np.maximum(np.abs(exact), _NEGLIGIBLE * np.abs(exact).max(axis=0))
        # An outcome that all runs share, such as a path's first day, has no differences to lose.
        spreads = np.where(np.ptp(exact, axis=0) > 1e-12 * sizes.max(0), exact.std(axis=0), np.inf)
        excess = np.abs(rough - exact) - np.minimum(_OF_VALUE * sizes, _OF_SPREAD * spreads)
        if (excess > 0).any():
            run, column = np.unravel_index(np.argmax(excess / (sizes + 1e-300)), excess.shape)
            found.append(
                f"float32 is too coarse here: {np.sum((excess > 0).any(axis=1))} of {len(points)} "
                f"runs differ in float64. In one, {experiment.columns[column]} is "
                f"{rough[run, column]:.7g} for {exact[run, column]:.7g}. {REMEDY}"
            )
    return found


def _sample(experiment: Experiment, results: Iterable[Results]) -> tuple[np.ndarray, Results]:
    """Points and their results from all over the design, since a grid begins in a corner."""
    design, points, values = experiment.design, [], []
    starts = np.unique(np.linspace(0, design.groups, _STRETCHES, endpoint=False, dtype=int))
    length = _RUNS // _STRETCHES
    for part, table in zip(experiment.parts, results, strict=True):
        for start in starts[(part.start <= starts) & (starts < part.stop)].tolist():
            groups = range(start, min(start + -(-length // design.group), part.stop))
            points.append(experiment.points(groups)[:length])
            values.append(table[(start - part.start) * design.group :][: len(points[-1])])
    return np.concatenate(points), np.concatenate(values)
