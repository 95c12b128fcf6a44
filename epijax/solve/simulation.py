"""Running a model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.model.base import ForwardLooking, Model
from epijax.model.lookup import schedules, triggers, with_rates, with_triggers
from epijax.model.trajectory import Outcome, Status, Trajectory
from epijax.model.types import Paths, Scalar, Values, as_floats, is_traced
from epijax.runtime.errors import InputError, unknown
from epijax.solve.carry import Carry, observe
from epijax.solve.paths.economy import solve_economy
from epijax.solve.stepping import advance, begin


def simulate(
    model: Model, *, days: int | None = None, outputs: Sequence[str] | None = None
) -> Trajectory:
    """Run a model. `jit`, `vmap`, `grad` and `jacfwd` all work through this.

    Args:
        model: Any model.
        days: How many days to report, the first included. A forward-looking economy always
            looks as far as the model's own `days`.
        outputs: Compute only these. The economy is solved only if one of them needs it.

    Raises:
        ComputationError: If the run fails. Under `jit` or `vmap` see `Trajectory.ok` instead.
    """
    if not isinstance(model, Model):
        raise InputError(f"simulate takes an instance of a model, not {model!r}.")
    model = jax.tree.map(lambda x: x if is_traced(x) else as_floats(x), model)
    if days is not None:
        resized = model.set(days=days)
        if resized.days > model.days or not isinstance(model, ForwardLooking):
            model = resized
    names = None if outputs is None else tuple(outputs)
    trajectory = _simulate(model, int(days or model.days), names)
    if not is_traced(trajectory.ok):
        jax.lax.stop_gradient(trajectory).check()
    return trajectory


def output_names(model: Model) -> list[str]:
    """Everything that `simulate` reports for a model."""
    return list(jax.eval_shape(simulate, model).outputs)


def deviations(model: Model, day: Scalar, outputs: Values) -> Values:
    """`X_deviation` for one day's outputs, for a model looked up before its first day."""
    calm = with_triggers(model, dict.fromkeys(triggers(model), jnp.zeros(())))
    baseline = calm.baseline(day)
    return {f"{n}_deviation": outputs[n] / baseline[n] - 1 for n in baseline if n in outputs}


@functools.partial(jax.jit, static_argnums=(1, 2))
def _simulate(model: Model, reported: int, names: tuple[str, ...] | None) -> Trajectory:
    days = model.first_day + jnp.arange(model.days, dtype=float)
    outputs, rates, carries = _run_dynamics(model, days)
    with_deviations = jax.vmap(functools.partial(deviations, model.at(model.first_day - 1)))
    outputs = rates | outputs
    statuses = [_status(outputs, names, carries.stalled, model.first_day)]
    if isinstance(model, ForwardLooking) and (names is None or set(names) - outputs.keys()):
        economy, status = solve_economy(model, outputs, rates)
        outputs |= economy
        statuses.append(status)
    if names is None or set(names) - outputs.keys():
        outputs |= with_deviations(days, outputs)
    for name in set(names or ()) - outputs.keys():
        raise unknown("output", name, outputs)
    kept = {name: outputs[name][:reported] for name in names or outputs}
    switched = jax.tree.map(lambda times: times[:reported], carries.switched)
    return Trajectory(kept, switched, tuple(statuses), model.first_day, model.start_date)


def _run_dynamics(model: Model, days: Array) -> tuple[Paths, Paths, Carry]:
    """The daily outputs, the daily values of schedules and triggers, and the daily carries."""
    # Looking schedules up for all days at once keeps that work, and its gradient, off the loop.
    extended = jnp.append(days, days[-1] + 1)
    timetable = {name: jax.vmap(each)(extended) for name, each in schedules(model).items()}
    dated = functools.partial(with_rates, model)

    def rates_from(offset: int) -> Paths:
        return {name: values[offset : offset + model.days] for name, values in timetable.items()}

    def next_day(carry: Carry, today: tuple[Scalar, Values]) -> tuple[Carry, Any]:
        day, rates = today
        return advance(dated(rates), day, carry), carry

    _, carries = jax.lax.scan(next_day, begin(model), (days, rates_from(model.lead)))
    rates = rates_from(0)
    outputs = jax.vmap(lambda r, day, carry: observe(dated(r), day, carry))(rates, days, carries)
    rates |= {name: rule.value(carries.active[name]) for name, rule in triggers(model).items()}
    return outputs, rates, carries


def _status(
    outputs: Paths, names: tuple[str, ...] | None, stalled: Bool[Array, " day"], first_day: int
) -> Status:
    watched = [name for name in names or () if name in outputs] or list(outputs)
    broken = jnp.stack([~jnp.isfinite(outputs[name]) for name in watched], axis=1)
    index = jnp.argmax(broken.any(axis=1) | stalled)
    outcome = jnp.where(broken[index].any(), Outcome.NOT_FINITE, Outcome.OK)
    outcome = jnp.where(stalled[index], Outcome.STALLED, outcome)
    day = first_day + index - stalled[index]
    return Status(outcome, day, jnp.argmax(broken[index]), jnp.zeros(()), tuple(watched))
