"""An `EquilibriumModel`, posed as a path problem and solved."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.model.equilibrium import EquilibriumModel
from epijax.model.forward import Known, floats
from epijax.model.lookup import schedules, with_rates
from epijax.model.status import Status
from epijax.model.types import Paths, Scalar, Values
from epijax.runtime.errors import InputError, unknown
from epijax.solve.equations import explained
from epijax.solve.paths.periods import Approach, Plan, check_count, concluded, solve_with_news
from epijax.solve.paths.problem import PathProblem, lagged


class _EquilibriumUnknowns(NamedTuple):
    choices: Values
    stocks: Values
    """Those that the period leaves to the next."""


class _EquilibriumPeriod(NamedTuple):
    time: Scalar
    rates: Values
    """The parameters that vary over time."""


class _EquilibriumConstants(NamedTuple):
    model: EquilibriumModel
    calibration: Values

    def known(self, period: _EquilibriumPeriod, stocks: Values, choices: Values) -> Known:
        given = self.calibration | stocks | choices
        return Known(self.outputs(period, stocks, choices) | given, t=period.time)

    def outputs(self, period: _EquilibriumPeriod, stocks: Values, choices: Values) -> Values:
        given = Known(self.calibration | stocks | choices)
        return floats(
            explained(with_rates(self.model, period.rates), "outputs", period.time, given)
        )

    def next_stocks(self, period: _EquilibriumPeriod, today: Known, like: Values) -> Values:
        model = with_rates(self.model, period.rates)
        stocks = floats(explained(model, "constrain", explained(model, "step", period.time, today)))
        shapes, expected = ({n: x.shape for n, x in sorted(y.items())} for y in (stocks, like))
        if shapes != expected:
            raise InputError(
                f"step() of {type(model).__name__} must give the stocks of initial(), with their "
                f"shapes: {expected}, not {shapes}."
            )
        return stocks

    def terminal(self, period: _EquilibriumPeriod, stocks: Values) -> Values:
        known = Known(self.calibration | stocks)
        return floats(explained(with_rates(self.model, period.rates), "terminal", known))


def solve_equilibrium(model: EquilibriumModel, approach: Approach) -> tuple[Paths, Status, Plan]:
    """The outputs and the time-varying parameters in every period that is reported."""
    problem = approach.pose(model, _problem(model))
    solution = solve_with_news(model, _problem, problem)
    solved = problem.shocks[0], lagged(problem.before, solution.path).stocks, solution.path.choices
    periods, stocks, choices = jax.tree.map(lambda x: x[: model.days], solved)
    outputs = periods.rates | jax.vmap(problem.shared.outputs)(periods, stocks, choices)
    return concluded(model, problem, solution, outputs, model.first_day + np.arange(model.periods))


def _problem(model: EquilibriumModel) -> PathProblem:
    # Every period looks one ahead, so one more is given than is solved.
    times = model.first_day + jnp.arange(model.periods + 1, dtype=float)
    given = _EquilibriumPeriod(
        times, {name: jax.vmap(each)(times) for name, each in schedules(model).items()}
    )
    now, then = jax.tree.map(lambda x: x[:-1], given), jax.tree.map(lambda x: x[1:], given)
    original = model.at(model.first_day - 1)
    shared = _EquilibriumConstants(original, floats(explained(original, "calibration")))
    initial = floats(explained(original, "initial"))

    guess = _first_guess(*jax.lax.stop_gradient((shared, initial, now)))
    last = jax.tree.map(lambda x: x[-1], guess)
    shocks = (now, then, jnp.asarray(np.arange(model.periods) == model.periods - 1, float))
    before = last._replace(stocks=initial)
    return PathProblem(_residual, before, last, shocks, shocks, shared, guess)


def _first_guess(
    shared: _EquilibriumConstants, initial: Values, periods: _EquilibriumPeriod
) -> _EquilibriumUnknowns:
    """The path of the stocks if people followed the rule of thumb in `guess`."""

    def guessed(stocks: Values, period: _EquilibriumPeriod) -> tuple[Values, _EquilibriumUnknowns]:
        choices = shared.terminal(period, stocks)
        known = Known(shared.calibration | stocks)
        for name in choices.keys() & known.keys():
            raise InputError(f"terminal() gives the choices, but '{name}' is a stock or constant.")
        model = with_rates(shared.model, period.rates)
        for name, value in floats(explained(model, "guess", period.time, known)).items():
            if name not in choices:
                raise unknown("choice in guess()", name, choices)
            choices[name] = jnp.broadcast_to(value, choices[name].shape)
        stocks = shared.next_stocks(period, shared.known(period, stocks, choices), stocks)
        return stocks, _EquilibriumUnknowns(choices, stocks)

    return jax.lax.scan(guessed, initial, periods)[1]


def _residual(
    before: _EquilibriumUnknowns,
    present: _EquilibriumUnknowns,
    after: _EquilibriumUnknowns,
    shocks: tuple[_EquilibriumPeriod, _EquilibriumPeriod, Scalar],
    shared: _EquilibriumConstants,
) -> Values:
    now, then, is_last = shocks

    def at_the_end(last: Values, otherwise: Values) -> Values:
        return jax.tree.map(lambda x, y: jnp.where(is_last, x, y), last, otherwise)

    # The inner choice keeps a slope that is undefined in earlier periods out of the Jacobian.
    left = at_the_end(present.stocks, jax.lax.stop_gradient(present.stocks))
    choices = at_the_end(shared.terminal(then, left), after.choices)
    today = shared.known(now, before.stocks, present.choices)
    tomorrow = shared.known(then, present.stocks, choices)
    equations = floats(explained(with_rates(shared.model, now.rates), "equations", today, tomorrow))
    check_count(shared.model, equations, present.choices, "choice")
    stocks = shared.next_stocks(now, today, before.stocks)
    return equations | {f"step of {name}": stocks[name] - present.stocks[name] for name in stocks}
