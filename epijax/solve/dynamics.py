"""Running a model's dynamics forward, and judging the run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.model.base import Model
from epijax.model.lookup import schedules, triggers, with_rates
from epijax.model.status import Outcome, Status
from epijax.model.types import Paths, Scalar, Values
from epijax.solve.carry import Carry, observe
from epijax.solve.stepping import advance, begin


def run_dynamics(model: Model, days: Array) -> tuple[Paths, Paths, Carry]:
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


def status_of(
    outputs: Paths, names: tuple[str, ...] | None, stalled: Bool[Array, " day"], first_day: int
) -> Status:
    watched = [name for name in names or () if name in outputs] or list(outputs)
    broken = jnp.stack(
        [~jnp.isfinite(outputs[name]).reshape(len(stalled), -1).all(1) for name in watched], axis=1
    )
    index = jnp.argmax(broken.any(axis=1) | stalled)
    outcome = jnp.where(broken[index].any(), Outcome.NOT_FINITE, Outcome.OK)
    outcome = jnp.where(stalled[index], Outcome.STALLED, outcome)
    day = first_day + index - stalled[index]
    return Status(outcome, day, jnp.argmax(broken[index]), jnp.zeros(()), tuple(watched))
