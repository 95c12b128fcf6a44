import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.solve.simulation import simulate_from
from tests.solve.blocks import Growth, SirMacro


def shapes_of(model):
    return jax.eval_shape(epijax.simulate, model)


def closed_form(alpha, beta=0.9, capital=0.02):
    consumption = []
    for _ in range(12):
        consumption.append((1 - alpha * beta) * capital**alpha)
        capital = alpha * beta * capital**alpha
    return jnp.stack(consumption)


@pytest.mark.long
def test_a_terminal_condition_may_depend_on_the_stocks():
    run = epijax.simulate(Growth())
    np.testing.assert_allclose(run["consumption"], closed_form(0.3), rtol=1e-12)


@pytest.mark.long
def test_second_derivatives_are_those_of_the_closed_form():
    solved = jax.hessian(lambda x: epijax.simulate(Growth(alpha=x))["consumption"].sum())
    expected = jax.hessian(lambda x: closed_form(x).sum())
    assert jax.jit(solved)(0.3) == pytest.approx(float(jax.jit(expected)(0.3)), rel=1e-9)


@pytest.mark.long
def test_a_run_may_start_from_a_similar_one_or_from_nothing():
    nothing = jnp.full((2, 12), jnp.nan)
    cold, plan = simulate_from(Growth(alpha=0.35), nothing)
    warm, _ = simulate_from(Growth(), plan)
    np.testing.assert_allclose(cold["consumption"], closed_form(0.35), rtol=1e-12)
    np.testing.assert_allclose(warm["consumption"], closed_form(0.3), rtol=1e-12)
    assert np.isnan(simulate_from(Growth(level=-1), plan)[1]).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "welfare", "peak"),
    [
        ({"mu": 0}, 8282.571189, 5.23290),
        ({"mu": 0.3}, 8284.254375, 3.68767),
        ({"mu": 0, "kappa": 0.9}, 8271.655015, 4.71018),
    ],
)
def test_a_users_sir_macro_with_array_choices_needs_no_help(settings, welfare, peak):
    run = epijax.simulate(SirMacro(mu=epijax.Window(0, 10, 62)).set(**settings))
    assert run["U0"][0] == pytest.approx(welfare, abs=5e-7)
    assert 100 * run["infected"].max() == pytest.approx(peak, abs=5e-6)


@pytest.mark.long
def test_a_failure_names_its_equation_and_week():
    # At a price of nil nothing limits consumption.
    with pytest.raises(epijax.ComputationError, match=r"'work\[0\]' is undefined in week 20") as e:
        epijax.simulate(SirMacro(mu=epijax.Window(-1, 20, 21)))
    assert "no solution" not in str(e.value)


def test_fewer_days_leave_the_horizon():
    assert Growth().set(days=5).periods == 12
    assert Growth().set(days=5, horizon=5).periods == Growth(days=5).periods == 5
    assert Growth().set(days=20).periods == 20


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"equations": lambda *_: {}}, "1 choices but 0 equations"),
        ({"step": lambda _, t, today: {"kapital": 1}}, "must give the stocks of initial"),
        ({"step": lambda _, t, today: {"capital": today["outptu"]}}, "Did you mean 'output'"),
        ({"guess": lambda *_: {"hours": 1}}, "choice in guess"),
        ({"terminal": lambda *_: {"capital": 1}}, "'capital' is a stock"),
    ],
)
def test_mistakes_in_a_model_are_named(members, message):
    with pytest.raises(epijax.InputError, match=message):
        shapes_of(type("Wrong", (Growth,), members)())


def test_triggers_and_steady_states_are_refused():
    with pytest.raises(epijax.InputError, match="level cannot be a trigger"):
        Growth(level=epijax.Trigger("capital", 1, 0.5))
    with pytest.raises(epijax.InputError, match="Simulate it"):
        epijax.steady_state(Growth())
