"""Doing once the part of a function that does not depend on its arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun


def hoisted(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function` for arguments shaped like these, with all that it can do without them done now.

    A loop that calls it then no longer builds, say, a contact matrix on every turn. Nor do its
    derivatives, which JAX would leave inside the loop.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = closed.jaxpr
    moving, early, late = set(whole.invars), list[Any](), list[Any]()
    for equation in whole.eqns:
        waits = equation.effects or not moving.isdisjoint(_variables(equation.invars))
        (late if waits else early).append(equation)
        moving.update(equation.outvars if waits else ())
    read = _variables([*(x for equation in late for x in equation.invars), *whole.outvars])
    kept = [x for x in dict.fromkeys(read) if x not in moving]

    unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
    first = whole.replace(invars=[], eqns=early, outvars=kept, debug_info=unnamed)
    constants = jaxpr_as_fun(ClosedJaxpr(first, closed.consts))()
    rest = jaxpr_as_fun(ClosedJaxpr(whole.replace(constvars=kept, eqns=late), constants))
    return lambda *given: jax.tree.unflatten(
        jax.tree.structure(shapes), rest(*jax.tree.leaves(given))
    )


def _variables(operands: list[Any]) -> list[Any]:
    return [x for x in operands if not isinstance(x, Literal)]
