"""Derivatives for only those rows of the limits that need them.

Linear rows are differentiated once. Of the others, a run differentiates those that mattered at the
last policy. It computes them all, and if more have come near to binding, further runs follow.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epijax.policy.curvature import Vector, times
from epijax.policy.derivatives import CaseInputs, Form
from epijax.policy.levers import Levers
from epijax.policy.limits import ByRow, LimitRows
from epijax.policy.points import FEW, NO_ROWS, Point, Rows
from epijax.policy.runs import CaseRuns, Findings
from epijax.policy.survey import LINEAR, RowKinds

BATCH = 4
"""Rows that share a reverse pass with the objective."""

_MOST_ROWS = 1_500  # that a step is planned with, unless there are many more controls
_NEAR = 0.3  # a row that is further than this share from its limit waits until it comes nearer

Mask = Bool[np.ndarray, " row"]


class Slopes(NamedTuple):
    """Of the objective's terms and of some rows, in the units of the measures and the controls."""

    terms: Float[np.ndarray, "term n"]
    rows: Rows | None
    """None for all."""
    jacobian: Float[np.ndarray, "chosen n"]


class _LinearRows(NamedTuple):
    """The distinct rows of the linear limits, as `offsets + matrix @ values`."""

    rows: Rows
    offsets: Float[np.ndarray, " chosen"]
    matrix: Float[np.ndarray, "chosen n"]
    covered: Rows
    """All the rows of those limits."""
    places: Rows
    """Which of the distinct ones each of them repeats."""
    sizes: Float[np.ndarray, " chosen"]

    def hold(self, values: Vector, found: ByRow) -> bool:
        expected = self.offsets + times(self.matrix, values)
        errors = np.abs(found.ravel()[self.covered] - expected[self.places])
        return bool((errors <= LINEAR * self.sizes[self.places]).all())


