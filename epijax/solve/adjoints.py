"""One solve that serves forward and reverse derivatives, with no call back to the host.

diffrax has an adjoint for each mode, and must be told beforehand which to use. But `simulate`
cannot know whether it is under `jacfwd` or `grad`: JAX first asks for a linear map, and only later
applies it or transposes it. So the map is one primitive here, which is traced when it is compiled,
with the adjoint that suits what has become of it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from epijax.runtime.errors import InputError
from epijax.runtime.unchecked import unchecked

_Map: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]

# The reverse adjoint has no derivative itself, so second derivatives are forward ones throughout.
_second_order = jax.make_user_context(False)
F = TypeVar("F", bound=Callable[..., Any])


def both_ways(solve: Callable[..., Any]) -> Callable[..., Any]:
    """`solve(*arrays, reverse)` without its last argument, which is true only under `grad`."""

    @eqx.filter_custom_jvp
    def solved(*arguments: Any) -> Any:
        with unchecked():
            return solve(*arguments, reverse=False)

    @solved.def_jvp
    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        result = solved(*primals)
        return result, deferred_tangents(solve, primals, tangents, result)

    return solved


def deferred_tangents(solve: Callable[..., Any], primals: Any, tangents: Any, result: Any) -> Any:
    """The tangents of `result`, which is `solve(*primals)`. Those of fixed inputs are None."""
    structure: Any
    point, structure = jax.tree.flatten(primals)
    directions = structure.flatten_up_to(tangents)
    moving = [index for index, each in enumerate(directions) if each is not None]
    floats, layout = jax.tree.flatten(eqx.filter(result, eqx.is_inexact_array))

    def solve_near(point: Sequence[Array], reverse: bool, *moved: Array) -> list[Array]:
        changed = dict(zip(moving, moved, strict=True))
        arguments = structure.unflatten(changed.get(i, each) for i, each in enumerate(point))
        return jax.tree.leaves(eqx.filter(solve(*arguments, reverse=reverse), eqx.is_inexact_array))

    def forward(point: Sequence[Array], vector: Sequence[Array]) -> Sequence[Array]:
        near = functools.partial(solve_near, point, False)
        return jax.jvp(near, [point[index] for index in moving], list(vector))[1]

    def backward(point: Sequence[Array], vector: Sequence[Array]) -> Sequence[Array]:
        near = functools.partial(solve_near, point, not _second_order.value)
        moved = [point[index] for index in moving]
        if _second_order.value:
            return jax.jacfwd(lambda x: sum(map(jnp.vdot, vector, near(*x))))(moved)
        return jax.vjp(near, *moved)[1](list(vector))

    linear = _Linear(forward, backward, len(point), tuple(map(jax.typeof, floats)))
    return jax.tree.unflatten(layout, linear(point, [directions[index] for index in moving]))


def shielded(step: Callable[..., Any], inputs: Any) -> Any:
    """`step(*inputs)`, which passes no gradient back if its result is not finite.

    Such a step is rejected, but its zero cotangent times NaN would spoil the whole gradient.
    """
    return _shielded(inputs, step)


@eqx.filter_custom_vjp
def _shielded(inputs: Any, step: Callable[..., Any]) -> Any:
    return step(*inputs)


@_shielded.def_fwd
def _shielded_forward(perturbed: Any, inputs: Any, step: Callable[..., Any]) -> tuple[Any, Any]:
    # Not only the perturbed ones: JAX needs the same residuals each time that it traces this.
    moving, fixed = eqx.partition(inputs, eqx.is_inexact_array)

    def floats_at(moving: Any) -> tuple[Any, Any]:
        return eqx.partition(step(*eqx.combine(moving, fixed)), eqx.is_inexact_array)

    floats, pull_back, others = eqx.filter_vjp(floats_at, moving, has_aux=True)
    return eqx.combine(floats, others), (floats, pull_back)


@_shielded.def_bwd
def _shielded_backward(kept: Any, cotangents: Any, perturbed: Any, *_: Any) -> Any:
    floats, pull_back = kept
    whole = jax.tree.map(lambda x, c: jnp.zeros_like(x) if c is None else c, floats, cotangents)
    finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(floats)]))
    asked = jax.tree.map(lambda p, c: c if p else None, perturbed, pull_back(whole)[0])
    return jax.tree.map(lambda c: jnp.where(finite, c, 0.0), asked)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """A map that is linear in a vector and depends on a point, with its transpose."""

    apply: _Map
    transposed: _Map | None
    point_size: int
    results: tuple[Any, ...]
    """The shapes and types of what `apply` returns."""

    def __call__(self, point: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
        return _linear_p.bind(*point, *vector, linear=self)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        return list(operands[: self.point_size]), list(operands[self.point_size :])


def _apply(*operands: Array, linear: _Linear) -> Sequence[Array]:
    with unchecked():
        return linear.apply(*linear.split(operands))


def _lower(context: Any, *operands: Any, linear: _Linear) -> Any:
    with unchecked():  # lineax adds its checks only now
        return mlir.lower_fun(functools.partial(_apply, linear=linear))(context, *operands)


def _transpose(cotangents: Sequence[Any], *operands: Any, linear: _Linear) -> list[Any]:
    point, vector = linear.split(operands)
    if linear.transposed is None:
        raise InputError(
            "Second derivatives of a solve must be forward ones: use jax.hessian, or jacfwd of "
            "grad or of jacfwd."
        )
    unknown = [ad.is_undefined_primal(each) for each in vector]
    shapes = tuple(x.aval if u else jax.typeof(x) for x, u in zip(vector, unknown, strict=True))
    transposed = _Linear(linear.transposed, linear.apply, linear.point_size, shapes)
    results = transposed(point, [ad.instantiate_zeros(each) for each in cotangents])
    return [None] * len(point) + [r if u else None for r, u in zip(results, unknown, strict=True)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, linear: _Linear) -> Any:
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    (point, vector), (point_axes, vector_axes) = linear.split(operands), linear.split(axes)
    vector = [batching.bdim_at_front(x, a, size) for x, a in zip(vector, vector_axes, strict=True)]

    def batched(function: _Map) -> _Map:
        return lambda point, vector: jax.vmap(function, (point_axes, 0))(list(point), vector)

    shapes = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in linear.results)
    transposed = linear.transposed and batched(linear.transposed)
    results = _Linear(batched(linear.apply), transposed, len(point), shapes)(point, vector)
    return results, [0] * len(results)


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], *, linear: _Linear) -> Any:
    moving = [index for index, each in enumerate(tangents) if not isinstance(each, ad.Zero)]

    def forward(point: Sequence[Array], vector: Sequence[Array]) -> Sequence[Array]:
        def near(*moved: Array) -> Sequence[Array]:
            changed = dict(zip(moving, moved, strict=True))
            return linear.apply(*linear.split([changed.get(i, x) for i, x in enumerate(point)]))

        with _second_order(True):
            return jax.jvp(near, [point[index] for index in moving], list(vector))[1]

    second = _Linear(forward, None, len(operands), linear.results)
    return linear(*linear.split(operands)), second(operands, [tangents[i] for i in moving])


_linear_p = Primitive("solve_derivative")
_linear_p.multiple_results = True
_linear_p.def_impl(lambda *x, linear: jax.jit(functools.partial(_apply, linear=linear))(*x))
_linear_p.def_abstract_eval(lambda *_, linear: linear.results)
mlir.register_lowering(_linear_p, _lower)
ad.primitive_transposes[_linear_p] = _transpose
ad.primitive_jvps[_linear_p] = _differentiate
batching.primitive_batchers[_linear_p] = _batch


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
