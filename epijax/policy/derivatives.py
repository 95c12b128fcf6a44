"""The compiled part of a policy problem: one run, what is measured of it, and the derivatives."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.model.base import Model
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import triggers
from epijax.model.summaries import Measure, as_reduction, measure, parts
from epijax.model.trajectory import Trajectory
from epijax.model.types import as_floats
from epijax.policy.levers import disorder
from epijax.policy.switches import blended
from epijax.runtime.programs import program
from epijax.solve.paths.periods import Plan
from epijax.solve.simulation import simulate, simulate_from
from epijax.solve.stepping import is_adaptive

FEW = 8
"""Up to this many controls, forward derivatives are cheapest and the box can be sampled."""
_LOG_RANGE = 100  # a ceiling acts on the logarithm down to this fraction of itself


class Gauge(NamedTuple):
    """A limit's numbers, which compiled code takes as arguments."""

    level: Any
    per_unit: Any
    is_log: Any

    def excess(self, values: Array) -> tuple[Array, Array]:
        """About the share by which each value passes the limit, and the slope of that.

        An epidemic is exponential in policy, so its logarithm makes a far better linear model.
        """
        knee = self.level / _LOG_RANGE
        in_logs = jnp.arcsinh(values / knee) - math.asinh(_LOG_RANGE)
        return (
            jnp.where(self.is_log, in_logs, self.per_unit * (values - self.level)),
            jnp.where(self.is_log, 1 / jnp.hypot(values, knee), self.per_unit),
        )

    @property
    def slope_at_level(self) -> float:
        return abs(self.per_unit) / (math.hypot(1, 1 / _LOG_RANGE) if self.is_log else 1)


class CaseInputs(NamedTuple):
    """The numbers that may differ between calls for one model."""

    values: Any
    chain: Any
    """The slopes of the values by the unit box."""
    weights: Any
    gauges: Any
    """A row for each limit."""


class Form(NamedTuple):
    """All that a compiled program depends on. Weights, levels and draws are not among it."""

    tree: Any
    costs: tuple[Measure, ...]
    peak: int | None
    """The cost that is a peak, and is given as its whole path."""
    limited: tuple[Measure, ...]
    exact: bool


class _DerivativeParts(NamedTuple):
    """What one run gives the search, or the Jacobian of each."""

    objective: Array
    peak: Array | None
    """The weighted path of the cost that is a peak, if one is."""
    limits: list[Array]
    order: list[Array]
    """Positive where chosen times or thresholds have changed places."""


class Case(NamedTuple):
    """One model's part of a `Point`."""

    ok: Any
    terms: Any
    slopes: Any
    excess: Any
    jacobian: Any
    sizes: Any
    """How many of the rows each limit has."""


@program(static=(0,), hot=True)
def derivatives(
    form: Form, leaves: list[Array], given: CaseInputs, plan: Plan
) -> tuple[Case, Plan]:
    """The objective and the limits, with their derivatives by the unit box."""
    (model, write), values, chain = jax.tree.unflatten(form.tree, leaves), given.values, given.chain

    def blocks(values: Array) -> tuple[_DerivativeParts, tuple[Array, Plan]]:
        chosen = write(model, values)
        run, own_plan = _run(chosen, (*form.costs, *form.limited), plan)
        order = disorder(chosen, write.selection)
        return _blocks(form, given.weights, chosen, run, order), (run.ok, own_plan)

    if form.exact:
        found, (ok, reached_plan) = blocks(values)
        jacobians = jax.tree.map(lambda x: jnp.zeros((len(x), len(values))), found)
    elif len(values) <= FEW:
        push = jax.vmap(lambda x: jax.jvp(blocks, [values], [x], has_aux=True), 0, (None, 1, None))
        found, jacobians, (ok, reached_plan) = push(jnp.eye(len(values)))
    else:
        found, linear, (ok, reached_plan) = jax.linearize(blocks, values, has_aux=True)
        jacobians = _jacobians(linear, found, values, isinstance(model, ForwardLooking))

    terms, slopes = found.objective, jacobians.objective
    if found.peak is not None:
        terms, slopes = terms + found.peak, slopes + jacobians.peak
    excess, rows = [jnp.zeros(0)], [jnp.zeros((0, len(values)))]
    for gauge, reached, jacobian in zip(given.gauges, found.limits, jacobians.limits, strict=True):
        share, slope = Gauge(*gauge).excess(reached)
        excess, rows = [*excess, share], [*rows, slope[:, None] * jacobian]
    numbers = (
        *(terms, slopes * chain),
        *(jnp.concatenate(excess + found.order), jnp.concatenate(rows + jacobians.order) * chain),
    )
    finite = jnp.isfinite(sum(x.sum() for x in numbers))
    return Case(ok & finite, *numbers, jnp.array([len(x) for x in found.limits], int)), reached_plan


