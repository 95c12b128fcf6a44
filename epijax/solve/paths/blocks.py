"""Small matrices, one for each period. Time is the last axis, so this is vector arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# A product with so few terms is written out, and a longer one is a loop, which compiles sooner.
_UNROLLED = 4
# Above this size a library's routines are quicker, though they take the periods one by one.
_SMALL = 12


class SparseInverse(NamedTuple):
    """The inverses of matrices with a common sparsity.

    An unknown that is in one equation only, such as a stock in its law of motion, is explicit:
    it follows from the others. Only the core that is left has to be inverted.
    """

    rows: Int[np.ndarray, " n"]
    """The core's equations, and then the explicit ones."""
    columns: Int[np.ndarray, " n"]
    core: Float[Array, "core core period"]
    coupling: Float[Array, "explicit core period"]
    reciprocal: Float[Array, "explicit 1 period"]

    @classmethod
    def of(
        cls, matrices: Float[Array, "n n period"], pattern: Bool[np.ndarray, "n n"]
    ) -> "SparseInverse":
        alone = np.flatnonzero(pattern.sum(axis=0) == 1)
        own_rows, first = np.unique(pattern[:, alone].argmax(axis=0), return_index=True)
        own_columns = alone[first]
        rows, columns = (np.setdiff1d(range(len(pattern)), x) for x in (own_rows, own_columns))
        return cls(
            np.append(rows, own_rows),
            np.append(columns, own_columns),
            inverse(matrices[np.ix_(rows, columns)]),
            matrices[np.ix_(own_rows, columns)],
            1 / matrices[own_rows, own_columns][:, None],
        )

    def times(self, right: Float[Array, "n m period"]) -> Float[Array, "n m period"]:
        size = len(self.core)
        core = product(self.core, right[self.rows[:size]])
        explicit = self.reciprocal * (right[self.rows[size:]] - product(self.coupling, core))
        return jnp.concatenate([core, explicit])[np.argsort(self.columns)]


def apply(matrix: Float[Array, "n m ..."], vector: Float[Array, "m ..."]) -> Float[Array, "n ..."]:
    return product(matrix, vector[:, None])[:, 0]


def product(a: Float[Array, "n k ..."], b: Float[Array, "k m ..."]) -> Float[Array, "n m ..."]:
    if not 0 < len(b) <= _SMALL:
        return jnp.einsum("nk...,km...->nm...", a, b)
    first = a[:, :1] * b[:1]
    if len(b) <= _UNROLLED:
        return sum((a[:, k : k + 1] * b[k : k + 1] for k in range(1, len(b))), first)
    return jax.lax.fori_loop(1, len(b), lambda k, total: total + a[:, k, None] * b[k], first)


def inverse(matrix: Float[Array, "n n ..."]) -> Float[Array, "n n ..."]:
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    if size <= 1:
        return 1 / matrix
    if size == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    if size > _SMALL:
        return jnp.vectorize(_inverse_in_turn, signature="(n,n)->(n,n)")(matrix.T).T
    number = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(k: Array, rows: Array) -> Array:
        candidates = jnp.where(number >= k, jnp.abs(rows[:, k, None]), -1)
        best = jnp.argmax(candidates, axis=0, keepdims=True)
        pivot = jnp.take_along_axis(rows, best, axis=0, mode="promise_in_bounds")
        pivot = pivot / pivot[:, k, None]
        rows = jnp.where(number == best, rows[k], rows)
        return jnp.where(number == k, pivot, rows - rows[:, k, None] * pivot)

    identity = jnp.broadcast_to(jnp.eye(size), matrix.T.shape).T
    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, identity]))[:, size:]


@jax.custom_jvp
def _inverse_in_turn(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """LAPACK's, one matrix of a batch at a time.

    Given a batch, it waits for spare threads. If every device does so at once, there are none.
    """
    return jax.custom_batching.sequential_vmap(jnp.linalg.inv)(matrix)


@_inverse_in_turn.defjvp
def _inverse_in_turn_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _inverse_in_turn(*primals)
    return found, -found @ tangents[0] @ found
