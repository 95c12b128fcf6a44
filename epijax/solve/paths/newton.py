"""A perfect-foresight solver: residual equations in, a path out.

Newton's method on all periods at once, with a line search. If that stalls, the shock is applied
in stages. Derivatives come from the implicit function theorem, never from the iterations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.solve.paths.tridiagonal import Factors, factorise

# Convergence is quadratic, so after a step this small the error is at rounding level.
_STEP_TOLERANCE = 1e-7
# For an unknown that is nil all along the path, and so has no scale of its own.
_NOISE = 1e-11
_MAX_TRIALS = 60
_SHORTEST_STEP = 0.5**12
_SMALLEST_STAGE = 1e-3


class PathProblem(eqx.Module):
    """Find x with `residual(x[t-1], x[t], x[t+1], shocks[t], shared) = 0` for every period t.

    Attributes:
        residual: A plain function, with everything that it depends on in its arguments.
        before: x before the first period.
        after: x after the last period, and the first guess for all of them.
        shocks: What differs between periods, with time as the first axis.
        calm: Shocks under which `after` is the solution, or close to it.
        shared: What is the same in all periods.
    """

    residual: Callable[..., Float[Array, " n"]] = eqx.field(static=True)
    before: Float[Array, " n"]
    after: Float[Array, " n"]
    shocks: PyTree
    calm: PyTree
    shared: PyTree = None

    def residuals(self, path: Float[Array, "period n"]) -> Float[Array, "period n"]:
        return self._each_period(self.residual, path)

    def linearised(
        self, path: Float[Array, "period n"]
    ) -> tuple[Float[Array, "period n"], Factors]:
        """The residuals and their Jacobian."""

        def twice(*arguments: Any) -> tuple[Array, Array]:
            residual = self.residual(*arguments)
            return residual, residual

        # Reverse mode takes n passes where forward mode would take 3n.
        blocks, residuals = self._each_period(jax.jacrev(twice, (0, 1, 2), has_aux=True), path)
        return residuals, factorise(*blocks)

    def staged(self, share: Float[Array, ""]) -> "PathProblem":
        """The problem with only a share of the shock, and of the distance from `after`."""
        whole, none = (self.shocks, self.before), (self.calm, self.after)
        part = jax.tree.map(lambda a, b: a + (1 - share) * (b - a), whole, none)
        return eqx.tree_at(lambda problem: (problem.shocks, problem.before), self, part)

    def _each_period(self, function: Callable[..., Any], path: Float[Array, "period n"]) -> Any:
        padded = jnp.concatenate([self.before[None], path, self.after[None]])
        over_time = jax.vmap(function, in_axes=(0, 0, 0, 0, None))
        return over_time(padded[:-2], path, padded[2:], self.shocks, self.shared)


class PathSolution(NamedTuple):
    path: Float[Array, "period n"]
    """If not converged, the solution for the largest share of the shock that had one."""
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    path: Float[Array, "period n"]
    step: Float[Array, "period n"]
    length: Float[Array, ""]
    """The share of the step to try next."""
    merit: Float[Array, ""]
    trials: Int[Array, ""]
    converged: Bool[Array, ""]


class _Stage(NamedTuple):
    path: Float[Array, "period n"]
    reached: Float[Array, ""]
    stride: Float[Array, ""]


@eqx.filter_custom_jvp
def solve_path(problem: PathProblem) -> PathSolution:
    """Solve for the whole shock at once, or failing that in stages."""

    def unfinished(stage: _Stage) -> Bool[Array, ""]:
        return (stage.reached < 1) & (stage.stride >= _SMALLEST_STAGE)

    def attempt(stage: _Stage) -> _Stage:
        share = jnp.minimum(stage.reached + stage.stride, 1)
        result = _newton(problem.staged(share), stage.path)
        onwards = _Stage(result.path + result.step, share, 1.5 * stage.stride)
        shorter = stage._replace(stride=(share - stage.reached) / 2)
        return jax.tree.map(lambda a, b: jnp.where(result.converged, a, b), onwards, shorter)

    periods = len(jax.tree.leaves(problem.shocks)[0])
    start = _Stage(jnp.tile(problem.after, (periods, 1)), jnp.zeros(()), jnp.ones(()))
    last = jax.lax.while_loop(unfinished, attempt, start)
    return PathSolution(last.path, last.reached >= 1)


@solve_path.def_jvp
def _solve_path_jvp(primals: Any, tangents: Any) -> tuple[PathSolution, Any]:
    (problem,) = primals
    solution = solve_path(problem)
    _, push = eqx.filter_jvp(lambda p: p.residuals(solution.path), primals, tangents)
    tangent = None if push is None else -problem.linearised(solution.path)[1].solve(push)
    return solution, PathSolution(tangent, None)  # type: ignore[arg-type]


def _newton(problem: PathProblem, guess: Float[Array, "period n"]) -> _Iterate:
    """Each step is halved until the residuals fall. NaN never counts as a fall.

    The line search shares the loop, so the equations are compiled once, and evaluated once
    for a step that succeeds.
    """

    def unfinished(iterate: _Iterate) -> Bool[Array, ""]:
        hopeful = (iterate.length >= _SHORTEST_STEP) & (iterate.trials < _MAX_TRIALS)
        return ~iterate.converged & hopeful

    def attempt(iterate: _Iterate) -> _Iterate:
        path = iterate.path + iterate.length * iterate.step
        residuals, jacobian = problem.linearised(path)
        step, merit = -jacobian.solve(residuals), jnp.sum(residuals**2)
        scale = jnp.max(jnp.abs(path), axis=0)
        converged = jnp.all(jnp.abs(step) <= _STEP_TOLERANCE * scale + _NOISE)
        better = converged | (merit <= (1 - 1e-4 * iterate.length) * iterate.merit)
        onwards = _Iterate(path, step, jnp.ones(()), merit, iterate.trials + 1, converged)
        # A guess at which the equations are undefined leaves no step to shorten.
        length = jnp.where(iterate.trials > 0, iterate.length / 2, 0.0)
        shorter = iterate._replace(length=length, trials=iterate.trials + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), onwards, shorter)

    one, none = jnp.ones(()), jnp.zeros_like(guess)
    start = _Iterate(guess, none, one, jnp.inf * one, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(unfinished, attempt, start)
