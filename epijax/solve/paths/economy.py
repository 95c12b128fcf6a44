"""A model's forward-looking block, posed as a path problem and solved."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from epijax.model.forward import ForwardLooking
from epijax.model.lookup import at_rest, with_rates
from epijax.model.status import Status
from epijax.model.types import Paths, Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.paths.newton import solve_path
from epijax.solve.paths.periods import Known, check_count, floats, poisoned, status_from
from epijax.solve.paths.problem import PathProblem


class _Period(NamedTuple):
    """What a period takes as given."""

    rates: Values
    """The parameters that vary over time."""
    drivers: Values
    step: Scalar


def solve_economy(model: ForwardLooking, outputs: Paths, rates: Paths) -> tuple[Paths, Status]:
    """The economy that follows from the daily outputs, under the daily time-varying rates."""
    problem = path_problem(model, outputs, rates)
    path, verdict = solve_path(problem)
    yesterday = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), problem.before, path)
    daily = jax.tree.map(lambda x: x[: model.days], (yesterday, path, problem.shocks[0]))
    economy = jax.vmap(_economy, in_axes=(0, 0, 0, None))(*daily, problem.shared)
    times = np.append(model.first_day + np.arange(model.days), _tail_days(model))
    status = status_from(verdict, problem.equation_shapes(), model, times)
    return poisoned(economy, verdict), status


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
    calm = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(steps), *x.shape)), resting)
    actual = (rates, {name: outputs[name] for name in drivers})
    # Schedules run on through the tail, so a policy that outlasts the run is still known to end.
    beyond = jax.vmap(lambda day: {n: getattr(at_rest(model, day), n) for n in rates})(later)
    tail = (beyond, {name: values[model.days :] for name, values in calm[1].items()})
    shocks = jax.tree.map(lambda x, y: jnp.concatenate([x, y]), actual, tail)

    def pairs(given: tuple[Paths, Paths]) -> tuple[_Period, _Period]:
        periods = _Period(*given, jnp.asarray(steps))
        return jax.tree.map(lambda x: x[:-1], periods), jax.tree.map(lambda x: x[1:], periods)

    before, after = ({n: x[n] for n in model.unknowns} for x in (_floats(initial), rest))
    return PathProblem(_equations, before, after, pairs(shocks), pairs(calm), final)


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
        self.guess = ravel_pytree([rest[name] for name in model.unknowns])[0]

    def equations(self, yesterday: Array, today: Array, tomorrow: Array) -> Values:
        days = (self._named(yesterday), self._named(today), self._named(tomorrow))
        return _equations(*days, (self.period, self.period), self.model)

    def outputs(self, x: Float[Array, " n"]) -> Values:
        return _economy(self._named(x), self._named(x), self.period, self.model)

    def _named(self, x: Float[Array, " n"]) -> Values:
        names, rest = self.model.unknowns, _floats(self.model)
        return dict(zip(names, ravel_pytree([rest[name] for name in names])[1](x), strict=True))


def _tail_days(model: ForwardLooking) -> Float[np.ndarray, " period"]:
    """The first day of each period after the last day, and of the rest that follows them."""
    return model.last_day + 1 + np.cumsum([0.0, *model.tail_steps()])


def _floats(model: ForwardLooking) -> Values:
    rest = floats(model.rest())
    for name in set(model.unknowns) - rest.keys():
        raise InputError(f"rest() of {type(model).__name__} must give the unknown '{name}'.")
    return rest


def _known(unknowns: Values, period: _Period) -> Values:
    return unknowns | period.drivers | {"step": period.step}


def _economy(yesterday: Values, today: Values, period: _Period, model: ForwardLooking) -> Values:
    return floats(with_rates(model, period.rates).economy(yesterday, _known(today, period)))


def _equations(
    yesterday: Values,
    today: Values,
    tomorrow: Values,
    periods: tuple[_Period, _Period],
    model: ForwardLooking,
) -> Values:
    now, then = periods
    equations = with_rates(model, now.rates).equations(
        Known(_known(today, now) | _economy(yesterday, today, now, model)),
        Known(_known(tomorrow, then) | _economy(today, tomorrow, then, model)),
    )
    check_count(model, equations, today, "unknown")
    return floats(equations)
