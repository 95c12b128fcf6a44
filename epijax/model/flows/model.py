"""A continuous model whose equations follow from its flows."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from epijax.model.base import Model
from epijax.model.dynamics import ContinuousModel
from epijax.model.flows import infection
from epijax.model.flows.flow import Flow
from epijax.model.flows.latex import equations
from epijax.model.flows.moves import FlowLayout, Move, changes, collapsed
from epijax.model.lookup import at_rest
from epijax.model.parameters import declarations, option
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError, unknown

_SEE_THE_STATE = ("vector_field", "constrain", "on_switch")


class FlowModel(ContinuousModel):
    """A model that is written as flows between compartments, and can also run by chance.

    Define `initial()`, a dict of the people in each compartment, and `flows(t, x)`. The outputs are
    the compartments, each flow's running total, and whatever `outputs` adds.
    """

    _: dataclasses.KW_ONLY
    exact_below: float = option(
        40, "events of a flow in one leap, below which each is drawn by itself", bounds=(0, np.inf)
    )

    @abc.abstractmethod
    def flows(self, t: Scalar, x: Values) -> Mapping[str, Flow]:
        """The flows by name. `x` is a dict of the compartments; `x[flow]` is a running total."""

    def vector_field(self, t: Scalar, state: Any) -> Values:
        moves = self._moves(t, state)
        return changes(moves, [move.current(state) for move in moves], state)

    @property
    def infected_states(self) -> tuple[str, ...]:
        """Those that lead from an infection to a further one. Empty if the flows do not tell."""
        return infection.infected(self, _rates) if has_flows(self) else ()

    @property
    def conserves_people(self) -> bool:
        """Whether no flow enters from outside, or leaves."""
        return all(x.source and x.target for x in infection.arrows(outline(self).layout))

    def latex(self) -> str:
        """The equations, as the rows of an `aligned` environment."""
        return equations(at_rest(self, self.first_day), outline(self).layout)

    def _completed(self, state: Any) -> Values:
        if not isinstance(state, Mapping):
            raise InputError(f"{type(self).__name__}.initial must return a dict of compartments.")
        layout, _ = self._layout(jnp.asarray(self.first_day, float), dict(state))
        for name in state.keys() & layout.totals.keys():
            raise InputError(f"The flow '{name}' has the name of a compartment. Rename it.")
        return layout.completed(dict(state))

    def _report(self, t: Scalar, state: Any) -> Values:
        return collapsed(state) | dict(self.outputs(t, _FlowState(self, state)))

    def _moves(self, t: Scalar, state: Values) -> list[Move]:
        return self._layout(t, state)[0].moves()

    def _layout(self, t: Scalar, state: Values) -> tuple[FlowLayout, set[str]]:
        """Also gives the totals that the flows read."""
        x = _FlowState(self, state, is_tentative=True)
        shapes = {name: jnp.shape(people) for name, people in x.items()}
        layout = FlowLayout(self, self.flows(t, x), shapes)
        for name in x.read - layout.totals.keys():
            raise unknown(f"compartment in {type(self).__name__}.flows", name, [*x, *layout.totals])
        return layout, x.read


class FlowOutline(NamedTuple):
    """What holds for any values. `read` are the totals that the flows themselves use."""

    layout: FlowLayout
    read: set[str]


def outline(model: FlowModel) -> FlowOutline:
    """The flows of its layout are for their ends alone: their rates have no values."""
    found = []

    def note(model: FlowModel) -> None:
        plain = at_rest(model, model.first_day)
        people = {name: jnp.asarray(x, float) for name, x in plain.initial().items()}
        found.append(FlowOutline(*plain._layout(jnp.zeros(()), people)))

    jax.eval_shape(note, model)
    return found[0]


def has_flows(model: Model) -> TypeGuard[FlowModel]:
    """Several places as one model have none of their own."""
    return isinstance(model, FlowModel) and model.flows is not None


def _rates(model: Any, people: Values) -> tuple[FlowLayout, Values]:
    layout, _ = model._layout(jnp.asarray(model.first_day, float), people)
    return layout, {x: layout.shaped(x, "rate", flow.rate) for x, flow in layout.flows.items()}


def without_unread(model: FlowModel, state: Values, wanted: Iterable[str]) -> Values:
    """Without the running totals that neither the model nor these outputs need.

    The model's parameters must be plain.
    """
    kind, t = type(model), jnp.asarray(model.first_day, float)
    if hasattr(kind, "new_infections") or any(
        getattr(kind, method) is not getattr(FlowModel, method) for method in _SEE_THE_STATE
    ):
        return state
    (layout, read), x = model._layout(t, state), _FlowState(model, state)
    known = {*collapsed(state), *model.outputs(t, x), *declarations(model)}
    if not known.issuperset(wanted := {*wanted}):  # an economy's, which may follow from any
        return state
    unread = layout.totals.keys() - wanted - read - x.read - model.baseline(t).keys()
    return {name: people for name, people in state.items() if name not in unread}


class _FlowState(dict[str, Any]):
    """What `flows` and `outputs` see. Totals come only by name, so `sum(x.values())` is everyone.

    Which totals there are is known only once the flows have been read, and they may use some. So a
    tentative one has a 0 for any name.
    """

    def __init__(self, model: FlowModel, state: Values, is_tentative: bool = False) -> None:
        self.whole, self.read, self.is_tentative = collapsed(state), set[str](), is_tentative
        super().__init__({name: self.whole[name] for name in model.initial()})

    def __missing__(self, name: str) -> Any:
        self.read.add(name)
        if self.is_tentative and name not in self.whole:
            return jnp.zeros_like(max(self.values(), key=jnp.size))
        return self.whole[name]
