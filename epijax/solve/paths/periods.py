"""What the ways of posing a path share: counting equations, and reporting the outcome."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.parameters import dims_of
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Values
from epijax.runtime.errors import InputError
from epijax.solve.paths.newton import PathSolution
from epijax.solve.paths.problem import PathProblem, as_rows

Plan: TypeAlias = Array | None
"""The unknowns of a solved path, from which to seek a similar one. NaN or None is no plan."""


def check_count(model: Model, equations: Values, unknowns: Values, kind: str) -> None:
    have, need = (sum(math.prod(jnp.shape(x)) for x in y.values()) for y in (equations, unknowns))
    if have != need:
        raise InputError(
            f"{type(model).__name__} has {need} {kind}s but {have} equations. There must be one "
            f"equation for each {kind}, and an array counts for each of its numbers."
        )


def concluded(
    model: Model, problem: PathProblem, solution: PathSolution, outputs: Paths, starts: ArrayLike
) -> tuple[Paths, Status, Plan]:
    """The outputs and the plan, and how the search ended. `starts` are the periods' times."""
    converged, period, equation, residual = solution.verdict
    names = [
        element
        for name, value in sorted(problem.equation_shapes().items())
        for element in element_names(name, dims_of(model, name, value.shape))
    ]
    outcome = jnp.where(converged, StatusCode.OK, StatusCode.NO_EQUILIBRIUM)
    status = Status(outcome, jnp.asarray(starts)[period], equation, residual, tuple(names))
    # Inside `jit` nothing can be raised, and NaN is harder to overlook than a status.
    poison = jnp.where(converged, 1.0, jnp.nan)
    plan = jax.lax.stop_gradient(poison * as_rows(solution.path))
    return {name: poison * path for name, path in outputs.items()}, status, plan
