"""Any model as a map from one day to the next.

`begin` takes the model as it is, and `advance` one whose schedules are looked up (`Model.at`).
`simulate` scans them and keeps every day; a sweep scans them and keeps a summary.
"""

from typing import Any, TypeGuard

import diffrax
import jax
import jax.numpy as jnp

from epijax.model.base import Model
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.triggers import Trigger
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError, unknown
from epijax.solve.adaptive import integrate_day
from epijax.solve.carry import Carry, observe


def is_adaptive(model: Model) -> TypeGuard[ContinuousModel]:
    return isinstance(model, ContinuousModel) and model.solver == "adaptive"


def begin(model: Model) -> Carry:
    """The first day. A trigger whose threshold is already passed starts on.

    The initial state sees the parameters of the day before, so a shock on the first day is a
    surprise.
    """
    day, rules = jnp.asarray(model.first_day, float), triggers(model)
    active = {name: jnp.zeros(()) for name in rules}
    present = with_triggers(model.at(day - 1), active)
    state = jax.tree.map(lambda x: jnp.asarray(x, float), present.initial())
    model = model.at(day)
    for rule in rules.values():
        outputs = jax.eval_shape(present.outputs, day, state)
        for watched in {rule.watch, rule.release or rule.watch} - outputs.keys():
            raise unknown("output to watch", watched, outputs)
    never = dict.fromkeys(rules, (day - 1, day - 1))
    carry = Carry(state, active, never, jnp.ones(()), jnp.array(False))
    if is_adaptive(model):
        # Whether a rule starts on has no gradient, and need not be refused.
        rules = {name: r if r.smooth else jax.lax.stop_gradient(r) for name, r in rules.items()}
    return _review(model, day, carry, rules)


def advance(model: Model, day: Scalar, carry: Carry) -> Carry:
    """From `day` to the next, for a model looked up on `day + model.lead`."""
    rules = triggers(model)
    if is_adaptive(model):
        carry = integrate_day(model, day, carry)
        rules = {name: rule for name, rule in rules.items() if rule.smooth}
    else:
        present = with_triggers(model, carry.active)
        carry = carry._replace(state=present.constrain(_step(present, day, carry.state)))
    return _review(model, day + 1, carry, rules)


def _step(model: Model, day: Scalar, state: Any) -> Any:
    if isinstance(model, DailyModel):
        return model.step(day, state)
    if isinstance(model, ContinuousModel):
        # Time runs from 0 to 1 within the day, so that the compiler sees a constant step.
        term: Any = diffrax.ODETerm(lambda t, y, _: model.vector_field(day + t, y))
        return diffrax.Euler().step(term, 0.0, 1.0, state, None, None, False)[0]
    raise InputError(f"{type(model).__name__} must inherit from ContinuousModel or DailyModel.")


def _review(model: Model, day: Scalar, carry: Carry, rules: dict[str, Trigger]) -> Carry:
    """Let the rules that are looked at once a day react."""
    if not rules:
        return carry
    outputs = observe(model, day, carry)
    for name, rule in rules.items():
        carry = carry.with_active(name, rule.after_day(carry.active[name], outputs), day)
    return carry._replace(state=with_triggers(model, carry.active).constrain(carry.state))
