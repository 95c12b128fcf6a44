"""The frontier of two costs, traced by limiting the first, so that no non-convex part is lost."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from epijax.estimates.estimate import Source, estimate_of
from epijax.model.base import Model
from epijax.model.summaries import Measure
from epijax.policy.limits import Limit
from epijax.policy.optimise import refuse_tracing
from epijax.policy.options import USUAL
from epijax.policy.points import FEW, Solution
from epijax.policy.problem import Controls, Levels, PolicyProblem, pose
from epijax.policy.program import NonlinearProgram
from epijax.policy.result import Policy
from epijax.policy.search import Basin, Search, refined, search
from epijax.policy.sqp import descend
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.parallel import run_tasks

_UNLIMITED = 1e100
_STARTS = 4
_BATCH = 8  # gaps that are split in one round
_NARROW = 1e-3  # a gap this narrow, as a share of its level, is a jump in the frontier
_MAX_SWEEPS = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """Policies of which none is better than another in both costs.

    Attributes:
        costs: The names of the two costs.
        policies: From the least of the first cost to the least of the second.
        marks: Both costs for each model that was given to compare.
    """

    costs: tuple[str, str]
    policies: list[Policy]
    marks: dict[str, tuple[float, float]]

    def to_frame(self) -> pd.DataFrame:
        """A row for each policy.

        `weight` is the price of the first cost at which that policy is a local optimum, and
        `convex` says whether a weighted sum would choose it.
        """
        frame = pd.DataFrame([policy.costs for policy in self.policies])
        return frame.assign(
            weight=[policy.limits[-1].shadow_price for policy in self.policies],
            convex=_on_hull(frame.to_numpy()),
            converged=[policy.converged for policy in self.policies],
        )

    def __repr__(self) -> str:
        return f"Frontier({' against '.join(self.costs)}, {len(self.policies)} policies)"


def frontier(
    model: Source,
    controls: Controls,
    costs: tuple[Measure, Measure] = USUAL.trade_off,
    *,
    at_most: Levels | None = None,
    at_least: Levels | None = None,
    compare: Mapping[str, Model] | None = None,
    points: int = USUAL.points,
    run_off: int = 0,
    seed: int = 0,
) -> Frontier:
    """For each level of the first cost, the policy with the least of the second.

    Args:
        model: Any model, or an estimate, which is taken at its best values.
        controls: As for `optimise`.
        costs: Two measures, as for `optimise`.
        at_most: Ceilings that every policy keeps to.
        at_least: Floors, likewise.
        compare: Models to mark, by label. A point is added at the first cost of each.
        points: How many policies, spread evenly along the curve.
        run_off: As for `optimise`. The models to compare run on too.
        seed: The same seed gives the same result.
    """
    if isinstance(costs, str) or len(set(costs)) != 2 or len(costs) != 2 or points < 2:
        raise InputError("A frontier needs two different costs, and at least 2 points.")
    first, second = costs
    refuse_tracing("frontier")
    best, weights = estimate_of(model, 0, 0).whole.model, {first: 0, second: 1}
    problem = pose(best, controls, weights, at_most, at_least, run_off=run_off)
    for extreme in problem.levers.box.bounds:
        problem = problem.accurate_at(extreme)
    marks = {label: _both(problem, other) for label, other in (compare or {}).items()}
    curve = _Solutions(problem, seed)
    if len(curve.nodes) > 1:
        low, high = curve.nodes[0].level, curve.nodes[-1].level
        curve.add(sorted({level for level, _ in marks.values() if low < level < high}))
        curve.fill(points)
    names = problem.cost_names
    return Frontier((names[0], names[1]), curve.finished(), marks)


class _Node(NamedTuple):
    level: float
    solution: Solution
    policy: Policy

    @property
    def costs(self) -> tuple[float, float]:
        first, second = self.policy.costs.values()
        return first, second


class _Solutions:
    """Solutions by level. Neighbours that do not fit together are tried from each other."""

    def __init__(self, problem: PolicyProblem, seed: int) -> None:
        self.problem, self.seed = problem, seed
        self.tried: set[tuple[float, bytes]] = set()
        self._at = functools.cache(self._limited)
        free = self._at(_UNLIMITED)
        self.judge = Search(free.nlp, seed)
        loosest = self._node(_UNLIMITED, self._end(free))
        if not loosest.policy.feasible:
            raise ComputationError(loosest.policy.warnings[0])
        swapped = free.nlp.replace(weights=np.array([1.0, 0.0]))
        safest = self._end(dataclasses.replace(free, nlp=swapped))
        least, most = safest.objective, loosest.costs[0]
        # Many policies share the very least, so a little room lets the second cost decide.
        level = least + min(0.01 * abs(least) or math.inf, 1e-4 * (most - least))
        self.nodes = [loosest._replace(level=most)]
        if most - least > 1e-6 * abs(most):
            self.nodes.insert(0, self._node(level, *self._descents([(level, safest.unit)])))

    def add(self, levels: list[float]) -> None:
        tasks: list[tuple[float, np.ndarray]] = []
        for level in levels:
            after = next(i for i, node in enumerate(self.nodes) if node.level >= level)
            (low, left, _), (high, right, _) = self.nodes[after - 1 : after + 1]
            share = (level - low) / (high - low)
            starts = [left.unit + share * (right.unit - left.unit)]
            if len(left.unit) <= FEW:
                # Rules have many basins, and with so few controls a sample can find them.
                sampled = Search(self._at(level).nlp, self.seed + len(tasks))
                starts = [*sampled.starts(left.unit, _STARTS - 1), right.unit]
            tasks += [(level, start) for start in starts]
        self._attempt(tasks)

    def fill(self, points: int) -> None:
        """Split the longest gaps, and mend the curve, until it has enough points."""
        for _ in range(2 * points):
            missing = points - len(self.undominated())
            levels = self._midpoints()[: min(max(missing, 0), _BATCH)]
            if levels:
                self.add(levels)
            elif not self._mend():
                return
        self._mend()

    def finished(self) -> list[Policy]:
        if self.problem.nlp.has_switches:
            jobs = [_SearchTask(x.level, x.solution.unit, x.solution) for x in self.nodes]
            refine = functools.partial(_refine_at, self.problem.nlp)
            exact = run_tasks(refine, jobs, "Finishing", threads=True)
            self.nodes = [self._node(x.level, y) for x, y in zip(self.nodes, exact, strict=True)]
        return [node.policy for node in self.undominated()]

    def undominated(self) -> list[_Node]:
        kept: list[_Node] = []
        for node in sorted((n for n in self.nodes if n.solution.feasible), key=lambda n: n.costs):
            if not kept or self.judge.improves(node.solution, kept[-1].solution):
                kept.append(node)
        return kept

    def _mend(self) -> bool:
        """Let a better basin spread along the curve. Says whether any did."""
        for sweep in range(_MAX_SWEEPS):
            odd = [pair for pair in itertools.pairwise(self.nodes) if not _consistent(*pair)]
            tasks = [(a.level, b.solution.unit) for pair in odd for a, b in (pair, pair[::-1])]
            if not self._attempt(tasks):
                return sweep > 0
        return True

    def _attempt(self, tasks: list[tuple[float, np.ndarray]]) -> bool:
        """Search at each level from its start, and keep what is new or better."""
        tasks = [task for task in tasks if (task[0], task[1].tobytes()) not in self.tried]
        self.tried |= {(level, start.tobytes()) for level, start in tasks}
        nodes, changed = {node.level: node for node in self.nodes}, False
        for (level, _), solution in zip(tasks, self._descents(tasks), strict=True):
            known = nodes[level].solution if level in nodes else None
            if math.isfinite(solution.objective) and self._replaces(solution, known):
                nodes[level], changed = self._node(level, solution), True
        self.nodes = [nodes[level] for level in sorted(nodes)]
        return changed

    def _replaces(self, new: Solution, old: Solution | None) -> bool:
        if old is None or self.judge.improves(new, old):
            return True
        return new.converged > old.converged and not self.judge.improves(old, new)

    def _midpoints(self) -> list[float]:
        """The middle of each gap, longest first, with both costs scaled by their range."""
        places = np.array([(node.level, node.costs[1]) for node in self.nodes])
        gaps = np.abs(np.diff(places, axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-300)
        # Where the second cost stands still, the limit does not bind and there is nothing to find.
        lengths = np.minimum(np.hypot(*gaps.T), 100 * gaps[:, 1])
        levels, longest = [], 0.0
        for index in np.argsort(-lengths):
            (low, high), (across, down) = places[index : index + 2, 0], gaps[index]
            wide = high - low > _NARROW * min(abs(high), np.ptp(places[:, 0]))
            if wide and lengths[index] > longest / 2:  # it would outlast the halves of the longest
                longest, steep = max(longest, lengths[index]), down > across and low > 0
                levels.append(math.sqrt(low * high) if steep else float(low + high) / 2)
        return levels

    def _limited(self, level: float) -> PolicyProblem:
        return dataclasses.replace(self.problem, nlp=_at_level(self.problem.nlp, level))

    def _descents(self, tasks: list[tuple[float, np.ndarray]]) -> list[Solution]:
        """A search at each level from its start, with the curvature of the nearest solution."""

        def nearest(start: np.ndarray) -> Solution:
            solutions = (node.solution for node in self.nodes)
            return min(solutions, key=lambda each: np.abs(each.unit - start).sum())

        solve = functools.partial(_descend_at, self.problem.nlp, self.judge.variation)
        jobs = [_SearchTask(level, start, nearest(start)) for level, start in tasks]
        return list(run_tasks(solve, jobs, "Tracing the frontier", threads=True))

    def _end(self, problem: PolicyProblem) -> Solution:
        """The least of one cost. Of many controls, the two best simple policies are followed."""
        levers = problem.levers
        if levers.size <= FEW:
            return search(problem, 2 * _STARTS, self.seed)[0].solution
        end = Search(problem.nlp, self.seed)
        simple = end.starts(levers.box.to_unit(levers.box.present), _STARTS)
        return search(
            problem, levers.values(np.array(end.promising(simple, 2) or simple)), self.seed
        )[0].solution

    def _node(self, level: float, solution: Solution) -> _Node:
        return _Node(level, solution, Policy(self._at(level), [Basin(solution, 1)]))


class _SearchTask(NamedTuple):
    """All that differs between searches, so that a worker compiles their problem only once."""

    level: float
    start: Float[np.ndarray, " n"]
    near: Solution


def _at_level(nlp: NonlinearProgram, level: float) -> NonlinearProgram:
    return nlp.replace(limits=(*nlp.limits, Limit(nlp.costs[0], level, 1)))


def _descend_at(nlp: NonlinearProgram, variation: float, task: _SearchTask) -> Solution:
    return descend(_at_level(nlp, task.level), task.start, variation, nlp.long_paths, task.near)


def _refine_at(nlp: NonlinearProgram, task: _SearchTask) -> Solution:
    return refined(_at_level(nlp, task.level), task.near)


def _consistent(left: _Node, right: _Node) -> bool:
    """Whether the chord is no steeper or flatter than the curve at both ends, as it is when
    neither basin beats the other on its own ground."""
    chord = (left.solution.objective - right.solution.objective) / (right.level - left.level)
    flat, steep = sorted(node.policy.limits[-1].shadow_price for node in (left, right))
    settled = left.solution.converged and right.solution.converged
    return settled and 0.99 * flat <= chord <= 1.01 * steep


def _both(problem: PolicyProblem, model: Model) -> tuple[float, float]:
    first, second = problem.score(problem.extended(model)).costs.values()
    return first, second


def _on_hull(points: Float[np.ndarray, "point 2"]) -> Bool[np.ndarray, " point"]:
    """Whether each point, in order of its first cost, lies below every chord that passes it."""
    x, y = points.T
    slopes = (y - y[:, None]) / (x - x[:, None] + np.eye(len(x)))
    return np.array(
        [
            row[:index].max(initial=-np.inf) <= row[index + 1 :].min(initial=np.inf)
            for index, row in enumerate(slopes)
        ]
    )
