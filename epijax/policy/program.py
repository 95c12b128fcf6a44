"""A policy problem as numbers: the objective, the limits and their derivatives at any policy."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from epijax.model.axes import Shape
from epijax.model.base import Model
from epijax.model.summaries import Measure, parts
from epijax.policy.curvature import Paths, Vector
from epijax.policy.derivatives import CaseInputs, Form
from epijax.policy.levers import Levers, count_disorder
from epijax.policy.limits import ByRow, Gauge, Limit, LimitRows
from epijax.policy.periods import Stretches
from epijax.policy.points import FEASIBLE, FEW, NO_ROWS, Point, tail_mean
from epijax.policy.runs import CaseRuns, Findings
from epijax.policy.screening import BATCH, Screen, Slopes
from epijax.policy.survey import RowKinds, probing_policies
from epijax.policy.switches import sharp_rules
from epijax.runtime.parallel import in_threads

T = TypeVar("T")

_FEW_DERIVATIVES = 200_000  # of all the limits in one case, which are then all taken
_MOST_DERIVATIVES = 20_000_000  # in all the cases
_ACCURATE = FEASIBLE / 5  # the share by which fixed steps may miss a measure


@dataclasses.dataclass(frozen=True, eq=False)
class NonlinearProgram:
    """
    Attributes:
        cases: The model under each draw of its parameters. Limits hold in all of them.
        tail: The share of the cases, from the worst, that the objective is averaged over.
        stretches: If the model is run a period at a time.
        exact: Whether rules switch as they really do. There are then no derivatives.
    """

    cases: Sequence[Model]
    levers: Levers
    costs: tuple[Measure, ...]
    weights: Float[np.ndarray, " cost"]
    limits: tuple[Limit, ...]
    tail: float = 1.0
    stretches: Stretches | None = None
    exact: bool = False

    def __call__(self, unit: Vector, near: Point | None = None) -> Point | None:
        given = CaseInputs(self.levers.values(unit), self.weights)
        guessed = self._screen.guessed(near) if self._is_screened else []
        if (run := self.runs.all(self._form, given, near.plans if near else (), guessed)) is None:
            return None
        excess, per_unit = self.gauge.excess(run.rows)
        if self.exact:
            return self._without_slopes(unit, run, excess)
        watched = NO_ROWS if near is None or near.watched is None else near.watched
        slopes: Slopes | None
        if not guessed:
            slopes = self._screen.picked(run, excess, watched)
        elif (slopes := self._screen.completed(given, run, guessed, excess, watched)) is None:
            return None
        chain, per_unit = self.levers.box.slopes(given.values), per_unit.ravel()
        per_unit = per_unit if slopes.rows is None else per_unit[slopes.rows]
        jacobian = slopes.jacobian * chain * per_unit[:, None]
        return self._point(unit, run, excess, Slopes(slopes.terms * chain, slopes.rows, jacobian))

    def glance(self, unit: Vector) -> Point | None:
        """A point that is only to be compared, which may have no derivatives."""
        if not self._is_screened:
            return self(unit)
        run = self._plain_run(self.levers.values(unit))
        return run and self._without_slopes(unit, run, self.gauge.excess(run.rows)[0])

    def prepare(self) -> None:
        """Run the days before the first choice, while the search's program is compiled."""
        if self.runs.past_days:
            rehearsal = self.replace(weights=self.weights)
            vars(rehearsal)["runs"] = dataclasses.replace(self.runs, is_rehearsal=True)
            with ThreadPoolExecutor(1) as pool:  # the search will meet and report any error
                pool.submit(rehearsal._plain_run, self.levers.box.bounds[0])
                _ = self.runs.on_device

    def strays(self, values: Vector) -> bool:
        """Whether fixed steps that stand in for an adaptive solver miss what it measures."""
        if not (self.stretches and self.stretches.substeps):
            return False
        count = len(self.costs)
        if (run := self._plain_run(values)) is None:
            return True
        terms = run.terms.reshape(len(self.cases), -1)
        for case, own_terms, own_rows in zip(self.cases, terms, run.rows, strict=True):
            exact = self.runs.measured(self.levers.write(case, values), self.measures)
            costs = self.weights * exact[:count]
            rows = np.concatenate([*exact[count:], own_rows[self._limited :]], axis=None)
            shares = self.gauge.share(np.stack([rows, own_rows]))
            if not (
                abs(own_terms.max() - costs.sum()) <= _ACCURATE * np.abs(costs).sum()
                and (np.ptp(shares, axis=0) <= _ACCURATE * np.maximum(np.abs(shares[0]), 1)).all()
            ):
                return True
        return False

    @property
    def long_paths(self) -> Paths:
        """The runs of choices that are long enough to have their curvature measured."""
        return [path for path in self.levers.paths if len(path) > FEW]

    def replace(self, **changes: Any) -> "NonlinearProgram":
        """It keeps what is known of the model, unless the model or the way to run it changes."""
        changed = dataclasses.replace(self, **changes)
        if changes.keys() <= {"limits", "weights"}:
            vars(changed).update(runs=self.runs, _known=self._known)
        return changed

    def nearby(self, **changes: Any) -> "NonlinearProgram":
        """For parameters that differ a little, under which the rows keep their kinds and scales."""
        changed = dataclasses.replace(self, **changes)
        vars(changed).update(shapes=self.shapes, _kinds=self._kinds, _order=self._order)
        return changed

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The costs, and then what is limited."""
        return (*self.costs, *(limit.rows for limit in self.limits))

    @property
    def is_linear(self) -> Bool[np.ndarray, " row"]:
        """Whether each row belongs to a limit that has been seen to be linear."""
        return ~self._screen.is_curved

    @property
    def has_switches(self) -> bool:
        return bool(sharp_rules(self.cases[0]))

    @functools.cached_property
    def runs(self) -> CaseRuns:
        return CaseRuns(self.cases, self.levers.write, self.measures, self.stretches, self.exact)

    @functools.cached_property
    def shapes(self) -> list[Shape]:
        """Of the measures. Unknown names are refused here, before anything is compiled."""
        return self._recalled(self.runs.shapes, self.measures)

    @functools.cached_property
    def blocks(self) -> list[LimitRows]:
        blocks, offset = [], 0
        for limit, shape in zip(self.limits, self.shapes[len(self.costs) :], strict=True):
            blocks.append(LimitRows.of(limit, self.cases[0], shape, offset))
            offset = blocks[-1].span.stop
        return blocks

    @functools.cached_property
    def gauge(self) -> Gauge:
        return Gauge.of(self.blocks, self._width, self._kinds.probes, self._kinds.linear)

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes its own arrays, and equal bytes let it reuse what it has compiled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def objectives(self, units: Float[np.ndarray, "policy n"]) -> list[float]:
        """At those of a few policies under which the model runs."""
        runs = self._plain_runs(self.levers.values(units))
        return [tail_mean(x.terms, self.tail * len(self.cases)) for x in runs if x]

    def _plain_runs(self, policies: Float[np.ndarray, "policy n"]) -> list[Findings | None]:
        """The first alone, since it may have to compile."""
        return [self._plain_run(policies[0]), *in_threads(self._plain_run, [*policies[1:]])]

    def _plain_run(self, values: Vector) -> Findings | None:
        """By the program that the search uses, so that no other is compiled."""
        rows = [np.zeros(BATCH, int)] * len(self.cases) * self._is_screened
        return self.runs.all(self._form, CaseInputs(values, self.weights), rows=rows)

    def _without_slopes(self, unit: Vector, run: Findings, excess: ByRow) -> Point:
        none = Slopes(np.zeros((len(run.terms), len(unit))), NO_ROWS, np.zeros((0, len(unit))))
        return self._point(unit, run, excess, none)

    def _point(self, unit: Vector, run: Findings, excess: ByRow, found: Slopes) -> Point:
        terms, slopes, tail = run.terms, found.terms, 1.0
        if len(self.cases) > 1 and self.tail == 1:
            terms, slopes = terms.mean(keepdims=True), slopes.mean(axis=0, keepdims=True)
        elif len(self.cases) > 1:
            tail = max(self.tail * len(terms), 1)
        limits = excess.ravel(), found.jacobian
        return Point(unit, terms, slopes, tail, *limits, run.plans, found.rows)

    def _recalled(self, make: Callable[[Any], T], key: Any) -> T:
        """A fact that holds for any weights and levels, as along a frontier."""
        if (make.__name__, key) not in self._known:
            self._known[make.__name__, key] = make(key)
        return self._known[make.__name__, key]

    @functools.cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    @functools.cached_property
    def _kinds(self) -> RowKinds:
        def surveyed(_: Any) -> RowKinds:
            probes = None
            if self._limited > FEW or not all(np.all(limit.level) for limit in self.limits):
                runs = self._plain_runs(probing_policies(self.levers.box.bounds))
                probes = np.array([run.rows for run in runs if run]) if all(runs) else None
            return RowKinds.of(self.blocks, (len(self.cases), self._width), probes)

        return self._recalled(surveyed, self.measures)

    @functools.cached_property
    def _screen(self) -> Screen:
        def screen(form: Form) -> Screen:
            return Screen(self.runs, form, self.levers, self.blocks, self._kinds)

        return self._recalled(screen, self._form)

    @functools.cached_property
    def _order(self) -> int:
        """The rows that keep chosen times and thresholds in order, after those of the limits."""
        return count_disorder(self.cases[0], self.levers.write.selection)

    @property
    def _limited(self) -> int:
        return self.blocks[-1].span.stop if self.limits else 0

    @property
    def _width(self) -> int:
        return self._limited + self._order

    @functools.cached_property
    def _is_screened(self) -> bool:
        """Whether the rows' derivatives cost enough for only some to be taken."""
        count = self._width * self.levers.size
        is_costly = count > _FEW_DERIVATIVES or (bool(self.stretches) and self._width > BATCH)
        is_large = count * len(self.cases) > _MOST_DERIVATIVES
        return not self.exact and (is_large or (is_costly and self.levers.size > FEW))

    @functools.cached_property
    def _form(self) -> Form:
        peaks = [
            index
            for index, key in enumerate(self.costs)
            if parts(key)[0] == "max" and self.weights[index] > 0 and len(self.cases) == 1
        ]
        peak, limited = next(iter(peaks), None), self.measures[len(self.costs) :]
        return Form(self.runs.on_device.tree, self.costs, peak, limited, self.stretches, self.exact)
