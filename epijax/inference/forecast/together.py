"""Several places at one origin: the sizes of their noise and drift, and their common values.

Each place's fit, divided by its prior, is a normal likelihood of its shared and pooled values.
They combine in closed form, by expectation propagation (Vehtari and others 2020, JMLR 21(17)):

    a place's prior = common prior * product of the others' likelihoods, widened by the pools' sds
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from epijax.inference.forecast.drift import DriftProcess
from epijax.inference.forecast.empirical_bayes import EmpiricalFit, learn, pooled
from epijax.inference.forecast.priors import Tie, central_of
from epijax.inference.forecast.residuals import Linearised
from epijax.inference.forecast.window import site_of
from epijax.inference.parameters.pooling import BETWEEN
from epijax.inference.parameters.sites import Site
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.base import is_schedule

_ROUNDS = 3  # of passing on what each place has learnt, since its fit is not quite normal
_HALF_NORMAL = np.array([0.2, 1.4])  # the central two thirds of a standard one
Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]


class Ties(NamedTuple):
    """What a joint problem shares and pools, by the names of `_subjects`.

    Attributes:
        between: The central two thirds of each stated prior on a pool's standard deviation.
    """

    shared: frozenset[str] = frozenset()
    pooled: frozenset[str] = frozenset()
    between: tuple[tuple[str, np.ndarray], ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Ties":
        """A forecast has one value where the problem may have one for each segment.

        It is tied as loosely as the loosest of them.
        """
        first = problem.places[0]
        subjects = _subjects(first, [each.series_in(first.data)[0] for each in first.targets])
        tied = {*problem.shared, *problem.pooled}
        own = {subject for name, subject in subjects.items() if name not in tied}
        pooled = {subjects[name] for name in problem.pooled if name in subjects} - own
        between = [
            (subject, central_of(law, Site(name, 0))[:, 0])
            for name, subject in subjects.items()
            if (law := (problem.priors or {}).get(name + BETWEEN)) is not None
        ]
        shared = {*subjects.values()} - own - pooled
        return cls(frozenset(shared), frozenset(pooled), tuple(between))


def learn_together(
    places: Sequence[Linearised], fits: Sequence[EmpiricalFit], process: DriftProcess, common: Ties
) -> list[EmpiricalFit]:
    """Each place's fit, made again with what the others have learnt."""
    elsewhere = [pooled([x for x in fits if x is not own]) for own in fits]

    def again(ties: Iterable[Tie | None]) -> list[EmpiricalFit]:
        return [
            learn(functools.partial(place.rows, process=process, tie=tie), fit.point, evidence)
            for place, tie, fit, evidence in zip(places, ties, fits, elsewhere, strict=True)
        ]

    entries = _common_entries(places, process, common)
    if not entries:
        return again([None] * len(places))
    columns = np.transpose([*entries.values()])
    own = [x.priors[process].of(at) for x, at in zip(places, columns, strict=True)]
    means, sds = np.median(own, axis=0)
    prior = NaturalNormal.of(means, np.diag(sds**2))
    priors = [NaturalNormal.of(m, np.diag(s**2)) for m, s in own]
    expected = [
        dict(common.between).get(subject, sd * _HALF_NORMAL) * (subject in common.pooled)
        for (subject, _), sd in zip(entries, sds, strict=True)
    ]
    for _ in range(_ROUNDS):
        likelihoods = [
            NaturalNormal.of(fit.point[at], fit.covariance[np.ix_(at, at)]).over(used)
            for fit, at, used in zip(fits, columns, priors, strict=True)
        ]
        between = between_places(prior, likelihoods, np.transpose(expected))
        priors = left_out(prior, likelihoods, between)
        fits = again(
            Tie(at, each.mean, np.linalg.cholesky(each.precision).T)
            for at, each in zip(columns, priors, strict=True)
        )
    return list(fits)


def _common_entries(
    places: Sequence[Linearised], process: DriftProcess, common: Ties
) -> dict[tuple[str, int], list[int]]:
    """Where each element of a common value lies in each place's point, if all of them have it.

    Of a value that drifts, that is where it starts or the level that it returns to.
    """
    found = [_entries(place, process, common) for place in places]
    entries = {x: [own[x] for own in found] for x in found[0] if all(x in own for own in found)}

    def has_one_scale(at: list[int]) -> bool:
        bounds = [x.window.problem.space.bounds[:, i] for x, i in zip(places, at, strict=True)]
        return bool(np.all(bounds == bounds[0]))

    return {element: at for element, at in entries.items() if has_one_scale(at)}


