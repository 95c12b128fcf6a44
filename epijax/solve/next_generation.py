"""The reproduction number of any model, as the spectral radius of its next-generation matrix.

The method is that of Diekmann, Heesterbeek and Metz (1990) and van den Driessche and Watmough
(2002). F is the Jacobian of the new infections by the infected states, and V that of all their
other flows. Then K = F V^-1 holds the infections of each kind that one case causes in all.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax.model.base import Model
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.equilibrium import is_two_way
from epijax.model.flows import infection
from epijax.model.flows.infection import Arrow
from epijax.model.flows.model import FlowModel, has_flows, outline
from epijax.model.flows.moves import STAGES, summed
from epijax.model.lookup import at_rest, with_rates, with_triggers
from epijax.model.status import Status, StatusCode
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.model.types import Numbers, Scalar, as_floats, is_traced
from epijax.runtime.errors import ComputationError, InputError, unknown
from epijax.runtime.mistakes import explaining
from epijax.runtime.programs import program
from epijax.solve.carry import Carry, caught_up
from epijax.solve.dynamics import states_at
from epijax.solve.equations import change_of, explained, named, replaced
from epijax.solve.paths.blocks import inverse
from epijax.solve.roots import Equations, Matrix, Vector, solve
from epijax.solve.stepping import begin, is_adaptive
from epijax.solve.times import checked_times, covering, guarded
from epijax.solve.timetable import values_at

_SUSCEPTIBLE = ("susceptible", "susceptibles", "s")
_SQUARINGS = 60  # the power of a matrix that this gives leaves only its dominant part
_SETTLED = 1e-13
_ROUNDING = 1e-9  # a negative entry up to this share of the largest is taken for nil
_TRACE = 1e-12  # of infection, put in every infected state so that each kind is seen to spread

_MISNAMED = (
    "The next-generation matrix is undefined. Every case must leave the infected states in the "
    "end, and the new infections must be part of their inflow, and grow with them. Check "
    "`infected` and `new_infections`."
)
_RESTLESS = (
    "The model comes to no rest without the disease, so it has no basic reproduction number. "
    "Give a `time` for the number at that time of the run."
)
_IMPORTED = (
    "The model has new infections when nobody is infected, as from visitors, so no state is free "
    "of the disease. Set those to 0 for the basic reproduction number, or give a `time`."
)


class _Disease(NamedTuple):
    """What the user names. It is compiled in."""

    sources: tuple[tuple[str, str | None], ...]
    """Each infected state, and the state that its members were in before."""
    new_infections: str | Callable[..., Any] | tuple[Arrow, ...] | None

    @property
    def infected(self) -> list[str]:
        return [name for name, _ in self.sources]

    def inflows(self, model: Model, t: Scalar, state: Any) -> dict[str, Array]:
        """The new infections, by the state that they enter."""
        if self.new_infections is None:
            given = explained(model, "new_infections", t, state)
        elif isinstance(self.new_infections, tuple):
            given = _entering(model, self.new_infections, t, state)
        elif callable(self.new_infections):
            with explaining("new_infections"):
                given = self.new_infections(model, t, jax.tree.map(lambda x: x, state))
        elif self.new_infections in (outputs := explained(model, "outputs", t, state)):
            given = outputs[self.new_infections]
        else:
            raise unknown("output", self.new_infections, outputs)
        flows = given if isinstance(given, Mapping) else {self.infected[0]: given}
        for name, flow in flows.items():
            if name not in self.infected:
                raise unknown("infected state for new infections", name, self.infected)
            if jnp.shape(flow) != (shape := named(state)[name].shape):
                raise InputError(
                    f"The new infections have shape {jnp.shape(flow)}, but enter the state "
                    f"'{name}', which has shape {shape}."
                )
        return {name: jnp.asarray(flows[name], float) for name in self.infected if name in flows}

    def cured(self, state: Any) -> Any:
        """The state with everybody who is infected back where they came from."""
        held = dict(named(state))
        for name, source in self.sources:
            cases, held[name] = held[name], jnp.zeros_like(held[name])
            if source is not None:
                extra = cases.ndim - held[source].ndim  # such as the stages of an illness
                if extra < 0 or cases.shape[extra:] != held[source].shape:
                    raise InputError(
                        f"'{name}' has shape {cases.shape}, so its members cannot come from "
                        f"'{source}', of shape {held[source].shape}."
                    )
                held[source] = held[source] + cases.sum(tuple(range(extra)))
        return replaced(state, held)


def reproduction_number(
    model: Model,
    infected: Sequence[str] | Mapping[str, str | None] | None = None,
    new_infections: str | Callable[..., Any] | None = None,
    *,
    time: Numbers | None = None,
) -> Float[Array, "*time"]:
    """How many cases one case causes. `jit`, `vmap`, `grad` and `jacfwd` all work through this.

    Args:
        model: A continuous or stepped model, whose state has names.
        infected: The states that carry the disease. By default, the model's `infected_states`.
            Their members come from `susceptible`; otherwise map each to the state that they come
            from, or to None if it counts no people.
        new_infections: The output that holds their rate, or a function of the model, the time
            and the state. By default, the model's method `new_infections(t, state)`. They enter
            the first infected state, unless they are a dict by state.
        time: A time of the run, or several in order, for the effective number then. Without it,
            the basic number: at rest without the disease, under the first day's parameters.

    Raises:
        ComputationError: If the run fails or never rests. Under `jit` or `vmap` it is NaN instead.
    """
    if not isinstance(model, ContinuousModel | DailyModel) or is_two_way(model):
        raise InputError(
            "reproduction_number takes an instance of a ContinuousModel or a DailyModel whose "
            f"epidemic runs by itself, not {type(model).__name__}."
        )
    model = jax.tree.map(lambda x: x if is_traced(x) else as_floats(x), model)
    disease = _disease(model, infected, new_infections)
    statuses: tuple[Status, ...] = ()
    if time is None:
        number, defined, rests, is_imported = _basic(model, disease)
    else:
        is_one = not (isinstance(time, Sequence) or getattr(time, "ndim", 0) > 0)
        listed: Any = [time] if is_one else time
        times = checked_times(model, listed)
        number, defined, statuses = _effective(covering(model, listed), disease, times)
        number, rests, is_imported = number[0] if is_one else number, True, False
    if not is_traced((defined, rests, is_imported, [each.outcome for each in statuses])):
        for message in filter(None, (each.message() for each in statuses)):
            raise ComputationError(message)
        if is_imported:
            raise InputError(_IMPORTED)
        if not rests:
            raise ComputationError(_RESTLESS)
        if not defined:
            raise InputError(_MISNAMED)
    return number


def declares_infection(model: Model) -> bool:
    """Whether the model itself says all that its reproduction number needs."""
    runs_alone = isinstance(model, ContinuousModel | DailyModel) and not is_two_way(model)
    has_flow = has_flows(model) or callable(getattr(model, "new_infections", None))
    return runs_alone and has_flow and bool(getattr(model, "infected_states", None))


def effective_numbers(model: Model, times: Array) -> Float[Array, " time"]:
    """Of such a model. They are NaN where the matrix is undefined."""
    return _effective(model, _disease(model, None, None), times)[0]


def number_at(present: Model, t: Scalar, state: Any) -> Scalar:
    """The same at one state, for a model whose parameters are plain numbers."""
    return _number(present, _disease(present, None, None), t, state, is_free=False)[0]


def check_defined(run: Trajectory) -> None:
    path = run.outputs.get(REPRODUCTION_NUMBER)
    if path is not None and not is_traced(path) and np.isnan(path).any():
        raise InputError(_MISNAMED)


def _disease(model: Model, infected: Any, new_infections: Any) -> _Disease:
    infected = infected or getattr(model, "infected_states", None)
    if has_flows(model) and not hasattr(model, "new_infections"):
        return _of_flows(model, infected, new_infections)
    if not infected or not (new_infections or callable(getattr(model, "new_infections", None))):
        raise InputError(
            "Name the infected states and the new infections: as arguments, or in the model as "
            "`infected_states` and a method `new_infections(t, state)`."
        )
    states = named(jax.eval_shape(begin, model).state)
    listed = [infected] if isinstance(infected, str) else list(infected)
    sources = infected.values() if isinstance(infected, Mapping) else ()
    for name in {*listed, *sources} - {*states, None}:
        raise unknown("state", name, states)
    if not isinstance(infected, Mapping):
        source = next((name for name in states if name.lower() in _SUSCEPTIBLE), None)
        if source is None and len(states) > len(listed):
            raise InputError(
                "No state is called 'susceptible'. Say which state the members of each infected "
                f"one come from, or None if they are not people: infected={{'{listed[0]}': ...}}."
            )
        infected = dict.fromkeys(listed, source)
    return _Disease(tuple(infected.items()), new_infections)


def _of_flows(model: FlowModel, infected: Any, new: Any) -> _Disease:
    """`new` may name a flow. The cured go back to the source of their first infection."""
    if not infected:
        raise InputError(
            f"The flows of {type(model).__name__} do not tell which compartments carry the "
            'disease. Name them in the model, as in infected_states = ("exposed", "infected").'
        )
    layout = outline(model).layout
    listed = [infected] if isinstance(infected, str) else list(infected)
    for name in {*listed} - layout.compartments.keys():
        raise unknown("compartment", name, layout.compartments)
    entering = infection.new_infections(layout, listed)
    if isinstance(new, str) and new in layout.flows:
        entering, new = [x for x in infection.arrows(layout) if x.flow == new], None
    if not (entering or new):
        raise InputError(f"No flow enters the infected compartments, {', '.join(listed)}.")

    def source(name: str) -> str | None:
        if isinstance(infected, Mapping):
            return infected[name]
        shapes, passed = layout.compartments, {name}
        for _ in listed:
            for arrow in (x for x in entering if x.target in passed and x.source):
                is_alike = shapes[arrow.source or ""] == shapes[name]
                return arrow.source if is_alike and arrow.source not in layout.stages else None
            passed |= {x.source or "" for x in infection.arrows(layout) if x.target in passed}
        return None

    sources = tuple((x + STAGES * (x in layout.stages), source(x)) for x in listed)
    return _Disease(sources, new or tuple(entering))


def _entering(model: Any, arrows: Sequence[Arrow], t: Scalar, state: Any) -> dict[str, Array]:
    """By the state that they enter, the people whom these flows move in a unit of time."""
    wanted = {(arrow.flow, arrow.target) for arrow in arrows}
    amounts = [
        (move.target, move.current(state))
        for move in model._moves(t, state)
        if move.totals and move.target
        if (move.flow, move.target.name.removesuffix(STAGES)) in wanted
    ]
    return summed(amounts, {part.name: state[part.name] for part, _ in amounts})


@program(static=(1,))
def _basic(model: Model, disease: _Disease) -> tuple[Scalar, Array, Array, Array]:
    """The number, whether it is defined, whether the model rests, and whether imports moved it."""
    t = jnp.asarray(model.first_day, float)
    present = at_rest(with_rates(model, values_at(model, t)) if is_adaptive(model) else model, t)
    cured = disease.cured(begin(model).state)
    state, rests = _disease_free(present, disease, t, cured)
    number, defined = _number(present, disease, t, state, is_free=True)
    stays = rests & jnp.allclose(ravel_pytree(state)[0], ravel_pytree(cured)[0], _ROUNDING, 0)
    is_imported = ravel_pytree(disease.inflows(present, t, cured))[0].any() & ~stays
    return number * jnp.where(rests & ~is_imported, 1.0, jnp.nan), defined, rests, is_imported


@program(static=(1,))
def _effective(model: Model, disease: _Disease, times: Array) -> tuple[Array, Array, Any]:
    def at_one_time(t: Scalar, rates: Any, carry: Carry) -> tuple[Scalar, Array]:
        present = with_triggers(with_rates(model, rates), carry.active)
        return _number(present, disease, t, caught_up(present, carry).state, is_free=False)

    times, verdict = guarded(model, times)
    times, rates, carries, status = states_at(model, times)
    numbers, defined = jax.vmap(at_one_time)(times, rates, carries._replace(switched={}))
    ok = (verdict.outcome == StatusCode.OK) & (status.outcome == StatusCode.OK)
    return numbers * jnp.where(ok, 1.0, jnp.nan), defined.all(), (verdict, status)


def _disease_free(model: Model, disease: _Disease, t: Scalar, state: Any) -> tuple[Any, Array]:
    """Where births, waning and the like bring the other states, and whether they rest there."""
    others = {name: x for name, x in named(state).items() if name not in disease.infected}
    start, unravel = ravel_pytree(others)
    if not start.size:
        return state, jnp.array(True)

    def change(x: Vector, given: Any) -> Vector:
        model, t, state, scale, matters = given
        rates = named(change_of(model, t, replaced(state, unravel(x * scale))))
        return matters * ravel_pytree({name: rates[name] for name in others})[0] / scale

    def spread(x: Vector) -> Vector:
        cases = {name: jnp.ones_like(named(state)[name]) for name in disease.infected}
        return ravel_pytree(disease.inflows(model, t, replaced(state, unravel(x) | cases)))[0]

    # A state that only counts, such as doses given, need not rest.
    scale = jax.lax.stop_gradient(jnp.where(start.any(), jnp.abs(start).max(), 1.0))
    moves = jax.jacfwd(change)(start / scale, (model, t, state, scale, 1.0))
    matters = (moves != 0).any(axis=0) | (jax.jacfwd(spread)(start) != 0).any(axis=0)
    equations = Equations(change, start / scale, (model, t, state, scale, matters))
    x = solve(equations)
    # A population that grows or dies out has its only rest point at nil.
    remains = jnp.abs(matters * x).max() >= _ROUNDING * jnp.abs(matters * equations.start).max()
    return replaced(state, unravel(x * scale)), equations.is_solved_by(x) & remains


def _number(
    model: Model, disease: _Disease, t: Scalar, state: Any, is_free: bool
) -> tuple[Scalar, Bool[Array, ""]]:
    """The spectral radius of K at one state, and whether that is a next-generation matrix."""
    if disease.new_infections is None and hasattr(model, "_next_generation"):
        matrix = model._next_generation(t, state)
        return _spectral_radius(matrix), _is_nonnegative(matrix)
    cases, unravel = ravel_pytree([named(state)[name] for name in disease.infected])
    entered = disease.inflows(model, t, state).keys()
    sizes = {name: named(state)[name].size for name in disease.infected}
    entries = np.flatnonzero(np.repeat([name in entered for name in sizes], [*sizes.values()]))

    def with_cases(state: Any, cases: Vector) -> Any:
        return replaced(state, dict(zip(disease.infected, unravel(cases), strict=True)))

    def new(cases: Vector, state: Any = state) -> Vector:
        return ravel_pytree([*disease.inflows(model, t, with_cases(state, cases)).values()])[0]

    def outflow(cases: Vector) -> Vector:
        rates = named(change_of(model, t, with_cases(state, cases)))
        return (-ravel_pytree([rates[x] for x in disease.infected])[0]).at[entries].add(new(cases))

    nil = jnp.zeros_like(cases)
    infections = jax.jacfwd(new)(nil, disease.cured(state))
    if not is_free:
        # During an epidemic the Jacobian would also count how cases swell the population that
        # divides them. So it is taken with all cured, and scaled to the infections that do occur.
        probe = cases + _TRACE * jax.lax.stop_gradient(jnp.where(cases.any(), cases.max(), 1.0))
        expected = infections @ probe
        share = (new(probe) - new(nil)) / jnp.where(expected > 0, expected, 1.0)
        infections *= jnp.where(expected > 0, share, 1.0)[:, None]
    durations = inverse(jax.jacfwd(outflow)(cases))
    defined = _is_nonnegative(infections) & _is_nonnegative(durations)
    radius = _spectral_radius(infections @ durations[:, entries])
    return radius * jnp.where(defined, 1.0, jnp.nan), defined


def _is_nonnegative(matrix: Array) -> Bool[Array, ""]:
    return jnp.isfinite(matrix).all() & (matrix >= -_ROUNDING * jnp.abs(matrix).max()).all()


@jax.custom_jvp
def _spectral_radius(matrix: Matrix) -> Scalar:
    """Of a matrix with no negative entry. Unlike `eigvals`, it has a derivative if singular."""
    return jnp.sum(_dominant_part(matrix).T * matrix)


@_spectral_radius.defjvp
def _spectral_radius_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (matrix,), (direction,) = primals, tangents
    dominant = _dominant_part(matrix).T
    return jnp.sum(dominant * matrix), jnp.sum(dominant * direction)


@jax.custom_jvp
def _dominant_part(matrix: Matrix) -> Matrix:
    """The projection onto the dominant eigenvector, with trace 1."""

    def goes_on(state: tuple[int, Matrix, Matrix]) -> Array:
        count, before, power = state
        return (count < _SQUARINGS) & (jnp.abs(power - before).max() > _SETTLED * power.max())

    start = 0, jnp.zeros_like(matrix), _shifted(matrix)
    return jax.lax.while_loop(goes_on, lambda x: (x[0] + 1, x[2], _squared(x[2])), start)[2]


@_dominant_part.defjvp
def _dominant_part_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    """Only second derivatives of the radius need this loop, which cannot stop early."""

    def squared_throughout(matrix: Matrix) -> Matrix:
        return jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: _squared(x), _shifted(matrix))

    return jax.jvp(squared_throughout, primals, tangents)


def _shifted(matrix: Matrix) -> Matrix:
    """This parts the root from any of the same size, as when two hosts infect each other."""
    size = jax.lax.stop_gradient(jnp.where(matrix.any(), matrix.max(), 1.0))
    return matrix / size + jnp.eye(len(matrix))


def _squared(power: Matrix) -> Matrix:
    power = power @ power
    return power / jnp.trace(power)
