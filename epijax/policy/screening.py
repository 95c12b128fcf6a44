"""Derivatives for only those rows of the limits that need them.

The rows are computed first. Linear ones were differentiated once, and of the others only those
that are near to binding are differentiated now.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epijax.policy.curvature import Vector, times
from epijax.policy.derivatives import FEW, CaseInputs, Form
from epijax.policy.levers import Levers
from epijax.policy.limits import ByRow, LimitRows
from epijax.policy.points import Rows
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

    def taken(
        self, given: CaseInputs, run: Findings, excess: ByRow, watched: Rows
    ) -> Slopes | None:
        """For a run that has none."""
        linear = (
            self._linear if self._linear and self._linear.hold(given.values, run.rows) else None
        )
        curved = tuple(not (linear and x) for x in self.kinds.linear)
        is_curved = np.tile(self._mask(curved), len(excess))
        offered, watched = self.kinds.distinct(run.rows) & is_curved, watched[is_curved[watched]]
        if (batch := self._batch(curved)) > FEW:
            rows = self._worst_first(excess.ravel(), offered, watched)
        else:
            rows = _near_to_binding(excess.ravel(), offered & self._peaks(excess), watched, batch)
        found = self._differentiated(self.form, curved, given._replace(rows=rows), batch, run.plans)
        if found is None or linear is None:
            return found
        order = np.argsort(every := np.concatenate([rows, linear.rows]))
        jacobian = np.concatenate([found.jacobian, linear.matrix])
        return Slopes(found.terms, every[order], jacobian[order])

    def _differentiated(
        self, form: Form, kept: Sequence[bool], given: CaseInputs, batch: int, plans: Sequence[Any]
    ) -> Slopes | None:
        """The rows that are given, a batch at a time, by a program with only the `kept` limits."""
        limited = tuple(key for key, is_kept in zip(form.limited, kept, strict=True) if is_kept)
        form, places = form._replace(limited=limited), np.cumsum(self._mask(kept)) - 1
        owners, rows = np.divmod(given.rows, self._width)
        terms, jacobian = [], []
        for case, plan in enumerate(plans):
            own = places[rows[owners == case]]
            for start in range(0, max(len(own), 1), batch):
                wanted = own[start : start + batch]
                padded = given._replace(rows=np.pad(wanted, (0, batch - len(wanted))))
                if not (found := self.runs.one(form, case, padded, plan)[0]).ok:
                    return None
                terms += [found.slopes] * (start == 0)
                jacobian.append(found.jacobian[: len(wanted)])
        return Slopes(np.concatenate(terms), given.rows, np.concatenate(jacobian))

    def _batch(self, curved: tuple[bool, ...]) -> int:
        """The rows of one call: a few in reverse mode, if few can bind, or else all in forward."""
        distinct = self.kinds.leads[: self._width] & self._mask(curved)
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
        for block in (x for x in self.blocks if x.days is not None and self._is_curved(x)):
            path = np.pad(block.table(excess), [(0, 0), (1, 1), (0, 0)], constant_values=-np.inf)
            before, here, after = path[:, :-2], path[:, 1:-1], path[:, 2:]
            own = (is_peak := (here > before) & (here >= after)).copy()
            own[:, 1:] |= (is_peak & (after >= before))[:, :-1]
            own[:, :-1] |= (is_peak & (after < before))[:, 1:]
            kept[:, block.span] = own.reshape(len(excess), -1)
        return kept.ravel() | self._hold_still

    def _is_curved(self, block: LimitRows) -> bool:
        return not self._hold_still[block.span][self.kinds.leads[block.span]].all()

    @functools.cached_property
    def _hold_still(self) -> Mask:
        """A row that holds through a period is a limit of its own, whatever the next period's."""
        copies = np.bincount(self.kinds.leaders, minlength=len(self.kinds.leaders))
        return copies > len(self.runs.cases)

    @functools.cached_property
    def _linear(self) -> _LinearRows | None:
        kinds, bounds = self.kinds, self.levers.box.bounds
        covered = np.flatnonzero(np.tile(self._mask(kinds.linear, False), len(self.runs.cases)))
        rows, places = np.unique(kinds.leaders[covered], return_inverse=True)
        given = CaseInputs(bounds.mean(axis=0), np.zeros(len(self.form.costs)))
        if not (len(rows) and (run := self.runs.all(self.form._replace(has_slopes=False), given))):
            return None
        form, batch = (
            self.form._replace(costs=(), peak=None),
            np.bincount(rows // self._width).max(),
        )
        given = given._replace(rows=rows)
        if not (found := self._differentiated(form, kinds.linear, given, batch, run.plans)):
            return None
        offsets = run.rows.ravel()[rows] - found.jacobian @ given.values
        sizes = np.abs(offsets) + np.abs(found.jacobian) @ np.abs(bounds).max(axis=0)
        return _LinearRows(rows, offsets, found.jacobian, covered, places, sizes)

    def _mask(self, limits: Sequence[bool], others: bool = True) -> Mask:
        """The rows of one case that belong to these limits, or with `others` to none."""
        mask = np.full(self._width, others)
        for block, is_kept in zip(self.blocks, limits, strict=True):
            mask[block.span] = is_kept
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


def _near_to_binding(excess: Vector, offered: Mask, watched: Rows, batch: int) -> Rows:
    """Those, the rows that are watched, and the next nearest until the last batch is full."""
    rows = np.setdiff1d(np.flatnonzero(offered), watched)
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    needed = max(len(watched) + int(np.sum(excess[rows] > -_NEAR)), 1)
    return np.union1d(rows[: -(-needed // batch) * batch - len(watched)], watched)
