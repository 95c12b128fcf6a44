"""Damped passes, which lead towards an equilibrium from a guess too poor for Newton's method.

    backward, then forward:  solve R(x[t-1], x[t], x[t+1]) = 0 for x[t] alone, period by period
    x <- x + damping (passes(x) - x)

This is nonlinear Gauss-Seidel. Backward, people respond to the stocks that they expect. Forward,
the stocks follow from what they then do. So it finds an equilibrium that people could learn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from epijax.solve.paths.blocks import apply, inverse
from epijax.solve.paths.problem import PathProblem, Rows, distance

Vector = Float[Array, " n"]

_NEAR = 1e-2  # of each unknown's size; Newton's method does the rest
_MOST_PASSES, _MOST_TRIALS = 200, 20
_DAMPING, _LEAST_DAMPING = 0.5, 0.05
_SOLVED = 1e-6


class _Passes(NamedTuple):
    path: Rows
    change: Float[Array, ""]
    damping: Float[Array, ""]
    made: Int[Array, ""]


def damped_passes(problem: PathProblem, guess: Rows, most: Int[Array, ""]) -> tuple[Rows, Array]:
    """The path after at `most` so many passes, and how many were made."""

    def unfinished(state: _Passes) -> Bool[Array, ""]:
        return (state.change > _NEAR) & (state.made < jnp.minimum(most, _MOST_PASSES))

    def once_more(state: _Passes) -> _Passes:
        passed = _there_and_back(problem, state.path)
        change = distance(passed, state.path)
        # A change that does not shrink is an oscillation, which more damping calms.
        damping = state.damping * jnp.where(change < state.change, 1.1, 0.7)
        damping = jnp.clip(damping, _LEAST_DAMPING, _DAMPING)
        return _Passes(
            state.path + damping * (passed - state.path), change, damping, state.made + 1
        )

    start = _Passes(guess, jnp.asarray(jnp.inf), jnp.asarray(_DAMPING), jnp.zeros_like(most))
    last = jax.lax.while_loop(unfinished, once_more, start)
    return last.path, last.made


def _there_and_back(problem: PathProblem, rows: Rows) -> Rows:
    (before, named), (after, _) = ravel_pytree(problem.before), ravel_pytree(problem.after)

    def one_period(path: Array, t: Array) -> tuple[Array, None]:
        shocks = jax.tree.map(lambda x: x[t], problem.shocks)

        def residuals(x: Vector) -> Vector:
            days = named(path[t]), named(x), named(path[t + 2])
            return ravel_pytree(problem.residual(*days, shocks, problem.shared))[0]

        is_past = False if problem.settled is None else t < problem.settled
        solved = jnp.where(is_past, path[t + 1], _root(residuals, path[t + 1]))
        return path.at[t + 1].set(solved), None

    forward = jnp.arange(problem.periods)
    path = jnp.vstack([before, rows.T, after])
    return jax.lax.scan(one_period, path, jnp.append(forward[::-1], forward))[0][1:-1].T


class _PeriodIterate(NamedTuple):
    point: Vector
    step: Vector
    length: Float[Array, ""]
    size: Float[Array, ""]
    made: Int[Array, ""]


def _root(residuals: Callable[[Vector], Vector], guess: Vector) -> Vector:
    """Newton's method, each of whose steps is halved until the next one is shorter."""

    def unfinished(trial: _PeriodIterate) -> Bool[Array, ""]:
        return (trial.size > _SOLVED) & (trial.made < _MOST_TRIALS)

    def attempt(trial: _PeriodIterate) -> _PeriodIterate:
        point = trial.point + trial.length * trial.step
        jacobian, missed = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(point)
        step = -apply(inverse(jacobian), missed)
        size = jnp.linalg.norm(step / jnp.maximum(jnp.abs(guess), 1))
        onwards = _PeriodIterate(point, step, jnp.ones(()), size, trial.made + 1)
        shorter = trial._replace(length=trial.length / 2, made=trial.made + 1)
        return jax.tree.map(lambda x, y: jnp.where(size < trial.size, x, y), onwards, shorter)

    start = _PeriodIterate(
        guess, jnp.zeros_like(guess), jnp.ones(()), jnp.asarray(jnp.inf), jnp.array(0)
    )
    last = jax.lax.while_loop(unfinished, attempt, start)
    return last.point + (last.size <= _SOLVED) * last.step
