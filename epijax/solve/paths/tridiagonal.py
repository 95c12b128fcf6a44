"""Block-tridiagonal linear systems, in time and memory linear in their length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this block size, arithmetic written out beats a call to LAPACK inside the loop.
_SMALL = 8


class Factors(NamedTuple):
    """A block LU factorisation."""

    inverse: Float[Array, "period n n"]
    backward: Float[Array, "period n n"]
    forward: Float[Array, "period n n"]

    def solve(self, right: Float[Array, "period n"]) -> Float[Array, "period n"]:
        """Linear in `right` and made of plain scans, so JAX can transpose it."""

        def substitute(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            coupling, value = row
            value = value - _apply(coupling, known)
            return value, value

        zero = jnp.zeros(right.shape[1:])
        _, partial = jax.lax.scan(substitute, zero, (self.backward, _apply(self.inverse, right)))
        return jax.lax.scan(substitute, zero, (self.forward, partial), reverse=True)[1]


def factorise(
    lower: Float[Array, "period n n"],
    diagonal: Float[Array, "period n n"],
    upper: Float[Array, "period n n"],
) -> Factors:
    """Factorise the matrix whose row t is `lower[t]`, `diagonal[t]`, `upper[t]`."""

    def eliminate(above: Array, row: tuple[Array, ...]) -> tuple[Array, Any]:
        lower, diagonal, upper = row
        inverse = _inverse(diagonal - _product(lower, above))
        forward = _product(inverse, upper)
        return forward, (inverse, forward)

    zero = jnp.zeros(diagonal.shape[1:])
    _, (inverse, forward) = jax.lax.scan(eliminate, zero, (lower, diagonal, upper))
    return Factors(inverse, _product(inverse, lower), forward)


def _apply(matrix: Float[Array, "... n n"], vector: Float[Array, "... n"]) -> Float[Array, "... n"]:
    return _product(matrix, vector[..., None])[..., 0]


def _product(a: Float[Array, "... n n"], b: Float[Array, "... n m"]) -> Float[Array, "... n m"]:
    size = a.shape[-1]
    if size > _SMALL:
        return a @ b
    first, *others = (a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(size))
    return sum(others, first)


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    if size > _SMALL:
        return jnp.linalg.inv(matrix)
    rows = list(jnp.concatenate([matrix, jnp.eye(size)], axis=1))
    for k in range(size):
        for j in range(k + 1, size):
            swap = jnp.abs(rows[j][k]) > jnp.abs(rows[k][k])
            rows[k], rows[j] = jnp.where(swap, rows[j], rows[k]), jnp.where(swap, rows[k], rows[j])
        pivot = rows[k] / rows[k][k]
        rows = [pivot if j == k else row - row[k] * pivot for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]
