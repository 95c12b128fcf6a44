"""A global search for the dates on which the varying parameters change.

A piecewise schedule is continuous in its breaks, so Gauss-Newton can move rates and dates
together. Random starts find a first set of dates. Then, round after round, one break of a good
set is taken out and put back somewhere else, until that stops helping.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import Descents, minimise
from epijax.inference.engine.joint_objective import JointObjective
from epijax.inference.fit.multistart import fit, fit_near
from epijax.inference.fit.result import Fit
from epijax.inference.fit.uncertainty import autocorrelation
from epijax.inference.parameters.segments import as_break, break_times
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.runtime.errors import InputError
from epijax.runtime.parallel import run_tasks
from epijax.runtime.progress import track

SHORTEST = 14
MAX_SEGMENTS = 12
_STARTS, _JOINT_STARTS = 32, 8
_TASK = 16
_PATIENCE = 3  # rounds without a better set of dates
_MAX_ROUNDS = 20
_PARENTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class BreakSearch:
    """The chosen fit, and the best fit and criterion for each number of segments tried."""

    best: Fit
    fits: dict[int, Fit]
    criteria: dict[int, float]


def find_breaks(problem: Problem, *, segments: int | None = None, seed: int = 0) -> BreakSearch:
    """Fit the problem with the best break dates, in segments of at least 14 days.

    Without `segments`, their number minimises the Bayesian information criterion, with the
    number of observations reduced for autocorrelation. It grows until two more in a row do not
    help, up to 12. Several places have their breaks on the same dates.
    """
    if len({place.model.start_date for place in problem.places}) > 1:
        raise InputError(
            "A search for common breaks needs places that start on the same day. Give --start, or "
            "state the breaks."
        )
    days = problem.places[0].model.days
    most = days // SHORTEST
    if segments is not None and not 1 <= segments <= max(most, 1):
        raise InputError(
            f"--segments must be from 1 to {max(most, 1)}: the window has {days} "
            f"days, and a segment needs {SHORTEST}."
        )
    rng = np.random.default_rng(seed)
    fits: dict[int, Fit] = {}
    for count in [segments] if segments else range(1, min(max(most, 1), MAX_SEGMENTS) + 1):
        fits[count] = _fit_segments(problem, count, rng, fits.get(count - 1))
        criteria = _criteria(fits)
        chosen = min(criteria, key=criteria.__getitem__)
        if count >= chosen + 2:
            break
    return BreakSearch(fits[chosen], fits, criteria)


def _criteria(fits: dict[int, Fit]) -> dict[int, float]:
    """BIC. Autocorrelated points count as fewer, though as at least one in every 14 days."""
    richest = fits[max(fits)]
    first = richest.problem.places[0]
    effective = total = 0.0
    for residuals in richest.uncertainty.residuals:
        rho = max(autocorrelation(residuals), 0)
        fewest = min(len(residuals), first.model.days / SHORTEST)
        effective += max(len(residuals) * (1 - rho) / (1 + rho), fewest)
        total += len(residuals)
    likelihood = all(term.error.is_likelihood for term in first.objective.terms)

    def criterion(count: int, best: Fit) -> float:
        loss, size = best.loss, float(len(best.vector))
        if best.problem.pooled:  # its loss lacks a constant that depends on the size
            loss, size = -best.log_likelihood, best.uncertainty.degrees_of_freedom
        misfit = 2 * loss / total if likelihood else np.log(max(loss, 1e-300))
        return float(effective * misfit + (size + count - 1) * np.log(effective))

    return {count: criterion(count, best) for count, best in fits.items()}


class _MovingBreaks(eqx.Module):
    """A selection whose vector ends with the breaks, each as its share of the days left to spare.

    Any shares from 0 to 1 give breaks that are in order and far enough apart.
    """

    selection: Selection
    schedules: tuple[Address, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    first: int = eqx.field(static=True)
    spare: int = eqx.field(static=True)

    def write(self, model: Model, vector: Any) -> Model:
        days = [self.days(vector, jnp)] * len(self.schedules)
        model = eqx.tree_at(lambda m: [x.holder(m).breaks for x in self.schedules], model, days)
        return self.selection.write(model, vector)

    def days(self, vector: Any, xp: Any = np) -> Any:
        used = self.spare * (1 - xp.cumprod(1 - vector[..., -self.count :], axis=-1))
        return self._earliest() + used

    def shares(self, days: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
        used = np.maximum.accumulate(np.clip(days - self._earliest(), 0, self.spare), axis=-1)
        taken = np.diff(used, prepend=0, axis=-1)
        return taken / np.maximum(self.spare - used + taken, 1e-9)

    def _earliest(self) -> np.ndarray:
        return self.first + SHORTEST * np.arange(1, self.count + 1)


class _BreakDescents:
    """Descents over rates and dates together, for one number of segments."""

    def __init__(self, problem: Problem, segments: int) -> None:
        model, count = problem.places[0].model, segments - 1
        even = model.first_day + model.days * np.arange(1, segments) // segments
        self.problem = problem = problem.replace(
            breaks=[as_break(model, day) for day in even.tolist()]
        )
        schedules = tuple(Address.parse(problem.places[0].model, name) for name in problem.varying)
        spare = model.days - SHORTEST * segments
        self.moving = _MovingBreaks(problem.selection, schedules, count, model.first_day, spare)
        self.space = problem.space.with_shared("break", np.repeat([[0.0], [1.0]], count, axis=1))
        moved = [eqx.tree_at(lambda o: o.selection, x, self.moving) for x in problem.objectives]
        self.objective: Any = moved[0]
        if problem.is_joint:
            self.objective = JointObjective(self.space, moved, problem.joint_objective.sums)

    def __call__(self, starts: np.ndarray) -> Descents:
        return minimise(self.objective, self.space, starts, tolerance=1e-5, max_iterations=150)

    def from_all(self, starts: list[np.ndarray]) -> Descents:
        tasks = np.array_split(np.array(starts), -(-len(starts) // _TASK))
        return functools.reduce(Descents.joined, run_tasks(self, tasks, "Moving breaks"))

    def random(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """Random rates would not suit many places at once, so those start from a fit."""
        used = np.sort(rng.uniform(0, self.moving.spare, (count, self.moving.count)))
        days, problem = self.moving.days(np.zeros(self.moving.count)) + used, self.problem
        if not problem.is_joint:
            return list(np.hstack([problem.space.draw(rng, count), self.moving.shares(days)]))
        even = fit(problem, starts=_JOINT_STARTS, seed=int(rng.integers(2**31)))
        return [self.recut(problem, even.vector, _days_of(problem), new) for new in days]

    def recut(
        self, old: Problem, vector: np.ndarray, days: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """A start with breaks on `new`, whose segments inherit the values that they had."""
        model, vectors = old.places[0].model, vector[old.space.entries]
        edges = np.concatenate([[model.first_day], np.sort(new), [model.last_day]])
        source = np.searchsorted(days, (edges[:-1] + edges[1:]) / 2)
        parts = [
            (values[:, source] if name in old.varying else values).reshape(len(vectors), -1)
            for name, values in old.selection.split(vectors).items()
        ]
        rates = self.problem.space.joined(np.hstack([*parts, vectors[:, old.selection.size :]]))
        return np.append(rates, self.moving.shares(edges[1:-1]))

    def relocations(self, parent: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Each break in turn, put back in each of a few parts of the window."""
        days = self.moving.days(parent)
        return [
            self.recut(self.problem, parent, days, np.append(np.delete(days, index), day))
            for index in range(len(days))
            for day in self.anywhere(rng, 4)
        ]

    def anywhere(self, rng: np.random.Generator, count: int) -> np.ndarray:
        model = self.problem.places[0].model
        return model.first_day + model.days * (np.arange(count) + rng.random(count)) / count

    def distinct(self, found: Descents) -> list[np.ndarray]:
        """The best few vectors whose dates differ by more than a week."""
        kept: list[np.ndarray] = []
        for vector in found.vector:
            gaps = [np.abs(self.moving.days(vector) - self.moving.days(x)).max() for x in kept]
            if len(kept) < _PARENTS and min(gaps, default=np.inf) > 7:
                kept.append(vector)
        return kept

    def whole_days(self, vector: np.ndarray) -> np.ndarray:
        """The vector with its breaks rounded, then moved a day at a time while that helps."""
        count, loss = self.moving.count, np.inf
        moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        while True:
            shares = self.moving.shares(self.moving.days(vector).round() + moves)
            starts = np.hstack([np.tile(vector[:-count], (len(moves), 1)), shares])
            bounds = np.where(
                np.arange(len(vector)) < len(vector) - count, self.space.bounds[:, None], starts
            )
            found = minimise(self.objective, self.space, starts, bounds).ranked()
            if not found.loss[0] < loss - 1e-7 * abs(found.loss[0]):
                return vector
            vector, loss = found.vector[0], found.loss[0]


