"""Reverse derivatives through loops of unknown length."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

F = TypeVar("F", bound=Callable[..., Any])


def reversible(function: F) -> F:
    """Let `grad` through a function with a `while_loop` and few inputs.

    Such a loop cannot be reversed, but its Jacobian can. That has one column for each input
    number that is being differentiated.
    """

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        is_moving = jax.tree.map(lambda _, tangent: tangent is not None, primals, tangents)
        moving, fixed = eqx.partition(primals, is_moving)
        point, unravel = ravel_pytree(moving)

        def floats_at(vector: Array) -> tuple[Any, Any]:
            result = function(*eqx.combine(unravel(vector), fixed))
            return eqx.filter(result, eqx.is_inexact_array), result

        jacobian, result = jax.jacfwd(floats_at, has_aux=True)(point)
        direction, _ = ravel_pytree(tangents)
        return result, jax.tree.map(lambda rows: jnp.sum(rows * direction, axis=-1), jacobian)

    wrapped: Any = eqx.filter_custom_jvp(function)
    wrapped.def_jvp(jvp)
    return wrapped
