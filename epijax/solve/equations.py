"""Calling a model's own methods, and saying what is wrong with what they do or give."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from epijax.model.base import Model
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.forward import ForwardLooking, Known, floats
from epijax.model.parameters import declarations
from epijax.model.types import Scalar
from epijax.runtime.errors import EpijaxError, InputError, unknown
from epijax.runtime.mistakes import at_line, explaining

_ABOUT_SHAPES = re.compile(r"shape|broadcast|dimension|too many indices|ndim|0-d", re.IGNORECASE)
_OF_THE_EPIDEMIC = ("step", "vector_field", "outputs", "constrain", "on_switch", "new_infections")
_THROUGH = {"outputs": "_report", "flows": "_completed"}
"""The methods by which a user's own are reached."""


def first_state(model: Model) -> Any:
    state = jax.tree.map(lambda x: jnp.asarray(x, float), explained(model, "initial"))
    return explained(model, "flows", state)


def rate_of_change(model: ContinuousModel, t: Scalar, state: Any) -> Any:
    """The vector field, in the form of the state. A constant may stand for a whole array."""
    rates = functools.partial(explained, model, "vector_field", t)
    return _like(state, rates(state), model, "vector_field", rates)


@jax.jit(inline=True)  # so that the equations are traced once for all the stages of a step
def flat_rate(t: Scalar, vector: Array, given: tuple[ContinuousModel, Any]) -> Array:
    """The same for a flat state. `given` is the model, with any schedules, and some state."""
    model, like = given
    rates = jax.tree.leaves(rate_of_change(model.at(t), t, ravel_pytree(like)[1](vector)))
    if not any(rate.ndim for rate in rates):
        return jnp.stack(rates)
    # XLA vectorises these updates, but not a concatenation that it has fused with arithmetic.
    flat, offset = vector, 0
    for rate in rates:
        flat = jax.lax.dynamic_update_slice(flat, rate.ravel(), (offset,))
        offset += rate.size
    return flat


def next_state(model: DailyModel, t: Scalar, state: Any) -> Any:
    return _like(state, explained(model, "step", t, state), model, "step")


def change_of(model: Model, t: Scalar, state: Any) -> Any:
    """The rate of change, or the change over a step."""
    if isinstance(model, DailyModel):
        return jax.tree.map(jnp.subtract, next_state(model, t, state), state)
    if isinstance(model, ContinuousModel):
        return rate_of_change(model, t, state)
    raise InputError(f"{type(model).__name__} must inherit from ContinuousModel or DailyModel.")


def constrained(model: Model, state: Any) -> Any:
    if not has_limits(model):
        return state
    return _like(state, explained(model, "constrain", state), model, "constrain")


def after_switch(model: Model, before: Model, state: Any) -> Any:
    return _like(state, explained(model, "on_switch", before, state), model, "on_switch")


def has_limits(model: Model) -> bool:
    return type(model).constrain is not Model.constrain


def named(state: Any) -> Mapping[str, Any]:
    if hasattr(state, "_asdict"):
        return state._asdict()
    if isinstance(state, Mapping):
        return state
    raise InputError("To name states, the model needs a state with names: a dict or a named tuple.")


def replaced(state: Any, changes: Mapping[str, Any]) -> Any:
    if not changes:
        return state
    return state._replace(**changes) if hasattr(state, "_replace") else {**state, **changes}


def by_name(state: Any) -> dict[str, Any]:
    """The arrays of any state."""
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(at, simple=True, separator=".") or "state": x for at, x in leaves}


