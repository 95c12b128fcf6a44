"""One run that keeps only its summaries, arranged so that a block of runs is vector arithmetic.

Schedules that no run changes are looked up for all days beforehand. Those that vary but move in
steps are looked up once for each stretch of days between their steps. The daily loop is then left
with the model's own equations.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from epijax.model.axes import Shape
from epijax.model.base import Model
from epijax.model.equilibrium import is_two_way
from epijax.model.flows.model import has_flows
from epijax.model.lookup import schedules, triggers, with_rates
from epijax.model.schedules import Piecewise, Schedule, Window
from epijax.model.selection import Selection
from epijax.model.status import StatusCode
from epijax.model.summaries import Reduction, Tally, path_of
from epijax.model.trajectory import Trajectory
from epijax.model.types import Paths, Scalar, Values
from epijax.sensitivity.lanes import LONGEST_SUM, together, while_in_lanes
from epijax.solve.carry import Carry, observe
from epijax.solve.dynamics import status_of
from epijax.solve.flow_faults import with_flow_faults
from epijax.solve.simulation import deviations
from epijax.solve.stepping import advance, begin, observes_instants
from epijax.solve.timetable import values_at

_Progress: TypeAlias = tuple[Carry, list[Tally]]
_Clock: TypeAlias = tuple[Int[Array, ""], list[Values]]
"""The next day, and the timetable's rows from it on."""

_REGISTERS = 12


def daily_outputs(model: Model) -> dict[str, Shape]:
    """The outputs that are known as each day passes, unlike a forward-looking economy's."""
    if is_two_way(model):
        return {}

    def first_day(model: Model) -> Values:
        day = jnp.asarray(model.first_day, float)
        return _outputs(model, _look_up(schedules(model), day), day, begin(model))

    return {name: value.shape for name, value in jax.eval_shape(first_day, model).items()}


def reduce_run(
    model: Model, varied: Selection, reductions: Sequence[Reduction], *, in_block: bool
) -> tuple[Float[Array, " outcome"], Bool[Array, ""]]:
    """The reductions of one run, and whether it succeeded. `in_block` is for a CPU's vectors."""
    timed, lead = schedules(model), model.lead
    days = model.first_day + jnp.arange(model.days, dtype=float)
    fixed, stepped, moving = _by_variation(timed, varied)
    timetable = jax.vmap(lambda day: _look_up(fixed, day))(days)
    edges, count = _stretches(model, [*stepped.values()])

    first = begin(model, outputs=[each.output for each in reductions])
    opening = _one_day(model, _outputs(model, _look_up(timed, days[0]), days[0], first))

    def read(outputs: Values, name: str) -> Scalar:
        if name in outputs and not outputs[name].ndim:
            return outputs[name]
        return path_of(name, model, _one_day(model, outputs), opening)[0]

    def noted(tallies: list[Tally], rates: Values, day: Scalar, carry: Carry) -> list[Tally]:
        outputs = _outputs(model, rates, day, carry)
        pairs = zip(reductions, tallies, strict=True)
        return [each.update(tally, day, read(outputs, each.output)) for each, tally in pairs]

    def one_stretch(number: Int[Array, ""], progress: _Progress) -> _Progress:
        held = _look_up(stepped, model.first_day + edges[number].astype(float))

        def rates_on(index: Int[Array, ""], row: Values) -> tuple[Values, Scalar]:
            day = model.first_day + index.astype(float)
            return held | _look_up(moving, day) | row, day

        def move(index: Int[Array, ""], row: Values, carry: Carry) -> Carry:
            rates, day = rates_on(index, row)
            return advance(with_rates(model, rates), day - lead, carry)

        def note(index: Array, row: Values, before: Carry, after: Carry, tallies: Any) -> Any:
            return noted(tallies, *rates_on(index, row), after if lead else before)

        def one_day(index: Int[Array, ""], progress: _Progress) -> _Progress:
            (before, tallies), row = progress, _row(timetable, index)
            after = move(index, row, before)
            return after, note(index, row, before, after, tallies)

        start, stop = edges[number], edges[number + 1]
        if in_block and not moving and _fits_lanes(model, progress):
            start, progress = _in_strides(move, note, (start, stop), progress, timetable)
        return jax.lax.fori_loop(start, stop, one_day, progress)

    # A day's rates serve its outputs and one step, so the first or the last day is left over.
    carry, tallies = first, [each.start() for each in reductions]
    if lead:
        tallies = noted(tallies, _look_up(timed, days[0]), days[0], carry)
    carry, tallies = jax.lax.fori_loop(0, count, one_stretch, (carry, tallies))
    final_rates = _look_up(timed, days[-1])
    if not lead:
        tallies = noted(tallies, final_rates, days[-1], carry)

    last = _outputs(model, final_rates, days[-1], carry)
    values = [
        each.finish(tally, read(last, each.output), model.days)
        for each, tally in zip(reductions, tallies, strict=True)
    ]
    ends = jnp.stack([read(last, each.output) for each in reductions])
    ok = jnp.isfinite(ends).all() & ~carry.stalled
    if has_flows(model):  # on the first and the last day, which costs the loop nothing
        both = (days[0], _look_up(timed, days[0]), first), (days[-1], final_rates, carry)
        times, rates, carries = jax.tree.map(lambda *x: jnp.stack(x), *both)
        status = status_of(model, {"day": times}, None, times)
        ok &= with_flow_faults(status, model, times, rates, carries).outcome == StatusCode.OK
    return jnp.stack(values), ok


