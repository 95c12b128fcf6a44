"""Any model as a map from one day to the next."""

import contextlib
from collections.abc import Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from epijax.model.axes import split_element
from epijax.model.base import Model, moves_at_switches
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.flows.model import has_flows, without_unread
from epijax.model.lookup import schedules, triggers, with_rates, with_triggers
from epijax.model.triggers import Switches, Trigger
from epijax.model.types import Scalar
from epijax.runtime.mistakes import explaining
from epijax.solve.adaptive import Segment, integrate
from epijax.solve.carry import Carry, caught_up, observe, seen_by
from epijax.solve.chance.events import chain
from epijax.solve.control import Reach, one_day
from epijax.solve.equations import change_of, constrained, first_state, next_state
from epijax.solve.timetable import Timetable, on_segment, values_at


def is_adaptive(model: Model) -> TypeGuard[ContinuousModel]:
    return isinstance(model, ContinuousModel) and model.solver != "euler"


def observes_instants(model: Model) -> bool:
    """Whether a day's outputs see the schedules at its first instant, and not their means over it.

    They must if the state moves at a switch, or part of a move would show before it is made.
    """
    return is_adaptive(model) and moves_at_switches(model)


def begin(
    model: Model, key: PRNGKeyArray | None = None, outputs: Sequence[str] | None = None
) -> Carry:
    """The first day. A trigger whose threshold is already passed starts on.

    The initial state sees the parameters of the day before, so a shock on the first day is a
    surprise. With a `key`, the run is by chance. With `outputs`, it need give no others.
    """
    day, rules = jnp.asarray(model.first_day, float), triggers(model)
    active = {name: jnp.zeros(rule.start.shape) for name, rule in rules.items()}
    before = with_triggers(model.at(day - 1), active)
    never = {name: Switches.none(rule, day - 1) for name, rule in rules.items()}
    size = jnp.asarray(one_day(model), float)
    state = first_state(before)
    if outputs and has_flows(before):
        watched = [name for rule in rules.values() for name in rule.watched]
        with explaining(type(model).__name__), contextlib.suppress(KeyError):  # explained later
            state = without_unread(
                before, state, (split_element(x)[0] for x in [*outputs, *watched])
            )
    carry = Carry(state, active, never, size, jnp.array(False), day, key=key).in_whole_people()
    if moves_at_switches(model):
        carry = carry._replace(seen={x: getattr(before, x) for x in schedules(model) | rules})
    if not rules:
        return carry
    if not is_adaptive(model):
        return review(model.at(day), day, carry, rules)
    # Whether a rule starts on has no gradient, and need not be refused.
    rules = {name: r if r.smooth else jax.lax.stop_gradient(r) for name, r in rules.items()}
    return review(with_rates(model, values_at(model, day)), day, carry, rules)


def for_step(model: Model, day: Scalar) -> Model:
    """The model as `advance` takes it. An adaptive solver reads the schedules for itself."""
    return model if is_adaptive(model) else model.at(day + model.lead)


def advance(model: Model, day: Scalar, carry: Carry) -> Carry:
    """From `day` to the next, for a model from `for_step`, or any whose schedules are looked up."""
    if not is_adaptive(model):
        present = with_triggers(model, carry.active)
        carry = caught_up(present, carry)
        carry = carry._replace(state=constrained(present, _step(present, day, carry)))
        return review(model, day + 1, carry.in_whole_people(), triggers(model))
    timetable = Timetable.of(model, jnp.stack([day, day + 1]))
    reach = None if model.time_unit == "day" else Reach(day, jnp.asarray(jnp.inf))
    if not timetable.pieces:
        carry = integrate(model, Segment(day, jnp.ones(()), reach=reach), carry)
        return review_smooth(model, day + 1, carry)

    def next_segment(index: Any, carry: Carry) -> Carry:
        start, end = timetable.knots[index], timetable.knots[index + 1]
        segment = Segment(start, end - start, reach=reach)
        return integrate(on_segment(model, timetable.row(index)), segment, carry)

    first, last = timetable.stops
    carry = jax.lax.fori_loop(first, last, next_segment, carry)
    return review_smooth(on_segment(model, timetable.row(last - 1)), day + 1, carry)


def review_smooth(model: Model, day: Scalar, carry: Carry) -> Carry:
    """The rules that an adaptive solver does not locate, at the end of a day's last segment."""
    rules = {name: rule for name, rule in triggers(model).items() if rule.smooth}
    return review(model.at(day), day, carry, rules) if rules else carry


def review(model: Model, day: Scalar, carry: Carry, rules: dict[str, Trigger]) -> Carry:
    """Let the rules that are looked at once a day react."""
    if not rules:
        return carry
    outputs = observe(model, day, carry)
    for name, rule in rules.items():
        active = rule.after_day(carry.active[name], seen_by(rule, model, outputs))
        carry = carry.with_active(name, active, day)
    state = constrained(with_triggers(model, carry.active), carry.state)
    return carry._replace(state=state).in_whole_people()


def _step(model: Any, day: Scalar, carry: Carry) -> Any:
    if carry.key is not None:
        return chain(model, day, carry)
    if isinstance(model, DailyModel):
        return next_state(model, day, carry.state)
    return jax.tree.map(jnp.add, carry.state, change_of(model, day, carry.state))
