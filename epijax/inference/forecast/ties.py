"""What a joint problem shares and pools, as it applies to the problems posed at an origin."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from epijax.inference.observation.terms import Term
from epijax.inference.parameters.pooling import BETWEEN
from epijax.inference.parameters.priors import Law, Priors
from epijax.inference.parameters.sites import Site
from epijax.inference.problem import Problem
from epijax.model.base import is_schedule


class Ties(NamedTuple):
    """By the names of `_subjects`.

    Attributes:
        between: The stated priors of the pools' standard deviations.
    """

    shared: frozenset[str] = frozenset()
    pooled: frozenset[str] = frozenset()
    between: tuple[tuple[str, Law], ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Ties":
        """A forecast has one value where the problem may have one for each segment.

        It is tied as loosely as the loosest of them.
        """
        first, priors = problem.places[0], problem.priors or {}
        subjects = _subjects(first, [each.series_in(first.data)[0] for each in first.targets])
        tied = {*problem.shared, *problem.pooled}
        own = {subject for name, subject in subjects.items() if name not in tied}
        pooled = {subjects[name] for name in problem.pooled if name in subjects} - own
        between = {y: priors[x + BETWEEN] for x, y in subjects.items() if x + BETWEEN in priors}
        return cls(
            frozenset({*subjects.values()} - own - pooled), frozenset(pooled), (*between.items(),)
        )

    def roles(self, posed: Problem, series: Iterable[str]) -> tuple[list[str], list[str], Priors]:
        """As `Space` takes them. What drifts is each place's own, and so is its first state."""
        walks = {prior.site.name for prior in posed.space.priors[0] if prior.steps}
        subjects = {
            name: subject
            for name, subject in _subjects(posed, series).items()
            if name not in walks and not name.startswith("initial_")
        }
        shared, pooled = ([x for x in subjects if subjects[x] in each] for each in self[:2])
        laws = dict(self.between)
        between = {x + BETWEEN: laws[subjects[x]] for x in pooled if subjects[x] in laws}
        return shared, pooled, between


def _site_of(term: Term, role: str) -> Site | None:
    """Where a term's `share` or `delay` lies among the free values, if it is one."""
    source = getattr(term.reporting, role)
    return getattr(getattr(source, "source", source), "site", None)


def _subjects(problem: Problem, series: Iterable[str]) -> Mapping[str, str]:
    """By site, a name that is the same in a problem and in a window of it."""
    subjects = {}
    for entry in problem.objective.selection.entries:
        address = entry.address
        if not is_schedule(getattr(problem.model, address.field)):
            subjects[entry.name] = address.field if address.entry is None else entry.name
        elif address.part == "values":
            subjects[entry.name] = address.field
    for name, term in zip(series, problem.objective.terms, strict=True):
        for role in ("share", "delay"):
            if site := _site_of(term, role):
                subjects[site.name] = f"{name} {role}"
    return subjects
