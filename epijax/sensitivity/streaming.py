"""One run that keeps only its summaries, arranged so that a block of runs is vector arithmetic.

Schedules that no run changes are looked up for all days beforehand. Those that vary but move in
steps are looked up once for each stretch of days between their steps. The daily loop is then left
with the model's own equations.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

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
from epijax.solve.carry import Carry, observe
from epijax.solve.dynamics import status_of
from epijax.solve.flow_faults import with_flow_faults
from epijax.solve.simulation import deviations
from epijax.solve.stepping import advance, begin, observes_instants
from epijax.solve.timetable import values_at

_Progress: TypeAlias = tuple[Carry, list[Tally]]
T = TypeVar("T")

_STRIDE = 4  # days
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

        def one_day(index: Int[Array, ""], progress: _Progress, row: Values) -> _Progress:
            before, tallies = progress
            day = model.first_day + index.astype(float)
            rates = held | _look_up(moving, day) | row
            after = advance(with_rates(model, rates), day - lead, before)
            return after, noted(tallies, rates, day, after if lead else before)

        start, stop = edges[number], edges[number + 1]
        if in_block and not moving and _is_small(model, progress):
            start, progress = _in_strides(one_day, start, stop, progress, timetable)
        return jax.lax.fori_loop(
            start, stop, lambda i, now: one_day(i, now, _row(timetable, i)), progress
        )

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


def _is_small(model: Model, progress: _Progress) -> bool:
    """Whether all that passes from day to day fits in a processor's registers."""
    numbers = jax.tree.leaves((progress[0].state, progress[1]))
    is_plain = all(not x.ndim and x.dtype.kind == "f" for x in numbers) and not triggers(model)
    return is_plain and len(numbers) <= _REGISTERS


def _in_strides(
    one_day: Callable[[Array, _Progress, Values], _Progress],
    start: Int[Array, ""],
    stop: Int[Array, ""],
    progress: _Progress,
    timetable: Paths,
) -> tuple[Int[Array, ""], _Progress]:
    """Several days for each pass over a block's memory, and the first day that is left over."""
    one_day = jax.jit(one_day, inline=True)  # traced once

    def rows_from(index: Array) -> list[Values]:
        return [_row(timetable, index + ahead) for ahead in range(_STRIDE)]

    def stride(now: tuple[Array, _Progress, list[Values]]) -> tuple[Array, _Progress, list[Values]]:
        index, progress, rows = now
        for ahead, row in enumerate(rows):
            progress = one_day(index + ahead, progress, row)
        carry, tallies = progress
        state, tallies = _in_one_pass((carry.state, tallies))
        # The rows are read a stride early, since a look-up inside the pass stops its vectorisation.
        return index + _STRIDE, (carry._replace(state=state), tallies), rows_from(index + _STRIDE)

    first = start, progress, rows_from(start)
    return jax.lax.while_loop(lambda now: now[0] + _STRIDE <= stop, stride, first)[:2]


def _in_one_pass(numbers: T) -> T:
    """The same numbers, which XLA then computes in one loop, and not in a loop for each.

    Its only loop with several results is a reduction, here of each number and its copy.
    """
    leaves, structure = jax.tree.flatten(numbers)
    pairs = [jnp.broadcast_to(x, (2,)) for x in leaves]
    nothing = [jnp.zeros((), x.dtype) for x in leaves]
    return jax.tree.unflatten(structure, jax.lax.reduce(pairs, nothing, lambda _, x: x, [0]))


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
