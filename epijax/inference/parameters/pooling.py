"""Which values the places share, which they pool, and the scale on which each of them moves."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.inference.parameters.priors import Family, Prior, Priors, choose_prior, kind_of
from epijax.inference.parameters.sites import Site
from epijax.model.box import Box, Transform
from epijax.runtime.errors import InputError, unknown

BETWEEN = " between places"
"""Ends the name of a pool's standard deviation."""

_SCALES = ("LogNormal", "LogUniform", "Gamma", "InverseGamma", "Weibull")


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

    @property
    def name(self) -> str:
        """Of the standard deviation."""
        return self.label + BETWEEN


class Roles:
    """The parts of a place's vector. A *point* is a vector on the scales of `transform`.

    Attributes:
        local: The entries of which each place has its own: those that are not shared.
        common: The entries that are shared, or have a pool's mean.
        lacking: The entries whose prior's loss lacks the Jacobian of their scale.
        scale: How far each entry of a point typically ranges.
    """

    def __init__(
        self,
        sites: Mapping[str, Site],
        space: Box,
        priors: Sequence[Prior],
        shared: Sequence[str],
        pooled: Sequence[str],
    ) -> None:
        for name in {*shared, *pooled} - sites.keys():
            raise unknown("free value to share or pool", name, sites)
        for name in {*shared} & {*pooled}:
            raise InputError(f"{name} cannot be both shared and pooled. Choose one.")
        walks = {prior.site.name: prior.steps for prior in priors if prior.steps}
        levels = [x.level.name for k, x in walks.items() if x.level and k in (*shared, *pooled)]
        self.shared, self.pooled = [*dict.fromkeys([*shared, *levels])], [*dict.fromkeys(pooled)]
        self.is_shared, self.is_pooled = (
            _mask([sites[name] for name in names], len(space.labels))
            for names in (self.shared, self.pooled)
        )
        self.local = np.flatnonzero(~self.is_shared)
        self.common = np.flatnonzero(self.is_shared | self.is_pooled)
        self.transform, self.lacking = _scales(space, priors, self.is_pooled)
        self.scale = np.where(self.transform.changes, 1.0, np.ptp(space.typical, axis=0))
        self.pools = [
            pool
            for name in self.pooled
            for pool in _pools(sites[name], walks.get(name), self.scale)
        ]
        self.contrasts = np.vstack([np.empty((0, self.size)), *(x.contrasts for x in self.pools)])
        sizes = [len(pool.contrasts) for pool in self.pools]
        self.members = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        """Whether each difference is in each pool."""

    @property
    def size(self) -> int:
        return len(self.scale)

    @property
    def differences(self) -> Float[np.ndarray, "difference local+common"]:
        """`contrasts`, for a place's local values followed by the common ones."""
        return np.hstack([self.contrasts[:, self.local], -self.contrasts[:, self.common]])

    @property
    def order(self) -> Int[np.ndarray, " n"]:
        """Where each entry of a place's point is, among its local values and the common ones."""
        order = np.zeros(self.size, int)
        order[self.common] = len(self.local) + np.arange(len(self.common))
        order[self.local] = np.arange(len(self.local))
        return order

    def positions(self, places: int) -> Int[np.ndarray, "place local+common"]:
        """Where each place's local values and the common ones are in the joint point."""
        local = np.arange(places * len(self.local)).reshape(places, -1)
        common = local.size + np.arange(len(self.common))
        return np.hstack([local, np.tile(common, (places, 1))])

    def scale_name(self, entry: int) -> str:
        ends = self.transform.below[entry] + self.transform.above[entry]
        return ("linear", "log", "logit")[ends]

    def pool_priors(self, given: Priors) -> tuple[Prior, ...]:
        """Those of the pools' standard deviations."""
        names, count = [pool.name for pool in self.pools], len(self.pools)
        for name in given.keys() - set(names):
            raise unknown("pool with a prior", name, names)
        ranges = np.outer([0, 1], np.full(count, 1.0))
        space = Box(names, ranges[1], np.where(ranges, np.inf, 0), ranges, np.zeros(count, bool))
        usual = {pool.name: Family("HalfNormal", pool.usual) for pool in self.pools}
        return tuple(choose_prior(Site(x, i), space, given, usual) for i, x in enumerate(names))


def _mask(sites: Sequence[Site], size: int) -> Bool[np.ndarray, " n"]:
    mask = np.zeros(size, bool)
    for site in sites:
        mask[site.span] = True
    return mask


def _scales(
    space: Box, priors: Sequence[Prior], pooled: Bool[np.ndarray, " n"]
) -> tuple[Transform, Bool[np.ndarray, " n"]]:
    """Walks and pools lose their bounds, and scales become logarithms. The rest keep their unit."""
    positive, whole = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])
    limits = np.where(space.log, positive, np.where(pooled, space.bounds, whole))
    lacking = np.ones(len(pooled), bool)
    for prior in priors:
        entries = np.arange(len(pooled))[prior.site.span]
        if (steps := prior.steps) and not steps.confined:
            limits[:, entries] = np.tile(steps.limits, len(entries) // steps.groups)
            lacking[entries] = False
        for group, law in zip(prior.groups, prior.laws, strict=True):
            lacking[own := entries[list(group)]] = True
            if steps is None and kind_of(law) in _SCALES:
                limits[:, own[~pooled[own]]] = positive
        lacking[entries[list(prior.logarithmic)]] = False
    transform = Transform(limits)
    return transform, lacking & transform.changes


def _pools(site: Site, steps: Any, scale: Float[np.ndarray, " n"]) -> list[Pool]:
    """One for each element. Of a walk, one for each first value and one for all the steps."""
    entries, rows = range(len(scale))[site.span], np.eye(len(scale))[site.span]
    width = steps.groups if steps else len(rows)
    labels = [site.name] if width == 1 else site.labels
    pools = [Pool(labels[i], entries[i], rows[i : i + 1], scale[entries[i]]) for i in range(width)]
    if steps:
        usual = scale[site.offset] if steps.confined else float(steps.step)
        pools.append(Pool(f"{site.name} steps", None, rows[width:] - rows[:-width], usual))
    return pools