def _entries(place: Linearised, process: DriftProcess, common: Ties) -> dict[tuple[str, int], int]:
    problem, entries = place.window.problem, dict[tuple[str, int], int]()
    for name, subject in _subjects(problem, place.window.weeks).items():
        if subject in common.shared | common.pooled and place.plan.holds_later(subject):
            site = problem.sites.get(f"{name} level", problem.sites[name])
            at = np.intersect1d(np.r_[site.span], place.priors[process].at)
            entries |= {(subject, number): int(index) for number, index in enumerate(at)}
    return entries


def _subjects(problem: Problem, series: Iterable[str]) -> Mapping[str, str]:
    """By site, a name that is the same in a problem and in a window of it."""
    subjects = {}
    for entry in problem.objective.selection.entries:
        address: Address = entry.address
        if not is_schedule(getattr(problem.model, address.field)):
            subjects[entry.name] = address.field if address.entry is None else entry.name
        elif address.part == "values":
            subjects[entry.name] = address.field
    for name, term in zip(series, problem.objective.terms, strict=True):
        for role in ("share", "delay"):
            if site := site_of(term, role):
                subjects[site.name] = f"{name} {role}"
    return subjects


class NaturalNormal(NamedTuple):
    """By its natural parameters, which add when densities multiply."""

    precision: Matrix
    pull: Vector
    """The precision times the mean."""

    @classmethod
    def of(cls, mean: Vector, covariance: Matrix) -> "NaturalNormal":
        precision = np.linalg.inv(covariance)
        return cls(precision, precision @ mean)

    @property
    def mean(self) -> Vector:
        return np.linalg.solve(self.precision, self.pull)

    def times(self, *others: "NaturalNormal") -> "NaturalNormal":
        return NaturalNormal(*map(sum, zip(self, *others, strict=True)))  # type: ignore[arg-type]

    def over(self, other: "NaturalNormal") -> "NaturalNormal":
        return NaturalNormal(self.precision - other.precision, self.pull - other.pull)

    def widened(self, sds: Vector) -> tuple["NaturalNormal", float]:
        """With independent noise added, and the logarithm of the factor that this takes out."""
        damping = np.eye(len(sds)) + self.precision * sds**2
        precision, pull = (np.linalg.solve(damping, each) for each in self)
        factor = (sds**2 * self.pull @ pull - np.linalg.slogdet(damping)[1]) / 2
        return NaturalNormal((precision + precision.T) / 2, pull), float(factor)


def between_places(
    prior: NaturalNormal, likelihoods: Sequence[NaturalNormal], expected: Float[np.ndarray, "2 n"]
) -> Vector:
    """The most probable standard deviations between places, with all else integrated out.

    `expected` holds the central two thirds of their log-normal priors, or nil for a shared value.
    """
    is_pooled = expected[1] > 0
    low, high = np.log(expected[:, is_pooled])
    centres, widths = (low + high) / 2, np.maximum((high - low) / 2, 1e-6)

    def sds_at(scores: np.ndarray) -> Vector:
        sds = np.zeros(len(is_pooled))
        sds[is_pooled] = np.exp(centres + widths * scores)
        return sds

    def loss(scores: np.ndarray) -> float:
        widened, factors = zip(*(x.widened(sds_at(scores)) for x in likelihoods), strict=True)
        whole = prior.times(*widened)
        volume = whole.pull @ whole.mean - np.linalg.slogdet(whole.precision)[1]
        return float((scores @ scores - volume) / 2 - sum(factors))

    start = np.zeros(len(centres))
    if not len(start):
        return sds_at(start)
    return sds_at(minimize(loss, start, method="Powell", bounds=[(-8, 8)] * len(start)).x)


def left_out(
    prior: NaturalNormal, likelihoods: Sequence[NaturalNormal], sds: Vector
) -> list[NaturalNormal]:
    """For each place, the prior of its values given the data of all the others."""
    widened = [each.widened(sds)[0] for each in likelihoods]
    whole = prior.times(*widened)
    return [whole.over(own).widened(sds)[0] for own in widened]