def no_plan(model: Model) -> Plan:
    """A plan that says nothing, in the shape of the model's own, so that one program serves."""
    return jax.tree.map(lambda x: as_floats(np.full(x.shape, np.nan)), _plan.eval_shape(model))


@program()
def _plan(model: Model) -> Plan:
    return simulate_from(model, None)[1]


def _blocks(
    form: Form, weights: Array, model: Model, run: Trajectory, order: list[Array]
) -> _DerivativeParts:
    steady = run if form.exact else blended(model, run)

    def measured(key: Measure) -> Array:
        exact = measure(key, model, run, smooth=not form.exact)
        jumps = not (exact.ndim or steady is run)
        return jnp.ravel(measure(key, model, steady, smooth=True) if jumps else exact)

    smooth = [(weights[i], key) for i, key in enumerate(form.costs) if i != form.peak]
    peak = None
    if form.peak is not None:
        peak = weights[form.peak] * measured(parts(form.costs[form.peak])[1])
    objective = sum((weight * measured(key) for weight, key in smooth), jnp.zeros(1))
    limits = [measured(key) for key in form.limited]
    return _DerivativeParts(objective, peak, limits, order)


def _run(model: Model, keys: Sequence[Measure], plan: Plan) -> tuple[Trajectory, Plan]:
    """Only the two ends if nothing between is measured, as an adaptive solver then strides."""
    at_ends = all((x := as_reduction(key)) and x.kind in ("first", "final") for key in keys)
    if at_ends and plan is None and is_adaptive(model) and not triggers(model):
        return simulate(model, times=[model.first_day, model.last_day]), None
    return simulate_from(model, plan)


def _jacobians(
    linear: Any, found: _DerivativeParts, values: Array, has_economy: bool
) -> _DerivativeParts:
    """From one linearised run: short blocks in reverse mode, and paths in forward mode.

    Short blocks share a pass, unless there is an economy, which one that is taken alone may skip.
    """
    blocks, structure = jax.tree.flatten(found)
    short = [index for index, block in enumerate(blocks) if len(block) <= FEW]
    long = [index for index in range(len(blocks)) if index not in short]

    def part(indices: list[int], direction: Array) -> Array:
        tangents = jax.tree.leaves(linear(direction))
        return jnp.concatenate([tangents[index] for index in indices])

    jacobians: dict[int, Array] = {}
    for indices in [*([[index] for index in short] if has_economy else [short]), long]:
        ends, apply = np.cumsum([len(blocks[i]) for i in indices]), functools.partial(part, indices)
        if not indices:
            continue
        if indices is long:
            rows = jax.vmap(apply, out_axes=1)(jnp.eye(len(values)))
        elif ends[-1] == 1:
            rows = jnp.stack(jax.linear_transpose(apply, values)(jnp.ones(1)))
        else:
            (rows,) = jax.vmap(jax.linear_transpose(apply, values))(jnp.eye(ends[-1]))
        jacobians |= zip(indices, jnp.split(rows, ends[:-1]), strict=True)
    return jax.tree.unflatten(structure, [jacobians[index] for index in range(len(blocks))])
