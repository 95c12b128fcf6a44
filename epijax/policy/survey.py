"""Which rows of the limits repeat, and which limits are linear.

Three policies on a line show both. That is only ever a hint: every row is computed at every
policy, and one that belies the hint is treated like any other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epijax.policy.limits import ByRow, LimitRows
from epijax.policy.points import Rows

LINEAR = 1e-9
"""The share of its size by which a row may leave a straight line."""

_BITS = 36  # in which two numbers must agree to be the same
_SILVER = 1 + np.sqrt(2)  # mixes two numbers so that equal sums mean equal parts


def probing_policies(bounds: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "3 n"]:
    """Two at random, and the one midway between them."""
    ends = np.random.default_rng(0).uniform(bounds[0], bounds[1], (2, bounds.shape[1]))
    return np.vstack([ends, ends.mean(axis=0)])


class RowKinds(NamedTuple):
    """What the rows did at those policies.

    Attributes:
        probes: Their values, or None if they were not taken, or the model failed.
        leaders: For each row of each case, the first that was the same.
        linear: For each limit, whether it was.
    """

    probes: Float[np.ndarray, "3 case row"] | None
    leaders: Rows
    linear: tuple[bool, ...]

    @classmethod
    def of(
        cls, blocks: Sequence[LimitRows], shape: tuple[int, int], probes: ByRow | None
    ) -> "RowKinds":
        leaders = np.arange(shape[0] * shape[1]).reshape(shape)
        if probes is None:
            return cls(None, leaders.ravel(), (False,) * len(blocks))
        first, second, middle = probes
        is_straight = np.abs(first + second - 2 * middle) <= LINEAR * np.abs(probes).max(axis=0)
        for block in blocks:
            marks = block.table(first) + _SILVER * block.table(second)
            if np.ndim(block.limit.level):
                marks = marks + _SILVER**2 * np.ravel(block.limit.level)
            mantissas, exponents = np.frexp(marks.ravel())
            marks = np.ldexp(np.round(np.ldexp(mantissas, _BITS)), exponents)
            _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
            own = leaders[:, block.span].ravel()
            leaders[:, block.span] = own[firsts[kinds]].reshape(shape[0], -1)
        linear = tuple(bool(is_straight[:, block.span].all()) for block in blocks)
        return cls(probes, leaders.ravel(), linear)

    @property
    def leads(self) -> Bool[np.ndarray, " row"]:
        return self.leaders == np.arange(len(self.leaders))

    def distinct(self, values: ByRow) -> Bool[np.ndarray, " row"]:
        """The rows that repeat no earlier one."""
        own = values.ravel()
        return self.leads | (np.abs(own - own[self.leaders]) > 2.0 ** (1 - _BITS) * np.abs(own))