def _fit_segments(
    problem: Problem, segments: int, rng: np.random.Generator, coarser: Fit | None
) -> Fit:
    if segments == 1:
        return fit(problem.replace(breaks=[]), seed=int(rng.integers(2**31)))
    search = _BreakDescents(problem, segments)
    count = _JOINT_STARTS if problem.is_joint else _STARTS
    starts = search.random(rng, count * (segments - 1) if coarser is None else count)
    if coarser is not None:
        days = _days_of(coarser.problem)
        splits = [np.append(days, day) for day in search.anywhere(rng, count)]
        starts += [search.recut(coarser.problem, coarser.vector, days, new) for new in splits]
    found, idle = search.from_all(starts).ranked(), 0
    for _ in track(range(_MAX_ROUNDS), f"Searching {segments} segments", _MAX_ROUNDS):
        before = found.loss[0]
        starts = [x for parent in search.distinct(found) for x in search.relocations(parent, rng)]
        found = found.joined(search.from_all(starts)).ranked()
        idle = 0 if found.loss[0] < before - 1e-3 * abs(before) else idle + 1
        if idle >= (_PATIENCE if coarser is None else 1):
            break
    vector = search.whole_days(found.vector[0])
    dates = [as_break(problem.places[0].model, day) for day in search.moving.days(vector).round()]
    return fit_near(search.problem.replace(breaks=dates), vector[: 1 - segments], rng, _STARTS - 1)


def _days_of(problem: Problem) -> np.ndarray:
    return np.array(break_times(problem.places[0].model, problem.varying))
