"""A problem's free values as one vector: their bounds, scales, priors and roles among places."""

import dataclasses
import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.inference.parameters.pooling import pools_of, sd_priors
from epijax.inference.parameters.priors import (
    Family,
    Law,
    Prior,
    Priors,
    choose_prior,
    is_piled_up,
    kind_of,
)
from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.walks import Steps, Walk
from epijax.model.axes import Axis, Dims, remaining
from epijax.model.base import Model
from epijax.model.box import Box, Ranges, Transform, Vectors
from epijax.model.parameters import ends_over
from epijax.model.selection import Bounds, Selection
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown

SHARED, POOL = "all", "pool"
"""In a table's column of places: a shared value, and a pool's mean."""

_INSIDE = 1e-9  # of the typical range; on a bound itself, a prior may have no density
_MARGIN = 1e-6  # of the typical range, for a start
_POSITIVE, _REAL = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])
_OF_SCALES = ("LogNormal", "LogUniform", "Gamma", "InverseGamma", "Weibull", "HalfCauchy")
_OPEN_ENDED = ("Beta", "Gamma", "Weibull", "LogNormal", "InverseGamma", "Chi2")


class Space(Box):
    """The values of all places. Each is shared by them, pooled around a mean, or a place's own.

    As a `Box` it is the whole vector: each place's local values in turn, which are those that are
    not shared, and then the common ones, which are the shared values and the pools' means. Of one
    place that is just its own vector. A *point* is a vector on the scales on which it moves.

    Attributes:
        place: One place's vector, with the widest bounds of any and their middling typical ranges.
        sites: Where each name lies in it.
        priors: Each place's, of every site; or in a fit without priors, of the random walks alone.
        names: Of the places. A problem that was not given a list of them has none.
        local: The entries of a place's vector of which each place has its own.
        common: Those that are shared, or have a pool's mean.
        positions: Where each place's local values and then the common ones are in the whole.
        order: Where each entry of a place's vector is among those.
        entries: Where each entry of each place's vector is in the whole.
        means: The first place's `entries`, with the pools' means instead of its pooled values.
        columns: Which entry of a place's vector each value of the whole is.
        owners: Whose each value of the whole is: a place's, `SHARED` or a `POOL`'s.
    """

    def __init__(
        self,
        boxes: Sequence[Box],
        sites: Mapping[str, Site],
        priors: Sequence[tuple[Prior, ...]],
        names: Sequence[str] = (),
        shared: Sequence[str] = (),
        pooled: Sequence[str] = (),
        between: Priors | None = None,
        *,
        is_open: bool = False,
    ) -> None:
        """`between` are the stated priors of the pools' standard deviations.

        In an open space every value loses its bounds as a pooled one does, so that what the data
        leave to a flat prior has its mode in the middle, and a width.
        """
        self.is_open = is_open
        for name in {*shared, *pooled} - sites.keys():
            raise unknown("free value to share or pool", name, sites)
        for name in {*shared} & {*pooled}:
            raise InputError(f"{name} cannot be both shared and pooled. Choose one.")
        self.sites, self.priors, self.names = dict(sites), list(priors), list(names)
        self._boxes, self._between, self.place = boxes, between or {}, _typical_box(boxes, names)
        tied = [x.steps for x in priors[0] if x.steps and x.site.name in (*shared, *pooled)]
        levels = [steps.level.name for steps in tied if steps.level]
        self.shared, self.pooled = [*dict.fromkeys([*shared, *levels])], [*dict.fromkeys(pooled)]
        self.is_shared, self.is_pooled = self.mask(self.shared), self.mask(self.pooled)

        self.local = np.flatnonzero(~self.is_shared)
        self.common = np.flatnonzero(self.is_shared | self.is_pooled)
        local = np.arange(len(boxes) * len(self.local)).reshape(len(boxes), -1)
        common = local.size + np.arange(len(self.common))
        self.positions = np.hstack([local, np.tile(common, (len(boxes), 1))])
        self.order = np.zeros(len(self.is_shared), int)
        self.order[self.common] = len(self.local) + np.arange(len(self.common))
        self.order[self.local] = np.arange(len(self.local))
        self.entries = self.positions[:, self.order]
        self.means = self.entries[0].copy()
        self.means[self.common] = common
        self.columns = np.append(np.tile(self.local, len(boxes)), self.common)
        self.owners = [name for name in names or [""] for _ in self.local]
        self.owners += [SHARED if self.is_shared[at] else POOL for at in self.common]

        owned = zip(self.columns, self.owners, strict=True)
        super().__init__(
            [self.place.labels[at] + (f" ({owner})" if owner else "") for at, owner in owned],
            self.joined(np.array([box.present for box in boxes])),
            self._narrowest([box.bounds for box in boxes]),
            self.place.typical[:, self.columns],
            self.place.log[self.columns],
        )
        self.pools = [
            pool
            for name in self.pooled
            for pool in pools_of(sites[name], self.common_priors[name], self.widths)
        ]
        self.sd_priors = sd_priors(self.pools, self._between)

    @property
    def rows(self) -> Int[np.ndarray, " size"]:
        """The whole in the order of a table: shared values, pools' means, and then each place's."""
        return np.argsort([{SHARED: 0, POOL: 1}.get(x, 2) for x in self.owners], kind="stable")

    def mask(self, names: Sequence[str]) -> Bool[np.ndarray, " n"]:
        """The entries of a place's vector that these sites cover."""
        mask = np.zeros(len(self.place.labels), bool)
        for name in names:
            mask[self.sites[name].span] = True
        return mask

    def joined(self, vectors: Float[np.ndarray, "place n"], how: Any = np.median) -> Vectors:
        """The places' vectors or points as one whole, with the common values made from theirs."""
        common = how(vectors[:, self.common], axis=0) if len(self.common) else []
        return np.append(vectors[:, self.local], common)

    def with_shared(self, name: str, bounds: Ranges) -> "Space":
        """With further values at the end of the vector, which have no prior."""
        site = Site(name, len(self.place.labels), (Axis.plain(bounds.shape[1]),))
        boxes = [box.extended(site.labels, bounds, bounds) for box in self._boxes]
        roles = self.shared + [name] * bool(self.names), self.pooled, self._between
        return Space(boxes, self.sites | {name: site}, self.priors, self.names, *roles)

    # Priors

    @functools.cached_property
    def common_priors(self) -> dict[str, Prior]:
        """Of shared values and pools' means. Of defaults that follow the data, the median."""
        tied = {*self.shared, *self.pooled}
        return {prior.site.name: prior for prior in self._typical_priors if prior.site.name in tied}

    def own_priors(self, place: int) -> tuple[Prior, ...]:
        return tuple(x for x in self.priors[place] if x.site.name not in self.common_priors)

    @property
    def support(self) -> Ranges:
        """`bounds`, with the very ends at which a prior has no density."""
        each = [np.hstack([prior.bounds for prior in own]) for own in self.priors]
        return self._narrowest([np.clip(bounds, *self.natural_scale.ends) for bounds in each])

    @property
    def sd_bounds(self) -> Float[np.ndarray, "2 pool"]:
        """Of the logarithms of the pools' standard deviations."""
        ends = np.hstack([np.empty((2, 0)), *(prior.bounds for prior in self.sd_priors)])
        return np.log(np.maximum(ends, 1e-100)) + np.array([[_INSIDE], [-_INSIDE]])

    @functools.cached_property
    def contrasts(self) -> Float[np.ndarray, "difference n"]:
        """Those of all the pools."""
        return np.vstack([np.empty((0, len(self.order))), *(x.contrasts for x in self.pools)])

    @functools.cached_property
    def differences(self) -> Float[np.ndarray, "difference local+common"]:
        """`contrasts`, for a place's `positions`."""
        return np.hstack([self.contrasts[:, self.local], -self.contrasts[:, self.common]])

    @functools.cached_property
    def members(self) -> Float[np.ndarray, "difference pool"]:
        """Whether each difference is in each pool."""
        sizes = [len(pool.contrasts) for pool in self.pools]
        return np.repeat(np.eye(len(sizes)), sizes, axis=0)

    # Scales, each of a place's vector

    @functools.cached_property
    def scale(self) -> Transform:
        """A fit's. One place has only the declared logarithms, since it searches within bounds."""
        return self.natural_scale if self.names else Transform(self._declared_ends)

    @functools.cached_property
    def natural_scale(self) -> Transform:
        """On which the priors are nearest to normal, and a sampler moves.

        Walks and pools lose their bounds, and scales become logarithms. The rest keep their unit:
        mapping a box onto the whole line would bend the straight ridges between collinear rates,
        and stretch a value that is piled on a bound into a long tail.
        """
        is_free = (self.is_pooled | self.is_open) & ~self.place.log
        ends = np.where(is_free, self.place.bounds, self._declared_ends)
        if not self.names:  # a stated prior then overrules a declared logarithm
            ends[:] = _REAL
        for prior in self._typical_priors:
            own, steps = ends[:, prior.site.span], prior.steps
            if steps and not steps.confined:
                own[:] = np.tile(steps.link.ends, own.shape[1] // steps.groups)
            elif not steps and prior.site.name not in self.pooled:
                for group, law in zip(prior.groups, prior.laws, strict=True):
                    if kind_of(law) in _OF_SCALES:
                        own[:, group] = _POSITIVE
                    elif is_piled_up(law):
                        own[:, group] = [[0], [1]]
        return Transform(ends)

    @property
    def lacks_jacobian(self) -> Bool[np.ndarray, " n"]:
        """Where a prior's loss is that of the value, though its `natural_scale` is another."""
        lacks = self.natural_scale.changes
        for prior in self._typical_priors:
            own = lacks[prior.site.span]
            if prior.steps and not prior.steps.confined:
                own[sum(map(len, prior.groups)) :] = False
            own[list(prior.logarithmic)] = False
        return lacks

    @functools.cached_property
    def widths(self) -> Float[np.ndarray, " n"]:
        """How far each entry of a place's point typically ranges."""
        return np.where(self.scale.changes, 1.0, np.ptp(self.place.typical, axis=0))

    @functools.cached_property
    def whole_scale(self) -> Transform:
        """`scale`, for the whole vector."""
        return self.for_whole(self.scale)

    def for_whole(self, scale: Transform) -> Transform:
        return Transform(scale.ends[:, self.columns])

    def start_at(
        self, vectors: Vectors, columns: Int[np.ndarray, " size"] | None = None
    ) -> Vectors:
        """As points. A value on a bound that its scale has removed is moved just inside.

        They are whole vectors, unless they have these `columns` of a place's.
        """
        at = self.columns if columns is None else columns
        scale, (lower, upper) = Transform(self.scale.ends[:, at]), self.place.bounds[:, at]
        margin = _MARGIN * np.ptp(self.place.typical[:, at], axis=0) * scale.changes
        is_outside = [vectors <= lower, vectors >= upper]
        return scale.points(np.select(is_outside, [lower + margin, upper - margin], vectors))

    # Starts, for one place

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """Random vectors in the typical ranges. Each `Walk` begins as a constant."""
        return self.with_constant_walks(super().draw(rng, count))

    def with_constant_walks(self, vectors: Vectors) -> Vectors:
        """In place."""
        for prior in self.priors[0]:
            if (steps := prior.steps) and not steps.confined:
                first = vectors[..., (steps.level or prior.site).span][..., : steps.groups]
                vectors[..., prior.site.span] = np.tile(first, prior.site.shape[0])
        return vectors

    def near_priors(self) -> "Space":
        """A value with a log-normal prior starts within a sigma of its median, in logarithms."""
        typical, log = self.typical.copy(), self.log.copy()
        for prior in self.priors[0]:
            for group, law in zip(prior.groups, prior.laws, strict=True):
                if isinstance(law, Family) and law.kind == "LogNormal":
                    at = prior.site.offset + np.array(group)
                    centre, sigma = map(np.ravel, law.arguments)
                    ends = np.clip(np.exp([centre - sigma, centre + sigma]), *self.bounds[:, at])
                    typical[:, at] = np.where(ends[0] < ends[1], ends, typical[:, at])
                    log[at] |= ends[0] < ends[1]
        box = dataclasses.replace(self.place, typical=typical, log=log)
        return Space([box], self.sites, self.priors)

    @property
    def _declared_ends(self) -> Ranges:
        return np.where(self.place.log, _POSITIVE, _REAL)

    @functools.cached_property
    def _typical_priors(self) -> tuple[Prior, ...]:
        structure: Any = jax.tree.structure(first := self.priors[0])
        same = [each for each in self.priors[1:] if jax.tree.structure(each) == structure]
        return jax.tree.map(lambda *x: np.median(x, axis=0), first, *same) if same else first

    def _narrowest(self, bounds: Sequence[Ranges]) -> Ranges:
        lower, upper = np.stack(bounds, axis=1)
        return np.array([self.joined(lower, np.max), self.joined(upper, np.min)])


def _typical_box(boxes: Sequence[Box], names: Sequence[str]) -> Box:
    first = boxes[0]
    if len(boxes) == 1:
        return first
    for name, box in zip(names, boxes, strict=True):
        for label in sorted({*first.labels} ^ {*box.labels})[:1]:
            raise InputError(
                f"Only one of {names[0]} and {name} has the value {label}. All places need the "
                "same values: give them the same groups and segments."
            )
    lower, upper = np.stack([box.bounds for box in boxes], axis=1)
    return Box(
        labels=first.labels,
        present=np.median([box.present for box in boxes], axis=0),
        bounds=np.array([lower.min(axis=0), upper.max(axis=0)]),
        typical=np.median([box.typical for box in boxes], axis=0),
        log=np.any([box.log for box in boxes], axis=0),
    )


class Quantity(NamedTuple):
    """What a model would declare, for a value that is not the model's."""

    bounds: tuple[Any, ...]
    typical: tuple[Any, ...]
    law: "Law | None" = None
    log: bool = False


class SpaceBuilder:
    """One place's `Space`. The model's free values come first, and others are added by name.

    Attributes:
        box: The vector so far.
        sites: Where each name lies in it.
        usual: Default priors by name, where a value's range says too little.
    """

    def __init__(self, model: Model, selection: Selection, bounds: Bounds) -> None:
        # The names of values that are not the model's have a space in them.
        self._bounds = {k: v for k, v in bounds.items() if " " in re.sub(r"\[.*?\]", "", k)}
        narrower = {name: ends for name, ends in bounds.items() if name not in self._bounds}
        self.box = Box.of(model, selection, narrower)
        self.sites = {
            e.name: Site(e.name, e.offset, remaining(e.address.dims(model), e.address.entry))
            for e in selection.entries
        }
        self.usual: dict[str, Law] = {}
        self._steps: dict[str, Steps] = {}

    def add(self, name: str, quantity: Quantity, dims: Dims = ()) -> Site:
        """Room for a further value. The user's bounds for its name replace the usual ones."""
        count = sum(re.sub(r"^\d+: ", "", taken) == name for taken in self.sites)
        site = Site(f"{count + 1}: {name}" if count else name, len(self.box.labels), dims)
        bounds, typical = (
            ends_over(site.name, ends, site.shape).reshape(2, -1)
            for ends in (self._bounds.get(site.name, quantity.bounds), quantity.typical)
        )
        if not ((bounds[0] < bounds[1]) & (bounds[0] >= min(np.min(quantity.bounds), 0))).all():
            raise InputError(f"The range of {site.name} must be increasing, and not below 0.")
        box = self.box.extended(site.labels, bounds, _narrowed(typical, bounds))
        box.log[site.span] = quantity.log
        self.box, self.sites[site.name] = box, site
        if quantity.law is not None:
            self.usual[site.name] = quantity.law
        return site

    def walk(self, name: str, walk: Walk | float) -> None:
        """Make a name's values a random walk along their first axis.

        A bare step size is in the value's own unit, unless that is declared on a log scale.
        """
        if name not in self.sites:
            raise unknown("free parameter", name, self.sites)
        site, box = self.sites[name], self.box
        if not isinstance(walk, Walk) and not walk > 0:
            raise InputError(f"The step of the random walk in {name} must be above 0.")
        if (site.shape or (1,))[0] < 2:
            return
        width = math.prod(site.shape[1:])
        first = slice(site.offset, site.offset + width)
        bounds, log = box.bounds[:, site.span].reshape(2, -1, width), box.log[first]
        limits = np.array([bounds[0].min(axis=0), bounds[1].max(axis=0)])
        confined = not isinstance(walk, Walk) and not log.any()
        limits = np.where(log, _POSITIVE, _REAL if confined else limits)
        walk, level = walk if isinstance(walk, Walk) else Walk(walk), None
        if walk.reversion:
            ends, typical = (
                tuple(x[:, first].reshape(2, *site.shape[1:])) for x in (box.bounds, box.typical)
            )
            usual = Quantity(ends, typical, self.usual.get(name), bool(log.all()))
            level = self.add(f"{name} level", usual, site.dims[1:])
        step, momentum, reversion = map(as_floats, (walk.step, walk.momentum, walk.reversion))
        self._steps[name] = Steps(step, momentum, reversion, Transform(limits), level, confined)

    def finished(self, given: Priors | None) -> Space:
        """Its priors are the walks alone, if none are given."""
        for name in self._bounds.keys() - self.sites.keys():
            raise unknown("value with bounds", name, self.sites)
        if given is None:
            priors = [
                Prior(site, (), (), as_floats(self.box.bounds[:, site.span]), self._steps[name])
                for name, site in self.sites.items()
                if name in self._steps
            ]
        else:
            given = self._by_label(given)
            priors = [
                choose_prior(site, self.box, given, self.usual, self._steps.get(name))
                for name, site in self.sites.items()
            ]
        return Space([_within(self.box, priors)], self.sites, [tuple(priors)])

    def _by_label(self, given: Priors) -> Priors:
        """A prior for a walk that reverts is for its level."""
        names = dict.fromkeys([*self.sites, *self.box.labels])
        for name in given.keys() - names.keys():
            raise unknown("parameter with a prior", name, names)
        levels = {name: steps.level.name for name, steps in self._steps.items() if steps.level}
        return {levels.get(name, name): law for name, law in given.items()}


def _within(box: Box, priors: list[Prior]) -> Box:
    """The part of a box where the priors have a density. A walk moves there as it steps."""
    bounds, log, margin = box.bounds.copy(), box.log.copy(), np.zeros_like(box.bounds)
    for prior in priors:
        span, steps = prior.site.span, prior.steps
        bounds[:, span] = prior.bounds
        for group, law in zip(prior.groups, prior.laws, strict=True):
            if kind_of(law) in _OPEN_ENDED:
                own = span.start + np.array(group)
                margin[:, own] = [
                    bounds[0, own] == 0,
                    (bounds[1, own] == 1) & (kind_of(law) == "Beta"),
                ]
        if steps is not None and not steps.confined:
            for site in filter(None, (prior.site, steps.level)):
                limits = np.tile(steps.link.ends, math.prod(site.shape) // steps.groups)
                margin[:, site.span] += box.bounds[:, site.span] == limits
                log[site.span] |= limits[0] >= 0
    width = np.minimum(np.ptp(box.typical, axis=0), np.ptp(bounds, axis=0))
    width = np.where(box.log, box.typical[0], width)
    bounds += (margin > 0) * np.outer([_INSIDE, -_INSIDE], width)
    typical = _narrowed(box.typical, bounds)
    typical[0] = np.where(
        log & (box.typical[0] <= 0), np.fmax(typical[0], typical[1] / 100), typical[0]
    )
    present = np.where(margin.any(axis=0), np.clip(box.present, *bounds), box.present)
    return Box(box.labels, present, bounds, typical, log)


def _narrowed(typical: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A typical range within new bounds. If it lies outside them, one as wide at the nearer end."""
    lower, upper = np.clip(typical, *bounds)
    width = np.ptp(typical, axis=0) * (lower == upper)
    return np.clip([lower - width, upper + width], *bounds)
