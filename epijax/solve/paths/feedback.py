"""An epidemic and an economy that are coupled both ways, posed as one path problem.

Beside the economy's own unknowns, a period has those that join the two: what the economy feeds
back, the drivers that the epidemic then gives, and the state in which the epidemic is left.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.model.coupling import CoupledBothWays
from epijax.model.forward import floats
from epijax.model.lookup import schedules, with_rates
from epijax.model.status import Status
from epijax.model.types import Paths, Scalar, Values
from epijax.solve.carry import Carry, observe
from epijax.solve.paths.economy import (
    Period,
    daily_economy,
    economy,
    economy_problem,
    equations,
    period_starts,
    resting,
)
from epijax.solve.paths.periods import Approach, Plan, concluded, solve_with_news
from epijax.solve.paths.problem import PathProblem, lagged
from epijax.solve.stepping import advance, begin, for_step


class _FeedbackUnknowns(NamedTuple):
    economy: Values
    feedback: Values
    drivers: Values
    state: Any


class _FeedbackPeriods(NamedTuple):
    periods: tuple[Period, Period]
    """This one and the next, with the drivers at rest."""
    start: Scalar
    running: Scalar
    """1, or 0 in the economy's tail, where the epidemic stands still."""


class _FeedbackConstants(NamedTuple):
    model: CoupledBothWays
    final: CoupledBothWays
    first: Carry
    baseline: Values

    def feedback(self, yesterday: Values, today: Values, period: Period) -> Values:
        outputs = economy(yesterday, today, period, self.final)
        levels = outputs.keys() & self.baseline.keys()
        outputs |= {f"{n}_deviation": outputs[n] / self.baseline[n] - 1 for n in levels}
        return {name: outputs[name] for name in self.model.join.feedback}

    def epidemic(self, state: Any, feedback: Values, start: Scalar) -> tuple[Any, Paths]:
        """The state after one period, and the outputs of its days."""
        model = with_rates(self.model, feedback)

        def next_day(carry: Carry, day: Scalar) -> tuple[Carry, Values]:
            return advance(for_step(model, day), day, carry), observe(model.at(day), day, carry)

        days = start + jnp.arange(model.economy_period)
        last, outputs = jax.lax.scan(next_day, self.first._replace(state=state), days)
        return jax.tree.map(lambda x: jnp.where(last.stalled, jnp.nan, x), last.state), outputs

    def following(
        self, state: Any, feedback: Values, given: _FeedbackPeriods
    ) -> tuple[Values, Any]:
        """A period's drivers, and the state that it leaves."""
        later, outputs = self.epidemic(state, feedback, given.start)
        at_rest = given.periods[0].drivers
        means = {name: outputs[name].mean(axis=0) for name in at_rest}
        return jax.tree.map(
            lambda x, y: jnp.where(given.running, x, y), (means, later), (at_rest, state)
        )


def solve_feedback(model: CoupledBothWays, approach: Approach) -> tuple[Paths, Status, Plan]:
    """The daily outputs of both blocks, and the time-varying parameters."""
    problem = approach.pose(model, _problem(model))
    path, _ = solution = solve_with_news(model, _problem, problem, model.economy_period)
    earlier, given, shared = lagged(problem.before, path), problem.shocks, problem.shared
    shown = slice(math.ceil(model.days / model.economy_period))
    inputs = jax.tree.map(lambda x: x[shown], (earlier.state, path.feedback, given.start))
    _, epidemic = jax.vmap(shared.epidemic)(*inputs)
    outputs = {name: x.reshape(-1, *x.shape[2:])[: model.days] for name, x in epidemic.items()}
    periods = given.periods[0]._replace(drivers=path.drivers)
    outputs |= daily_economy(model, earlier.economy, path.economy, periods, shared.final)
    starts = period_starts(model, model.periods)
    return concluded(model, problem, solution, _rates(model, model.days) | outputs, starts)


def _problem(model: CoupledBothWays) -> PathProblem:
    days, original = model.periods, model.at(model.first_day - 1)
    count, starts = math.ceil(days / model.economy_period), period_starts(model, days)[:-1]
    drivers = resting(original)[1]
    calm = {name: jnp.broadcast_to(x, (days, *x.shape)) for name, x in drivers.items()}
    alone = economy_problem(model, calm, _rates(model, days), days)
    running = jnp.asarray(np.arange(len(starts)) < count, float)
    given = _FeedbackPeriods(
        alone.shocks, jnp.asarray(np.minimum(starts, starts[count - 1])), running
    )
    baseline = floats(original.baseline(jnp.asarray(model.first_day, float)))
    shared = _FeedbackConstants(model, alone.shared, begin(model), baseline)
    guess = _first_guess(*jax.lax.stop_gradient((shared, alone.after, given)))
    last = jax.tree.map(lambda x: x[-1], guess)
    before = last._replace(economy=alone.before, state=shared.first.state)
    after = last._replace(economy=alone.after, drivers=resting(alone.shared)[1])
    return PathProblem(_residual, before, after, given, given, shared, guess)


def _first_guess(
    shared: _FeedbackConstants, rest: Values, given: _FeedbackPeriods
) -> _FeedbackUnknowns:
    """The epidemic as it would run if the economy stayed at rest."""

    def guessed(state: Any, given: _FeedbackPeriods) -> tuple[Any, _FeedbackUnknowns]:
        feedback = shared.feedback(rest, rest, given.periods[0])
        drivers, state = shared.following(state, feedback, given)
        return state, _FeedbackUnknowns(rest, feedback, drivers, state)

    return jax.lax.scan(guessed, shared.first.state, given)[1]


def _residual(
    before: _FeedbackUnknowns,
    present: _FeedbackUnknowns,
    after: _FeedbackUnknowns,
    given: _FeedbackPeriods,
    shared: _FeedbackConstants,
) -> Values:
    now = given.periods[0]._replace(drivers=present.drivers)
    then = given.periods[1]._replace(drivers=after.drivers)
    residuals = equations(before.economy, present.economy, after.economy, (now, then), shared.final)
    feedback = shared.feedback(before.economy, present.economy, now)
    drivers, state = shared.following(before.state, present.feedback, given)
    return (
        residuals
        | _gaps("feedback of", feedback, present.feedback)
        | _gaps("mean of", drivers, present.drivers)
        | _gaps("step of", state, present.state)
    )


def _gaps(kind: str, found: Any, assumed: Any) -> Values:
    gaps = jax.tree.leaves_with_path(jax.tree.map(jnp.subtract, found, assumed))
    return {
        f"{kind} {jax.tree_util.keystr(at, simple=True, separator='.') or 'the state'}": x
        for at, x in gaps
    }


def _rates(model: CoupledBothWays, days: int) -> dict[str, Array]:
    times = model.first_day + jnp.arange(days, dtype=float)
    return {name: jax.vmap(each)(times) for name, each in schedules(model).items()}
