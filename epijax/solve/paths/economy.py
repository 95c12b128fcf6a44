"""A model's forward-looking block, posed as a path problem and solved."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.model.forward import ForwardLooking
from epijax.model.lookup import at_rest
from epijax.model.status import Outcome, Status
from epijax.model.types import Paths, Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.paths.newton import PathProblem, solve_path


class _Period(NamedTuple):
    """What a period takes as given."""

    rates: Values
    """The parameters that vary over time."""
    drivers: Values
    step: Scalar


def solve_economy(model: ForwardLooking, outputs: Paths, rates: Paths) -> tuple[Paths, Status]:
    """The economy that follows from the daily outputs, under the daily time-varying rates."""
    final = at_rest(model, _tail_days(model)[-1])
    problem = path_problem(model, outputs, rates)
    path, converged = solve_path(problem)

    days = slice(model.days)
    yesterday = jnp.concatenate([problem.before[None], path])[days]
    given = jax.tree.map(lambda x: x[days], problem.shocks[0])
    economy = jax.vmap(_economy, in_axes=(0, 0, 0, None))(yesterday, path[days], given, final)
    # Inside `jit` nothing can be raised, and NaN is harder to overlook than a status.
    poison = jnp.where(converged, 1.0, jnp.nan)
    economy = {name: poison * values for name, values in economy.items()}

    residuals = jax.lax.stop_gradient(problem).residuals(jax.lax.stop_gradient(path))
    period, equation = _worst(residuals)
    names = jax.eval_shape(_equations, *[path[0]] * 3, _first(problem.shocks), final)
    return economy, Status(
        jnp.where(converged, Outcome.OK, Outcome.NO_EQUILIBRIUM),
        model.first_day + period,
        equation,
        residuals[period, equation],
        tuple(sorted(names)),
    )


def path_problem(model: ForwardLooking, outputs: Paths, rates: Paths) -> PathProblem:
    later = _tail_days(model)
    initial, final = at_rest(model, model.first_day - 1), at_rest(model, later[-1])
    rest = _floats(final)
    for name in rest.keys() - model.unknowns - outputs.keys():
        raise unknown("output in rest()", name, outputs)
    # Every period looks one ahead, so one more is given than is solved.
    steps = np.concatenate([np.ones(model.days), model.tail_steps(), [1.0]])
    drivers = {name: rest[name] for name in rest if name not in model.unknowns}
    resting = ({name: getattr(final, name) for name in rates}, drivers)
    calm = jax.tree.map(lambda x: jnp.full(len(steps), x), resting)
    actual = (rates, {name: outputs[name] for name in drivers})
    # Schedules run on through the tail, so a policy that outlasts the run is still known to end.
    beyond = jax.vmap(lambda day: {n: getattr(at_rest(model, day), n) for n in rates})(later)
    tail = (beyond, {name: values[model.days :] for name, values in calm[1].items()})
    shocks = jax.tree.map(lambda x, y: jnp.concatenate([x, y]), actual, tail)

    def pairs(given: tuple[Paths, Paths]) -> tuple[_Period, _Period]:
        periods = _Period(*given, jnp.asarray(steps))
        return jax.tree.map(lambda x: x[:-1], periods), jax.tree.map(lambda x: x[1:], periods)

    before, after = (jnp.stack([x[n] for n in model.unknowns]) for x in (_floats(initial), rest))
    return PathProblem(_residual, before, after, pairs(shocks), pairs(calm), final)


class Stationary(eqx.Module):
    """The economy while its parameters and drivers stand still."""

    model: ForwardLooking
    period: _Period
    guess: Float[Array, " n"]

    def __init__(self, model: ForwardLooking, outputs: Values) -> None:
        rest = _floats(model)
        for name in rest.keys() - model.unknowns - outputs.keys():
            raise unknown("output in rest()", name, outputs)
        drivers = {name: outputs[name] for name in rest if name not in model.unknowns}
        self.model, self.period = model, _Period({}, drivers, jnp.ones(()))
        self.guess = jnp.stack([rest[name] for name in model.unknowns])

    def equations(self, yesterday: Array, today: Array, tomorrow: Array) -> Values:
        return _equations(yesterday, today, tomorrow, (self.period, self.period), self.model)

    def outputs(self, x: Float[Array, " n"]) -> Values:
        return _economy(x, x, self.period, self.model)


def _tail_days(model: ForwardLooking) -> Float[np.ndarray, " period"]:
    """The first day of each period after the last day, and of the rest that follows them."""
    return model.last_day + 1 + np.cumsum([0.0, *model.tail_steps()])


def _floats(model: ForwardLooking) -> Values:
    rest = {name: jnp.asarray(value, float) for name, value in model.rest().items()}
    for name in set(model.unknowns) - rest.keys():
        raise InputError(f"rest() of {type(model).__name__} must give the unknown '{name}'.")
    return rest


def _first(shocks: tuple[_Period, _Period]) -> tuple[_Period, _Period]:
    return jax.tree.map(lambda x: x[0], shocks)


def _in_period(model: ForwardLooking, period: _Period) -> ForwardLooking:
    names = list(period.rates)
    return eqx.tree_at(lambda m: [getattr(m, n) for n in names], model, [*period.rates.values()])


def _known(x: Float[Array, " n"], period: _Period, model: ForwardLooking) -> Values:
    return dict(zip(model.unknowns, x, strict=True)) | period.drivers | {"step": period.step}


def _economy(
    yesterday: Float[Array, " n"], today: Float[Array, " n"], period: _Period, model: ForwardLooking
) -> Values:
    before = dict(zip(model.unknowns, yesterday, strict=True))
    return _in_period(model, period).economy(before, _known(today, period, model))


def _equations(
    yesterday: Float[Array, " n"],
    today: Float[Array, " n"],
    tomorrow: Float[Array, " n"],
    periods: tuple[_Period, _Period],
    model: ForwardLooking,
) -> Values:
    now, then = periods
    equations = _in_period(model, now).equations(
        _known(today, now, model) | _economy(yesterday, today, now, model),
        _known(tomorrow, then, model) | _economy(today, tomorrow, then, model),
    )
    if len(equations) != len(model.unknowns):
        raise InputError(
            f"{type(model).__name__} has {len(model.unknowns)} unknowns but {len(equations)} "
            "equations. There must be one equation for each unknown."
        )
    return equations


def _residual(*arguments: Array) -> Float[Array, " n"]:
    return jnp.stack(jax.tree.leaves(_equations(*arguments)))  # type: ignore[arg-type]


def _worst(residuals: Float[Array, "period n"]) -> tuple[Array, Array]:
    """The first period with the most undefined equations, or else with the largest residual."""
    undefined = ~jnp.isfinite(residuals)
    badness = jnp.where(undefined.any(), undefined, jnp.abs(residuals))
    period = jnp.argmax(badness.sum(axis=1))
    return period, jnp.argmax(badness[period])
