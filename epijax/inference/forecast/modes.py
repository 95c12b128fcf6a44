"""The posterior of a window, as the engine's Laplace approximation at its mode."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from epijax.inference.engine.blocks import BlockExpansion, padded
from epijax.inference.engine.descent import AsDensity, Descents, descend
from epijax.inference.engine.empirical_bayes import Laplace, first_log_sds
from epijax.inference.engine.joint_objective import JointObjective
from epijax.inference.engine.objective import Objective
from epijax.inference.engine.trust_region import TrustRegion
from epijax.inference.fit.multistart import CANDIDATES, fit, rough_fit
from epijax.inference.forecast.ties import Ties
from epijax.inference.forecast.window import RecentWindow, corrections
from epijax.inference.parameters.space import Space
from epijax.model.box import Transform
from epijax.runtime.errors import ComputationError

Vector = Float[np.ndarray, " n"]

_GLANCE, _ROUGHLY, _CLOSELY = (1.0, 1), (1e-3, 40), (1e-5, 500)  # a tolerance, and iterations
_TOGETHER = TrustRegion(tolerance=1e-4)
_LEVELS = (0.5, 0.3, 0.7, 0.15, 0.85)  # of a drifting rate's typical range, to start from
_ROUNDS = 3  # of the spreads' corrections
_ROUGH_STARTS = 4


class Mode(NamedTuple):
    """One place's. The covariance, and the expansion's slopes, are on the `scale`."""

    window: RecentWindow
    objective: Objective
    scale: Transform
    point: Vector
    covariance: Float[np.ndarray, "n n"]
    expansion: BlockExpansion
    converged: bool

    @property
    def vector(self) -> Vector:
        return self.scale.values(self.point)

    @property
    def log_evidence(self) -> float:
        """Up to a constant."""
        return float(np.linalg.slogdet(self.covariance)[1] / 2 - self.expansion.loss)

    def points_of(self, name: str, kind: str) -> slice:
        """Where a term's points lie in the expansion. `kind` is as for `RecentWindow.number`."""
        number = self.window.number(name, kind)
        edges = np.cumsum([0, *(len(term.index) for term in self.objective.terms)])
        return slice(edges[number], edges[number + 1])

    def weekly(self, name: str) -> Float[np.ndarray, " week"]:
        """The reports to expect in each week of the span, of all groups together."""
        return self.expansion.means[self.points_of(name, "weekly")][: len(self.window.span.ends)]

    def shares(self, name: str) -> Float[np.ndarray, "group week"]:
        """Each group's part in `weekly`, as in the reports that are expected around that week."""
        window, means = self.window, self.expansion.means[self.points_of(name, "reports")]
        term = self.objective.terms[window.number(name, "reports")]
        starts, ends = window.starts_of(term), window.ends_of(term)
        rates, is_scored = means / np.maximum(ends - starts, 1), np.asarray(term.weights) > 0
        groups = [is_scored & (np.asarray(term.group) == x) for x in range(len(term.groups))]
        found = np.array(
            [
                np.interp(window.span.ends, ends[x], rates[x]) if x.any() else 0 * window.span.ends
                for x in groups
            ]
        )
        return found / np.maximum(found.sum(axis=0), np.finfo(float).tiny)

    def as_planned(self) -> "Mode":
        """With the predictions under the changes of policy that are to come."""
        if self.window.planned is None:
            return self
        objective = dataclasses.replace(self.objective, model=self.window.planned)
        alone = _space([self.window])  # a pool may have another scale
        point = alone.start_at(self.vector)
        expansion = _mode(self.window, objective, point, self.converged).expansion
        stretch = self.scale.slopes(self.point) / alone.scale.slopes(point)
        expansion = expansion._replace(means_slopes=stretch[:, None] * expansion.means_slopes)
        return self._replace(objective=objective, expansion=expansion)


def drifting_mode(window: RecentWindow) -> Mode:
    """From the priors' centres, so that no later data have a say."""
    held, scored = window.held, window.held.terms[: len(window.targets)]
    joint = _joint([window], [held])
    steps = max((x.site.shape[0] for x in held.priors if x.steps), default=0)
    means = [np.asarray(term.observed) for term in scored]
    weights = [np.asarray(term.weights) for term in scored]
    leverages = [x * min(steps / np.count_nonzero(x), 1) / 2 for x in weights]
    stages = [corrections(each, means, leverages) for each in window.stages()]
    starts = joint.space.start_at(np.array(_starts(window)))
    found = min((_descent(stages[0], joint, x, *_GLANCE) for x in starts), key=lambda x: x.loss[0])
    for stage in stages:
        found = _descent(stage, joint, found.vector[0], *_ROUGHLY)
    for _ in range(_ROUNDS):
        objective = corrections(held, means, leverages)
        found = _descent(objective, joint, found.vector[0], *_CLOSELY)
        mode = _mode(window, objective, found.vector[0], bool(found.converged[0]))
        if len(objective.terms) == len(held.terms):
            break
        expansion, spans = mode.expansion, [mode.points_of(x, "reports") for x in window.targets]
        own = np.einsum("ip,ip->p", expansion.means_slopes, mode.covariance @ expansion.pulls)
        means, leverages = ([x[span] for span in spans] for x in (expansion.means, own))
    return mode


