"""Parameters that follow distributions, as tables of quantiles on the unit cube."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from epijax.model.box import Box, Vectors
from epijax.runtime.errors import InputError

CENTRAL = 0.95
"""The part of a distribution that stands for its range."""

_SCORES = np.linspace(-6, 6, 4801)
_HALVINGS = 80
_MOST_CUT = 0.05


@dataclasses.dataclass(eq=False)
class Distributed(Box):
    """A box in which some values follow distributions.

    Attributes:
        quantiles: By a value's position, at normal scores from -6 to 6.
        reach: The share of each distribution that the unit cube covers.
    """

    quantiles: Mapping[int, Float[np.ndarray, " score"]]
    reach: float = 1.0

    def from_unit(self, unit: Vectors) -> Vectors:
        from scipy.special import ndtri

        values = super().from_unit(unit)
        for at, table in self.quantiles.items():
            scores = ndtri(0.5 + self.reach * (unit[..., at] - 0.5))
            values[..., at] = np.interp(scores, _SCORES, table)
        return values


def is_distribution(extent: object) -> bool:
    """One of NumPyro's, or a frozen one of SciPy's."""
    return hasattr(extent, "cdf") and not isinstance(extent, type)


def quantile_tables(
    name: str, law: Any, bounds: Float[np.ndarray, "2 *shape"]
) -> Float[np.ndarray, "element score"]:
    """Of the distribution cut off at the bounds, by bisection, which any `cdf` allows."""
    from scipy.special import ndtr

    support: Any = getattr(law, "support", None)
    if getattr(law, "is_discrete", False) or hasattr(law, "pmf") or getattr(law, "event_shape", ()):
        raise InputError(f"{name} needs a continuous distribution of one number. Or give `draws`.")
    ends = support() if hasattr(law, "ppf") else None
    ends = ends or (
        getattr(support, "lower_bound", -np.inf),
        getattr(support, "upper_bound", np.inf),
    )
    try:
        lower, upper = np.maximum(bounds[0], ends[0]), np.minimum(bounds[1], ends[1])
        below, above = np.arcsinh(np.clip([lower, upper], -1e150, 1e150))
        least, most = (np.asarray(law.cdf(np.sinh(end)), float) for end in (below, above))
        least, most = np.nan_to_num(least, nan=0.0), np.nan_to_num(most, nan=1.0)
        np.broadcast_to(least, bounds.shape[1:])
    except NotImplementedError:
        raise InputError(f"The distribution of {name} has no cdf. Give `draws` from it.") from None
    except (ValueError, TypeError):
        raise InputError(f"The distribution of {name} must have its shape, or none.") from None
    if (cut := np.max(np.where(lower < upper, 1 - most + least, 1))) > _MOST_CUT:
        raise InputError(
            f"{cut:.0%} of the distribution of {name} lies outside its bounds, {bounds[0].min():g} "
            f"to {bounds[1].max():g}. Choose one that lies within them, or truncate it."
        )
    wanted = least + np.multiply.outer(ndtr(_SCORES), most - least)
    for _ in range(_HALVINGS):
        middle = (below + above) / 2 + 0 * wanted
        is_low = np.asarray(law.cdf(np.sinh(middle))) < wanted
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return np.clip(np.sinh(above), lower, upper).reshape(len(_SCORES), -1).T


def central_range(tables: Float[np.ndarray, "element score"]) -> Float[np.ndarray, "2 element"]:
    from scipy.special import ndtri

    ends = ndtri(0.5 + CENTRAL * np.array([-0.5, 0.5]))
    return np.transpose([np.interp(ends, _SCORES, table) for table in tables])
