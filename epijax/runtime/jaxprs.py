"""Going through a traced function step by step, to compute it in another way."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, subjaxprs

V = TypeVar("V")

# Once derivatives and batches have been taken, these only call the function in this setting.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def interpret(
    closed: ClosedJaxpr,
    arguments: Sequence[V],
    apply: Callable[[JaxprEqn, list[V]], list[V]],
    constant: Callable[[Any], V],
) -> list[V]:
    """The results, if `apply` takes each step, and `constant` makes a value of each constant."""
    jaxpr, constants = closed.jaxpr, map(constant, closed.consts)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[V]:
        return [constant(x.val) if isinstance(x, Literal) else known[x] for x in variables]

    for step in jaxpr.eqns:
        if called := _CALLS.get(step.primitive.name):
            results = interpret(step.params[called], read(step.invars), apply, constant)
        else:
            results = apply(step, read(step.invars))
        known.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def take_step(step: JaxprEqn, *operands: Any) -> list[Any]:
    found = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return found if step.primitive.multiple_results else [found]


def count_steps(jaxpr: Jaxpr) -> int:
    """With every call written out."""
    return len(jaxpr.eqns) + sum(map(count_steps, subjaxprs(jaxpr)))


def in_float32(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of float64, with all its arithmetic in float32. It has no derivatives.

    Switching float64 off would not do: JAX then fails at any array that the function closes over.
    """

    def rounded(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run_narrowly(closed, *map(_narrow, jax.tree.leaves(arguments)))
        wide = [x.astype(like.dtype) for x, like in zip(results, closed.out_avals, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(shapes), wide)

    return rounded


def _run_narrowly(closed: ClosedJaxpr, *arguments: Any) -> list[Any]:
    def apply(step: JaxprEqn, operands: list[Any]) -> list[Any]:
        settings = {name: _narrow_setting(value) for name, value in step.params.items()}
        return take_step(step.replace(params=settings), *operands)

    return interpret(closed, arguments, apply, _narrow)


def _narrow(value: Any) -> Any:
    with np.errstate(over="ignore"):
        return jnp.asarray(value, np.float32) if jax.typeof(value).dtype == np.float64 else value


def _narrow_setting(setting: Any) -> Any:
    """A step's types, and the functions that it holds, such as a loop's body."""
    if isinstance(setting, np.dtype):
        return np.dtype(np.float32) if setting == np.float64 else setting
    if isinstance(setting, ClosedJaxpr):
        given = [jax.ShapeDtypeStruct(x.shape, _narrow_setting(x.dtype)) for x in setting.in_avals]
        return jax.make_jaxpr(functools.partial(_run_narrowly, setting))(*given)
    if isinstance(setting, Jaxpr):
        return _narrow_setting(ClosedJaxpr(setting, ())).jaxpr
    if isinstance(setting, tuple) and any(isinstance(x, ClosedJaxpr) for x in setting):
        return getattr(setting, "_make", tuple)(map(_narrow_setting, setting))
    return setting
