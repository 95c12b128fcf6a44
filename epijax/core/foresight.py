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

from epijax.core.tridiagonal import Factors, factorise

# Convergence is quadratic, so after a step this small the error is at rounding level.
_STEP_TOLERANCE = 1e-7
_MAX_ITERATIONS = 30
_MAX_HALVINGS = 12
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

    def jacobian(self, path: Float[Array, "period n"]) -> Factors:
        return factorise(*self._each_period(jax.jacfwd(self.residual, argnums=(0, 1, 2)), path))

    def staged(self, share: Float[Array, ""]) -> "PathProblem":
        """The problem with only a share of the shock."""
        shocks = jax.tree.map(lambda a, b: a + (1 - share) * (b - a), self.shocks, self.calm)
        return eqx.tree_at(lambda problem: problem.shocks, self, shocks)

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
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]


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
        onwards = _Stage(result.path, share, 1.5 * stage.stride)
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
    tangent = None if push is None else -problem.jacobian(solution.path).solve(push)
    return solution, PathSolution(tangent, None)  # type: ignore[arg-type]


def _newton(problem: PathProblem, guess: Float[Array, "period n"]) -> _Iterate:
    def unfinished(iterate: _Iterate) -> Bool[Array, ""]:
        return ~iterate.converged & ~iterate.stalled & (iterate.iterations < _MAX_ITERATIONS)

    def improve(iterate: _Iterate) -> _Iterate:
        path = iterate.path
        residuals = problem.residuals(path)
        step = -problem.jacobian(path).solve(residuals)
        scale = jnp.max(jnp.abs(path), axis=0)
        converged = jnp.all(jnp.abs(step) <= _STEP_TOLERANCE * scale + 1e-14)
        length, found = _line_search(problem, path, step, jnp.sum(residuals**2), converged)
        return _Iterate(path + length * step, iterate.iterations + 1, converged, ~found)

    start = _Iterate(guess, jnp.array(0), jnp.array(False), jnp.array(False))
    return jax.lax.while_loop(unfinished, improve, start)


def _line_search(
    problem: PathProblem,
    path: Float[Array, "period n"],
    step: Float[Array, "period n"],
    merit: Float[Array, ""],
    skip: Bool[Array, ""],
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Halve the step until the residuals fall. NaN never counts as a fall."""

    def unfinished(search: tuple[Array, Array]) -> Bool[Array, ""]:
        length, found = search
        return ~found & (length > 0.5**_MAX_HALVINGS)

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        length = search[0] / 2
        trial = jnp.sum(problem.residuals(path + length * step) ** 2)
        return length, trial <= (1 - 1e-4 * length) * merit

    return jax.lax.while_loop(unfinished, halve, (jnp.where(skip, 1.0, 2.0), skip))
