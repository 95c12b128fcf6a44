"""A perfect-foresight solver: residual equations in, a path out.

    R(x[t-1], x[t], x[t+1]) = 0 for every t;  a step solves J d = -R, with J block tridiagonal

Newton's method on all periods at once, with a line search. If that stalls, a homotopy leads in
stages from a problem that the first guess solves. Derivatives of any order come from the implicit
function theorem, never from the iterations.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.solve.paths.problem import PathProblem, Rows

# Convergence is quadratic, so after a step this small the error is at rounding level.
_STEP_TOLERANCE = 1e-7
# For an unknown that is nil all along the path, and so has no scale of its own.
_NOISE = 1e-11
_MAX_TRIALS = 60
_SHORTEST_STEP = 0.5**12
_SMALLEST_STAGE = 1e-3
_SUFFICIENT_FALL = 1e-4
_STAGE_GROWTH = 1.5


class PathStatus(NamedTuple):
    """Whether a path was found, and if not, the equation that stood in the way."""

    converged: Bool[Array, ""]
    period: Int[Array, ""]
    equation: Int[Array, ""]
    residual: Float[Array, ""]


class PathSolution(NamedTuple):
    path: PyTree
    """If not converged, the solution of the last stage that had one."""
    verdict: PathStatus


class _PathIterate(NamedTuple):
    path: Rows
    step: Rows
    length: Float[Array, ""]
    """The share of the step to try next."""
    merit: Float[Array, ""]
    overshoot: Rows
    """The residuals after the last whole step that failed. They show where the trouble lies."""
    trials: Int[Array, ""]
    converged: Bool[Array, ""]


class _Stage(NamedTuple):
    path: Rows
    overshoot: Rows
    reached: Float[Array, ""]
    stride: Float[Array, ""]


def solve_path(problem: PathProblem) -> PathSolution:
    """Solve the whole problem at once, or failing that in stages."""
    rows, verdict = _solve(problem)
    return PathSolution(problem.path(rows), jax.lax.stop_gradient(verdict))


@eqx.filter_custom_jvp
def _solve(problem: PathProblem) -> tuple[Rows, PathStatus]:
    guess = problem.first_guess()
    # Newton's homotopy: what the guess leaves unsolved is forgiven at first, and then less so.
    unsolved = 0.0 if problem.guess is None else problem.staged(jnp.zeros(())).residuals(guess)
    unsolved = jnp.where(jnp.isfinite(unsolved), unsolved, 0)

    def unfinished(stage: _Stage) -> Bool[Array, ""]:
        return (stage.reached < 1) & (stage.stride >= _SMALLEST_STAGE)

    def attempt(stage: _Stage) -> _Stage:
        share = jnp.minimum(stage.reached + stage.stride, 1)
        result = _newton(problem.staged(share), stage.path, (1 - share) * unsolved)
        solved = result.path + result.step
        onwards = stage._replace(path=solved, reached=share, stride=_STAGE_GROWTH * stage.stride)
        shorter = stage._replace(overshoot=result.overshoot, stride=(share - stage.reached) / 2)
        return jax.tree.map(functools.partial(jnp.where, result.converged), onwards, shorter)

    start = _Stage(guess, jnp.zeros_like(guess), jnp.zeros(()), jnp.ones(()))
    last = jax.lax.while_loop(unfinished, attempt, start)
    residuals = problem.residuals(last.path)
    period, equation = _worst(jnp.where(jnp.isfinite(residuals).all(), last.overshoot, residuals))
    return last.path, PathStatus(last.reached >= 1, period, equation, residuals[equation, period])


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem,) = primals
    rows, verdict = _solve(problem)
    _, push = eqx.filter_jvp(lambda p: p.residuals(rows), primals, tangents)
    tangent = None if push is None else -_divide(problem, rows, push)
    return (rows, verdict), (tangent, PathStatus(None, None, None, None))  # type: ignore[arg-type]


def _divide(problem: PathProblem, rows: Rows, right: Rows) -> Rows:
    """Solve with the Jacobian. Higher derivatives reuse its factors, and do not enter them."""
    still, at = jax.lax.stop_gradient((problem, rows))
    factors = still.linearised(at)[1]
    return jax.lax.custom_linear_solve(
        lambda x: jax.jvp(problem.residuals, (rows,), (x,))[1],
        right,
        lambda _, b: factors.solve(b),
        lambda _, b: jax.vjp(factors.solve, jnp.zeros_like(b))[1](b)[0],
    )


def _newton(problem: PathProblem, guess: Rows, forgiven: Rows | float = 0.0) -> _PathIterate:
    """Each step is halved until the residuals fall, or the next step does. NaN never counts.

    The line search shares the loop, so the equations are compiled once, and evaluated once
    for a step that succeeds.
    """

    def unfinished(iterate: _PathIterate) -> Bool[Array, ""]:
        hopeful = (iterate.length >= _SHORTEST_STEP) & (iterate.trials < _MAX_TRIALS)
        return ~iterate.converged & hopeful

    def attempt(iterate: _PathIterate) -> _PathIterate:
        path = iterate.path + iterate.length * iterate.step
        residuals, jacobian = problem.linearised(path)
        residuals = residuals - forgiven
        step, merit = -jacobian.solve(residuals), jnp.sum(residuals**2)
        scale = jnp.max(jnp.abs(path), axis=1, keepdims=True)
        converged = jnp.all(jnp.abs(step) <= _STEP_TOLERANCE * scale + _NOISE)
        # The residuals' sum depends on the units of the equations, but Newton's steps do not.
        scale = jnp.maximum(scale, jnp.max(jnp.abs(iterate.path), axis=1, keepdims=True)) + _NOISE
        new, old = (jnp.sum((x / scale) ** 2) for x in (step, iterate.step))
        closer = new < (1 - iterate.length / 2) ** 2 * old
        falls = merit <= (1 - _SUFFICIENT_FALL * iterate.length) * iterate.merit
        better = converged | falls | closer
        is_first = iterate.trials == 0
        is_telling = is_first | (~better & (iterate.length == 1) & jnp.isfinite(path).all())
        iterate = iterate._replace(
            overshoot=jnp.where(is_telling, residuals, iterate.overshoot), trials=iterate.trials + 1
        )
        onwards = iterate._replace(
            path=path, step=step, length=jnp.ones(()), merit=merit, converged=converged
        )
        # A guess at which the equations are undefined leaves no step to shorten.
        shorter = iterate._replace(length=jnp.where(is_first, 0.0, iterate.length / 2))
        return jax.tree.map(functools.partial(jnp.where, better), onwards, shorter)

    one, none = jnp.ones(()), jnp.zeros_like(guess)
    start = _PathIterate(guess, none, one, jnp.inf * one, none, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(unfinished, attempt, start)


def _worst(residuals: Rows) -> tuple[Array, Array]:
    """The first period with the most undefined equations, or else with the largest residuals."""
    undefined = ~jnp.isfinite(residuals)
    badness = jnp.where(undefined.any(), undefined, jnp.abs(residuals))
    period = jnp.argmax(badness.sum(axis=0))
    return period, jnp.argmax(badness[:, period])
