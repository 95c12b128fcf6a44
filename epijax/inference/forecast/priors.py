"""The normal laws that stand for a window's priors, on the values' scales without bounds."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from epijax.inference.forecast.drift import DriftProcess
from epijax.inference.forecast.plan import ForecastPlan
from epijax.inference.forecast.window import RecentWeeks, site_of
from epijax.inference.initial_state import SEEDS, default
from epijax.inference.parameters.priors import Law, default_law, distribution
from epijax.inference.parameters.sites import Site
from epijax.inference.problem import Problem
from epijax.model.box import Transform
from epijax.model.parameters import declarations

_SEED_SD, _SHARE_SD, _STATED_SHARE_SD, _DECLARED_SD, _LEAST_SD = 2.0, 1.0, 0.3, 0.5, 1e-4
_CENTRAL = np.array([0.16, 0.84])  # a standard deviation each way
_DRAWS = 4000


class Normals(NamedTuple):
    """Of every value but those that a walk's steps decide."""

    at: Int[np.ndarray, " value"]
    means: Float[np.ndarray, " value"]
    sds: Float[np.ndarray, " value"]

    def of(self, at: Int[np.ndarray, " some"]) -> Float[np.ndarray, "2 some"]:
        """The means and standard deviations of some entries of the point."""
        return np.array([self.means, self.sds])[:, np.searchsorted(self.at, at)]


class Tie(NamedTuple):
    """A joint normal law from other places, in place of some values' own."""

    at: Int[np.ndarray, " value"]
    means: Float[np.ndarray, " value"]
    root: Float[np.ndarray, "value value"]
    """Of the precision: it turns differences from the means into standard normal ones."""


def normals(
    plan: ForecastPlan, window: RecentWeeks, transform: Transform, process: DriftProcess
) -> Normals:
    """Each has the central two thirds of its prior, or a known centre and standard deviation."""
    problem, space = window.problem, window.problem.space
    each = zip(space.bounds.T, space.typical.T, space.log, strict=True)
    ranges = np.transpose([_central_by_default(*value) for value in each])
    sds, own = np.full(len(space.labels), np.nan), np.ones(len(space.labels), bool)
    walks = {prior.site.name: prior.steps for prior in window.held.priors if prior.steps}
    given = {name: law for name, law in plan.priors.items() if plan.holds_later(name)}

    def around(site: Site, centre: Any, sd: float) -> None:
        ranges[:, site.span], sds[site.span] = centre, sd

    for name, site in problem.sites.items():
        if name in SEEDS:
            around(site, space.present[site.span], _SEED_SD)
        elif name not in walks and (value := _only_hint(problem, site)) is not None:
            around(site, value, _DECLARED_SD)
    for name, term in zip(window.weeks, window.held.terms, strict=True):
        target = plan.targets[name]
        if share := site_of(term, "share"):
            sd = _STATED_SHARE_SD if name in plan.settings.shares else _SHARE_SD
            around(share, target.share if isinstance(target.share, int | float) else 1.0, sd)
        if (delay := site_of(term, "delay")) and target.delay == 0:
            ranges[:, delay.span] = np.array(process.delay)[:, None]
        # A target's own values are named after its form, which is another one here.
        for role, posed in (("share", share), ("delay", delay)):
            stated = [x for x in plan.priors if x.endswith(f"{target.output} {role}")]
            if posed and stated:
                given[posed.name] = plan.priors[stated[0]]
    for name, site in problem.sites.items():
        if (law := given.get(name.removesuffix(" level"))) is not None:
            ranges[:, site.span], sds[site.span] = central_of(law, site), np.nan
        for at, label in enumerate(site.labels if name not in walks and site.shape else ()):
            if label in given:
                element = Site(label, site.offset + at)
                ranges[:, element.span] = central_of(given[label], element)
                sds[element.span] = np.nan
        if steps := walks.get(name):
            own[site.span][steps.groups * (steps.level is None) :] = False

    margin = np.outer([1e-9, -1e-9], np.ptp(space.typical, axis=0))
    low, high = transform.points(np.clip(ranges, *(space.bounds + margin)))
    sds = np.where(np.isnan(sds), np.maximum((high - low) / 2, _LEAST_SD), sds)
    return Normals(np.flatnonzero(own), ((low + high) / 2)[own], sds[own])


def _only_hint(problem: Problem, site: Site) -> np.ndarray | None:
    """A parameter's default, if nothing but its widest bounds says where else it may lie."""
    declared: Any = declarations(problem.model).get(site.name)
    if declared is None or declared.typical is not None:
        return None
    value, limits = np.ravel(default(problem.model, site.name)), problem.space.bounds[:, site.span]
    if value.dtype.kind not in "fi" or value.size not in (1, limits.shape[1]):
        return None
    is_widest = all(
        np.all(x == np.ravel(end)) for x, end in zip(limits, declared.bounds, strict=True)
    )
    return value if is_widest and ((limits[0] < value) & (value < limits[1])).all() else None


def _central_by_default(bounds: np.ndarray, typical: np.ndarray, log: bool) -> np.ndarray:
    """Within the value's typical range."""
    kind, first, second = default_law(bounds, typical, log)
    if kind.endswith("Uniform"):
        ends = np.log([first, second]) if log else np.array([first, second])
        ends = ends[0] + _CENTRAL * np.ptp(ends)
    else:
        ends = first + second * np.array([-1, 1])
    return np.asarray(np.clip(np.exp(ends) if kind.startswith("Log") else ends, *typical))


def central_of(law: Law, site: Site) -> np.ndarray:
    """A law with a value for each segment of a schedule is read at its first."""
    draws = np.asarray(distribution(law).sample(jax.random.key(0), (_DRAWS,))).reshape(_DRAWS, -1)
    ends, size = np.quantile(draws, _CENTRAL, axis=0), math.prod(site.shape)
    return np.asarray(ends if ends.shape[1] == size else ends[:, :1])
