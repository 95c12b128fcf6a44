"""Probability distributions for priors. NumPyro is imported only when one is evaluated."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Family(eqx.Module):
    """A NumPyro distribution by its name, made only when it is needed.

    NumPyro's own flatten in an order that differs between processes, so a program that takes one
    is never found in the compilation cache.
    """

    kind: str = eqx.field(static=True)
    arguments: tuple[Array, ...]

    def __init__(self, kind: str, *arguments: Any) -> None:
        self.kind, self.arguments = kind, tuple(map(as_floats, arguments))


Law: TypeAlias = "Distribution | Family"
Priors: TypeAlias = Mapping[str, Law]


def log_normal(median: Any, sigma: Any) -> Family:
    return Family("LogNormal", np.log(median), sigma)


def distribution(law: Law) -> "Distribution":
    import numpyro.distributions as dist

    if not isinstance(law, Family):
        return law
    return getattr(dist, law.kind)(*law.arguments, validate_args=False)


def kind_of(law: Law) -> str:
    return law.kind if isinstance(law, Family) else type(law).__name__


def describe(law: Law, element: int) -> str:
    """The law of one element of its group, such as `Normal(0.01, 0.02)`."""
    if not isinstance(law, Family):
        return kind_of(law)
    numbers = [np.ravel(x)[element % np.size(x)] for x in law.arguments]
    if law.kind == "LogNormal":
        return f"LogNormal(median {np.exp(numbers[0]):.4g}, sigma {numbers[1]:.4g})"
    return f"{law.kind}({', '.join(f'{x:.4g}' for x in numbers)})"


def supported(bounds: Float[np.ndarray, "2 size"], name: str, law: Law) -> np.ndarray:
    """The part of the bounds on which the law has a density."""
    from numpyro.distributions import Distribution, constraints

    if not isinstance(law, Distribution | Family):
        raise InputError(f"The prior of {name} must be a NumPyro distribution, not {law!r}.")
    made, size = distribution(law), bounds.shape[1]
    if made.shape() not in ((), (1,), (size,)) or made.event_shape not in ((), (size,)):
        raise InputError(
            f"The prior of {name} has shape {made.shape()}, for {size} value(s). Give it shape () "
            f"or ({size},)."
        )
    support = made.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    ends = [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]
    if support.is_discrete or (all(end is None for end in ends) and support != constraints.real):
        raise InputError(f"The prior of {name} must be continuous on an interval, not {support}.")
    lower = bounds[0] if ends[0] is None else np.maximum(bounds[0], ends[0])
    upper = bounds[1] if ends[1] is None else np.minimum(bounds[1], ends[1])
    if not (lower < upper).all():
        raise InputError(
            f"The prior of {name} allows no value within its bounds, {bounds[0, 0]:g} to "
            f"{bounds[1, 0]:g}. Change one of them."
        )
    return np.array([lower, upper])


def default_law(bounds: np.ndarray, typical: np.ndarray, log: bool) -> tuple[str, float, float]:
    """The family and arguments of a value's prior, from what its model declares."""
    (least, most), (lower, upper) = bounds, typical
    if (least, most) == (lower, upper):
        return "LogUniform" if log else "Uniform", lower, upper
    if least < 0:
        return "Normal", (lower + upper) / 2, upper - lower
    # A flat prior on a small rate would favour the large values, of which there are more.
    if lower > 0:
        return "LogNormal", np.log(lower * upper) / 2, np.log(upper / lower) / 2
    return "LogNormal", np.log(upper / (10 if most < np.inf else 2)), 2.0
