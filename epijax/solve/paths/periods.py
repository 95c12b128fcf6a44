"""What the ways of posing a path share: a period's names, and the verdict as a status."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.parameters import dims_of
from epijax.model.status import Outcome, Status
from epijax.model.types import Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.paths.newton import Verdict


class Known(dict[str, Any]):
    """What a model's methods may read in a period. A wrong name gets a suggestion."""

    def __missing__(self, name: str) -> Any:
        raise unknown("quantity of a period", name, self)


def floats(values: Mapping[str, ArrayLike]) -> Values:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def check_count(model: Model, equations: Values, unknowns: Values, kind: str) -> None:
    have, need = (sum(math.prod(jnp.shape(x)) for x in y.values()) for y in (equations, unknowns))
    if have != need:
        raise InputError(
            f"{type(model).__name__} has {need} {kind}s but {have} equations. There must be one "
            f"equation for each {kind}, and an array counts for each of its numbers."
        )


def status_from(verdict: Verdict, equations: Values, model: Model, times: ArrayLike) -> Status:
    """`equations` are one period's residuals or their shapes, and `times` the periods' starts."""
    names = [
        element
        for name, value in sorted(equations.items())
        for element in element_names(name, dims_of(model, name, value.shape))
    ]
    outcome = jnp.where(verdict.converged, Outcome.OK, Outcome.NO_EQUILIBRIUM)
    time = jnp.asarray(times)[verdict.period]
    return Status(outcome, time, verdict.equation, verdict.residual, tuple(names))


def poisoned(paths: Values, verdict: Verdict) -> Values:
    """Inside `jit` nothing can be raised, and NaN is harder to overlook than a status."""
    poison = jnp.where(verdict.converged, 1.0, jnp.nan)
    return jax.tree.map(lambda path: poison * path, paths)
