"""Sparing a function work: what does not depend on its arguments, and what it does not need."""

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
    return _as_function(ClosedJaxpr(whole.replace(constvars=kept, eqns=late), constants), shapes)


def pruned(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """The same without the steps that its result does not need.

    The compiler would drop them too, but only after JAX had spent its time on their derivatives.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    needed, kept = set(_variables(closed.jaxpr.outvars)), []
    for equation in reversed(closed.jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(_variables(equation.invars))
    return _as_function(ClosedJaxpr(closed.jaxpr.replace(eqns=kept[::-1]), closed.consts), shapes)


def _as_function(closed: ClosedJaxpr, shapes: Any) -> Callable[..., Any]:
    flat, structure = jaxpr_as_fun(closed), jax.tree.structure(shapes)
    return lambda *given: jax.tree.unflatten(structure, flat(*jax.tree.leaves(given)))


def _variables(operands: list[Any]) -> list[Any]:
    return [x for x in operands if not isinstance(x, Literal)]
