"""Flows that cannot be, at any of a run's times: negative rates, and shares that do not add up."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.model.flows.model import FlowModel
from epijax.model.flows.moves import summed
from epijax.model.lookup import with_rates
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Scalar, Values
from epijax.solve.carry import Carry

_ROUNDING = 1e-6  # of a flow's largest size, or of 1


class _Measured(NamedTuple):
    """
    Attributes:
        currents: Each flow's people in a unit of time.
        excesses: By how much each other rule is broken, by the text that says so.
        is_plain: Whether every rate is a number from 0, and no rule is broken.
    """

    currents: Values
    excesses: Values
    is_plain: Bool[Array, "..."]


def with_flow_faults(
    status: Status, model: FlowModel, times: Array, rates: Paths, carries: Carry
) -> Status:
    """A flow that cannot be takes the place of any other failure, since it is the cause.

    `rates` are the values of the schedules and triggers at those times.
    """
    model, times, rates, states = jax.lax.stop_gradient((model, times, rates, carries.state))
    is_chain = carries.key is not None and model.solver == "euler"
    measure = jax.jit(jax.vmap(functools.partial(_measured, model, is_chain)), inline=True)
    texts: list[str] = []

    def first_fault() -> tuple[Array, ...]:
        faults = _faults(measure(times, rates, states))
        texts[:] = (f"{text} Check it, and the parameters." for text in faults)
        table = jnp.stack([*faults.values()], axis=1)
        first = jnp.argmax(table.any(axis=1))
        # A state that is lost already is not the flows' fault.
        is_sound = jnp.isfinite(sum(people[first].sum() for people in states.values()))
        return table[first].any() & is_sound, first, jnp.argmax(table[first])

    is_plain = measure(times, rates, states).is_plain.all()
    is_bad, first, fault = jax.lax.cond(is_plain, lambda: (False, 0, 0), first_fault)
    return dataclasses.replace(
        status,
        outcome=jnp.where(is_bad, StatusCode.BAD_FLOW, status.outcome),
        day=jnp.where(is_bad, times[first], status.day),
        culprit=jnp.where(is_bad, len(status.names) + fault, status.culprit),
        names=(*status.names, *texts),
    )


def _faults(measured: _Measured) -> dict[str, Bool[Array, " time"]]:
    faults = {text: excess > _ROUNDING for text, excess in measured.excesses.items()}
    for name, current in measured.currents.items():
        allowed = _ROUNDING * jnp.nan_to_num(jnp.abs(current), posinf=0).max()
        faults[f"The flow '{name}' has a negative rate {{when}}."] = current.min(axis=1) < -allowed
        text = f"The rate of the flow '{name}' is not a finite number {{when}}."
        faults[text] = ~jnp.isfinite(current.sum(axis=1))
    return faults


def _measured(
    model: FlowModel, is_chain: bool, t: Scalar, rates: Values, state: Values
) -> _Measured:
    state = {name: jnp.maximum(people, 0) for name, people in state.items()}
    layout, _ = with_rates(model, rates)._layout(t, state)
    moves, currents, excesses = layout.moves(), {}, {}
    for name, flow in layout.flows.items():
        own = [x for x in moves if x.flow == name]
        # Under chance a compartment can be empty, and a rate that divides by it does no harm.
        parts = [
            jnp.where(x.source.of(state) > 0, x.current(state), 0) if x.source else x.rate
            for x in own
        ]
        currents[name] = jnp.concatenate([part.ravel() for part in parts])
        if shares := [jnp.asarray(x, float) for *_, x in flow._branches(name) if x is not None]:
            text = f"The shares of the flow '{name}' do not add up to 1 {{when}}."
            excesses[text] = jnp.abs(sum(shares) - 1).max()
    leaving = summed(((x.source, x.rate) for x in moves), state) if is_chain else {}
    for name in dict.fromkeys(x.source.name for x in moves if x.source and is_chain):
        flows = " and ".join({x.flow: 0 for x in moves if x.source and x.source.name == name})
        text = f"With solver='euler', the flows {flows} take more than all of {name} {{when}}."
        excesses[text] = jnp.max(jnp.where(state[name] > 0, leaving[name], 0)) - 1
    checks = [((x.rate >= 0) & (x.rate < jnp.inf)).all() for x in moves]
    checks += [excess <= _ROUNDING for excess in excesses.values()]
    return _Measured(currents, excesses, functools.reduce(jnp.logical_and, checks))
