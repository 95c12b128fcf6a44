"""People plan for all periods to come, and plan again whenever they hear news."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.model.base import Model
from epijax.model.news import as_expected, news_times
from epijax.solve.paths.newton import PathSolution, PathStatus, solve_path
from epijax.solve.paths.problem import PathProblem

M = TypeVar("M", bound=Model)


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
