"""A path's periods, for all of which people plan, and plan again whenever they hear news."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.equilibrium import is_two_way
from epijax.model.news import as_expected, news_times
from epijax.model.parameters import dims_of
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Values
from epijax.runtime.errors import InputError
from epijax.solve.paths.newton import PathSolution, PathStatus, solve_path
from epijax.solve.paths.problem import PathProblem, as_rows

Plan: TypeAlias = Array | None
"""The unknowns of a solved path, from which to seek a similar one. NaN or None is no plan."""


class Approach(NamedTuple):
    """How to seek a path. With `is_thorough`, a hard one is sought by a second route too."""

    plan: Plan = None
    is_thorough: ArrayLike = False

    def pose(self, model: Any, problem: PathProblem) -> PathProblem:
        how: dict[str, Any] = {"is_two_way": is_two_way(model), "is_thorough": self.is_thorough}
        return dataclasses.replace(
            problem.starting_from(self.plan), effort=model.solver_steps, **how
        )


M = TypeVar("M", bound=Model)


def check_count(model: Model, equations: Values, unknowns: Values, kind: str) -> None:
    have, need = (sum(math.prod(jnp.shape(x)) for x in y.values()) for y in (equations, unknowns))
    if have != need:
        raise InputError(
            f"{type(model).__name__} has {need} {kind}s but {have} equations. There must be one "
            f"equation for each {kind}, and an array counts for each of its numbers."
        )


def equation_names(model: Model, residuals: Values) -> tuple[str, ...]:
    """One for each number, in the order in which JAX flattens them."""
    return tuple(
        element
        for name, value in sorted(residuals.items())
        for element in element_names(name, dims_of(model, name, value.shape))
    )


def concluded(
    model: Model, problem: PathProblem, solution: PathSolution, outputs: Paths, starts: ArrayLike
) -> tuple[Paths, Status, Plan]:
    """The outputs and the plan, and how the search ended. `starts` are the periods' times."""
    converged, period, equation, residual, effort, rival = solution.verdict
    names = equation_names(model, problem.equation_shapes())
    failure = jnp.where(effort < problem.effort, StatusCode.NO_EQUILIBRIUM, StatusCode.GAVE_UP)
    outcome = jnp.where(converged, StatusCode.OK, failure)
    status = Status(outcome, jnp.asarray(starts)[period], equation, residual, names, rival=rival)
    # Inside `jit` nothing can be raised, and NaN is harder to overlook than a status.
    poison = jnp.where(converged, 1.0, jnp.nan)
    plan = jax.lax.stop_gradient(poison * as_rows(solution.path))
    return {name: poison * path for name, path in outputs.items()}, status, plan


def solve_with_news(
    model: M, pose: Callable[[M], PathProblem], problem: PathProblem, period: int = 1
) -> PathSolution:
    """The path that people follow. `problem` is `pose(model)`: all as it turns out.

    Each plan starts from the one before, and keeps its past. They share one compiled solver.
    """
    times = news_times(model)
    if times is None:
        return solve_path(problem)

    def replan(last: tuple[PathSolution, Any], news: tuple[Array, Array]) -> Any:
        (path, verdict), expected = last
        heard, settled = news
        posed = pose(as_expected(model, heard))
        parts = {name: getattr(posed, name) for name in ("before", "after", "shocks", "shared")}
        onward = {"calm": expected, "guess": path, "settled": settled}
        plan = solve_path(dataclasses.replace(problem, **parts, **onward))
        is_further = jnp.abs(plan.verdict.residual) >= jnp.abs(verdict.residual)
        is_worse = verdict.converged & (is_further | ~plan.verdict.converged)
        worst = jax.tree.map(functools.partial(jnp.where, is_worse), plan.verdict, verdict)
        worst = worst._replace(rival=jnp.maximum(verdict.rival, plan.verdict.rival))
        return (PathSolution(plan.path, worst), posed.shocks), None

    settled = jnp.append(0, jnp.round((times - model.first_day) / period).astype(int))
    none, nil = jnp.zeros((), int), jnp.zeros(())
    fine = PathStatus(jnp.array(True), none, none, nil, none, nil)
    start = PathSolution(problem.path(problem.first_guess()), fine), problem.calm
    return jax.lax.scan(replan, start, (jnp.arange(len(settled)), settled))[0][0]
