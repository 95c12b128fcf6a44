"""The global search: local ones from many kinds of start, then hops from the best."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.policy.feasibility import restored
from epijax.policy.points import FEASIBLE, FEW, Solution, size_of
from epijax.policy.problem import PolicyProblem
from epijax.policy.program import NonlinearProgram
from epijax.policy.sqp import descend, polished
from epijax.runtime.errors import ComputationError
from epijax.runtime.parallel import run_tasks

Vectors = Float[np.ndarray, "start n"]

_LEVELS = (0.0, 1.0, 0.4, 0.8)  # of the constant policies that every search starts from
_SAMPLES = 16  # random points looked at for each start, when there are few controls
_BATCH = 32  # of those points in one task
_MAX_ROUNDS = 8
_GAIN = 1e-5  # of the objective's size: less is no improvement, and no different optimum
_WORTHWHILE = 1e-4  # a round of hops that gains less is the last
_AGREEING = 3
_DISTINCT = 0.05  # of a control's range
_KNOTS = 4  # random levels that a random start passes through
_HOP, _JOLT = 0.1, 0.03  # of a control's range: the sizes of random moves from the best
_DELAY = 0.03  # of a control's periods
_FIRST_STRIDE, _LAST_STRIDE, _SHORTENING = 0.1, 1e-4, 0.7  # of a pattern search
_CARRIED = 3  # optima of the central model that are followed up under all the draws


class Basin(NamedTuple):
    """A distinct local optimum, and how many searches ended there."""

    solution: Solution
    starts: int


class Search:
    def __init__(self, nlp: NonlinearProgram, seed: int) -> None:
        self.nlp, self.rng = nlp, np.random.default_rng(seed)
        self.size = nlp.levers.size

    @functools.cached_property
    def variation(self) -> float:
        """About how much the objective varies across the box."""
        units = np.repeat([[0.0], [0.5], [1.0]], self.size, axis=1)
        values = self.nlp.objectives(units)
        if len(values) == len(units) and np.ptp(values):
            return float(np.ptp(values))
        slopes = [np.abs(point.slopes).sum(axis=1).max() for point in map(self.nlp, units) if point]
        return float(max(slopes, default=0)) or 1.0

    def local(self, starts: Sequence[np.ndarray] | Vectors, what: str) -> list[Solution]:
        solve = functools.partial(
            descend, self.nlp, variation=self.variation, paths=self.nlp.long_paths
        )
        return list(run_tasks(solve, list(starts), what, threads=True))

    def everywhere(self, present: Float[np.ndarray, " n"], count: int) -> list[Solution]:
        """Search from `count` starts, then around the best until that brings nothing."""
        found = self.local(self.starts(present, count), "Searching")
        for _ in range(_MAX_ROUNDS if count > 1 else 0):
            best = _best(found)
            if math.isinf(best.objective):
                break
            starts = self.hops(best.unit)
            if sum(not self.improves(best, each) for each in found) < _AGREEING:
                starts += self._shaken(found)
            found += self.local(starts, "Refining")
            if not self.improves(_best(found), best, _WORTHWHILE):
                break
        return found

    def within_limits(self, found: list[Solution]) -> list[Solution]:
        """If no search met the limits, those that follow a search for nothing else."""
        best = _best(found)
        if best.feasible or math.isinf(best.objective):
            return found
        starts = [best.unit, *(np.full(self.size, level) for level in _LEVELS)]
        restore = functools.partial(restored, self.nlp)
        nearest = list(run_tasks(restore, starts, "Seeking the limits", threads=True))
        if within := [each for each in nearest if each.feasible]:
            return [*self.local([each.unit for each in within], "Searching"), *within]
        least = _best(nearest)
        alike = [x for x in nearest if len(x.clash) and x.violation <= least.violation + FEASIBLE]
        return [_best(alike or nearest)]

    def improves(self, new: Solution, old: Solution, by: float = _GAIN) -> bool:
        if new.rank[0] != old.rank[0]:
            return new.rank[0] < old.rank[0]
        return new.objective < old.objective - by * size_of(old.objective, self.variation)

    def basins(self, solutions: Sequence[Solution]) -> list[Basin]:
        """Best first. If no search met the limits, only the one that came nearest."""
        basins: list[Basin] = []
        # Within rounding of the best, a search that converged is the better witness.
        best = _best(solutions)
        for each in sorted(
            solutions, key=lambda s: (not s.converged or self.improves(best, s), s.rank)
        ):
            if math.isinf(each.objective) or (best.feasible and not each.feasible):
                continue
            for index, (known, count) in enumerate(basins):
                close = np.abs(each.unit - known.unit).max() < _DISTINCT
                if close or not self.improves(known, each):
                    basins[index] = Basin(known, count + 1)
                    break
            else:
                basins.append(Basin(each, 1))
        return basins if best.feasible else [Basin(best, 1)]

    def starts(self, present: np.ndarray, count: int) -> list[np.ndarray]:
        fixed = [present, *(np.full(self.size, level) for level in _LEVELS)]
        if self.size > FEW:
            return (fixed + [self._random() for _ in range(count - len(fixed))])[:count]
        sample = [self.rng.random(self.size) for _ in range(_SAMPLES * count * (count > 1))]
        return [present, *self.promising(fixed[1:] + sample, count - 1)]

    def _random(self) -> np.ndarray:
        """Each control wanders between a few random levels."""
        unit = np.empty(self.size)
        for path in self.nlp.levers.paths:
            along = np.linspace(0, _KNOTS - 1, len(path))
            unit[path] = np.interp(along, range(_KNOTS), self.rng.random(_KNOTS))
        return unit

    def promising(self, sample: list[np.ndarray], count: int) -> list[np.ndarray]:
        """The best points of a sample that are not near a better one."""
        batches = [sample[at : at + _BATCH] for at in range(0, len(sample), _BATCH)]
        judge = functools.partial(_merits, self.nlp, self.variation)
        merits = [x for batch in run_tasks(judge, batches, "Sampling", threads=True) for x in batch]
        chosen: list[np.ndarray] = []
        for index in np.argsort(merits, kind="stable"):
            is_new = all(np.abs(sample[index] - other).max() > 2 * _DISTINCT for other in chosen)
            if is_new and math.isfinite(merits[index]):
                chosen.append(sample[index])
        return chosen[:count]

    def hops(self, unit: np.ndarray) -> list[np.ndarray]:
        """The same policy earlier and later, since timing is where near-equal optima differ."""
        if self.size <= FEW:
            nearby = unit + _HOP * self.rng.standard_normal((2 * _SAMPLES, self.size))
            return self.promising(list(np.clip(nearby, 0, 1)), 2)
        return [self._delayed(unit, share) for share in (-_DELAY, _DELAY)]

    def _shaken(self, found: list[Solution]) -> list[np.ndarray]:
        """Where searches disagree, kinks and small cliffs have stopped them. These step clear."""
        leaders = [each.unit for each in sorted(found, key=lambda each: each.rank)[:_AGREEING]]
        jolt = _JOLT * self.rng.standard_normal(self.size)
        return [np.mean(leaders, axis=0), np.clip(leaders[0] + jolt, 0, 1)]

    def _delayed(self, unit: np.ndarray, share: float) -> np.ndarray:
        moved = unit.copy()
        for path in self.nlp.levers.paths:
            delay = math.copysign(math.ceil(abs(share) * len(path)), share)
            periods = np.arange(len(path))
            moved[path] = np.interp(periods - delay, periods, unit[path])
        return moved


def solved(
    problem: PolicyProblem, starts: int | Vectors, seed: int
) -> tuple[PolicyProblem, list[Basin]]:
    """The optima, and the problem with steps that are short enough for the best of them."""
    while True:
        basins = search(problem, starts, seed)
        starts = problem.levers.values(np.array([x.solution.unit for x in basins[:_CARRIED]]))
        if (finer := problem.accurate_at(starts[0])) is problem:
            return problem, basins
        problem = finer


def search(problem: PolicyProblem, starts: int | Vectors, seed: int) -> list[Basin]:
    """The distinct optima, best first. Starts that are given are the only ones."""
    levers, whole = problem.levers, Search(problem.nlp, seed)
    present = levers.box.to_unit(levers.box.present)
    if not isinstance(starts, int):
        found = whole.local(levers.box.to_unit(starts), "Searching")
    elif problem.draws is None:
        found = whole.everywhere(present, starts)
    else:
        central = Search(problem.central, seed)
        basins = central.basins(central.everywhere(present, starts))
        extremes = [np.full(whole.size, level) for level in _LEVELS[: 2 * (starts > 1)]]
        carried = [basin.solution.unit for basin in basins[:_CARRIED]]
        found = whole.local(carried + extremes, "Searching under the draws")
    if math.isinf(_best(found).objective):
        problem.score(problem.model_at(present))  # raises with the cause
        raise ComputationError("The objective, a limit or a gradient is not finite at any start.")
    basins = whole.basins(whole.within_limits(found))
    if not problem.nlp.has_switches:
        (best, count), *others = basins
        if problem.nlp.long_paths and best.converged and best.feasible:
            best = polished(problem.nlp, best, whole.variation)
        return [Basin(best, count), *others]
    nearest, counts = zip(*basins[: 2 * _CARRIED], strict=True)
    exact = run_tasks(functools.partial(refined, problem.nlp), nearest, "Finishing", threads=True)
    return whole.basins([x for x, count in zip(exact, counts, strict=True) for _ in range(count)])


def _merits(nlp: NonlinearProgram, penalty: float, units: list[np.ndarray]) -> list[float]:
    return [point.merit(penalty) if point else math.inf for point in map(nlp.glance, units)]


def _best(solutions: Sequence[Solution]) -> Solution:
    return min(solutions, key=lambda each: (math.isinf(each.objective), each.rank))


def refined(nlp: NonlinearProgram, near: Solution) -> Solution:
    """If there are switches, a pattern search on the exact model from its stand-in's optimum."""
    if not nlp.has_switches or math.isinf(near.objective):
        return near
    exact, size = nlp.replace(exact=True), len(near.unit)

    def scored(unit: np.ndarray) -> Solution:
        point = exact(unit)
        objective, violation = (point.objective, point.violation) if point else (math.inf,) * 2
        return near._replace(unit=unit, objective=objective, violation=violation)

    best, stride, rng = scored(near.unit), _FIRST_STRIDE, np.random.default_rng(0)
    while stride > _LAST_STRIDE and size <= FEW:
        # Directions off the axes, new each time, find the way along a ridge.
        moves = np.vstack([np.eye(size), rng.standard_normal((2 * size, size))])
        trial = _best([scored(x) for x in np.clip(best.unit + stride * np.r_[moves, -moves], 0, 1)])
        best, stride = (trial, stride) if trial.rank < best.rank else (best, _SHORTENING * stride)
    return best
