"""Block-tridiagonal linear systems, in time and memory linear in their length.

Period t reads `lower x[t-1] + diagonal x[t] + upper x[t+1] = right`. Only a few unknowns appear
with a lag (the stocks) or with a lead (the values and prices). So the diagonal blocks are inverted
for all periods at once, and what must run period by period is a Riccati recursion in those few.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from epijax.solve.paths.blocks import SparseInverse, apply, inverse, product


class Factors(NamedTuple):
    """The system as `x[t] = diagonal.times(right) - lag s - lead f`.

    Here s is `x[t-1, lagged]`, and f is `x[t+1, leading]`, which turns out to be `rule s + h`.
    """

    lagged: Int[np.ndarray, " s"]
    leading: Int[np.ndarray, " f"]
    diagonal: SparseInverse
    lag: Float[Array, "n s period"]
    lead: Float[Array, "n f period"]
    recursion: "_Recursion"

    def solve(self, right: Float[Array, "n period"]) -> Float[Array, "n period"]:
        """Linear in `right` and made of plain scans, so JAX can transpose it."""

        def backwards(offset: Array, period: tuple[_Recursion, Array, Array]) -> Any:
            at, stocks, own = period
            h = apply(at.feedback, offset + apply(at.slope, stocks))
            return own - apply(at.own_lead, h), h

        def forwards(s: Array, period: tuple[_Recursion, Array, Array]) -> Any:
            at, stocks, h = period
            f = apply(at.rule, s) + h
            return stocks - apply(at.stock_lag, s) - apply(at.stock_lead, f), jnp.append(s, f)

        alone = self.diagonal.times(right[:, None])[:, 0]
        stocks, own = alone[self.lagged].T, alone[self.leading].T
        last, first = jnp.zeros(len(self.leading)), jnp.zeros(len(self.lagged))
        _, h = jax.lax.scan(backwards, last, (self.recursion, stocks, own), reverse=True)
        _, neighbours = jax.lax.scan(forwards, first, (self.recursion, stocks, h))
        return alone - apply(jnp.hstack([self.lag, self.lead]), neighbours.T)


class _Recursion(NamedTuple):
    """Small blocks, with time first. Tomorrow f = `slope` s + offset, in tomorrow's stocks."""

    stock_lag: Array
    stock_lead: Array
    own_lead: Array
    slope: Array
    feedback: Array
    """Allows for the effect of f on those stocks."""
    rule: Array


def factorise(
    blocks: Sequence[Float[Array, "n n period"]], patterns: Sequence[Bool[np.ndarray, "n n"]]
) -> Factors:
    """Factorise the lower, diagonal and upper blocks, which are nil outside their patterns."""
    lagged, _, leading = (np.flatnonzero(pattern.any(axis=0)) for pattern in patterns)
    diagonal = SparseInverse.of(blocks[1], patterns[1])
    both = diagonal.times(jnp.hstack([blocks[0][:, lagged], blocks[2][:, leading]]))
    size = len(lagged)

    def earlier(slope: Array, rows: Array) -> tuple[Array, _Recursion]:
        (stock_lag, stock_lead), (own_lag, own_lead) = (
            (part[:, :size], part[:, size:]) for part in (rows[:size], rows[size:])
        )
        feedback = inverse(jnp.eye(len(leading)) + product(slope, stock_lead))
        rule = -product(feedback, product(slope, stock_lag))
        kept = _Recursion(stock_lag, stock_lead, own_lead, slope, feedback, rule)
        return -own_lag - product(own_lead, rule), kept

    rows = jnp.moveaxis(both[np.append(lagged, leading)], -1, 0)
    _, recursion = jax.lax.scan(earlier, jnp.zeros((len(leading), size)), rows, reverse=True)
    return Factors(lagged, leading, diagonal, both[:, :size], both[:, size:], recursion)
