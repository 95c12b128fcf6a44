"""Partial pooling: places whose values vary around an estimated mean.

On a scale without bounds, a place's value is x ~ Normal(mean, sd). For a random walk that holds of
the first value, and of each step's departure from the step of the mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.parameters.priors import Family, Prior, Priors, choose_prior
from epijax.inference.parameters.sites import Site
from epijax.model.box import Box
from epijax.runtime.errors import unknown

MEAN, BETWEEN = " mean", " between places"
"""They end the names of a pool's mean and standard deviation."""


class Pool(NamedTuple):
    """Differences between each place and the pool's mean that have one standard deviation.

    Attributes:
        entry: The value in a place's vector that is pooled, or None for the steps of a walk.
        contrasts: Each row makes one difference, from a place's point less that of the means.
        usual: The scale of the half-normal prior that the standard deviation has by default.
    """

    label: str
    entry: int | None
    contrasts: Float[np.ndarray, "difference n"]
    usual: float


def pools_of(site: Site, prior: Prior, widths: Float[np.ndarray, " n"]) -> list[Pool]:
    """One for each element. Of a walk, one for each first value and one for all the steps."""
    entries = range(len(widths))[site.span]
    rows = np.eye(len(widths))[site.span]
    steps = prior.steps
    count = steps.groups if steps else len(rows)
    labels = [site.name] if count == 1 else site.labels
    pools = [Pool(labels[i], entries[i], rows[i : i + 1], widths[entries[i]]) for i in range(count)]
    if steps:
        usual = widths[site.offset] if steps.confined else float(steps.step)
        pools.append(Pool(f"{site.name} steps", None, rows[count:] - rows[:-count], usual))
    return pools


def sd_priors(pools: Sequence[Pool], given: Priors) -> tuple[Prior, ...]:
    """Those of the pools' standard deviations, as sites of a vector of their own."""
    usual = {pool.label + BETWEEN: Family("HalfNormal", pool.usual) for pool in pools}
    for name in given.keys() - usual.keys():
        raise unknown("pool with a prior", name, usual)
    unit = np.outer([0, 1], np.ones(len(pools)))
    box = Box([*usual], unit[1], np.where(unit, np.inf, 0), unit, np.zeros(len(pools), bool))
    return tuple(choose_prior(Site(name, at), box, given, usual) for at, name in enumerate(usual))
