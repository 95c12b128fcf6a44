"""A model's forward-looking block, posed as a path problem and solved."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from epijax.model.forward import ForwardLooking, Known, floats
from epijax.model.lookup import at_rest, with_rates
from epijax.model.status import Status
from epijax.model.types import Paths, Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.dynamics import run_dynamics
from epijax.solve.equations import explained
from epijax.solve.paths.periods import Approach, Plan, check_count, concluded, solve_with_news
from epijax.solve.paths.problem import PathProblem, lagged
from epijax.solve.stepping import begin


class Period(NamedTuple):
    """What a period takes as given: means over its days."""

    rates: Values
    """The parameters that vary over time."""
    drivers: Values
    step: Scalar


def solve_economy(
    model: ForwardLooking, outputs: Paths, rates: Paths, approach: Approach
) -> tuple[Paths, Status, Plan]:
    """The economy that follows from the daily outputs, under the daily time-varying rates."""

    def as_foreseen(expected: ForwardLooking) -> PathProblem:
        days = model.first_day + jnp.arange(model.days, dtype=float)
        outputs, rates, _ = run_dynamics(expected, days, begin(expected))
        return economy_problem(expected, rates | outputs, rates, model.days)

    problem = approach.pose(model, economy_problem(model, outputs, rates, model.days))
    solution = solve_with_news(model, as_foreseen, problem, model.economy_period)
    paths = lagged(problem.before, solution.path), solution.path
    daily = daily_economy(model, *paths, problem.shocks[0], problem.shared)
    return concluded(model, problem, solution, daily, period_starts(model, model.days))


def economy_problem(model: ForwardLooking, outputs: Paths, rates: Paths, days: int) -> PathProblem:
    """From the outputs and the time-varying rates of so many days."""
    starts, count = period_starts(model, days), math.ceil(days / model.economy_period)
    initial, final = at_rest(model, model.first_day - 1), at_rest(model, starts[-1])
    after, drivers = resting(final)
    for name in drivers.keys() - outputs.keys():
        raise unknown("output in rest()", name, outputs)
    # Every period looks one ahead, so one more is given than is solved.
    steps = np.append(np.diff(starts), model.economy_period)
    at_last = ({name: getattr(final, name) for name in rates}, drivers)
    calm = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(steps), *x.shape)), at_last)
    daily = (rates, {name: outputs[name] for name in drivers})
    actual = jax.tree.map(lambda x: _means(x, model.economy_period), daily)
    # Schedules run on through the tail, so a policy that outlasts the run is still known to end.
    beyond = jax.vmap(lambda day: {n: getattr(at_rest(model, day), n) for n in rates})(
        starts[count:]
    )
    tail = (beyond, {name: values[count:] for name, values in calm[1].items()})
    shocks = jax.tree.map(lambda x, y: jnp.concatenate([x, y]), actual, tail)

    def pairs(given: tuple[Paths, Paths]) -> tuple[Period, Period]:
        periods = Period(*given, jnp.asarray(steps))
        return jax.tree.map(lambda x: x[:-1], periods), jax.tree.map(lambda x: x[1:], periods)

    before, inherited = resting(initial)[0], floats(explained(initial, "initial_unknowns"))
    for name in inherited.keys() - before.keys():
        raise unknown("unknown in initial_unknowns()", name, before)
    return PathProblem(equations, before | inherited, after, pairs(shocks), pairs(calm), final)


class Stationary(eqx.Module):
    """The economy while its parameters and drivers stand still, with its unknowns as a vector."""

    model: ForwardLooking
    period: Period
    guess: Float[Array, " n"]

    def __init__(self, model: ForwardLooking, outputs: Values) -> None:
        unknowns, drivers = resting(model)
        for name in drivers.keys() - outputs.keys():
            raise unknown("output in rest()", name, outputs)
        step = jnp.asarray(model.economy_period, float)
        self.model, self.period = model, Period({}, {n: outputs[n] for n in drivers}, step)
        self.guess = ravel_pytree(unknowns)[0]

    def equations(self, yesterday: Array, today: Array, tomorrow: Array) -> Values:
        named = ravel_pytree(resting(self.model)[0])[1]
        days = (named(yesterday), named(today), named(tomorrow))
        return equations(*days, (self.period, self.period), self.model)

    def outputs(self, x: Float[Array, " n"]) -> Values:
        unknowns = ravel_pytree(resting(self.model)[0])[1](x)
        return economy(unknowns, unknowns, self.period, self.model)


def period_starts(model: ForwardLooking, days: int) -> Float[np.ndarray, " period+1"]:
    """The first day of each period that is solved, and of the rest that follows them."""
    count = math.ceil(days / model.economy_period)
    steps = np.append(np.full(count, model.economy_period), model.tail_steps())
    return model.first_day + np.cumsum([0.0, *steps])


def resting(model: ForwardLooking) -> tuple[Values, Values]:
    """The unknowns and the drivers at rest."""
    rest = floats(explained(model, "rest"))
    for name in set(model.unknowns) - rest.keys():
        raise InputError(f"rest() of {type(model).__name__} must give the unknown '{name}'.")
    return {name: rest.pop(name) for name in model.unknowns}, rest


def economy(yesterday: Values, today: Values, period: Period, model: ForwardLooking) -> Values:
    days = Known(yesterday), _known(today, period)
    return floats(explained(with_rates(model, period.rates), "economy", *days))


def daily_economy(
    model: ForwardLooking, yesterday: Paths, today: Paths, periods: Period, final: ForwardLooking
) -> Paths:
    """The economy's outputs on each day that is reported. They hold throughout a period."""
    length = model.economy_period
    shown: tuple[Paths, Paths, Period] = jax.tree.map(
        lambda x: x[: math.ceil(model.days / length)], (yesterday, today, periods)
    )
    paths = jax.vmap(economy, in_axes=(0, 0, 0, None))(*shown, final)
    return {name: jnp.repeat(path, length, axis=0)[: model.days] for name, path in paths.items()}


def equations(
    yesterday: Values,
    today: Values,
    tomorrow: Values,
    periods: tuple[Period, Period],
    model: ForwardLooking,
) -> Values:
    now, then = periods
    residuals = explained(
        with_rates(model, now.rates),
        "equations",
        Known(_known(today, now) | economy(yesterday, today, now, model)),
        Known(_known(tomorrow, then) | economy(today, tomorrow, then, model)),
    )
    check_count(model, residuals, today, "unknown")
    return floats(residuals)


def _known(unknowns: Values, period: Period) -> Known:
    return Known(unknowns | period.drivers, step=period.step)


def _means(daily: Array, length: int) -> Array:
    """Means over periods. Where the run ends within one, its last day stands for the missing."""
    if length == 1:
        return daily
    whole = jnp.pad(daily, [(0, -len(daily) % length)] + [(0, 0)] * (daily.ndim - 1), "edge")
    return whole.reshape(-1, length, *daily.shape[1:]).mean(axis=1)
