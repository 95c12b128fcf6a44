"""Names for the array types that recur."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from epijax.runtime.errors import InputError

T = TypeVar("T")
Scalar: TypeAlias = Float[Array, ""]
Numbers: TypeAlias = ArrayLike | Sequence[Any]
Values: TypeAlias = dict[str, Scalar]
"""One day's quantities by name."""
Paths: TypeAlias = dict[str, Float[Array, " day"]]
"""Quantities over time by name."""


def as_floats(value: Any) -> Float[Array, "..."]:
    """A strongly typed float array. Python numbers as leaves would cause new traces."""
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    return jax.device_put(np.asarray(value, float))


def same_shape(what: str, first: Any, second: Any) -> tuple[Array, Array]:
    """Two arrays of floats, a lone number repeated to match the other."""
    first, second = as_floats(first), as_floats(second)
    if first.ndim and second.ndim and first.shape != second.shape:
        raise InputError(
            f"{what} have the shapes {first.shape} and {second.shape}. Make them alike."
        )
    shape = first.shape or second.shape
    return repeated(first, shape), repeated(second, shape)


def repeated(value: Array, shape: tuple[int, ...]) -> Array:
    """`broadcast_to`, which compiles nothing for known values."""
    if value.shape == shape:
        return value
    return as_floats((jnp if is_traced(value) else np).broadcast_to(value, shape))


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def are_plain(*values: Any) -> bool:
    """Whether each is one known number, and not a schedule, a batch or a traced value."""
    return not is_traced(values) and all(getattr(value, "shape", None) == () for value in values)


def stacked(
    trees: Sequence[T], stack: Callable[[Any], Any] = np.stack
) -> list[tuple[Int[np.ndarray, " place"], T]]:
    """Those of each structure along a first axis, with their positions.

    Traced leaves need `jnp.stack`; NumPy's compiles nothing.
    """
    alike: dict[Any, list[int]] = {}
    for place, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    return [
        (np.array(places), jax.tree.map(lambda *x: stack(x), *(trees[at] for at in places)))
        for places in alike.values()
    ]
