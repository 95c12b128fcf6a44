"""A policy problem as numbers: the objective, the limits and their derivatives at any policy."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from epijax.model.base import Model
from epijax.model.summaries import Measure, label, parts
from epijax.policy.curvature import Paths
from epijax.policy.derivatives import FEW, Case, CaseInputs, Form, Gauge, derivatives, no_plan
from epijax.policy.levers import Levers
from epijax.policy.points import Point
from epijax.policy.switches import sharp_rules, smoothed


class Limit(NamedTuple):
    key: Measure
    level: float
    sign: int
    """1 for a ceiling, -1 for a floor."""

    @property
    def name(self) -> str:
        return f"{label(self.key)} {'<=' if self.sign > 0 else '>='} {self.level:g}"

    @property
    def rows(self) -> Measure:
        """A ceiling on a peak is a ceiling on every day, which has no kink."""
        reduction, name = parts(self.key)
        return name if reduction == ("max" if self.sign > 0 else "min") else self.key

    @property
    def scale(self) -> float:
        return abs(self.level) or 1.0

    @property
    def gauge(self) -> Gauge:
        is_log = self.sign > 0 and self.level > 0 and parts(self.key)[0] not in ("days", "change")
        return Gauge(*np.array([self.level, self.sign / self.scale, is_log], float))


@dataclasses.dataclass(frozen=True, eq=False)
class NonlinearProgram:
    """
    Attributes:
        cases: The model under each draw of its parameters. Limits hold in all of them.
        tail: The share of the cases, from the worst, that the objective is averaged over.
        exact: Whether rules switch as they really do. There are then no derivatives.
    """

    cases: Sequence[Model]
    levers: Levers
    costs: tuple[Measure, ...]
    weights: Float[np.ndarray, " cost"]
    limits: tuple[Limit, ...]
    tail: float = 1.0
    exact: bool = False

    def __call__(self, unit: Float[np.ndarray, " n"], near: Point | None = None) -> Point | None:
        values, flat = self.levers.values(unit), self._flat
        given = CaseInputs(values, self.levers.box.slopes(values), self.weights, self._gauges)
        plans = near.plans if near else [flat.no_plan] * len(self.cases)
        results = [
            derivatives(self._form, leaves, given, plan)
            for leaves, plan in zip(flat.leaves, plans, strict=True)
        ]
        cases = [Case(*map(np.asarray, case)) for case, _ in results]
        plans = [plan for _, plan in results]
        if not all(case.ok for case in cases):
            return None
        if len(cases) == 1:
            (case,) = cases
            return Point(unit, case.terms, case.slopes, 1, case.excess, case.jacobian, plans)
        terms, slopes, excess, jacobian = (
            np.concatenate([getattr(case, name) for case in cases])
            for name in ("terms", "slopes", "excess", "jacobian")
        )
        if self.tail == 1:
            terms, slopes = terms.mean(keepdims=True), slopes.mean(axis=0, keepdims=True)
        return Point(unit, terms, slopes, max(self.tail * len(terms), 1), excess, jacobian, plans)

    def shadow_prices(self, multipliers: Float[np.ndarray, " row"]) -> list[float]:
        """How much the objective falls when each limit is relaxed by one of its own units."""
        by_row, prices = multipliers.reshape(len(self.cases), -1).sum(axis=0), []
        for limit, size in zip(self.limits, self._sizes, strict=True):
            prices.append(max(float(by_row[:size].sum() * limit.gauge.slope_at_level), 0.0))
            by_row = by_row[size:]
        return prices

    @property
    def long_paths(self) -> Paths:
        """The runs of choices that are long enough to have their curvature measured."""
        return [path for path in self.levers.paths if len(path) > FEW]

    def replace(self, **changes: Any) -> "NonlinearProgram":
        changed = dataclasses.replace(self, **changes)
        if changes.keys() <= {"limits", "weights"}:
            vars(changed)["_flat"] = self._flat
        return changed

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The costs, and then what is limited."""
        return (*self.costs, *(limit.key for limit in self.limits))

    @property
    def has_switches(self) -> bool:
        return bool(sharp_rules(self.cases[0]))

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes its own arrays, and equal bytes let it reuse what it has compiled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _form(self) -> Form:
        peaks = [
            index
            for index, key in enumerate(self.costs)
            if parts(key)[0] == "max" and self.weights[index] > 0 and len(self.cases) == 1
        ]
        limited = tuple(limit.rows for limit in self.limits)
        return Form(self._flat.tree, self.costs, next(iter(peaks), None), limited, self.exact)

    @functools.cached_property
    def _flat(self) -> "_Flat":
        model, write = self.cases[0] if self.exact else smoothed(self.cases[0]), self.levers.write
        leaves = [jax.device_put(jax.tree.leaves((case, write))) for case in self.cases]
        return _Flat(jax.tree.structure((model, write)), leaves, no_plan(model), {})

    @functools.cached_property
    def _gauges(self) -> Float[np.ndarray, "limit 3"]:
        return np.reshape([limit.gauge for limit in self.limits], (-1, len(Gauge._fields)))

    @property
    def _sizes(self) -> list[int]:
        flat, form, middle = self._flat, self._form, self.levers.box.bounds.mean(axis=0)
        if form.limited not in flat.sizes:
            given = CaseInputs(middle, middle, self.weights, self._gauges)
            case, _ = derivatives(form, flat.leaves[0], given, flat.no_plan)
            flat.sizes[form.limited] = case.sizes.tolist()
        return flat.sizes[form.limited]


class _Flat(NamedTuple):
    """The cases on the device. Flattening and moving them would take a tenth of every call."""

    tree: Any
    leaves: list[list[Array]]
    no_plan: Any
    sizes: dict[tuple[Measure, ...], list[int]]
    """The rows of each limit, once they have been counted."""
