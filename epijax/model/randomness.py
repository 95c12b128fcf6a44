"""Whether a model's own equations draw random numbers, which inference cannot allow for."""

import functools
import warnings
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from epijax.model.base import Model
from epijax.model.plausibility import RunWarning
from epijax.runtime.fingerprints import fingerprint_of
from epijax.runtime.mistakes import explaining
from epijax.runtime.programs import recalled

_RANDOM = ("random_", "threefry", "rng_")  # how JAX's operations begin


def warn_of_randomness(model: Model) -> None:
    """Before the work begins. The result's own warnings begin with the same."""
    for text in randomness_warnings(model):
        warnings.warn(text, RunWarning, stacklevel=3)


def randomness_warnings(model: Model) -> list[str]:
    leaves, structure = jax.tree.flatten(model)
    shapes = tuple(jax.ShapeDtypeStruct(jax.numpy.shape(leaf), float) for leaf in leaves)
    is_published = type(model).__module__.startswith("epijax.models.")
    if is_published or not _draws(structure, shapes):
        return []
    return [
        f"{type(model).__name__} draws random numbers. Inference takes one fixed sequence of them "
        "for the model's mean, and gradients may not pass through them. So do not trust these "
        "estimates or their intervals, even if they converged. Fit the equations of the mean: an "
        "epijax.FlowModel gives both those and runs by chance."
    ]


@functools.lru_cache(maxsize=16)
def _draws(structure: Any, shapes: tuple[Any, ...]) -> bool:
    """Those of NumPy and Python are drawn while the model is traced, so two traces differ."""

    def equations(*leaves: Any) -> Any:
        return structure.unflatten(leaves[1:]).at(leaves[0])._equations(leaves[0])

    def found() -> bool:
        given = jax.ShapeDtypeStruct((), float), *shapes
        again = functools.partial(equations)  # a new function, whose trace JAX does not recall
        return _has_random(jax.make_jaxpr(equations)(*given).jaxpr) or (
            fingerprint_of(equations, *given) != fingerprint_of(again, *given)
        )

    with explaining("The model"):
        return recalled("random", found, structure, shapes)


def _has_random(jaxpr: Any) -> bool:
    return any(
        step.primitive.name.startswith(_RANDOM)
        or any(map(_has_random, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )
