"""A bounded vector and its transform: what fits, samplers, policies and sweeps move about in."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from epijax.model.base import Model
from epijax.model.selection import Bounds, Selection
from epijax.model.types import is_traced

Vectors = Float[np.ndarray, "*batch n"]
Ranges = Float[np.ndarray, "2 n"]


class Transform(eqx.Module):
    """Moves limits to infinity: two by a value's logit, and one by the log of its distance."""

    limits: Ranges
    """Nil where there is none."""
    below: tuple[bool, ...] = eqx.field(static=True)
    above: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, limits: Ranges) -> None:
        self.below, self.above = map(tuple, np.isfinite(limits).tolist())
        self.limits = np.where(np.isfinite(limits), limits, 0.0)

    @property
    def changes(self) -> Bool[np.ndarray, " n"]:
        return np.logical_or(self.below, self.above)

    @property
    def ends(self) -> Ranges:
        """The limits as they were given."""
        return np.where([self.below, self.above], self.limits, [[-np.inf], [np.inf]])

    @property
    def is_logit(self) -> Bool[np.ndarray, " n"]:
        return np.logical_and(self.below, self.above)

    def points(self, values: Any) -> Any:
        """Values on the transformed scale, for NumPy's arrays or JAX's."""
        xp = jnp if is_traced((self.limits, values)) else np
        lower, upper = xp.asarray(self.limits)
        with np.errstate(divide="ignore"):
            from_below = xp.log(xp.where(np.array(self.below), values - lower, 1))
            from_above = xp.log(xp.where(np.array(self.above), upper - values, 1))
        return xp.where(self.changes, from_below - from_above, values)

    def values(self, points: Any) -> Any:
        """The inverse of `points`, for NumPy's arrays or JAX's."""
        xp = np if isinstance(points, np.ndarray) else jnp
        (lower, upper), sign = xp.asarray(self.limits), self._sign
        if sign.any():
            points = xp.where(sign, lower + upper + sign * xp.exp(sign * points), points)
        if (both := self.is_logit).any():
            points = xp.where(both, lower + (upper - lower) * (1 + xp.tanh(points / 2)) / 2, points)
        return points

    def slopes(self, points: Vectors) -> Vectors:
        """The derivative of `values`, by a complex step."""
        return np.asarray(self.values(points + 1e-20j).imag / 1e-20)

    @property
    def _sign(self) -> Float[np.ndarray, " n"]:
        return np.subtract(self.below, self.above, dtype=float)


@dataclasses.dataclass(eq=False)
class Box:
    """Named values with bounds. The unit cube maps onto their typical ranges, which are finite."""

    labels: list[str]
    present: Float[np.ndarray, " n"]
    bounds: Ranges
    typical: Ranges
    log: Bool[np.ndarray, " n"]
    """Which values are spread evenly in their logarithm."""

    @classmethod
    def of(cls, model: Model, selection: Selection, narrower: Bounds | None = None) -> "Box":
        """As the model declares them, or with `narrower` bounds by name or label."""
        bounds, typical = selection.bounds(model, narrower), selection.typical(model, narrower)
        return cls(
            selection.labels, selection.read(model), bounds, typical, selection.logarithmic(model)
        )

    def extended(self, labels: list[str], bounds: Ranges, typical: Ranges) -> "Box":
        """With further values that are not the model's, each in the middle of its typical range."""
        return Box(
            self.labels + labels,
            np.append(self.present, typical.mean(axis=0)),
            np.hstack([self.bounds, bounds]),
            np.hstack([self.typical, typical]),
            np.append(self.log, np.zeros(len(labels), bool)),
        )

    def from_unit(self, unit: Vectors) -> Vectors:
        lower, upper = self.warped(self.typical)
        values = unit * (upper - lower)
        values += lower
        if self.log.any():
            values[..., self.log] = np.exp(values[..., self.log])
        return np.clip(values, *self.typical, out=values)  # rounding must not pass an end

    def to_unit(self, values: Vectors) -> Vectors:
        lower, upper = self.warped(self.typical)
        return (self.warped(np.clip(values, *self.typical)) - lower) / (upper - lower)

    def slopes(self, values: Vectors) -> Vectors:
        """The derivative of `from_unit`, where it gives these values."""
        return np.ptp(self.warped(self.typical), axis=0) * np.where(self.log, values, 1.0)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """A Latin hypercube over the typical ranges."""
        slices = latin_slices(rng, count, len(self.labels))
        return self.from_unit((slices + rng.random(slices.shape)) / count)

    def warped(self, values: Vectors) -> Vectors:
        """The logarithm of the values that are on that scale, and the others as they are."""
        with np.errstate(divide="ignore"):
            return np.log(values, out=np.array(values, float), where=self.log)


def latin_slices(rng: np.random.Generator, count: int, width: int) -> np.ndarray:
    """Columns that each hold `range(count)` in an order of their own."""
    return rng.permuted(np.tile(np.arange(count)[:, None], width), axis=0)
