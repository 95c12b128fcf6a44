"""Several places at one origin: the sizes of their noise and drift, and their common values."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epijax.inference.forecast.drift import DriftPrior
from epijax.inference.forecast.empirical_bayes import Learnt, learn, pooled
from epijax.inference.forecast.expectation_propagation import (
    NaturalNormal,
    between_places,
    left_out,
)
from epijax.inference.forecast.priors import Tie, central_of
from epijax.inference.forecast.residuals import Linearised
from epijax.inference.forecast.window import site_of
from epijax.inference.joint.problem import JointProblem, Place
from epijax.inference.parameters.pooling import BETWEEN
from epijax.inference.parameters.sites import Site
from epijax.model.addresses import Address
from epijax.model.base import is_schedule

_ROUNDS = 3  # of passing on what each place has learnt, since its fit is not quite normal
_HALF_NORMAL = np.array([0.2, 1.4])  # the central two thirds of a standard one


class Ties(NamedTuple):
    """What a joint problem shares and pools, by the names of `_subjects`.

    Attributes:
        between: The central two thirds of each stated prior on a pool's standard deviation.
    """

    shared: frozenset[str] = frozenset()
    pooled: frozenset[str] = frozenset()
    between: tuple[tuple[str, np.ndarray], ...] = ()

    @classmethod
    def of(cls, problem: JointProblem) -> "Ties":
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
    places: Sequence[Linearised], fits: Sequence[Learnt], account: DriftPrior, common: Ties
) -> list[Learnt]:
    """Each place's fit, made again with what the others have learnt."""
    elsewhere = [pooled([x for x in fits if x is not own]) for own in fits]

    def again(ties: Iterable[Tie | None]) -> list[Learnt]:
        return [
            learn(functools.partial(place.rows, account=account, tie=tie), fit.point, evidence)
            for place, tie, fit, evidence in zip(places, ties, fits, elsewhere, strict=True)
        ]

    entries = _common_entries(places, account, common)
    if not entries:
        return again([None] * len(places))
    columns = np.transpose([*entries.values()])
    own = [x.priors[account].of(at) for x, at in zip(places, columns, strict=True)]
    means, sds = np.median(own, axis=0)
    prior, priors = (
        NaturalNormal.of(means, np.diag(sds**2)),
        [NaturalNormal.of(m, np.diag(s**2)) for m, s in own],
    )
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
    places: Sequence[Linearised], account: DriftPrior, common: Ties
) -> dict[tuple[str, int], list[int]]:
    """Where each element of a common value lies in each place's point, if all of them have it.

    Of a value that drifts, that is where it starts or the level that it returns to.
    """
    found = [_entries(place, account, common) for place in places]
    entries = {x: [own[x] for own in found] for x in found[0] if all(x in own for own in found)}

    def has_one_scale(at: list[int]) -> bool:
        bounds = [x.window.problem.space.bounds[:, i] for x, i in zip(places, at, strict=True)]
        return bool(np.all(bounds == bounds[0]))

    return {element: at for element, at in entries.items() if has_one_scale(at)}


def _entries(place: Linearised, account: DriftPrior, common: Ties) -> dict[tuple[str, int], int]:
    problem, entries = place.window.problem, dict[tuple[str, int], int]()
    for name, subject in _subjects(problem, place.window.weeks).items():
        if subject in common.shared | common.pooled and place.design.holds_later(subject):
            site = problem.sites.get(f"{name} level", problem.sites[name])
            at = np.intersect1d(np.r_[site.span], place.priors[account].at)
            entries |= {(subject, number): int(index) for number, index in enumerate(at)}
    return entries


def _subjects(problem: Place, series: Iterable[str]) -> Mapping[str, str]:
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
