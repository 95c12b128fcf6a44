"""Running a model's dynamics forward, and judging the run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.model.base import Model
from epijax.model.dynamics import IMPLICIT, ContinuousModel
from epijax.model.lookup import schedules, triggers, with_rates
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Scalar, Values
from epijax.solve.carry import Carry, observe
from epijax.solve.equations import by_name
from epijax.solve.integration import run_adaptive
from epijax.solve.stepping import advance, begin, is_adaptive, observes_instants
from epijax.solve.timetable import values_at


def run_dynamics(model: Model, days: Array, first: Carry) -> tuple[Paths, Paths, Carry]:
    """The daily outputs, the daily values of schedules and triggers, and the daily carries."""
    # Looking schedules up for all days at once keeps that work, and its gradient, off the loop.
    extended = jnp.append(days, days[-1] + 1)
    timetable = {name: jax.vmap(each)(extended) for name, each in schedules(model).items()}

    def rates_from(offset: int) -> Paths:
        return {name: values[offset : offset + model.days] for name, values in timetable.items()}

    def next_day(carry: Carry, today: tuple[Scalar, Values]) -> tuple[Carry, Any]:
        day, rates = today
        return advance(with_rates(model, rates), day, carry), carry

    if is_adaptive(model):
        carries = run_adaptive(model, None, first)
    else:
        _, carries = jax.lax.scan(next_day, first, (days, rates_from(model.lead)))
    rates = rates_from(0)
    if observes_instants(model):
        rates = jax.vmap(functools.partial(values_at, model))(days)
    return *_observed(model, days, rates, carries), carries


def run_dynamics_at(
    model: ContinuousModel, times: Array, first: Carry
) -> tuple[Paths, Paths, Carry]:
    """The same at any sorted times, for a model with an adaptive solver."""
    carries = run_adaptive(model, times, first)
    rates = jax.vmap(functools.partial(values_at, model))(times)
    return *_observed(model, times, rates, carries), carries


def states_at(model: Model, times: Array) -> tuple[Array, Paths, Carry, Status]:
    """The times, the schedules and the carries then. A stepped model gives its last step's."""
    if is_adaptive(model):
        carries = run_adaptive(model, times, begin(model))._replace(switched={})
        rates = jax.vmap(functools.partial(values_at, model))(times)
    else:
        days = model.first_day + jnp.arange(model.days, dtype=float)
        index = jnp.floor(times).astype(int) - model.first_day
        _, rates, carries = run_dynamics(model, days, begin(model))
        rates = {name: rates[name] for name in schedules(model)}
        times, rates, carries = jax.tree.map(lambda x: x[index], (days, rates, carries))
    return times, rates, carries, status_of(model, by_name(carries.state), None, times, carries)


def status_of(
    model: Model,
    outputs: Paths,
    names: tuple[str, ...] | None,
    times: Array,
    carries: Carry | None = None,
) -> Status:
    """The first failure among the named outputs, or among all."""
    watched = [name for name in names or () if name in outputs] or list(outputs)
    broken = jnp.stack(
        [~jnp.isfinite(outputs[name]).reshape(len(times), -1).all(1) for name in watched], axis=1
    )
    index = jnp.argmax(broken.any(axis=1) | (False if carries is None else carries.stalled))
    outcome = jnp.where(broken[index].any(), StatusCode.NOT_FINITE, StatusCode.OK)
    time = times[index]
    if carries is not None and is_adaptive(model):
        outcome = jnp.where(carries.stalled[index], StatusCode.STALLED, outcome)
        time = jnp.where(carries.stalled[index], carries.reached[index], time)
    time, culprit = jax.lax.stop_gradient(time), jnp.argmax(broken[index])
    unit = model.time_unit
    return Status(outcome, time, culprit, jnp.zeros(()), tuple(watched), unit, advice_for(model))


def _observed(model: Model, times: Array, rates: Paths, carries: Carry) -> tuple[Paths, Paths]:
    def at_one_time(rates: Values, time: Scalar, carry: Carry) -> tuple[Values, Values]:
        levels = {name: rule.value(carry.active[name]) for name, rule in triggers(model).items()}
        return observe(with_rates(model, rates), time, carry), levels

    outputs, levels = jax.vmap(at_one_time)(rates, times, carries._replace(switched={}))
    return outputs, rates | levels


def advice_for(model: Model) -> str:
    """The end of a sentence that begins "Check the parameters"."""
    if not is_adaptive(model):
        remedy = ": try solver='adaptive'" if isinstance(model, ContinuousModel) else ""
        return f"; a rate may be too fast for one step a {model.time_unit}{remedy}."
    if model.solver in IMPLICIT or hasattr(model.solver, "root_finder"):
        return ", or raise rtol or atol."
    return ". If some rates are far faster than others, use the implicit solver='kvaerno5'."
