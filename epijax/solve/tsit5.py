"""diffrax's Tsit5 with its stages written out, which is what `solver="adaptive"` takes.

diffrax loops over the stages, to compile a large vector field only once. Most are small, and as
straight-line vector arithmetic they run sooner. A large one gets a loop here too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from epijax.model.types import Scalar
from epijax.solve.control import Vector
from epijax.solve.hoisting import hoisted

_FEW_STATES, _FEW_OPERATIONS = 256, 100


def stages(
    rate: Callable[[Scalar, Vector], Vector], t: Scalar, size: Scalar, start: Vector, slope: Vector
) -> tuple[Vector, Vector, list[Vector]]:
    """The end of a step, its error, and the slopes. The last of those is the slope at the end."""
    if len(start) > _FEW_STATES and len(jax.make_jaxpr(rate)(t, start).eqns) > _FEW_OPERATIONS:
        return _in_a_loop(hoisted(rate, t, start), t, size, start, slope)
    tableau, slopes = diffrax.Tsit5.tableau, [slope]
    for node, weights in zip(tableau.c, tableau.a_lower, strict=True):
        end = start + size * _weigh(weights, slopes)
        slopes.append(rate(t + node * size, end))
    return end, size * _weigh(tableau.b_error, slopes), slopes


def _in_a_loop(
    rate: Callable[[Scalar, Vector], Vector], t: Scalar, size: Scalar, start: Vector, slope: Vector
) -> tuple[Vector, Vector, list[Vector]]:
    tableau = diffrax.Tsit5.tableau
    count = len(tableau.b_error)
    weights = np.array([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])

    def stage(before: tuple[Any, Vector], row: Any) -> tuple[tuple[Any, Vector], None]:
        (slopes, _), (number, node, weights) = before, row
        end = start + size * (weights[:, None] * slopes).sum(axis=0)
        return (slopes.at[number].set(rate(t + node * size, end)), end), None

    first = jnp.zeros((count, len(start))).at[0].set(slope), start
    (slopes, end), _ = jax.lax.scan(stage, first, (np.arange(1, count), tableau.c, weights))
    return end, size * (tableau.b_error[:, None] * slopes).sum(axis=0), list(slopes)


class WrittenOut(diffrax.Tsit5):
    """For one flat state. It remembers the slope at the end of the last step."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        def rate(t: Scalar, state: Vector) -> Vector:
            return terms.vf(jnp.minimum(t, t1), state, args)  # rounding must not pass a jump

        slope = solver_state
        if made_jump is not False:
            slope = jax.lax.cond(made_jump, lambda: rate(t0, y0), lambda: solver_state)
        y1, error, slopes = stages(rate, t0, t1 - t0, y0, slope)
        dense = {"y0": y0, "y1": y1, "k": (t1 - t0) * jnp.stack(slopes)}
        return y1, error, dense, slopes[-1], diffrax.RESULTS.successful


def _weigh(weights: Any, slopes: Sequence[Vector]) -> Vector:
    first, *others = (float(weight) * slope for weight, slope in zip(weights, slopes, strict=True))
    return sum(others, first)
