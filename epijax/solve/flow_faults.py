"""Flows that cannot be, at any of a run's times: negative rates, and shares that do not add up."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.model.flows.model import FlowModel
from epijax.model.flows.moves import summed
from epijax.model.lookup import with_rates
from epijax.model.status import Status, StatusCode
from epijax.model.types import Paths, Scalar, Values
from epijax.solve.carry import Carry

_ROUNDING = 1e-6  # of a flow's largest size, or of 1


def flow_status(model: FlowModel, times: Array, rates: Paths, carries: Carry) -> Status:
    """`rates` are the values of the schedules and triggers at those times."""
    is_chain = carries.key is not None and model.solver == "euler"

    def measured(t: Scalar, rates: Values, state: Values) -> tuple[Values, Values]:
        state = {name: jnp.maximum(people, 0) for name, people in state.items()}
        return _measured(with_rates(model, rates), t, state, is_chain)

    given = jax.lax.stop_gradient((times, rates, carries.state))
    currents, excesses = jax.vmap(measured)(*given)
    faults = {text: excess > _ROUNDING for text, excess in excesses.items()}
    for name, current in currents.items():
        net, gross = current.sum(axis=1), jnp.abs(current).sum(axis=1)
        allowed = _ROUNDING * jnp.nan_to_num(gross, posinf=0).max()
        faults[f"The flow '{name}' has a negative rate {{when}}."] = gross - net > allowed
        faults[f"The rate of the flow '{name}' is not a finite number {{when}}."] = ~jnp.isfinite(
            net
        )
    table = jnp.stack([*faults.values()], axis=1)
    first = jnp.argmax(table.any(axis=1))
    # A state that is lost already is not the flows' fault.
    is_sound = jnp.isfinite(sum(people[first].sum() for people in given[2].values()))
    outcome = jnp.where(table[first].any() & is_sound, StatusCode.BAD_FLOW, StatusCode.OK)
    texts = tuple(f"{text} Check it, and the parameters." for text in faults)
    return Status(outcome, given[0][first], jnp.argmax(table[first]), jnp.zeros(()), texts)


def _measured(model: FlowModel, t: Scalar, state: Values, is_chain: bool) -> tuple[Values, Values]:
    """Each flow's people in a unit of time; and by how much each other rule is broken."""
    layout, _ = jax.lax.stop_gradient(model)._layout(t, state)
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
    return currents, excesses
