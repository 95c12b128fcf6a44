"""Zeros of a system of equations, also where they form a continuum.

A conserved total, or the final size of an epidemic, makes the Jacobian singular. Every correction
here is made along the directions in which the system moves, and leaves the others as they were.
That is Newton's step, J d = -f, with d in the range of J.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# A direction that moves this much more slowly than the fastest one counts as conserved.
_CONSERVED = 1e-10
_TOLERANCE = 1e-12
_MAX_ITERATIONS = 100
_MAX_HALVINGS = 30


class Equations(eqx.Module):
    """`function(x, given) = 0`, to be solved from `start`. Both x and residuals are of order 1."""

    function: Callable[[Vector, Any], Vector] = eqx.field(static=True)
    start: Vector
    given: PyTree

    def __call__(self, x: Vector) -> Vector:
        return self.function(x, self.given)

    def is_solved_by(self, x: Vector) -> Bool[Array, ""]:
        """Each equation is judged by the size of its own terms, so none can excuse another."""
        sizes = jnp.maximum(jnp.abs(jax.jacfwd(self)(x)) @ jnp.abs(x), 1e-3)
        return jnp.all(jnp.abs(self(x)) <= 100 * _TOLERANCE * sizes)


class _RootIterate(NamedTuple):
    x: Vector
    iterations: Int[Array, ""]
    finished: Bool[Array, ""]


@eqx.filter_custom_jvp
def solve(equations: Equations) -> Vector:
    """Newton's method with a line search. Check the result with `is_solved_by`."""

    def unfinished(iterate: _RootIterate) -> Bool[Array, ""]:
        return ~iterate.finished & (iterate.iterations < _MAX_ITERATIONS)

    def improve(iterate: _RootIterate) -> _RootIterate:
        x, residuals = iterate.x, equations(iterate.x)
        inverse, _ = _group_inverse(jax.jacfwd(equations)(x))
        step = -inverse @ residuals
        trials = x + 0.5 ** jnp.arange(_MAX_HALVINGS)[:, None] * step
        better = jnp.sum(jax.vmap(equations)(trials) ** 2, axis=1) < jnp.sum(residuals**2)
        finished = ~better.any() | jnp.all(jnp.abs(step) <= _TOLERANCE * jnp.abs(x))
        x = jnp.where(better.any(), trials[jnp.argmax(better)], x)
        return _RootIterate(x, iterate.iterations + 1, finished)

    start = _RootIterate(equations.start, jnp.array(0), jnp.array(False))
    x = jax.lax.while_loop(unfinished, improve, start).x
    return jnp.where(jnp.abs(x) < _TOLERANCE**2, 0.0, x)  # an empty compartment is not negative


@solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    # The implicit function theorem, and in conserved directions the movement of the start.
    (equations,) = primals
    x = solve(equations)
    inverse, conserved = _group_inverse(jax.jacfwd(equations)(x))
    return x, eqx.filter_jvp(lambda e: conserved @ e.start - inverse @ e(x), primals, tangents)[1]


def _group_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The inverse of a matrix on its range, and the projection along that onto its null space."""
    left, sizes, right = jnp.linalg.svd(jax.lax.stop_gradient(matrix))
    is_null = sizes <= _CONSERVED * sizes[0]
    left, right = left.T * is_null[:, None], right.T * is_null
    # The pseudo-inverse copes with a null space that lies partly within the range.
    overlap = jnp.linalg.pinv(left @ right + jnp.diag(~is_null), rtol=_CONSERVED)
    projection = right @ overlap @ left
    return jnp.linalg.pinv(matrix + projection, rtol=1e-15) - projection, projection