def rough_mode(window: RecentWindow, seed: int) -> Mode:
    """Of a window in which nothing drifts, from a few starts."""
    box = window.problem.space.near_priors()
    candidates = box.draw(np.random.default_rng(seed), _ROUGH_STARTS + CANDIDATES)
    vector = rough_fit(window.outlook.data.place, window.held, window.problem.space, candidates)
    return _mode(window, window.held, _space([window]).start_at(vector), converged=False)


def steady_mode(window: RecentWindow, seed: int) -> Mode:
    """Of a window in which nothing drifts, as `sample` finds it: from where `fit` ends."""
    problem = copy.copy(window.problem)
    problem.objectives = [window.held]
    joint = _joint([window], [window.held])
    start = joint.space.start_at(fit(problem, seed=seed).vector)
    found = _descent(window.held, joint, start, _CLOSELY[0] / 1000, _CLOSELY[1])
    return _mode(window, window.held, found.vector[0], bool(found.converged[0]))


def tied(modes: Sequence[Mode], ties: Ties) -> list[Mode]:
    """The same places, with what their problem shares and pools. All have the same free values."""
    windows = [each.window for each in modes]
    roles = ties.roles(windows[0].problem, windows[0].targets)
    if len(modes) < 2 or not any(roles):
        return list(modes)
    objectives = padded([each.objective for each in modes])
    joint = _joint(windows, objectives, *roles)
    vectors = np.array([each.vector for each in modes])
    start = joint.space.joined(joint.space.start_at(vectors, np.arange(vectors.shape[1])))
    start = np.clip(start, *joint.bounds)
    found = _TOGETHER.descend(joint.at(first_log_sds(joint, start)), start)
    return _modes(windows, objectives, found.laplace, found.converged)


def _space(windows: Sequence[RecentWindow], *roles: Any) -> Space:
    boxes, priors = [x.problem.space.place for x in windows], [x.held.priors for x in windows]
    names = [each.outlook.data.place for each in windows]
    return Space(boxes, windows[0].problem.sites, priors, names, *roles, is_open=True)


def _joint(
    windows: Sequence[RecentWindow], objectives: Sequence[Objective], *roles: Any
) -> JointObjective:
    return JointObjective(_space(windows, *roles), objectives, [()] * len(windows))


def _descent(
    objective: Objective, on: JointObjective, start: Vector, tolerance: float, iterations: int
) -> Descents:
    """Of one place, in the coordinates of `on`."""
    density, typical = (
        AsDensity(objective, on.coordinates),
        start + np.outer([0, 1], on.space.widths),
    )
    return descend(
        density, start[None], on.bounds, typical, tolerance=tolerance, max_iterations=iterations
    )


def _mode(window: RecentWindow, objective: Objective, point: Vector, converged: bool) -> Mode:
    joint = _joint([window], [objective])
    return _modes([window], [objective], Laplace(joint, joint.expand(point)), converged)[0]


def _modes(
    windows: Sequence[RecentWindow],
    objectives: Sequence[Objective],
    laplace: Laplace,
    converged: bool,
) -> list[Mode]:
    if np.isinf(laplace.expansion.loss):
        raise ComputationError(
            "The model cannot be solved on the reported weeks. Check its parameters and bounds."
        )
    space, places = laplace.objective.space, laplace.expansion.places
    covariances = laplace.marginal.by_place[:, space.order[:, None], space.order]
    return [
        Mode(
            *each,
            space.scale,
            laplace.point[space.entries[at]],
            covariances[at],
            jax.tree.map(lambda x, at=at: x[at], places),
            converged,
        )
        for at, each in enumerate(zip(windows, objectives, strict=True))
    ]


def _starts(window: RecentWindow) -> list[Vector]:
    """The middle of each prior, with the drifting rates constant at several levels."""
    space, starts = window.problem.space, []
    box = space.near_priors()
    for level in _LEVELS:
        unit = np.full(len(space.labels), 0.5)
        for name in window.outlook.plan.walks:
            unit[space.mask([x for x in (name, f"{name} level") if x in space.sites])] = level
        starts.append(space.with_constant_walks(box.from_unit(unit)))
    return starts