@dataclasses.dataclass(frozen=True, eq=False)
class Screen:
    """It serves for any weights and levels."""

    runs: CaseRuns
    form: Form
    levers: Levers
    blocks: Sequence[LimitRows]
    kinds: RowKinds

    def picked(self, run: Findings, excess: ByRow, watched: Rows) -> Slopes:
        """From a run that has all the derivatives."""
        if not self._repeats and excess.size <= self._most_rows:
            return Slopes(run.slopes, None, run.jacobian)
        rows = self._worst_first(excess.ravel(), self.kinds.distinct(run.rows), watched)
        return Slopes(run.slopes, rows, run.jacobian[rows])

    def guessed(self, near: Point | None) -> list[Rows]:
        """A batch for each case, of the rows that a point nearby has, the nearest first."""
        rows = self._curved_leaders if near is None or near.screened is None else near.screened
        rows = rows[self.is_curved[rows]]
        if near is not None:
            is_watched = np.isin(rows, NO_ROWS if near.watched is None else near.watched)
            rows = rows[np.lexsort((-near.excess[rows], ~is_watched))]
        return [self._padded(own[: self._batch]) for own in self._by_case(rows)]

    def completed(
        self, given: CaseInputs, run: Findings, guessed: list[Rows], excess: ByRow, watched: Rows
    ) -> Slopes | None:
        """From a run that has the derivatives of the `guessed` rows."""
        linear = (
            self._linear if self._linear and self._linear.hold(given.values, run.rows) else None
        )
        is_curved = self.is_curved | (linear is None)
        offered, watched = self.kinds.distinct(run.rows) & is_curved, watched[is_curved[watched]]
        if self._batch > FEW:
            needed = self._worst_first(excess.ravel(), offered, watched)
        else:
            needed = _near_to_binding(excess.ravel(), offered & self._peaks(excess), watched)
        rows = [own + case * self._width for case, own in enumerate(guessed)]
        jacobians = [run.jacobian]
        for case, own in enumerate(self._by_case(np.setdiff1d(needed, rows))):
            for start in range(0, len(own), self._batch):
                more = given._replace(rows=self._padded(own[start : start + self._batch]))
                if not (found := self.runs.one(self.form, case, more, run.plans[case])[0]).ok:
                    return None
                rows, jacobians = (
                    [*rows, more.rows + case * self._width],
                    [*jacobians, found.jacobian],
                )
        if linear:
            rows, jacobians = [*rows, linear.rows], [*jacobians, linear.matrix]
        every, firsts = np.unique(np.concatenate(rows), return_index=True)
        return Slopes(run.slopes, every, np.concatenate(jacobians)[firsts])

    def _by_case(self, rows: Rows) -> list[Rows]:
        owners, own = np.divmod(rows, self._width)
        return [own[owners == case] for case in range(len(self.runs.cases))]

    def _padded(self, rows: Rows) -> Rows:
        return np.resize(rows, self._batch)

    @functools.cached_property
    def is_curved(self) -> Mask:
        return ~np.tile(self._in_linear_limits, len(self.runs.cases))

    @functools.cached_property
    def _curved_leaders(self) -> Rows:
        """The last first, since an epidemic that is let go peaks late."""
        return np.flatnonzero(self.kinds.leads & self.is_curved)[::-1]

    @functools.cached_property
    def _batch(self) -> int:
        """The rows of one call: a few in reverse mode, if few can bind, or else all in forward."""
        distinct = (self.kinds.leads & self.is_curved)[: self._width]
        periods = max(map(len, self.levers.paths))
        idle = sum(max(distinct[x.span].sum() - 2 * periods * x.width, 0) for x in self.blocks)
        if 2 * (distinct.sum() - idle) < self.levers.size or distinct.sum() <= FEW:
            return BATCH
        return int(min(distinct.sum(), self._most_rows))

    def _worst_first(self, excess: Vector, offered: Mask, watched: Rows) -> Rows:
        """The rows that are watched, and the nearest to their limits of those on offer."""
        rows, most = np.flatnonzero(offered), self._most_rows
        if len(rows) > most:
            rows = rows[np.argpartition(-excess[rows], most)[:most]]
        return np.union1d(rows, watched)

    def _peaks(self, excess: ByRow) -> Mask:
        """The rows that can stand for their limits where each derivative costs a run of its own.

        Of a path these are the peaks, each with its higher neighbour, since a peak moves.
        """
        kept = np.ones(excess.shape, bool)
        for block in (x for x in self.blocks if x.days is not None and self._has_peaks(x)):
            path = np.pad(block.table(excess), [(0, 0), (1, 1), (0, 0)], constant_values=-np.inf)
            before, here, after = path[:, :-2], path[:, 1:-1], path[:, 2:]
            own = (is_peak := (here > before) & (here >= after)).copy()
            own[:, 1:] |= (is_peak & (after >= before))[:, :-1]
            own[:, :-1] |= (is_peak & (after < before))[:, 1:]
            kept[:, block.span] = own.reshape(len(excess), -1)
        return kept.ravel() | self._hold_still

    def _has_peaks(self, block: LimitRows) -> bool:
        return not self._hold_still[block.span][self.kinds.leads[block.span]].all()

    @functools.cached_property
    def _hold_still(self) -> Mask:
        """A row that holds through a period is a limit of its own, whatever the next period's."""
        copies = np.bincount(self.kinds.leaders, minlength=len(self.kinds.leaders))
        return copies > len(self.runs.cases)

    @functools.cached_property
    def _linear(self) -> _LinearRows | None:
        kinds, bounds, covered = (
            self.kinds,
            self.levers.box.bounds,
            np.flatnonzero(~self.is_curved),
        )
        if not len(covered):
            return None
        rows, places = np.unique(kinds.leaders[covered], return_inverse=True)
        within = np.cumsum(self._in_linear_limits) - 1
        by_case = [within[own] for own in self._by_case(rows)]
        batch, given = (
            max(map(len, by_case)),
            CaseInputs(bounds.mean(axis=0), np.zeros(len(self.form.costs))),
        )
        form = self.form._replace(only=kinds.linear)
        if not (run := self.runs.all(form, given, rows=[np.resize(x, batch) for x in by_case])):
            return None
        matrix = run.jacobian[np.concatenate([np.arange(batch) < len(x) for x in by_case])]
        offsets = np.concatenate([*map(np.take, run.rows, by_case)]) - matrix @ given.values
        sizes = np.abs(offsets) + np.abs(matrix) @ np.abs(bounds).max(axis=0)
        return _LinearRows(rows, offsets, matrix, covered, places, sizes)

    @functools.cached_property
    def _in_linear_limits(self) -> Mask:
        """Of one case."""
        mask = np.zeros(self._width, bool)
        for block, is_linear in zip(self.blocks, self.kinds.linear, strict=True):
            mask[block.span] = is_linear
        return mask

    @functools.cached_property
    def _repeats(self) -> bool:
        return not self.kinds.leads.all()

    @property
    def _width(self) -> int:
        return len(self.kinds.leaders) // len(self.runs.cases)

    @property
    def _most_rows(self) -> int:
        return max(_MOST_ROWS, 2 * self.levers.size)


def _near_to_binding(excess: Vector, offered: Mask, watched: Rows) -> Rows:
    """Those, or else the nearest, and the rows that are watched."""
    rows = np.flatnonzero(offered)
    return np.union1d(rows[excess[rows] >= min(-_NEAR, excess[rows].max(initial=-np.inf))], watched)
