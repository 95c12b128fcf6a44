"""Laying a problem's free values out in one vector, each with its range and its prior."""

import math
import re
from typing import NamedTuple

import numpy as np

from epijax.inference.parameters.priors import Law, Prior, Priors, choose_prior, kind_of
from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.walks import Steps, Walk
from epijax.model.axes import Dims, remaining
from epijax.model.base import Model
from epijax.model.box import Box, Transform
from epijax.model.parameters import ends_over
from epijax.model.selection import Bounds, Selection
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown

_INSIDE = 1e-9  # of the typical range; on a bound itself, a prior may have no density
_POSITIVE, _UNBOUNDED = np.array([[0], [np.inf]]), np.array([[-np.inf], [np.inf]])
_OPEN_ENDED = ("Beta", "Gamma", "Weibull", "LogNormal", "InverseGamma", "Chi2")


class Quantity(NamedTuple):
    """What a model would declare, for a value that is not the model's."""

    bounds: tuple[float, float]
    typical: tuple[float, float]
    law: "Law | None" = None
    log: bool = False


class SpaceBuilder:
    """The model's free values come first, and others are added one name at a time.

    Attributes:
        space: The vector so far.
        sites: Where each name lies in it.
        usual: Default priors by name, where a value's range says too little.
    """

    def __init__(self, model: Model, selection: Selection, bounds: Bounds) -> None:
        # The names of values that are not the model's have a space in them.
        self._bounds = {k: v for k, v in bounds.items() if " " in re.sub(r"\[.*?\]", "", k)}
        narrower = {name: ends for name, ends in bounds.items() if name not in self._bounds}
        self.space = Box.of(model, selection, narrower)
        self.sites = {
            e.name: Site(e.name, e.offset, remaining(e.address.dims(model), e.address.entry))
            for e in selection.entries
        }
        self.usual: dict[str, Law] = {}
        self._steps: dict[str, Steps] = {}

    def add(self, name: str, quantity: Quantity, dims: Dims = ()) -> Site:
        """Room for a further value. The user's bounds for its name replace the usual ones."""
        count = sum(re.sub(r"^\d+: ", "", taken) == name for taken in self.sites)
        site = Site(f"{count + 1}: {name}" if count else name, len(self.space.labels), dims)
        bounds, typical = (
            ends_over(site.name, ends, site.shape).reshape(2, -1)
            for ends in (self._bounds.get(site.name, quantity.bounds), quantity.typical)
        )
        if not ((bounds[0] < bounds[1]) & (bounds[0] >= min(np.min(quantity.bounds), 0))).all():
            raise InputError(f"The range of {site.name} must be increasing, and not below 0.")
        space = self.space.extended(site.labels, bounds, _narrowed(typical, bounds))
        space.log[site.span] = quantity.log
        self.space, self.sites[site.name] = space, site
        if quantity.law is not None:
            self.usual[site.name] = quantity.law
        return site

    def walk(self, name: str, walk: Walk | float) -> None:
        """Make a name's values a random walk along their first axis.

        A bare step size is in the value's own unit, unless that is declared on a log scale.
        """
        if name not in self.sites:
            raise unknown("free parameter", name, self.sites)
        site, space = self.sites[name], self.space
        if not isinstance(walk, Walk) and not walk > 0:
            raise InputError(f"The step of the random walk in {name} must be above 0.")
        if (site.shape or (1,))[0] < 2:
            return
        width = math.prod(site.shape[1:])
        first = slice(site.offset, site.offset + width)
        bounds, log = space.bounds[:, site.span].reshape(2, -1, width), space.log[first]
        limits = np.array([bounds[0].min(axis=0), bounds[1].max(axis=0)])
        confined = not isinstance(walk, Walk) and not log.any()
        limits = np.where(log, _POSITIVE, _UNBOUNDED if confined else limits)
        walk, level = walk if isinstance(walk, Walk) else Walk(walk), None
        if walk.reversion:
            ranges = (tuple(x[:, first].reshape(2, *site.shape[1:])) for x in space[2:4])
            usual = Quantity(*ranges, self.usual.get(name), bool(log.all()))  # type: ignore[call-arg, arg-type]
            level = self.add(f"{name} level", usual, site.dims[1:])
        step, momentum, reversion = map(as_floats, (walk.step, walk.momentum, walk.reversion))
        self._steps[name] = Steps(step, momentum, reversion, Transform(limits), level, confined)

    def finished(self, given: Priors | None) -> tuple[Box, tuple[Prior, ...]]:
        """The vector's box and its priors: the walks alone, if none are given."""
        for name in self._bounds.keys() - self.sites.keys():
            raise unknown("value with bounds", name, self.sites)
        if given is None:
            priors = [
                Prior(site, (), (), as_floats(self.space.bounds[:, site.span]), self._steps[name])
                for name, site in self.sites.items()
                if name in self._steps
            ]
        else:
            given = self._by_label(given)
            priors = [
                choose_prior(site, self.space, given, self.usual, self._steps.get(name))
                for name, site in self.sites.items()
            ]
        return _within(self.space, priors), tuple(priors)

    def _by_label(self, given: Priors) -> Priors:
        """A prior for a walk that reverts is for its level."""
        names = dict.fromkeys([*self.sites, *self.space.labels])
        for name in given.keys() - names.keys():
            raise unknown("parameter with a prior", name, names)
        levels = {name: steps.level.name for name, steps in self._steps.items() if steps.level}
        return {levels.get(name, name): law for name, law in given.items()}


def _within(space: Box, priors: list[Prior]) -> Box:
    """The part of a box where the priors have a density. A walk moves there as it steps."""
    bounds, log, margin = space.bounds.copy(), space.log.copy(), np.zeros_like(space.bounds)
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
                limits = np.tile(steps.limits, math.prod(site.shape) // steps.groups)
                margin[:, site.span] += space.bounds[:, site.span] == limits
                log[site.span] |= limits[0] >= 0
    width = np.minimum(np.ptp(space.typical, axis=0), np.ptp(bounds, axis=0))
    width = np.where(space.log, space.typical[0], width)
    bounds += (margin > 0) * np.outer([_INSIDE, -_INSIDE], width)
    typical = _narrowed(space.typical, bounds)
    typical[0] = np.where(
        log & (space.typical[0] <= 0), np.fmax(typical[0], typical[1] / 100), typical[0]
    )
    present = np.where(margin.any(axis=0), np.clip(space.present, *bounds), space.present)
    return Box(space.labels, present, bounds, typical, log)


def _narrowed(typical: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A typical range within new bounds. If it lies outside them, one as wide at the nearer end."""
    lower, upper = np.clip(typical, *bounds)
    width = np.ptp(typical, axis=0) * (lower == upper)
    return np.clip([lower - width, upper + width], *bounds)