def _fits_lanes(model: Model, progress: _Progress) -> bool:
    """Whether what passes from day to day is a few numbers, or a few short arrays of them."""
    numbers = jax.tree.leaves((progress[0].state, progress[1]))
    is_plain = all(x.size <= LONGEST_SUM and x.dtype.kind == "f" for x in numbers)
    return is_plain and not triggers(model) and len(numbers) <= _REGISTERS


def _in_strides(
    move: Callable[[Array, Values, Carry], Carry],
    note: Callable[[Array, Values, Carry, Carry, list[Tally]], list[Tally]],
    days: tuple[Int[Array, ""], Int[Array, ""]],
    progress: _Progress,
    timetable: Paths,
) -> tuple[Int[Array, ""], _Progress]:
    """Two passes over a block's memory at a time, and the first day that is left over.

    A pass takes two days, or one if there are groups, since each may need the others' new values.
    """
    has_groups = any(x.ndim for x in jax.tree.leaves(progress[0].state))
    (start, stop), stride = days, 2 if has_groups else 4
    move, note = jax.jit(move, inline=True), jax.jit(note, inline=True)  # traced once

    def clock(index: Array) -> _Clock:
        # The rows are read a stride early, since a look-up inside a pass stops its vectorisation.
        return index, [_row(timetable, index + ahead) for ahead in range(stride)]

    def one_stride(now: _Clock, progress: _Progress) -> tuple[_Clock, _Progress]:
        (index, rows), (carry, tallies) = now, progress
        for ahead, row in enumerate(rows):
            after = move(index + ahead, row, carry)
            state = together(after.state) if has_groups else after.state
            tallies = note(index + ahead, row, carry, after._replace(state=state), tallies)
            if not has_groups and ahead % 2:
                state, tallies = together((state, tallies))
            carry = after._replace(state=state)
        return clock(index + stride), (carry, tallies)

    (index, _), progress = while_in_lanes(
        lambda now: now[0] + stride <= stop, one_stride, clock(start), progress
    )
    return index, progress


def _row(timetable: Paths, index: Int[Array, ""]) -> Values:
    return {name: values[index] for name, values in timetable.items()}


def _by_variation(timed: dict[str, Schedule], varied: Selection) -> list[dict[str, Schedule]]:
    """Those that all runs share, those that vary but step on shared days, and the others."""
    groups: list[dict[str, Schedule]] = [{}, {}, {}]
    for name, schedule in timed.items():
        parts = {entry.address.part for entry in varied.entries if entry.address.field == name}
        steps = type(schedule) in (Piecewise, Window) and parts.isdisjoint(schedule.times)
        groups[0 if not parts else 1 if steps else 2][name] = schedule
    return groups


def _stretches(model: Model, stepped: list[Schedule]) -> tuple[Int[Array, " edge"], Int[Array, ""]]:
    """Day indices between which the schedules hold still, and the number of those stretches.

    A step inside a day makes two.
    """
    first, stop = model.lead, model.lead + model.days - 1
    times = [jnp.ravel(getattr(each, name)) for each in stepped for name in each.times]
    steps = jnp.concatenate([jnp.array([-jnp.inf, jnp.inf]), *times]) - model.first_day
    edges = jnp.clip(jnp.concatenate([jnp.floor(steps), jnp.ceil(steps)]), first, stop)
    distinct = jnp.unique(edges.astype(int), size=len(edges), fill_value=stop)
    return distinct, jnp.sum(distinct < stop)


def _one_day(model: Model, outputs: Values) -> Trajectory:
    return Trajectory.of(model, {name: value[None] for name, value in outputs.items()})


def _look_up(timed: dict[str, Schedule], day: Scalar) -> Values:
    return {name: schedule(day) for name, schedule in timed.items()}


def _outputs(model: Model, rates: Values, day: Scalar, carry: Carry) -> Values:
    rates = values_at(model, day) if observes_instants(model) else rates
    rules = {name: rule.value(carry.active[name]) for name, rule in triggers(model).items()}
    outputs = rates | rules | observe(with_rates(model, rates), day, carry)
    return outputs | deviations(model.at(model.first_day - 1), day, outputs)