def explained(model: Model, method: str, *arguments: Any) -> Any:
    """The result of a model's method. It gets containers of its own, which it may write into."""
    owner = f"{type(model).__name__}.{method}"
    try:
        with explaining(owner):
            return getattr(model, _THROUGH.get(method, method))(
                *jax.tree.map(lambda x: x, arguments)
            )
    except (KeyError, AttributeError) as error:
        name = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
        if method not in _OF_THE_EPIDEMIC or not arguments:
            raise
        if name not in _economic_names(model):
            if isinstance(error, KeyError) and isinstance(state := arguments[-1], Mapping):
                nearest = unknown("state", str(name), state)
                raise InputError(f"{owner} fails{at_line(error)}. {nearest}") from error
            raise
        raise InputError(
            f"{owner} reads '{name}', which belongs to the economy. A "
            "ForwardLooking economy is solved after the epidemic, and cannot affect it. To solve "
            f'both together, use epijax.couple(..., feedback=["{name}"]) or an EquilibriumModel.'
        ) from None
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, EpijaxError | jax.errors.JAXTypeError):
            raise
        if not _ABOUT_SHAPES.search(str(error)):
            raise
        parameters = {name: getattr(model, name) for name in declarations(model)}
        listed = {"parameters": {k: v for k, v in parameters.items() if eqx.is_array(v)}}
        listed |= {"states": by_name(arguments[-1])} if arguments else {}
        raise InputError(
            f"Shapes clash in {owner}{at_line(error)}: "
            f"{str(error).splitlines()[0].rstrip('.')}. "
            + " ".join(_shapes(kind, arrays) for kind, arrays in listed.items())
        ) from None


def _economic_names(model: Model) -> set[str]:
    if not isinstance(model, ForwardLooking):
        return set()
    rest = Known(floats(model.rest()), step=jnp.ones(()))
    names = model.economy(rest, Known(rest))
    return {*model.unknowns, *names, *(f"{name}_deviation" for name in names)}


def _like(state: Any, given: Any, model: Model, method: str, rerun: Any = None) -> Any:
    """What a method gave, as floats, if it has an entry of the right shape for each state."""
    owner = f"{type(model).__name__}.{method}"
    structure: Any = jax.tree.structure(state)
    try:
        entries = structure.flatten_up_to(given)
    except (ValueError, TypeError):
        raise InputError(_mismatch(owner, state, given)) from None
    results = []
    for index, ((name, held), entry) in enumerate(
        zip(by_name(state).items(), entries, strict=True)
    ):
        if entry is None:
            raise InputError(f"{owner} gives None for the state '{name}'.")
        entry = jnp.asarray(entry, float)
        if entry.shape != held.shape and (entry.ndim or not rerun or _varies(rerun, state, index)):
            raise InputError(
                f"{owner} gives shape {entry.shape} for the state '{name}', which has shape "
                f"{held.shape} in initial(). Make them alike."
            )
        results.append(jnp.broadcast_to(entry, held.shape))
    return structure.unflatten(results)


def _varies(function: Callable[[Any], Any], state: Any, index: int) -> bool:
    """Whether one entry of the result depends on the state, as a sum taken by mistake would."""

    structure: Any = jax.tree.structure(state)

    def entry(state: Any) -> Any:
        return jnp.asarray(structure.flatten_up_to(function(state))[index], float)

    return eqx.filter_jvp(entry, (state,), (state,))[1] is not None


def _mismatch(owner: str, state: Any, given: Any) -> str:
    wanted, found = by_name(state), by_name(given)
    if given is not None and type(given) is type(state):
        for name in (name for name in wanted if name not in found):
            return f"{owner} gives nothing for the state '{name}', of shape {wanted[name].shape}."
        for name in (name for name in found if name not in wanted):
            return f"{owner} gives '{name}', which is not a state. Give it a value in initial()."
    return (
        f"{owner} must return what initial() does: a {_kind(state)} of {', '.join(wanted)}. "
        f"It gives {'None' if given is None else f'a {_kind(given)}'}."
    )


def _kind(tree: Any) -> str:
    return "single array" if eqx.is_array(tree) else type(tree).__name__


def _shapes(kind: str, arrays: dict[str, Any]) -> str:
    shapes = [f"{name} {np.shape(x)}" for name, x in arrays.items() if np.ndim(x)]
    if not shapes:
        return f"The {kind} are all single numbers."
    others = "; the others are single numbers" if len(shapes) < len(arrays) else ""
    return f"The {kind}' shapes are {', '.join(shapes)}{others}."
