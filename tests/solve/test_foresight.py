import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.solve.paths import newton
from epijax.solve.paths.newton import solve_path
from epijax.solve.paths.problem import PathProblem

PERIODS = 60
solve = jax.jit(solve_path)


def growth_residual(yesterday, today, tomorrow, productivity, shared):
    """Brock and Mirman's economy: log utility and full depreciation."""
    (alpha, beta), (now, then) = shared, productivity
    (capital, _), (saved, consumption) = yesterday, today
    return jnp.stack(
        [
            now * capital**alpha - consumption - saved,
            beta * alpha * then * saved ** (alpha - 1) * consumption - tomorrow[1],
        ]
    )


def growth_problem(alpha, start, productivity, beta=0.95):
    capital = (alpha * beta) ** (1 / (1 - alpha))
    rest = jnp.stack([capital, capital**alpha - capital])
    shocks = (productivity, jnp.append(productivity[1:], 1))
    calm = (jnp.ones(PERIODS), jnp.ones(PERIODS))
    return PathProblem(growth_residual, rest.at[0].set(start), rest, shocks, calm, (alpha, beta))


def growth_closed_form(alpha, start, productivity, beta=0.95):
    """It saves the share alpha * beta of output, whatever lies ahead."""

    def step(capital, level):
        output = level * capital**alpha
        return alpha * beta * output, output * jnp.array([alpha * beta, 1 - alpha * beta])

    return jax.lax.scan(step, start, productivity)[1]


SLUMP = jnp.ones(PERIODS).at[5:15].set(0.6)


@pytest.mark.parametrize("start", [1e-4, 0.05, 3.0])
def test_growth_model_follows_its_closed_form(start):
    path, verdict = solve(growth_problem(0.3, start, SLUMP))
    assert verdict.converged
    np.testing.assert_allclose(path, growth_closed_form(0.3, start, SLUMP), rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_derivatives_are_those_of_the_closed_form(derivative):
    def consumption(path_of):
        return lambda x: path_of(x[0], x[1], SLUMP ** x[2])[:20, 1].sum()

    solved = consumption(lambda *arguments: solve_path(growth_problem(*arguments)).path)
    point = jnp.array([0.3, 0.05, 1.0])
    expected = jax.jit(derivative(consumption(growth_closed_form)))(point)
    np.testing.assert_allclose(jax.jit(derivative(solved))(point), expected, rtol=1e-9)


@pytest.mark.long
def test_one_infeasible_problem_does_not_spoil_a_batch():
    levels = jnp.stack([SLUMP, SLUMP.at[7].set(-1), SLUMP**2])
    batched = jax.jit(jax.vmap(lambda level: solve_path(growth_problem(0.3, 0.1, level))))
    paths, verdict = batched(levels)
    assert verdict.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(paths[2], growth_closed_form(0.3, 0.1, levels[2]), rtol=1e-12)


def scalar_problem(residual, shocks, before=0.0):
    return PathProblem(residual, jnp.array([before]), jnp.zeros(1), shocks, 0 * shocks)


@pytest.mark.long
def test_line_search_rescues_a_step_that_overshoots():
    # Undamped Newton diverges on the arctangent from further away than 1.39.
    problem = scalar_problem(lambda _, x, __, shock, ___: jnp.arctan(x - shock), jnp.full(4, 10.0))
    result = jax.jit(newton._newton)(problem, jnp.zeros((1, 4)))
    assert result.converged
    np.testing.assert_allclose(result.path + result.step, 10, rtol=1e-14)


@pytest.mark.long
@pytest.mark.parametrize(("shock", "before"), [(6.0, 0.0), (0.0, 12.0)])
def test_homotopy_reaches_a_solution_whose_first_guess_is_undefined(shock, before):
    def residual(yesterday, today, tomorrow, shock, _):
        return jnp.log(1 + today - yesterday / 2 - shock)

    problem = scalar_problem(residual, jnp.zeros(8).at[0].set(shock), before)
    assert not jnp.isfinite(problem.residuals(jnp.zeros((1, 8)))).all()
    path, verdict = solve(problem)
    assert verdict.converged
    np.testing.assert_allclose(path[:, 0], 6 / 2 ** np.arange(8), rtol=1e-12)


class Asset(epijax.DailyModel, epijax.ForwardLooking):
    """A price that discounts dividends, and their root, which needs them to be positive."""

    level: epijax.Scalar = epijax.parameter(1, "dividend")
    discount: epijax.Scalar = epijax.parameter(0.9, "discount factor", bounds=(0, 1))
    unknowns = ("price", "root")

    def initial(self):
        return {}

    def step(self, t, state):
        return state

    def outputs(self, t, state):
        return {"dividend": self.level}

    def rest(self):
        return {"price": 1 / (1 - self.discount), "root": 1.0, "dividend": 1.0}

    def economy(self, yesterday, today):
        return {"value": today["price"]}

    def equations(self, today, tomorrow):
        return {
            "pricing": today["dividend"] + self.discount * tomorrow["price"] - today["price"],
            "square": today["root"] ** 2 - today["dividend"],
        }


def asset(dividend):
    return Asset(days=30, level=epijax.Window(dividend, start=10, end=12, otherwise=1))


def test_prices_anticipate_a_shock():
    run = epijax.simulate(asset(3))
    ahead = np.array([10, 11]) - np.arange(30)[:, None]
    expected = 10 + np.where(ahead >= 0, 2 * 0.9**ahead, 0).sum(axis=1)
    np.testing.assert_allclose(run["value"], expected, rtol=1e-13)
    np.testing.assert_allclose(run["value_deviation"], expected / 10 - 1, atol=1e-13)


def test_reporting_fewer_days_does_not_shorten_foresight():
    assert epijax.simulate(asset(3), days=5)["value"][0] == pytest.approx(10 + 2 * 1.9 * 0.9**10)


def test_an_infeasible_economy_names_the_equation_and_day():
    with pytest.raises(
        epijax.ComputationError, match=r"'square' is off by 1 on day 10, after line"
    ):
        epijax.simulate(asset(-1))


@pytest.mark.long
def test_under_jit_an_infeasible_economy_is_flagged_and_gives_no_numbers():
    run = jax.jit(epijax.simulate)(asset(-1))
    assert not run.ok
    assert np.isnan(run["value"]).all()


def test_a_missing_equation_is_refused():
    class Short(Asset):
        def equations(self, today, tomorrow):
            return {"pricing": today["price"]}

    with pytest.raises(epijax.InputError, match="2 unknowns but 1 equations"):
        epijax.simulate(Short())
