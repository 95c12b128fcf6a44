"""The compiled part of a policy problem: one run, what is measured of it, and the derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.model.base import Model
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import triggers
from epijax.model.summaries import Measure, as_reduction, days_read, label, measure, parts
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.model.types import as_floats
from epijax.policy.levers import disorder
from epijax.policy.periods import Course, Stretches
from epijax.policy.points import FEW
from epijax.policy.switches import blended
from epijax.runtime.programs import Program, program
from epijax.solve.carry import Carry
from epijax.solve.dynamics import run_dynamics
from epijax.solve.hoisting import pruned
from epijax.solve.next_generation import declares_infection, effective_numbers
from epijax.solve.paths.periods import Plan
from epijax.solve.simulation import simulate, simulate_from
from epijax.solve.stepping import begin, is_adaptive

_REVERSE_COST = 2  # of a row in reverse mode, in directions of forward mode
# Loops over many groups run as fast without LLVM's further passes, and compile a third sooner.
_LIGHTLY = {"xla_backend_optimization_level": 1}
_DIRECTIONS = 256  # of forward derivatives that are held at once


class CaseInputs(NamedTuple):
    """The numbers that may differ between calls for one model."""

    values: Any
    weights: Any
    rows: Any = None
    """The rows of the limits whose derivatives are wanted, if not all."""


class Form(NamedTuple):
    """All that a compiled program depends on. Weights, levels and draws are not among it."""

    tree: Any
    costs: tuple[Measure, ...]
    peak: int | None
    """The cost that is a peak, and is given as its whole path."""
    limited: tuple[Measure, ...]
    stretches: Stretches | None
    exact: bool
    only: tuple[bool, ...] | None = None
    """The limits, if they are all that is wanted."""


class _DerivativeParts(NamedTuple):
    """What one run gives the search, or the Jacobian of each."""

    objective: Array
    peak: Array | None
    """The weighted path of the cost that is a peak, if one is."""
    limits: list[Array]
    """Each limit's rows. The last are positive where chosen times or thresholds change places."""

    @property
    def terms(self) -> Array:
        return self.objective if self.peak is None else self.objective + self.peak

    def rows(self, width: int) -> Array:
        return jnp.concatenate([jnp.zeros((0, width)), *self.limits])


class Case(NamedTuple):
    """One model's part of a `Point`, in the units of the measures and of the controls."""

    ok: Any
    terms: Any
    rows: Any
    slopes: Any = None
    jacobian: Any = None


