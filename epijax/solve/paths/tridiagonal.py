"""Block-tridiagonal linear systems, in time and memory linear in their length.

Period t reads `lower x[t-1] + diagonal x[t] + upper x[t+1] = right`. Only a few unknowns appear
with a lag (the stocks) or with a lead (the values and prices). So the diagonal blocks are inverted
for all periods at once, with time as the last axis, where that is vector arithmetic. What must run
period by period is a Riccati recursion in those few.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Up to this size, arithmetic written out beats a call to a library.
_SMALL = 8


class Factors(NamedTuple):
    """The system as `x[t] = inverse right - lag s - lead f`.

    Here s is `x[t-1, lagged]`, and f is `x[t+1, leading]`, which turns out to be `rule s + h`.
    """

    lagged: Int[np.ndarray, " s"]
    leading: Int[np.ndarray, " f"]
    inverse: Float[Array, "n n period"]
    lag: Float[Array, "n s period"]
    lead: Float[Array, "n f period"]
    rule: Float[Array, "f s period"]
    feedback: Float[Array, "f f period"]
    """How f answers a change in what it would be if it did not move tomorrow's stocks."""
    response: Float[Array, "f s period"]
    """How f answers a change in tomorrow's stocks."""

    def solve(self, right: Float[Array, "n period"]) -> Float[Array, "n period"]:
        """Linear in `right` and made of plain scans, so JAX can transpose it."""
        alone = _apply(self.inverse, right)
        # Backwards, h[t] = feedback (alone - lead h)[t+1, leading] + response alone[t, lagged].
        ahead = _apply(self.feedback, _next(alone[self.leading]))
        coupling = _product(self.feedback, _next(self.lead[self.leading]))
        h = _recur(coupling, ahead + _apply(self.response, alone[self.lagged]), reverse=True)
        lag, alone = self.lag + _product(self.lead, self.rule), alone - _apply(self.lead, h)
        stocks = _recur(lag[self.lagged], alone[self.lagged])
        return alone - _apply(lag, jnp.pad(stocks[:, :-1], [(0, 0), (1, 0)]))


def factorise(
    lower: Float[Array, "n s period"],
    diagonal: Float[Array, "n n period"],
    upper: Float[Array, "n f period"],
    lagged: Int[np.ndarray, " s"],
    leading: Int[np.ndarray, " f"],
) -> Factors:
    """`lower` and `upper` hold only the columns `lagged` and `leading`, as the others are nil."""
    inverse = _inverses(diagonal)
    lag, lead = _product(inverse, lower), _product(inverse, upper)

    def earlier(slope: Array, blocks: tuple[Array, ...]) -> tuple[Array, Any]:
        """From how tomorrow's leading unknowns depend on its stocks, to how today's do."""
        stock_lag, stock_lead, own_lag, own_lead = blocks
        feedback = _inverse(jnp.eye(len(leading)) + _product(slope, stock_lead))
        response = _product(feedback, slope)
        rule = -_product(response, stock_lag)
        return -own_lag - _product(own_lead, rule), (rule, feedback, response)

    blocks = (lag[lagged], lead[lagged], lag[leading], lead[leading])
    rules = _scan(earlier, jnp.zeros((len(leading), len(lagged))), blocks, reverse=True)
    return Factors(lagged, leading, inverse, lag, lead, *rules)


def _recur(coupling: Array, values: Array, *, reverse: bool = False) -> Array:
    """The x with `x[t] = values[t] - coupling[t] x[t-1]`, or with `x[t+1]` in reverse."""

    def substitute(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        coupling, value = row
        value = value - _apply(coupling, known)
        return value, value

    return _scan(substitute, jnp.zeros(len(values)), (coupling, values), reverse=reverse)


def _scan(step: Any, start: Array, rows: Any, *, reverse: bool) -> Any:
    """A scan along the last axis."""
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), rows)
    _, results = jax.lax.scan(step, start, rows, reverse=reverse)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def _next(x: Array) -> Array:
    return jnp.pad(x[..., 1:], [(0, 0)] * (x.ndim - 1) + [(0, 1)])


def _apply(matrix: Float[Array, "n m ..."], vector: Float[Array, "m ..."]) -> Array:
    return _product(matrix, vector[:, None])[:, 0]


def _product(a: Float[Array, "n k ..."], b: Float[Array, "k m ..."]) -> Float[Array, "n m ..."]:
    if not 0 < len(b) <= 2 * _SMALL:
        return jnp.einsum("nk...,km...->nm...", a, b)
    first, *others = (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b)))
    return sum(others, first)


def _inverses(matrices: Float[Array, "n n period"]) -> Float[Array, "n n period"]:
    if len(matrices) <= 3:
        return _inverse(matrices)
    return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrices, -1, 0)), 0, -1)


def _inverse(matrix: Float[Array, "n n ..."]) -> Float[Array, "n n ..."]:
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    if not size:
        return matrix
    if size > _SMALL:
        return jnp.linalg.inv(matrix)
    identity = jnp.broadcast_to(jnp.eye(size), matrix.T.shape).T
    rows = list(jnp.concatenate([matrix, identity], axis=1))
    for k in range(size):
        for j in range(k + 1, size):
            swap = jnp.abs(rows[j][k]) > jnp.abs(rows[k][k])
            rows[k], rows[j] = jnp.where(swap, rows[j], rows[k]), jnp.where(swap, rows[k], rows[j])
        pivot = rows[k] / rows[k][k]
        rows = [pivot if j == k else row - row[k] * pivot for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]
