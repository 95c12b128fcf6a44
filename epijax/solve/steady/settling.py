"""A model's dynamics at rest: run until little moves, then solve exactly."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax.model.axes import as_key, element_names, find_index, remaining, split_element
from epijax.model.base import Model
from epijax.model.lookup import with_triggers
from epijax.model.parameters import dims_of
from epijax.model.shapes import conformed
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import unknown
from epijax.solve.adjoints import reversible
from epijax.solve.carry import Carry, observe
from epijax.solve.equations import by_name, change_of, constrained, named, replaced
from epijax.solve.roots import Equations, Matrix, Vector, solve
from epijax.solve.stepping import advance, begin, for_step

MAX_SETTLING_DAYS = 100_000
# A day's change, as a share of the largest value so far. A growing seed never passes this test.
_QUIET = 1e-12
_BLOWN_UP = 1e100
_RUNAWAY = 1e6  # a run that stalls after growing by so much is heading for infinity


class Settled(NamedTuple):
    carry: Carry
    day: Scalar
    """From when the parameters are taken."""
    jacobian: Matrix
    """Of the daily change in the states that are not ignored, up to their scales."""
    residuals: Vector
    solved: Bool[Array, ""]
    stalled: Bool[Array, ""]
    """Whether the solver gave up on the way."""


class _Settling(NamedTuple):
    day: Scalar
    carry: Carry
    peak: Vector
    finished: Bool[Array, ""]


def settle(model: Model, guess: Values | None, ignore: tuple[str, ...]) -> Settled:
    """Where the model ends up or, from a guess, the rest point that Newton's method finds."""
    first = begin(model)
    for name in (*ignore, *(split_element(each)[0] for each in guess or ())):
        if name not in named(first.state):
            raise unknown("state", name, named(first.state))
    stalled = jnp.array(False)
    if guess is None:
        carry, peak, stalled = _run(model, first, ignore)
    else:
        carry = first._replace(state=_guessed(model, first.state, guess))
        peak = jnp.abs(_moving(carry.state, ignore)[0])
        peak = jnp.where(peak > 0, peak, jnp.abs(_moving(first.state, ignore)[0]))
    day = jnp.asarray(model.last_day + MAX_SETTLING_DAYS, float)
    scale = jax.lax.stop_gradient(jnp.where(peak > 0, peak, 1.0))

    def change(x: Vector, given: tuple[Model, Any, Vector, Scalar]) -> Vector:
        present, state, scale, day = given
        _, unravel = _moving(state, ignore)
        return _moving(_daily_change(present, day, unravel(x * scale)), ignore)[0] / scale

    start, unravel = _moving(carry.state, ignore)
    present = with_triggers(model.at(day), carry.active)
    equations = Equations(change, start / scale, (present, carry.state, scale, day))
    x = solve(equations)
    # Equations that depend on time, as with seasons, must hold on other days too.
    later = Equations(change, x, (present, carry.state, scale, day + 37))
    residuals = jnp.maximum(jnp.abs(equations(x)), jnp.abs(later(x)))
    solved = equations.is_solved_by(x) & later.is_solved_by(x)
    if guess is None:
        # Newton's method can stop a counter by removing the epidemic, which the run never does.
        drift = _counting(equations)
        residuals = jnp.where(drift.any(), drift, residuals)
        solved &= ~drift.any()
    carry = carry._replace(state=unravel(x * scale))
    return Settled(carry, day, jax.jacfwd(equations)(x), residuals, solved, stalled)


def state_labels(model: Model, state: Any, ignore: tuple[str, ...]) -> list[str]:
    """A name for each number in the states that are not ignored."""
    arrays = by_name(_without(state, ignore)).items()
    return [
        x for name, held in arrays for x in element_names(name, dims_of(model, name, held.shape))
    ]


def steady_outputs(model: Model, settled: Settled, ignore: tuple[str, ...]) -> Values:
    """The outputs at rest, without those that depend on an ignored state."""
    carry, present = settled.carry, model.at(settled.day)

    def outputs(held: dict[str, Any]) -> Values:
        return observe(present, settled.day, carry._replace(state=replaced(carry.state, held)))

    held = {name: named(carry.state)[name] for name in ignore}
    if not jax.tree.leaves(held):
        return outputs(held)
    values, tangents = eqx.filter_jvp(outputs, (held,), (held,))
    return {name: value for name, value in values.items() if tangents[name] is None}


def _run(model: Model, first: Carry, ignore: tuple[str, ...]) -> tuple[Carry, Vector, Array]:
    """Run to the last day and on until quiet. A run that blows up is set aside."""

    @reversible
    def run(model: Model, first: Carry) -> tuple[Carry, Vector, Array]:
        def next_day(run: _Settling) -> _Settling:
            carry = advance(for_step(model, run.day), run.day, run.carry)
            before, after = (_moving(c.state, ignore)[0] for c in (run.carry, carry))
            peak = jnp.maximum(run.peak, jnp.abs(after))
            quiet = jnp.all(jnp.abs(after - before) <= _QUIET * peak) & (run.day > model.last_day)
            lost = carry.stalled | ~jnp.all(peak < _BLOWN_UP)
            late = run.day >= model.last_day + MAX_SETTLING_DAYS
            return _Settling(run.day + 1, carry, peak, quiet | lost | late)

        day, size = jnp.asarray(model.first_day, float), jnp.abs(_moving(first.state, ignore)[0])
        start = _Settling(day, first, size, jnp.array(False))
        end = jax.lax.while_loop(lambda run: ~run.finished, next_day, start)
        kept = (first, size), (end.carry, end.peak)
        blew_up = ~jnp.all(end.peak < _BLOWN_UP)
        lost = end.carry.stalled | blew_up
        carry, peak = jax.tree.map(lambda a, b: jnp.where(lost, a, b), *kept)
        return carry, peak, end.carry.stalled & jnp.all(end.peak <= _RUNAWAY * size.max())

    return run(model, first)


def _counting(equations: Equations) -> Vector:
    """The change at the start in each state that still moves although nothing depends on it."""
    change = jnp.abs(equations(equations.start))
    is_counter = jnp.all(jax.jacfwd(equations)(equations.start) == 0, axis=0)
    return jnp.where(is_counter & (change > 1000 * _QUIET), change, 0.0)


def _daily_change(model: Model, day: Scalar, state: Any) -> Any:
    """The rate of change, or the change over a step. A state held at a limit has none."""
    rates = change_of(model, day, state)
    free = jax.tree.map(jnp.add, state, rates)
    limited = constrained(model, free)
    return jax.tree.map(lambda v, a, b, x: jnp.where(a == b, v, b - x), rates, free, limited, state)


def _guessed(model: Model, state: Any, guess: Values) -> Any:
    """The state with whole entries or their elements changed. One number serves an array."""
    held = dict(named(state)) if guess else {}
    for address, value in guess.items():
        name, element = split_element(address)
        dims = dims_of(model, name, held[name].shape)
        index = None if element is None else find_index(name, element, dims)
        held[name] = (
            held[name].at[as_key(index)].set(conformed(address, value, remaining(dims, index)))
        )
    return replaced(state, held)


def _without(state: Any, ignore: tuple[str, ...]) -> Any:
    return replaced(state, dict.fromkeys(ignore))


def _moving(state: Any, ignore: tuple[str, ...]) -> tuple[Vector, Any]:
    """The states that are not ignored as a vector, and the way back to a whole state."""
    vector, unravel = ravel_pytree(_without(state, ignore))
    held = {name: named(state)[name] for name in ignore}
    return vector, lambda x: replaced(unravel(x), held)
