"""A perfect-foresight solver: residual equations in, a path out.

    R(x[t-1], x[t], x[t+1]) = 0 for every t;  a step solves J d = -R, with J block tridiagonal

Newton's method on all periods at once, with a line search. If that struggles, there are two more
routes: damped passes before it, and a homotopy that leads in stages from a problem that the first
guess solves. Derivatives of any order come from the implicit function theorem, never from the
iterations.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.solve.paths.passes import damped_passes
from epijax.solve.paths.problem import PathProblem, Rows, distance

# Convergence is quadratic, so after a step this small the error is at rounding level.
_STEP_TOLERANCE = 1e-7
# For an unknown that is nil all along the path, and so has no scale of its own.
_NOISE = 1e-11
_MAX_TRIALS = 60
_SHORTEST_STEP = 0.5**12
_SMALLEST_STAGE = 1e-3
_SUFFICIENT_FALL = 1e-4
_STAGE_GROWTH = 1.5
_EASY = 15  # trials, within which Newton's method has not strayed far from the guess
_DIRECT, _PASSES, _STAGES, _DONE = range(4)


class PathStatus(NamedTuple):
    """Whether a path was found, and the largest residual there or at the nearest that was."""

    converged: Bool[Array, ""]
    period: Int[Array, ""]
    equation: Int[Array, ""]
    residual: Float[Array, ""]
    effort: Int[Array, ""]
    rival: Float[Array, ""]
    """The `distance` to the solution that another route found, or 0."""


class PathSolution(NamedTuple):
    path: PyTree
    verdict: PathStatus


class _PathIterate(NamedTuple):
    path: Rows
    step: Rows
    length: Float[Array, ""]
    """The share of the step to try next."""
    merit: Float[Array, ""]
    trials: Int[Array, ""]
    converged: Bool[Array, ""]


class _Stage(NamedTuple):
    path: Rows
    reached: Float[Array, ""]
    stride: Float[Array, ""]
    effort: Int[Array, ""]


class _Routes(NamedTuple):
    route: Int[Array, ""]
    path: Rows
    """The solution so far, or else the nearest miss."""
    residuals: Rows
    converged: Bool[Array, ""]
    effort: Int[Array, ""]
    rival: Float[Array, ""]


def solve_path(problem: PathProblem) -> PathSolution:
    rows, verdict = _solve(problem)
    return PathSolution(problem.path(rows), jax.lax.stop_gradient(verdict))


@eqx.filter_custom_jvp
def _solve(problem: PathProblem) -> tuple[Rows, PathStatus]:
    """The routes share one loop, so that Newton's method is compiled once."""
    first = problem.first_guess()

    def unfinished(search: _Routes) -> Bool[Array, ""]:
        return (search.route < _DONE) & (search.effort < problem.effort)

    def follow(search: _Routes) -> _Routes:
        route, guess, effort = search.route, first, search.effort
        if problem.is_two_way:
            most = (route == _PASSES) * (problem.effort - effort) // 2
            guess, passes = damped_passes(problem, first, most)
            effort += passes
        # A long direct search would be overruled by the passes, so the stages take it up later.
        is_brief = jnp.logical_and(problem.is_two_way, jnp.logical_not(problem.is_warm))
        trials = jnp.where(is_brief & (route == _DIRECT), _EASY, _MAX_TRIALS)
        stride = jnp.where((route == _STAGES) & ~is_brief, 0.5, 1.0)
        last = _in_stages(problem, guess, effort, trials, stride, is_gradual=route == _STAGES)
        solved, residuals = last.reached >= 1, problem.residuals(last.path)
        is_nearer = ~search.converged & (_merit(residuals) < _merit(search.residuals))
        is_preferred = solved & (~search.converged | (route == _PASSES))
        is_kept = is_preferred | is_nearer | (route == _DIRECT)
        return _Routes(
            route=_next_route(problem, search, solved),
            path=jnp.where(is_kept, last.path, search.path),
            residuals=jnp.where(is_kept, residuals, search.residuals),
            converged=search.converged | solved,
            effort=last.effort,
            rival=jnp.where(solved & search.converged, distance(last.path, search.path), 0),
        )

    none, nil = jnp.array(0), jnp.zeros(())
    start = _Routes(jnp.array(_DIRECT), first, jnp.zeros_like(first), jnp.array(False), none, nil)
    found = jax.lax.while_loop(unfinished, follow, start)
    period, equation = _worst(found.residuals)
    worst = period, equation, found.residuals[equation, period]
    return found.path, PathStatus(found.converged, *worst, found.effort, found.rival)


