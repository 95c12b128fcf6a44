"""Many events at once, as binomial draws whose means are those of the equations.

A Runge-Kutta step of fourth order says how many people each move is expected to take. Those who
are in a compartment leave by a multinomial draw. What that leaves of the expected number falls to a
second draw, among those who have just arrived. So nobody leaves who is not there. Last, the luck of
these draws acts on the rates, as when one more case goes on to infect others within the leap.
"""

import collections
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from epijax.model.flows.moves import Move, changes, summed
from epijax.model.types import Scalar, Values
from epijax.solve.whole_numbers import COUNTLESS, binomial_quantile

MovesAt = Callable[[Scalar, Values], list[Move]]
"""At a time, and in a state."""

_NODES, _WEIGHTS = np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6
_STABLE = 2.0  # the most that a rate may be, times a leap's length


def leap(moves_at: MovesAt, t: Scalar, length: Scalar, state: Values, key: PRNGKeyArray) -> Values:
    moves = moves_at(t, state)
    hazards, expected = _expected(moves_at, t, length, state)
    leaving = _at_sources(moves, hazards, state)
    chances = [
        hazard * _ratio(-jnp.expm1(-whole), whole) if move.source else mean / COUNTLESS
        for move, hazard, whole, mean in zip(moves, hazards, leaving, expected, strict=True)
    ]
    people = [_people(move, state) for move in moves]
    early = jax.tree.map(
        lambda x, mean, n: jnp.minimum(x, _ratio(mean, n)), chances, expected, people
    )
    means = jax.tree.map(jnp.multiply, early, people)
    due = _arrivals(moves, means, state)
    late = [
        jnp.clip(_ratio(total - mean, move.source.of(due)), 0, most) if move.source else 0 * most
        for move, total, mean, most in zip(moves, expected, means, chances, strict=True)
    ]

    def draw(
        present: Values, given: tuple[list[Array], PRNGKeyArray]
    ) -> tuple[Values, list[Array]]:
        counts = _drawn(moves, given[0], present, given[1])
        return _arrivals(moves, counts, state), counts

    keys = jax.random.split(key, 3)
    both = jax.tree.map(lambda *x: jnp.stack(x), early, late), keys[:2]
    counts = [x[0] + x[1] for x in jax.lax.scan(draw, state, both)[1]]

    # On average the luck has half of the leap in which to act.
    drawn, mean = moved(moves, counts, state), moved(moves, expected, state)
    middle = jax.tree.map(lambda first, last: jnp.maximum(first + last, 0) / 2, state, mean)
    luck = jax.tree.map(lambda x, y: length / 2 * (x - y), drawn, mean)
    rises = jax.jvp(lambda x: [y.rate for y in moves_at(t + length / 2, x)], (middle,), (luck,))[1]
    answers = [move._replace(rate=rise) for move, rise in zip(moves, rises, strict=True)]
    more = jnp.nan_to_num(end_to_end([x.current(middle) for x in answers]), posinf=0, neginf=0)
    more = jnp.maximum(
        jnp.floor(more + jax.random.uniform(keys[2], more.shape)), -end_to_end(counts)
    )
    final = moved(moves, by_move(more, moves), drawn)
    is_possible = end_to_end([*final.values()]).min() >= 0
    return jax.tree.map(lambda x, y: jnp.where(is_possible, x, y), final, drawn)


def chain_step(moves: Sequence[Move], state: Values, key: PRNGKeyArray) -> Values:
    """Euler's step by chance: each rate is the chance of that move."""
    leaving = _at_sources(moves, [move.rate for move in moves], state)
    chances = [
        move.rate / (jnp.maximum(whole, 1) if move.source else COUNTLESS)
        for move, whole in zip(moves, leaving, strict=True)
    ]
    return moved(moves, _drawn(moves, chances, state, key), state)


def moved(moves: Sequence[Move], amounts: Sequence[Array], state: Values) -> Values:
    return jax.tree.map(jnp.add, state, changes(moves, amounts, state))


def end_to_end(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([each.ravel() for each in arrays])


def by_move(flat: Array, moves: Sequence[Move]) -> list[Array]:
    ends = itertools.pairwise([0, *itertools.accumulate(move.rate.size for move in moves)])
    return [flat[a:b].reshape(x.rate.shape) for x, (a, b) in zip(moves, ends, strict=True)]


def _expected(
    moves_at: MovesAt, t: Scalar, length: Scalar, state: Values
) -> tuple[list[Array], list[Array]]:
    """By move, its rate summed over the leap, and the people that it takes."""
    moves = moves_at(t, state)

    def stage(before: list[Array], node: Array) -> tuple[list[Array], tuple[list[Array], ...]]:
        ahead = moved(moves, [node * amount for amount in before], state)
        ahead = {name: jnp.maximum(people, 0) for name, people in ahead.items()}
        own = [
            x._replace(rate=jnp.minimum(length * x.rate, _STABLE if x.source else jnp.inf))
            for x in moves_at(t + node * length, ahead)
        ]
        amounts = [move.current(ahead) for move in own]
        return amounts, ([move.rate for move in own], amounts)

    _, stages = jax.lax.scan(
        stage, [jnp.zeros(move.rate.shape) for move in moves], jnp.array(_NODES)
    )
    return jax.tree.map(lambda x: sum(weight * x[at] for at, weight in enumerate(_WEIGHTS)), stages)


def _drawn(
    moves: Sequence[Move], chances: Sequence[Array], state: Values, key: PRNGKeyArray
) -> list[Array]:
    """A multinomial draw from each part of the state, as one binomial after another.

    The first move out of every compartment is drawn at once, and then the second.
    """
    turns, taken = collections.defaultdict[int, list[int]](list), collections.Counter[str]()
    for at, move in enumerate(moves):
        taken[name := move.source.name if move.source else f"outside {at}"] += 1
        turns[taken[name]].append(at)
    left, spent, counts = state, jax.tree.map(jnp.zeros_like, state), dict[int, Array]()
    for turn, numbers in turns.items():
        own, wanted = [moves[at] for at in numbers], [chances[at] for at in numbers]
        trials = end_to_end([_people(move, left) for move in own])
        unspent = 1 - end_to_end([x.source.of(spent) if x.source else 0 * x.rate for x in own])
        levels = jax.random.uniform(jax.random.fold_in(key, turn), trials.shape)
        chance = _ratio(end_to_end(wanted), unspent).clip(0, 1)
        drawn = by_move(binomial_quantile(levels, jnp.maximum(trials, 0), chance), own)
        left = jax.tree.map(jnp.subtract, left, _departures(own, drawn, state))
        spent = jax.tree.map(jnp.add, spent, _departures(own, wanted, state))
        counts |= dict(zip(numbers, drawn, strict=True))
    return [counts[at] for at in range(len(moves))]


def _people(move: Move, state: Values) -> Array:
    return move.source.of(state) if move.source else jnp.full(move.rate.shape, COUNTLESS)


def _departures(moves: Sequence[Move], amounts: Sequence[Array], state: Values) -> Values:
    return summed(zip((move.source for move in moves), amounts, strict=True), state)


def _arrivals(moves: Sequence[Move], amounts: Sequence[Array], state: Values) -> Values:
    return summed(zip((move.target for move in moves), amounts, strict=True), state)


def _at_sources(moves: Sequence[Move], rates: Sequence[Array], state: Values) -> list[Array]:
    """For each move, the rates of all that share its source."""
    totals = _departures(moves, rates, state)
    return [x.source.of(totals) if x.source else rate for x, rate in zip(moves, rates, strict=True)]


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / whole, 0.0)
