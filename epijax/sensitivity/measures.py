"""Measures of influence, each a mean over a design's groups, gathered one part at a time.

Every function gives arrays by column name, with a row for each parameter and a column for each
outcome. Intervals are for 95% and come from the central limit theorem. A group with a failed
run is left out.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jaxtyping import Float

from epijax.sensitivity.experiment import Experiment, Results
from epijax.sensitivity.regression import first_order

Measures = dict[str, Float[np.ndarray, "factor outcome"]]

_Z = 1.959964
_MOST_BINS = 64


class Moments:
    """The running mean and covariance of a few quantities, each an array for every group."""

    def __init__(self, batches: Iterable[Float[np.ndarray, "quantity group ..."]]) -> None:
        self.count = 0
        self.mean, self._scatter = np.zeros(()), np.zeros(())
        for batch in batches:
            size = batch.shape[1]
            # Measured from one of the values, a constant has no variance at all, not even rounding.
            origin = batch[:, :1].sum(axis=1)
            mean = origin + (batch - origin[:, None]).sum(axis=1) / max(size, 1)
            centred, gap, total = batch - mean[:, None], mean - self.mean, self.count + size
            share = size / max(total, 1)
            scatter = np.einsum("ag...,bg...->ab...", centred, centred)
            self._scatter = self._scatter + scatter + gap * gap[:, None] * self.count * share
            self.mean, self.count = self.mean + gap * share, total
        if not self.count:
            self.mean = self.mean * np.nan

    def variance(self, a: int, b: int | None = None) -> np.ndarray:
        return _ratio(self._scatter[a, a if b is None else b], max(self.count - 1, 0))

    def margin(self, a: int) -> np.ndarray:
        return _Z * np.sqrt(_ratio(self.variance(a), self.count))

    def ratio(self, name: str, a: int, b: int) -> Measures:
        """The mean of one quantity over that of another, with its interval by the delta method."""
        ratio = _ratio(self.mean[a], self.mean[b])
        spread = self.variance(a) - 2 * ratio * self.variance(a, b) + ratio**2 * self.variance(b)
        margin = _Z * _ratio(np.sqrt(_ratio(np.maximum(spread, 0), self.count)), self.mean[b])
        return _with_interval(name, ratio, margin)


def outcome_moments(experiment: Experiment, results: Iterable[Results]) -> Moments:
    return Moments(
        each[None, ~np.isnan(each[:, 0]), : len(experiment.outcomes)] for each in results
    )


def sobol_indices(experiment: Experiment, results: Iterable[Results]) -> Measures:
    """First-order indices by Saltelli et al. (2010), and total ones by Jansen (1999)."""
    mean = outcome_moments(experiment, results).mean[0]

    def terms(groups: np.ndarray) -> np.ndarray:
        a, mixed, b = np.split(groups - mean, [1, -1], axis=1)
        first, total, variance = b * (mixed - a), (mixed - a) ** 2 / 2, (a**2 + b**2) / 2
        return np.stack(np.broadcast_arrays(first, total, variance))

    moments = Moments(
        terms(groups) for _, groups in _whole_groups(experiment, results, lambda _: None)
    )
    return moments.ratio("first", 0, 2) | moments.ratio("total", 1, 2)


def elementary_effects(experiment: Experiment, results: Iterable[Results]) -> Measures:
    """Morris's (1991) effects, as the change in the outcome over a parameter's whole range."""

    def terms(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        moves = np.diff(points, axis=1)
        turn = np.abs(moves).argmax(axis=1)[..., None]
        changes = np.take_along_axis(np.diff(groups, axis=1), turn, axis=1)
        effects = changes / moves.sum(axis=1)[..., None]
        return np.stack([np.abs(effects), effects])

    moments = Moments(
        terms(*pair) for pair in _whole_groups(experiment, results, experiment.design.points)
    )
    signed = {"mu": moments.mean[1], "sigma": np.sqrt(moments.variance(1))}
    return _with_interval("mu_star", moments.mean[0], moments.margin(0)) | signed


def derivative_measures(experiment: Experiment, results: Iterable[Results]) -> Measures:
    """Mean squared slopes, which bound total indices (Sobol and Kucherenko 2009)."""
    count, mean = len(experiment.outcomes), outcome_moments(experiment, results).mean[0]

    def terms(points: np.ndarray, runs: np.ndarray) -> np.ndarray:
        slopes = (
            runs[:, 0, count:].reshape(len(runs), count, experiment.design.width).swapaxes(1, 2)
        )
        slopes = slopes * experiment.factors.slopes(points[:, 0])[..., None]
        variance = np.pi**2 * (runs[..., :count] - mean) ** 2
        return np.stack(np.broadcast_arrays(slopes**2, variance, slopes))

    moments = Moments(
        terms(*pair) for pair in _whole_groups(experiment, results, experiment.points)
    )
    return moments.ratio("total_bound", 0, 1) | {"nu": moments.mean[0], "mu": moments.mean[2]}


def correlation_ratios(experiment: Experiment, results: Iterable[Results]) -> Measures:
    """First-order indices from any even design: the variance of the means in bins of a parameter.

    A Sobol sequence or a grid fills the bins evenly. Chance adds to a Latin hypercube's variance
    of means what the analysis of variance says, and that is taken off.
    """
    design, overall = experiment.design, outcome_moments(experiment, results)
    size = int(np.clip(2 ** round(np.log2(design.runs) / 3 + 1), 2, _MOST_BINS))
    counts = np.zeros((design.width, size, 1))
    sums = np.zeros((design.width, size, len(experiment.outcomes)))
    for points, runs in _whole_groups(experiment, results, design.points):
        bins = np.minimum(points[:, 0].T * size, size - 1).astype(int)
        centred = (runs[:, 0] - overall.mean[0]).T
        for factor, placed in enumerate(bins):
            counts[factor, :, 0] += np.bincount(placed, minlength=size)
            sums[factor] += np.transpose([np.bincount(placed, y, size) for y in centred])
    between = np.sum(sums**2 / np.maximum(counts, 1), axis=1)
    first = _ratio(between, overall.variance(0) * (overall.count - 1))
    if design.name == "latin":
        first = 1 - (1 - first) * _ratio(
            overall.count - 1, overall.count - (counts > 0).sum(axis=1)
        )
    return {"first": first}


def regression_indices(experiment: Experiment, results: Iterable[Results]) -> Measures:
    """First-order indices from draws, which may be correlated."""
    pairs = list(_whole_groups(experiment, results, experiment.points))
    points, runs = (np.concatenate(each)[:, 0] for each in zip(*pairs, strict=True))
    return dict(
        zip(("first", "first_lower", "first_upper"), first_order(points, runs), strict=True)
    )


def _whole_groups(
    experiment: Experiment, results: Iterable[Results], points: Callable[[range], np.ndarray | None]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each part's points and results by group and run, without the groups that hold a failure."""
    for part, runs in zip(experiment.parts, results, strict=True):
        shape = (len(part), experiment.design.group, -1)
        groups, where = runs.reshape(shape), points(part)
        whole = ~np.isnan(groups[..., 0]).any(axis=1)
        yield np.empty(0) if where is None else where.reshape(shape)[whole], groups[whole]


def _with_interval(name: str, value: np.ndarray, margin: np.ndarray) -> Measures:
    return {name: value, f"{name}_lower": value - margin, f"{name}_upper": value + margin}


def _ratio(above: np.ndarray | int, below: np.ndarray | int) -> np.ndarray:
    """NaN where there is nothing to divide by, as for an outcome that never changes."""
    return np.divide(above, np.where(np.greater(below, 0), below, np.nan))


MEASURES: dict[str, Callable[[Experiment, Iterable[Results]], Measures]] = {
    "saltelli": sobol_indices,
    "morris": elementary_effects,
    "derivatives": derivative_measures,
    "sobol": correlation_ratios,
    "latin": correlation_ratios,
    "grid": correlation_ratios,
    "draws": regression_indices,
}