def _next_route(problem: PathProblem, search: _Routes, solved: Array) -> Array:
    """After `search.route`, which `solved` the problem or not."""
    if not problem.is_two_way:
        return jnp.where(solved | (search.route == _STAGES), _DONE, _STAGES)
    after_direct = jnp.where(solved, _DONE, _PASSES)
    after_passes = jnp.where(search.converged | (solved > problem.is_thorough), _DONE, _STAGES)
    cold = jnp.array([after_direct, after_passes, _DONE])[search.route]
    # From a solution nearby, stages are quicker than passes, and keep to its equilibrium.
    warm = jnp.where(solved, _DONE, jnp.array([_STAGES, _DONE, _PASSES])[search.route])
    return jnp.where(problem.is_warm, warm, cold)


def _in_stages(
    problem: PathProblem,
    guess: Rows,
    effort: Array,
    trials: Array,
    stride: Array,
    is_gradual: Array,
) -> _Stage:
    """Newton's homotopy: what the guess leaves unsolved is forgiven at first, and then less so.

    Unless it `is_gradual` there is one stage, which ends wherever Newton's method does.
    """
    unsolved = 0.0 if problem.guess is None else problem.staged(jnp.zeros(())).residuals(guess)
    unsolved = jnp.where(jnp.isfinite(unsolved), unsolved, 0)

    def unfinished(stage: _Stage) -> Bool[Array, ""]:
        hopeful = (stage.stride >= _SMALLEST_STAGE) & (stage.effort < problem.effort)
        return (stage.reached < 1) & hopeful

    def attempt(stage: _Stage) -> _Stage:
        share = jnp.minimum(stage.reached + stage.stride, 1)
        most = jnp.minimum(trials, problem.effort - stage.effort)
        result = _newton(problem.staged(share), stage.path, (1 - share) * unsolved, most)
        effort = stage.effort + result.trials
        onwards = _Stage(result.path + result.step, share, _STAGE_GROWTH * stage.stride, effort)
        path = jnp.where(is_gradual, stage.path, result.path)
        shorter = _Stage(path, stage.reached, is_gradual * (share - stage.reached) / 2, effort)
        return jax.tree.map(functools.partial(jnp.where, result.converged), onwards, shorter)

    start = _Stage(guess, jnp.zeros(()), stride, effort)
    return jax.lax.while_loop(unfinished, attempt, start)


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem,) = primals
    rows, verdict = _solve(problem)
    _, push = eqx.filter_jvp(lambda p: p.residuals(rows), primals, tangents)
    tangent = None if push is None else -_divide(problem, rows, push)
    return (rows, verdict), (tangent, jax.tree.map(lambda _: None, verdict))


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


def _newton(
    problem: PathProblem, guess: Rows, forgiven: Rows | float = 0.0, most: Array | int = _MAX_TRIALS
) -> _PathIterate:
    """Each step is halved until the residuals fall, or the next step does. NaN never counts.

    The line search shares the loop, so the equations are compiled once, and evaluated once
    for a step that succeeds.
    """
    trials = jnp.minimum(most, _MAX_TRIALS)

    def unfinished(iterate: _PathIterate) -> Bool[Array, ""]:
        hopeful = (iterate.length >= _SHORTEST_STEP) & (iterate.trials < trials)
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
        iterate = iterate._replace(trials=iterate.trials + 1)
        onwards = iterate._replace(
            path=path, step=step, length=jnp.ones(()), merit=merit, converged=converged
        )
        # A guess at which the equations are undefined leaves no step to shorten.
        shorter = iterate._replace(length=jnp.where(is_first, 0.0, iterate.length / 2))
        return jax.tree.map(functools.partial(jnp.where, better), onwards, shorter)

    one, none = jnp.ones(()), jnp.zeros_like(guess)
    start = _PathIterate(guess, none, one, jnp.inf * one, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(unfinished, attempt, start)


def _merit(residuals: Rows) -> Float[Array, ""]:
    return jnp.nan_to_num(jnp.sum(residuals**2), nan=jnp.inf, posinf=jnp.inf)


def _worst(residuals: Rows) -> tuple[Array, Array]:
    """The first period with the most undefined equations, or else with the largest residual."""
    undefined = ~jnp.isfinite(residuals)
    badness = jnp.where(undefined.any(), undefined * undefined.sum(axis=0), jnp.abs(residuals))
    period = jnp.argmax(badness.max(axis=0))
    return period, jnp.argmax(badness[:, period])
