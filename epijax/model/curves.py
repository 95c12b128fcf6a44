"""A schedule in continuous time, which is how an adaptive solver reads it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from epijax.model.types import Scalar

_FEW = 256  # times, which are quicker to compare all at once than to search


class Curve(NamedTuple):
    """A function of time that is smooth between its jumps.

    Attributes:
        at: The value at an instant. At a jump it is the new one.
        jumps: The times at which the value or a derivative jumps.
        degree: Its degree between jumps, if it is a polynomial there.
        daily: Whether it may also jump at any whole day.
        in_order: Whether the jumps are known to be sorted.
        inside: In place of `at`, where two jumps may meet with a value of their own between them.
    """

    at: Callable[[Scalar], Array]
    jumps: Float[Array, " jump"]
    degree: int | None = None
    daily: bool = False
    in_order: bool = False
    inside: Callable[[Scalar], Array] | None = None

    @classmethod
    def constant(cls, value: Array) -> "Curve":
        return cls(lambda _: value, jnp.zeros(0), 0)

    @classmethod
    def steps(cls, values: Array, jumps: Float[Array, " jump"]) -> "Curve":
        """The first value until the first of the sorted jumps, and so forth."""

        def at(time: Scalar) -> Array:
            return values[passed(jumps, time)]

        return cls(at, jumps, degree=0, in_order=True)

    @classmethod
    def joined(cls, pick: Callable[..., Array], *parts: "Curve") -> "Curve":
        """`pick(*values of the parts)`, which only selects among them."""
        degrees = [part.degree for part in parts if part.degree is not None]
        return cls(
            lambda time: pick(*(part.at(time) for part in parts)),
            jnp.concatenate([part.jumps for part in parts]),
            max(degrees) if len(degrees) == len(parts) else None,
            any(part.daily for part in parts),
            inside=lambda time: pick(*((part.inside or part.at)(time) for part in parts)),
        )


def passed(times: Float[Array, " time"], time: Scalar) -> Int[Array, ""]:
    """How many of the sorted `times` have come."""
    return jnp.sum(times <= time) if len(times) <= _FEW else jnp.searchsorted(times, time, "right")
