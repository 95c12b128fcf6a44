"""The model under each draw of its parameters, ready for the compiled programs of a search."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from epijax.model.axes import Shape
from epijax.model.base import Model
from epijax.model.summaries import Measure
from epijax.policy.curvature import Vector
from epijax.policy.derivatives import (
    Case,
    CaseInputs,
    Form,
    compiled,
    compiled_by_periods,
    measures_and_past,
    measures_of,
    no_plan,
)
from epijax.policy.levers import Writer
from epijax.policy.periods import Stretches
from epijax.policy.switches import smoothed
from epijax.runtime.programs import program
from epijax.solve.simulation import simulate


class Findings(NamedTuple):
    """What all the cases gave, one after another."""

    terms: Vector
    rows: Float[np.ndarray, "case row"]
    plans: Sequence[Any]
    slopes: Any = None
    jacobian: Any = None


class _OnDevice(NamedTuple):
    """Flattening the cases and moving them would take a tenth of every call."""

    tree: Any
    leaves: list[list[Array]]
    no_plan: Any


@dataclasses.dataclass(frozen=True, eq=False)
class CaseRuns:
    """The attributes are those of a `NonlinearProgram`."""

    cases: Sequence[Model]
    write: Writer
    measures: tuple[Measure, ...]
    stretches: Stretches | None
    exact: bool
    is_rehearsal: bool = False
    """Whether the days before the first choice are blank, as they may be for a compilation."""

    def all(
        self, form: Form, given: CaseInputs, plans: Sequence[Any] = (), rows: Sequence[Any] = ()
    ) -> Findings | None:
        """None if the model fails in any case. Each has its own plan, and perhaps its own rows."""
        none = [None] * len(self.cases)
        results = [
            self.one(form, case, given._replace(rows=own), plan)
            for case, (plan, own) in enumerate(zip(plans or none, rows or none, strict=True))
        ]
        cases, plans = [case for case, _ in results], [plan for _, plan in results]
        if not all(case.ok for case in cases):
            return None
        terms, every = _joined([x.terms for x in cases]), _joined([x.rows[None] for x in cases])
        if form.exact:
            return Findings(terms, every, plans)
        slopes, jacobian = _joined([x.slopes for x in cases]), _joined([x.jacobian for x in cases])
        return Findings(terms, every, plans, slopes, jacobian)

    def one(self, form: Form, case: int, given: CaseInputs, plan: Any = None) -> tuple[Case, Any]:
        ready = self.on_device
        plan = ready.no_plan if plan is None else plan
        found, plan = (compiled_by_periods if self.stretches else compiled)(
            form, ready.leaves[case], given, plan
        )
        return Case(*(x if x is None else np.asarray(x) for x in found)), plan

    def measured(self, model: Model, measures: tuple[Measure, ...]) -> list[np.ndarray]:
        """Of any model, by its own solver and its exact rules."""
        if self.stretches and len({jax.tree.structure(x) for x in (model, self.cases[0])}) == 1:
            return self._with_past(model, measures)[0]
        return jax.device_get(measures_of(model, simulate(model), measures))

    def shapes(self, measures: tuple[Measure, ...]) -> list[Shape]:
        if self.stretches is None:
            found = _measured.eval_shape(self.cases[0], measures)
        else:
            found = measures_and_past.eval_shape(self.cases[0], measures, self.past_days)[0]
        return [each.shape for each in found]

    @functools.cached_property
    def on_device(self) -> _OnDevice:
        model = self.cases[0] if self.exact else smoothed(self.cases[0])
        pasts = [None] * len(self.cases)
        if self.is_rehearsal:
            shapes = measures_and_past.eval_shape(self.cases[0], self.measures, self.past_days)[2]
            pasts = [jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)] * len(self.cases)
        elif self.past_days:
            pasts = [self._with_past(case, self.measures)[1] for case in self.cases]
        wholes = [(case, self.write, past) for case, past in zip(self.cases, pasts, strict=True)]
        return _OnDevice(
            jax.tree.structure((model, self.write, pasts[0])),
            [jax.device_put(jax.tree.leaves(each)) for each in wholes],
            None if self.stretches else no_plan(model),
        )

    @property
    def past_days(self) -> int:
        """Those before the first choice, if they are run only once."""
        return self.stretches.edges[0] if self.stretches else 0

    def _with_past(self, model: Model, measures: tuple[Measure, ...]) -> tuple[Any, Any]:
        """The last result is kept, since a policy is first checked and then scored."""
        key = measures, [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model)]
        if not ((last := self._last[:]) and last[0] == key):
            found, stalled, past = measures_and_past(model, measures, self.past_days)
            if stalled or not all(np.isfinite(x).all() for x in jax.device_get(found)):
                simulate(model)  # raises with the cause, if the run is at fault
            last = self._last[:] = [key, (jax.device_get(found), past)]
        return last[1]

    @functools.cached_property
    def _last(self) -> list[Any]:
        return []


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@program(static=(1,))
def _measured(model: Model, keys: tuple[Measure, ...]) -> list[Array]:
    return measures_of(model, simulate(model), keys)
