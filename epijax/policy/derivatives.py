"""A policy problem as numbers: the objective, the limits and their derivatives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.model.base import Model
from epijax.model.summaries import Measure, label, measure, parts
from epijax.policy.levers import Levers, disorder
from epijax.policy.sqp import Point
from epijax.policy.switches import blended, sharp_rules, smoothed
from epijax.solve.simulation import simulate

FEW = 8
"""Up to this many controls, forward derivatives are cheapest and the box can be sampled."""
_LOG_RANGE = 100  # a ceiling acts on the logarithm down to this fraction of itself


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

    def excess(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About the share by which each value passes the limit, and the slope of that.

        An epidemic is exponential in policy, so its logarithm makes a far better linear model.
        """
        if self.sign < 0 or self.level <= 0 or parts(self.key)[0] in ("days", "change"):
            slope = np.full(len(values), self.sign / self.scale)
            return slope * (values - self.level), slope
        knee = self.level / _LOG_RANGE
        return np.arcsinh(values / knee) - np.arcsinh(_LOG_RANGE), 1 / np.hypot(values, knee)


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

    def __call__(self, unit: Float[np.ndarray, " n"]) -> Point | None:
        values = self.levers.values(unit)
        results = [
            _derivatives(self._form, leaves, self.weights, values) for leaves in self._leaves
        ]
        if not all(bool(ok) for ok, _ in results):
            return None
        cases = [jax.tree.map(np.asarray, blocks) for _, blocks in results]
        terms, slopes = self._terms(cases)
        rows = [self._rows(case) for case in cases]
        excess, jacobian = (np.concatenate(part) for part in zip(*rows, strict=True))
        if not all(np.isfinite(x).all() for x in (terms, slopes, excess, jacobian)):
            return None
        chain, tail = self.levers.box.slopes(values), self.tail * len(terms) if self.tail < 1 else 1
        return Point(unit, terms, slopes * chain, max(tail, 1), excess, jacobian * chain)

    def shadow_prices(self, multipliers: Float[np.ndarray, " row"]) -> list[float]:
        """How much the objective falls when each limit is relaxed by one of its own units."""
        by_row, prices = multipliers.reshape(len(self.cases), -1).sum(axis=0), []
        for limit, size in zip(self.limits, self._sizes, strict=True):
            slope = abs(limit.excess(np.array([limit.level]))[1][0])
            prices.append(max(float(by_row[:size].sum() * slope), 0.0))
            by_row = by_row[size:]
        return prices

    def replace(self, **changes: Any) -> "NonlinearProgram":
        return dataclasses.replace(self, **changes)

    @property
    def has_switches(self) -> bool:
        return bool(sharp_rules(self.cases[0]))

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes its own arrays, and equal bytes let it reuse what it has compiled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _form(self) -> "_Form":
        peaks = [
            index
            for index, key in enumerate(self.costs)
            if parts(key)[0] == "max" and self.weights[index] > 0 and len(self.cases) == 1
        ]
        model = self.cases[0] if self.exact else smoothed(self.cases[0])
        tree, limited = (
            jax.tree.structure((model, self.levers.write)),
            [x.rows for x in self.limits],
        )
        return _Form(tree, self.costs, next(iter(peaks), None), tuple(limited), self.exact)

    @functools.cached_property
    def _leaves(self) -> list[list[Array]]:
        # Flattening a module and moving its arrays would take a tenth of every call.
        return [jax.device_put(jax.tree.leaves((case, self.levers.write))) for case in self.cases]

    @functools.cached_property
    def _sizes(self) -> list[int]:
        middle = self.levers.box.bounds.mean(axis=0)
        _, blocks = _derivatives(self._form, self._leaves[0], self.weights, middle)
        return [len(limit.values) for limit in blocks.limits]

    def _terms(self, cases: list["_Blocks"]) -> tuple[np.ndarray, np.ndarray]:
        terms, slopes = map(np.concatenate, zip(*(case.objective for case in cases), strict=True))
        if self._form.peak is not None:
            weight, path = self.weights[self._form.peak], cases[0].peak
            return terms + weight * path.values, slopes + weight * path.jacobian
        if self.tail < 1:
            return terms, slopes
        return terms.mean(keepdims=True), slopes.mean(axis=0, keepdims=True)

    def _rows(self, case: "_Blocks") -> tuple[np.ndarray, np.ndarray]:
        rows = [(np.zeros(0), np.zeros((0, self.levers.size)))]
        for limit, (values, jacobian) in zip(self.limits, case.limits, strict=True):
            excess, slope = limit.excess(values)
            rows.append((excess, slope[:, None] * jacobian))
        excess, jacobian = map(np.concatenate, zip(*rows, *case.order, strict=True))
        return excess, jacobian


class _Linear(NamedTuple):
    values: Any
    jacobian: Any


class _Blocks(NamedTuple):
    """What one run gives the search: arrays, or each with its Jacobian."""

    objective: Any
    peak: Any
    """The path of the cost that is a peak, if one is."""
    limits: list[Any]
    order: list[Any]
    """Positive where chosen times or thresholds have changed places."""


class _Form(NamedTuple):
    """All that a compiled program depends on. Weights, levels and draws are not among it."""

    tree: Any
    costs: tuple[Measure, ...]
    peak: int | None
    """The cost that is a peak, and is given as its whole path."""
    limited: tuple[Measure, ...]
    exact: bool


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(
    form: _Form, leaves: list[Array], weights: Array, values: Float[Array, " n"]
) -> tuple[Array, _Blocks]:
    """Whether the model ran, and the value and Jacobian of the objective and of each limit."""
    base, write = jax.tree.unflatten(form.tree, leaves)

    def blocks(values: Array) -> tuple[_Blocks, tuple[_Blocks, Array]]:
        model = write(base, values)
        run = simulate(model)
        steady = run if form.exact else blended(model, run)

        def measured(key: Measure) -> Array:
            exact = measure(key, model, run, smooth=not form.exact)
            jumps = not (exact.ndim or steady is run)
            return jnp.ravel(measure(key, model, steady, smooth=True) if jumps else exact)

        smooth = [(i, key) for i, key in enumerate(form.costs) if i != form.peak]
        found = _Blocks(
            sum((weights[i] * measured(key) for i, key in smooth), jnp.zeros(1)),
            None if form.peak is None else measured(parts(form.costs[form.peak])[1]),
            [measured(key) for key in form.limited],
            disorder(model, write.selection),
        )
        return found, (found, run.ok)

    if form.exact:
        _, (found, ok) = blocks(values)
        return ok, jax.tree.map(lambda x: _Linear(x, jnp.zeros((len(x), len(values)))), found)
    if len(values) <= FEW:
        jacobians, (found, ok) = jax.jacfwd(blocks, has_aux=True)(values)
        return ok, jax.tree.map(_Linear, found, jacobians)

    def differentiated(index: int, mode: Any) -> tuple[Array, Any]:
        def block(values: Array) -> tuple[Array, Any]:
            found, everything = blocks(values)
            return jax.tree.leaves(found)[index], everything

        return mode(block, has_aux=True)(values)

    # Each block is taken alone, so that the compiler drops an economy that it does not need.
    gradient, (found, ok) = differentiated(0, jax.jacrev)
    (objective, *others), structure = jax.tree.flatten(found)
    linear = [_Linear(objective, gradient)]
    for index, block in enumerate(others, start=1):
        mode = jax.jacrev if len(block) <= FEW else jax.jacfwd
        linear.append(_Linear(block, differentiated(index, mode)[0]))
    return ok, jax.tree.unflatten(structure, linear)
