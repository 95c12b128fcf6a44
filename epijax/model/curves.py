"""A schedule in continuous time, which is how an adaptive solver reads it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.model.types import Scalar

FEW = 64
"""So many times are quicker to compare all at once than to search."""


class Curve(NamedTuple):
    """A function of time that is smooth between its jumps.

    Attributes:
        at: The value at an instant. At a jump it is the new one.
        jumps: The times at which the value or a derivative jumps, in any order.
        degree: Its degree between jumps, if it is a polynomial there.
        daily: Whether it may also jump at any whole day.
        inside: In place of `at`, where two jumps may meet with a value of their own between them.
    """

    at: Callable[[Scalar], Array]
    jumps: Float[Array, " jump"]
    degree: int | None = None
    daily: bool = False
    inside: Callable[[Scalar], Array] | None = None

    @classmethod
    def constant(cls, value: Array) -> "Curve":
        return cls(lambda _: value, jnp.zeros(0), 0)

    @classmethod
    def steps(cls, values: Array, jumps: Float[Array, " jump"]) -> "Curve":
        """The first value until the first of the sorted jumps, and so forth."""
        method = "compare_all" if len(jumps) <= FEW else "scan"
        return cls(lambda t: values[jnp.searchsorted(jumps, t, "right", method=method)], jumps, 0)

    @classmethod
    def joined(cls, pick: Callable[..., Array], *parts: "Curve") -> "Curve":
        """`pick(*values of the parts)`, which only selects among them."""
        degrees = [part.degree for part in parts if part.degree is not None]
        return cls(
            lambda time: pick(*(part.at(time) for part in parts)),
            jnp.concatenate([part.jumps for part in parts]),
            max(degrees) if len(degrees) == len(parts) else None,
            any(part.daily for part in parts),
            lambda time: pick(*((part.inside or part.at)(time) for part in parts)),
        )
