"""A target with its data: the part of the loss that one series gives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from epijax.inference.observation.error_laws import (
    Autocorrelated,
    ErrorLaw,
    Limits,
    Normal,
    Points,
    floored,
)
from epijax.inference.observation.reporting import Estimated, Fixed, Reporting, Vector
from epijax.model.base import Model
from epijax.model.calendar import Calendar
from epijax.model.quarters import quarterly_growth
from epijax.model.trajectory import Trajectory
from epijax.model.types import Scalar

Measure = Literal["stock", "mean", "total", "quarterly"]

NEVER = -1
"""As `since`: a running total is counted from nothing, and a mean from the first time."""
UNRELATED = 1e9
"""The gap between the last point of one group and the first of the next."""

_TINY = 1e-9
_BY_POINT = ("error", "observed", "weights", "index", "since", "group", "base", "factor", "limits")


class Term(eqx.Module):
    """Points are flat, group after group. None is NaN: one that was not seen has no weight.

    Attributes:
        measure: A `stock` at `index`, its `mean` over (`since`, `index`], the rise of a running
            `total` over that interval, or `quarterly` growth.
        grid: The model's time at each position of the trajectory, or at each quarter's end.
        index: Each point's position on the grid.
        group: Each point's column of `mixing`.
        base: Added to each prediction: the total that had been reported before `since`.
        factor: Multiplies each prediction. For a survey it is those tested over the population.
        mixing: Sums the output's elements into the data's groups. If None, there is one: the total.
        groups: The labels of the data's groups.
        spread: Where each of the error law's `parameters` comes from.
    """

    label: str = eqx.field(static=True)
    output: str = eqx.field(static=True)
    measure: Measure = eqx.field(static=True)
    error: ErrorLaw
    grid: Float[Array, " time"]
    observed: Points
    weights: Points
    index: Int[Array, " point"]
    since: Int[Array, " point"]
    group: Int[Array, " point"]
    base: Points
    factor: Points
    limits: Limits | None = None
    mixing: Float[Array, "element group"] | None = None
    groups: tuple[str, ...] = eqx.field(static=True, default=())
    reporting: Reporting = eqx.field(default_factory=Reporting)
    spread: tuple[Fixed | Estimated, ...] = ()

    @property
    def times(self) -> Float[np.ndarray, " point"]:
        """When each point applies, in the model's time."""
        return np.asarray(self.grid)[np.asarray(self.index)]

    @property
    def group_labels(self) -> np.ndarray:
        """Each point's, or an empty one."""
        return np.array(self.groups or [""])[np.asarray(self.group)]

    def dates(self, model: Model, *, everywhere: bool = False) -> np.ndarray:
        """The date of each point, or of the whole grid. Without a calendar, its time."""
        times = np.asarray(self.grid) if everywhere else self.times
        if model.start_date is None:
            return times
        return Calendar(model.start_date, model.first_day, model.time_unit).dates(times)

    def predict(self, trajectory: Trajectory, vector: Vector) -> Points:
        if self.measure == "quarterly":
            return quarterly_growth(trajectory, self.output)[self.index]
        if self.mixing is None:
            path = trajectory.total(self.output)[:, None]
        else:
            path = trajectory[self.output].reshape(-1, len(self.mixing)) @ self.mixing
        report = self.reporting.total if self.measure == "total" else self.reporting.stock
        path, factor = report(path, vector), self.factor
        if self.measure == "mean":
            path, factor = jnp.cumsum(path, axis=0), factor / (self.index - self.since)

        def at(positions: Array) -> Points:
            return path.ravel()[positions * path.shape[1] + self.group]

        if self.measure == "stock":
            return factor * at(self.index)
        return self.base + factor * (at(self.index) - (self.since != NEVER) * at(self.since))

    def noise(self, vector: Vector) -> Scalar:
        """The `spread` that the error law's methods take."""
        values = [source(vector) for source in self.spread] or [jnp.ones(())]
        return jnp.stack(values) if len(values) > 1 else values[0]

    @property
    def estimated_spread(self) -> tuple[list[int], list[int]]:
        """Which of the error law's parameters are estimated, and where they are in the vector."""
        free = {at: x.site.offset for at, x in enumerate(self.spread) if isinstance(x, Estimated)}
        return [*free], [*free.values()]

    def losses(self, mean: Points, noise: Scalar, observed: Points | None = None) -> Points:
        """Each point's loss before weighting, for its own data or for exact others."""
        losses = self.error.loss(mean, self.observed if observed is None else observed, noise)
        if self.limits is not None:
            within = self.limits.loss(self.error, mean, self.observed, noise)
            exact = ~self.limits.censored if observed is None else observed != self.observed
            losses = jnp.where(exact | ~self.limits.censored, losses, within)
        unit = self.error.unit
        return losses if unit is None else losses + floored(-mean) / unit

    def residuals(self, mean: Points, noise: Scalar) -> Points:
        return self.error.residual(mean, self._nearest(mean), noise)

    def information(self, mean: Points, noise: Scalar) -> Points:
        """Of each weighted point, on its mean."""
        return self._bend(self.error.information, mean, noise)

    def curvature(self, mean: Points, noise: Scalar) -> Points:
        """`information`, altered where that gives better steps far from the optimum."""
        return self._bend(self.error.curvature, mean, noise)

    def spread_shifts(self, mean: Points, noise: Scalar) -> Float[Array, "parameter point"] | None:
        """As the error law's, where a point is exact."""
        shifts = self.error.spread_shifts(mean, noise)
        if self.limits is None:
            return shifts
        censored = self._censored_spread(mean, noise)[0]
        return jnp.where(self.limits.censored, censored, 0 if shifts is None else shifts)

    def spread_curvature(self, mean: Points, noise: Scalar) -> Float[Array, "k k"]:
        """Of all the weighted points: what is left after the `spread_shifts`."""
        each = self.error.spread_curvature(mean, self.observed, noise)
        each = each.reshape(len(mean), jnp.size(noise), jnp.size(noise))
        if self.limits is not None:
            censored = self._censored_spread(mean, noise)[1]
            each = jnp.where(self.limits.censored[:, None, None], censored, each)
        return jnp.tensordot(self.weights, each, 1)

    def log_likelihoods(self, mean: Points, noise: Scalar) -> Points:
        """With all constants and no weights. Squared errors are normal, of the best variance."""
        seen = self.weights > 0
        if not self.error.is_likelihood:
            variance = jnp.sum(seen * self.residuals(mean, noise) ** 2) / seen.sum()
            normal = dataclasses.replace(self, error=Normal(self.error))
            return normal.log_likelihoods(mean, jnp.sqrt(variance) + 1e-150)
        exact = seen if self.limits is None else seen & ~self.limits.censored
        return -(seen * self.losses(mean, noise) + exact * self.error.constant(self.observed))

    def padded(self, size: int) -> "Term":
        """With copies of the last point, of no weight, until there are `size` points."""
        count = len(self.observed)
        longer = self.take(np.minimum(np.arange(size), count - 1))
        return dataclasses.replace(longer, weights=longer.weights * (np.arange(size) < count))

    def take(self, rows: Int[np.ndarray, " point"]) -> "Term":
        by_point = {name: getattr(self, name) for name in _BY_POINT}
        chosen = jax.tree.map(lambda x: np.asarray(x)[rows] if np.ndim(x) else x, by_point)
        return dataclasses.replace(self, **chosen)

    def _nearest(self, mean: Points) -> Points:
        """The data, with each censored point as near to the mean as it may be."""
        if self.limits is None:
            return self.observed
        return jnp.clip(floored(mean), self.limits.lower, self.limits.upper)

    def _censored_spread(self, mean: Points, noise: Scalar) -> tuple[Array, Array]:
        """From the second derivatives of each point's own loss, in its mean and the spread."""

        def losses(moves: Array) -> Points:
            return self.losses(mean + moves[0], noise + moves[1:].reshape(jnp.shape(noise)))

        bends = jax.jacfwd(jax.jacfwd(losses))(jnp.zeros(1 + jnp.size(noise)))
        own, cross = jnp.abs(bends[:, :1, 0]), bends[:, 1:, 0]
        shifts = jnp.where(own > 0, cross / jnp.where(own > 0, own, 1), 0)
        return shifts.T, bends[:, 1:, 1:] - shifts[:, :, None] * cross[:, None]

    def _bend(self, of_exact: Callable[..., Points], mean: Points, noise: Scalar) -> Points:
        bend = of_exact(mean, self._nearest(mean), noise)
        if self.limits is not None:
            slopes = jax.grad(lambda x: self.losses(x, noise).sum())
            _, observed = jax.jvp(slopes, (mean,), (jnp.ones_like(mean),))
            bend = jnp.where(self.limits.censored, jnp.abs(observed), bend)
        if (unit := self.error.unit) is not None and not isinstance(self.error, Autocorrelated):
            # From below zero, this makes the step end as far above it.
            bend = jnp.where(mean < 0, 0.5 / (unit * (floored(-mean) + _TINY * unit)), bend)
        return self.weights * bend


def gaps_between(times: np.ndarray, group: np.ndarray) -> Float[np.ndarray, " point"]:
    """The time since the point before, for errors that last."""
    gaps = np.diff(times, prepend=times[0])
    return np.where((np.diff(group, prepend=-1) == 0) & (gaps > 0), gaps, UNRELATED)


def padded_alike(terms: Sequence[Term], size: int = 0) -> list[Term]:
    """One target's terms in several places or at several times, as pytrees of one shape.

    They get `size` points, or as many as the longest has. Their grids must be equally long.
    """
    size = max(size, *(len(term.observed) for term in terms))
    width = max((term.limits.width for term in terms if term.limits is not None), default=0)
    gapped = any(term.reporting.counted is not None for term in terms)

    def filled(term: Term) -> Term:
        if width:
            ends = term.limits or Limits(term.observed, term.observed, width)
            term = dataclasses.replace(term, limits=dataclasses.replace(ends, width=width))
        if gapped and term.reporting.counted is None:
            counted = jnp.ones((len(term.grid), max(len(term.groups), 1)), bool)
            reporting = dataclasses.replace(term.reporting, counted=counted)
            term = dataclasses.replace(term, reporting=reporting)
        return term.padded(size)

    return [filled(term) for term in terms]