def derivatives(
    form: Form, leaves: list[Array], given: CaseInputs, plan: Plan
) -> tuple[Case, Plan]:
    """The objective and the limits, with their derivatives by the controls."""
    values, whole = given.values, form._replace(only=None)

    def blocks(values: Array) -> tuple[_DerivativeParts, Any]:
        find = _parts if given.rows is None else _traced_parts
        found, (ok, own_plan) = find(whole, leaves, given.weights, values, plan)
        if form.only:
            limits = [x for x, is_kept in zip(found.limits, form.only, strict=False) if is_kept]
            found, ok, own_plan = (
                _DerivativeParts(jnp.zeros(0), None, limits),
                jnp.array(True),
                None,
            )
        every = jnp.concatenate([jnp.zeros(0), *found.limits])
        if given.rows is not None:
            found = found._replace(limits=[every[given.rows]])
        return found, (ok, own_plan, every)

    wanted = blocks if given.rows is None else pruned(blocks, values)
    if form.exact:
        (found, more), jacobians = wanted(values), None
    elif len(values) <= FEW:
        push = jax.vmap(lambda x: jax.jvp(wanted, [values], [x], has_aux=True), 0, (None, 1, None))
        found, jacobians, more = push(jnp.eye(len(values)))
    else:
        found, linear, more = jax.linearize(wanted, values, has_aux=True)
        has_economy = isinstance(jax.tree.unflatten(form.tree, leaves)[0], ForwardLooking)
        few = FEW if given.rows is None else max(FEW, len(values) // _REVERSE_COST)
        jacobians = _jacobians(linear, found, values, has_economy, few)
    (ok, reached_plan, every), numbers = more, [found.terms]
    numbers += [every, *((jacobians.terms, jacobians.rows(len(values))) if jacobians else ())]
    return Case(ok & jnp.isfinite(sum(x.sum() for x in numbers)), *numbers), reached_plan


compiled = Program(derivatives, static=(0,), hot=True)
compiled_by_periods = Program(derivatives, static=(0,), hot=True, options=_LIGHTLY)


def _parts(
    form: Form, leaves: list[Array], weights: Array, values: Array, plan: Plan
) -> tuple[_DerivativeParts, tuple[Array, Plan]]:
    model, write, past = jax.tree.unflatten(form.tree, leaves)
    chosen = write(model, values)
    measured, ok, own_plan = _run(form, chosen, past, plan)
    smooth = [(weights[i], key) for i, key in enumerate(form.costs) if i != form.peak]
    objective = sum((weight * measured(key) for weight, key in smooth), jnp.zeros(1))
    peak = None
    if form.peak is not None:
        peak = weights[form.peak] * measured(parts(form.costs[form.peak])[1])
    limits = [*map(measured, form.limited), *disorder(chosen, write.selection)]
    return _DerivativeParts(objective, peak, limits), (ok, own_plan)


_traced_parts = jax.jit(_parts, static_argnums=0, inline=True)  # once for all that is made of it


def no_plan(model: Model) -> Plan:
    """A plan that says nothing, in the shape of the model's own, so that one program serves."""
    return jax.tree.map(lambda x: as_floats(np.full(x.shape, np.nan)), _plan.eval_shape(model))


@program()
def _plan(model: Model) -> Plan:
    return simulate_from(model, None)[1]


@program(static=(2,))
def measures_of(model: Model, run: Trajectory, keys: tuple[Measure, ...]) -> list[Array]:
    return [measure(key, model, _with_reproduction(key, model, run)) for key in keys]


@program(static=(1, 2), hot=True, options=_LIGHTLY)
def measures_and_past(
    model: Model, keys: tuple[Measure, ...], start: int
) -> tuple[list[Array], Array, Carry]:
    """By the model's own solver. Also whether that stalled, and the carries up to day `start`."""
    carries = run_dynamics(
        model, model.first_day + jnp.arange(model.days, dtype=float), begin(model)
    )[2]
    run = Course(model, keys, carries, None).trajectory()
    found = [measure(key, model, run) for key in keys]
    return found, carries.stalled.any(), jax.tree.map(lambda x: x[: start + 1], carries)


def _run(
    form: Form, model: Model, past: Carry | None, plan: Plan
) -> tuple[Callable[[Measure], Array], Array, Plan]:
    """What gives any measure's numbers, whether the run succeeded, and its plan."""
    keys = (*form.costs, *form.limited)
    if form.stretches:
        run = Course(model, keys, past, form.stretches).trajectory()
        return lambda key: jnp.ravel(measure(key, model, run, smooth=True)), jnp.array(True), None

    run, plan = _whole_run(model, keys, plan)
    steady = run if form.exact else blended(model, run)

    def of_run(key: Measure) -> Array:
        exact = measure(key, model, _with_reproduction(key, model, run), smooth=not form.exact)
        jumps = not (exact.ndim or steady is run or _lacks_reproduction(key, model, run))
        return jnp.ravel(measure(key, model, steady, smooth=True) if jumps else exact)

    return of_run, run.ok, plan


def _whole_run(model: Model, keys: Sequence[Measure], plan: Plan) -> tuple[Trajectory, Plan]:
    """Only the two ends if nothing between is measured, as an adaptive solver then strides."""
    ends = [x for key in keys if (x := as_reduction(key)) and x.kind in ("first", "final")]
    at_ends = len(ends) == len(keys) and all(x.output != REPRODUCTION_NUMBER for x in ends)
    if at_ends and plan is None and is_adaptive(model) and not triggers(model):
        return simulate(model, times=[model.first_day, model.last_day]), None
    return simulate_from(model, plan)


def _lacks_reproduction(key: Measure, model: Model, run: Trajectory) -> bool:
    is_named = REPRODUCTION_NUMBER in label(key)
    return is_named and REPRODUCTION_NUMBER not in run and declares_infection(model)


def _with_reproduction(key: Measure, model: Model, run: Trajectory) -> Trajectory:
    """On the days that the measure reads, since each costs an eigenvalue."""
    if not _lacks_reproduction(key, model, run):
        return run
    days = days_read(key, model)
    numbers = effective_numbers(model, jnp.asarray(model.first_day + days, float))
    path = jnp.zeros(model.days).at[days].set(numbers)
    return dataclasses.replace(run, outputs=run.outputs | {REPRODUCTION_NUMBER: path})


def _jacobians(
    linear: Any, found: _DerivativeParts, values: Array, has_economy: bool, few: int
) -> _DerivativeParts:
    """From one linearised run: short blocks in reverse mode, and paths in forward mode.

    Short blocks share a pass, unless there is an economy, which one that is taken alone may skip.
    """
    blocks, structure = jax.tree.flatten(found)
    short = [index for index, block in enumerate(blocks) if len(block) <= few]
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
            rows = _columns(apply, len(values))
        elif ends[-1] == 1:
            rows = jnp.stack(jax.linear_transpose(apply, values)(jnp.ones(1)))
        else:
            (rows,) = jax.vmap(jax.linear_transpose(apply, values))(jnp.eye(ends[-1]))
        jacobians |= zip(indices, jnp.split(rows, ends[:-1]), strict=True)
    return jax.tree.unflatten(structure, [jacobians[index] for index in range(len(blocks))])


def _columns(linear: Callable[[Array], Array], count: int) -> Array:
    """The matrix of a linear map."""
    if count <= _DIRECTIONS:
        return jax.vmap(linear, out_axes=1)(jnp.eye(count))
    batches = -(-count // _DIRECTIONS)
    directions = jnp.eye(batches * -(-count // batches), count).reshape(batches, -1, count)
    return jnp.concatenate(jax.lax.map(jax.vmap(linear), directions))[:count].T
