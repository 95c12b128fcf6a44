"""A path's periods, for all of which people plan, and plan again whenever they hear news."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.news import as_expected, news_times
from epijax.model.parameters import dims_of
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Values
from epijax.runtime.errors import InputError
from epijax.solve.paths.newton import PathSolution, PathStatus, solve_path
from epijax.solve.paths.problem import PathProblem, as_rows

Plan: TypeAlias = Array | None
"""The unknowns of a solved path, from which to seek a similar one. NaN or None is no plan."""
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
    converged, period, equation, residual = solution.verdict
    names = equation_names(model, problem.equation_shapes())
    outcome = jnp.where(converged, StatusCode.OK, StatusCode.NO_EQUILIBRIUM)
    status = Status(outcome, jnp.asarray(starts)[period], equation, residual, names)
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
        plan = solve_path(dataclasses.replace(posed, calm=expected, guess=path, settled=settled))
        first_failure = functools.partial(jnp.where, verdict.converged)
        plan = plan._replace(verdict=jax.tree.map(first_failure, plan.verdict, verdict))
        return (plan, posed.shocks), None

    settled = jnp.append(0, jnp.round((times - model.first_day) / period).astype(int))
    fine = PathStatus(jnp.array(True), jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(()))
    start = PathSolution(problem.path(problem.first_guess()), fine), problem.calm
    return jax.lax.scan(replan, start, (jnp.arange(len(settled)), settled))[0][0]
