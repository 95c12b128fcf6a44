"""A time loop whose batch of runs fills the lanes of a processor's vector registers.

`vmap` puts the runs on the first axis, and XLA then makes a loop over memory for each number of the
state, with a library's call for each small matrix product. Here the runs are the last axis, short
sums are written out, and what is marked as `together` is computed in one loop.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool

from epijax.runtime.jaxprs import interpret, take_step
from epijax.solve.hoisting import hoisted

T = TypeVar("T")
S = TypeVar("S")

LONGEST_SUM = 32
"""The most terms that are written out."""

_ELEMENTWISE = (
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or"),
)
_LOOPS_OF_THEIR_OWN = (  # or that would make the one that they join scalar
    *("dot_general", "reduce", "arg", "cum", "sort", "while", "scan"),
    *("gather", "scatter", "dynamic", "concatenate", "stack", "pad"),
)


def together(numbers: T) -> T:
    """The same numbers. In `while_in_lanes` those of each shape are computed in one loop."""
    return jax.lax.optimization_barrier(numbers)


def while_in_lanes(
    goes_on: Callable[[S], Bool[Array, ""]], body: Callable[[S, T], tuple[S, T]], clock: S, own: T
) -> tuple[S, T]:
    """`lax.while_loop`, for a `clock` that the runs under a `vmap` share, and the run's `own`.

    The body must pass its numbers through `together` at least twice, so that the last loop can
    write where the first one read. If the clocks differ, or the body has a step that cannot join a
    loop, this is an ordinary `vmap`.
    """
    turn = jax.make_jaxpr(hoisted(body, clock, own))(clock, own)
    leaves, structure = jax.tree.flatten((clock, own))
    test, shared = jax.make_jaxpr(goes_on)(clock), len(jax.tree.leaves(clock))

    def looped(advance: Callable[..., Any], tested: list[Any], first: list[Any]) -> list[Any]:
        def running(now: list[Any]) -> Any:
            return jax.core.eval_jaxpr(test.jaxpr, tested, *now[:shared])[0]

        return jax.lax.while_loop(running, advance, first)

    def one_run(tested: list[Any], constants: list[Any], first: list[Any]) -> list[Any]:
        return looped(lambda now: jax.core.eval_jaxpr(turn.jaxpr, constants, *now), tested, first)

    def many_runs(runs: int, vary: list[Any], *arguments: list[Any]) -> tuple[list[Any], Any]:
        tested, constants, first = jax.tree.map(_Lanes.of, list(arguments), vary)
        start = [x.array for x in first[:shared]] + [x.spread(runs) for x in first[shared:]]
        varies = [at >= shared for at in range(len(first))]

        def advance(now: list[Any]) -> list[Any]:
            given = [*map(_Lanes, now, varies)]
            after = interpret(ClosedJaxpr(turn.jaxpr, constants), given, _apply, _Lanes.constant)
            if any(x.varies for x in (*tested, *first[:shared], *after[:shared])):
                raise _Unsuited
            return [x.array for x in after[:shared]] + [x.spread(runs) for x in after[shared:]]

        try:
            jax.eval_shape(advance, start)
        except _Unsuited:
            axes = jax.tree.map(lambda x: 0 if x else None, tuple(vary))
            return jax.vmap(one_run, axes)(*arguments), [True] * len(first)
        last = looped(advance, [x.array for x in tested], start)
        return last[:shared] + [jnp.moveaxis(x, -1, 0) for x in last[shared:]], varies

    loop = jax.custom_batching.custom_vmap(one_run)
    loop.def_vmap(many_runs)
    return jax.tree.unflatten(structure, loop(test.consts, turn.consts, leaves))


class _Unsuited(Exception):
    pass


class _Lanes(NamedTuple):
    """A value, with the runs on a last axis if it `varies` between them."""

    array: Any
    varies: bool

    @classmethod
    def of(cls, array: Any, is_batched: bool) -> "_Lanes":
        return cls(jnp.moveaxis(array, 0, -1) if is_batched else array, is_batched)

    @classmethod
    def constant(cls, value: Any) -> "_Lanes":
        return value if isinstance(value, cls) else cls(value, False)

    @property
    def with_axis(self) -> Array:
        return self.array if self.varies else jnp.expand_dims(self.array, -1)

    def spread(self, runs: int) -> Array:
        return jnp.broadcast_to(self.with_axis, (*self.with_axis.shape[:-1], runs))


def _apply(equation: JaxprEqn, operands: list[_Lanes]) -> list[_Lanes]:
    name, bind = equation.primitive.name, functools.partial(take_step, equation)
    if name == "optimization_barrier":
        return _in_one_loop(operands)
    if not any(x.varies for x in operands):
        return [_Lanes(x, False) for x in bind(*(x.array for x in operands))]
    if name in _ELEMENTWISE:
        results = bind(*jnp.broadcast_arrays(*(x.with_axis for x in operands)))
    elif terms := _terms(equation, operands):
        like: Any = equation.outvars[0].aval
        results = [functools.reduce(jnp.add, terms).astype(like.dtype)]
    elif name.startswith(_LOOPS_OF_THEIR_OWN):
        raise _Unsuited
    else:
        axes = [-1 if x.varies else None for x in operands]
        results = jax.vmap(bind, axes, -1)(*(x.array for x in operands))
    return [_Lanes(x, True) for x in results]


def _terms(equation: JaxprEqn, operands: list[_Lanes]) -> list[Array]:
    """Those of a short sum or matrix product, and none of anything else."""
    first_type: Any = equation.invars[0].aval
    result_type: Any = equation.outvars[0].aval
    if equation.primitive.name == "reduce_sum":
        summed, stacked = [equation.params["axes"]], [()]
    elif equation.primitive.name == "dot_general":
        summed, stacked = equation.params["dimension_numbers"]
    else:
        return []
    if np.prod(lengths := [first_type.shape[axis] for axis in summed[0]]) > LONGEST_SUM:
        return []
    # The factors' axes become: those summed, those stacked, the left's own, the right's, the runs.
    factors, rank = [], len(summed[0]) + result_type.ndim + 1
    for side, (operand, *axes) in enumerate(zip(operands, summed, stacked, strict=True)):
        first = [*axes[0], *axes[1]]
        moved = jnp.moveaxis(operand.with_axis, first, range(len(first)))
        at = len(first) if side else moved.ndim - 1
        factors.append(jnp.expand_dims(moved, range(at, at + rank - moved.ndim)))
    return [functools.reduce(jnp.multiply, (x[at] for x in factors)) for at in np.ndindex(*lengths)]


def _in_one_loop(values: list[_Lanes]) -> list[_Lanes]:
    """XLA's only loop with several results is a reduction, here of each number and its copy."""
    values, alike = list(values), collections.defaultdict(list)
    for at, value in enumerate(values):
        if value.varies:
            alike[value.array.shape].append(at)
    for shape, places in alike.items():
        pairs = [jnp.broadcast_to(values[at].array[..., None], (*shape, 2)) for at in places]
        nothing = [jnp.zeros((), x.dtype) for x in pairs]
        found = jax.lax.reduce(pairs, nothing, lambda _, x: x, [len(shape)])
        for at, array in zip(places, found, strict=True):
            values[at] = _Lanes(array, True)
    return values
