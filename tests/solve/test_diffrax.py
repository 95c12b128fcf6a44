"""Any solver of diffrax, under every transformation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax
from epijax import Scalar, Window, parameter
from epijax.model.dynamics import DIFFRAX


class Seir(epijax.ContinuousModel):
    days = 121
    beta: Scalar = parameter(0.3, "transmission")
    sigma: Scalar = parameter(1e6, "end of incubation")
    gamma: Scalar = parameter(0.1, "recovery")
    population: Scalar = parameter(1, "inhabitants")

    def initial(self):
        return {"s": 0.999 * self.population, "e": 0.0, "i": 0.001 * self.population, "r": 0.0}

    def vector_field(self, t, state):
        new = self.beta * state["s"] * state["i"] / self.population
        onsets, removals = self.sigma * state["e"], self.gamma * state["i"]
        return {"s": -new, "e": new - onsets, "i": onsets - removals, "r": removals}


class Draining(epijax.ContinuousModel):
    """A step that is too long takes the root of a negative level."""

    days = 3
    leak: Scalar = parameter(40, "outflow")

    def initial(self):
        return {"level": 1.0}

    def vector_field(self, t, state):
        return {"level": -self.leak * state["level"] * jnp.sqrt(state["level"])}


def radau(beta, sigma, gamma, days):
    """s, e, i and r, and their derivatives by the three rates, from the sensitivity equations."""

    def field(y, rates):
        new, onsets, removals = rates[0] * y[0] * y[2], rates[1] * y[1], rates[2] * y[2]
        return jnp.array([-new, new - onsets, onsets - removals, removals])

    def extended(z):
        by_state, by_rate = jax.jacfwd(field, (0, 1))(z[:4], rates)
        return jnp.append(field(z[:4], rates), by_state @ z[4:].reshape(4, 3) + by_rate * rates)

    rates = np.array([beta, sigma, gamma])
    slope, jacobian = jax.jit(extended), jax.jit(jax.jacfwd(extended))
    start = np.append([0.999, 0, 0.001, 0], np.zeros(12))
    ends = solve_ivp(
        lambda _, z: np.asarray(slope(z)),
        (0, days[-1]),
        start,
        "Radau",
        days,
        jac=lambda _, z: np.asarray(jacobian(z)),
        rtol=1e-11,
        atol=1e-18,
    ).y.T
    return ends[:, :4], ends[:, 4:].reshape(-1, 4, 3) / rates


def has_callback(function, *arguments):
    return "callback" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.long
def test_a_rate_of_a_million_a_day_matches_radau_with_gradients():
    def paths(rates):
        model = Seir(beta=rates[0], sigma=rates[1], gamma=rates[2]).set(solver=diffrax.Kvaerno5())
        run = epijax.simulate(model)
        return jnp.stack([run[name] for name in "seir"], axis=1)

    def score(rates):
        return paths(rates)[30, 2]

    rates = jnp.array([0.3, 1e6, 0.1])
    values, slopes = radau(*rates, np.arange(121))
    np.testing.assert_allclose(paths(rates), values, rtol=1e-6)
    errors = np.abs(jax.jacfwd(paths)(rates) - slopes).max(0) / np.abs(slopes).max(0)
    assert errors.max() < 1e-6, errors
    program = jax.jit(jax.grad(score)).lower(rates)
    assert "callback" not in program.as_text()
    np.testing.assert_allclose(program.compile()(rates), slopes[30, 2], rtol=1e-6)


@pytest.mark.long
def test_a_stiff_model_of_millions_comes_to_rest_without_stalling():
    run = epijax.simulate(Seir(population=6e7, solver="kvaerno5"), times=[120, 20_000])
    assert run["r"][1] / 6e7 == pytest.approx(0.94055, abs=1e-4)


def test_a_stiff_model_is_told_which_solver_to_use():
    with pytest.raises(epijax.ComputationError, match=r"stalled on day 0\.0.*solver='kvaerno5'"):
        epijax.simulate(Seir())


@pytest.mark.long
def test_neither_a_stall_nor_an_undefined_step_spoils_a_gradient_in_the_batch():
    def level(leak):
        run = epijax.simulate(Draining(leak=leak, solver="dopri5"))
        return run["level"][2], run.ok

    leaks = jnp.array([400, -4, np.nan])  # the second is infinite after half a day
    program = jax.jit(jax.vmap(jax.grad(level, has_aux=True))).lower(leaks)
    assert "callback" not in program.as_text()
    slopes, ok = program.compile()(leaks)
    assert ok.tolist() == [True, False, False]
    assert slopes[0] == pytest.approx(-2 / 401**3, rel=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    "solver",
    ["kencarp4", "impliciteuler", diffrax.HalfSolver(diffrax.Ralston())],
    ids=lambda each: each if isinstance(each, str) else "halves",
)
def test_each_family_of_solvers(solver):
    model = Draining(leak=Window(2, 0.5, 1.5), solver=solver, rtol=1e-7)
    np.testing.assert_allclose(epijax.simulate(model)["level"], [1, 4 / 9, 1 / 4], rtol=1e-3)


@pytest.mark.long
def test_second_derivatives_by_a_rate_and_a_switch_time():
    def level(x):
        return epijax.simulate(Draining(leak=Window(x[0], x[1], 9), solver="tsit5"))["level"][2]

    point = jnp.array([2.0, 0.5])
    exact = jax.hessian(lambda x: (1 + x[0] * (2 - x[1]) / 2) ** -2)(point)
    np.testing.assert_allclose(jax.hessian(level)(point), exact, rtol=1e-6)


def test_runtime_checks_elsewhere_are_left_on():
    import equinox as eqx

    import epijax.solve.adjoints  # noqa: F401

    assert has_callback(lambda x: eqx.error_if(x, x < 0, "negative"), 1.0)


def test_a_solver_is_kept_by_name_where_it_has_one():
    for name, kind in DIFFRAX.items():
        assert (
            Seir(solver=getattr(diffrax, kind)()).solver == Seir().set(solver=kind).solver == name
        )
    assert Seir(solver=diffrax.Euler()).solver == "euler"
    patient = diffrax.Kvaerno5(root_find_max_steps=20)
    assert Seir().set(solver=patient).solver is patient


@pytest.mark.parametrize(
    ("solver", "complaint"),
    [
        ("kvarno5", "Did you mean 'kvaerno5'"),
        (diffrax.Kvaerno5, "with brackets"),
        (diffrax.LeapfrogMidpoint(), "with error control"),
        (diffrax.ShARK(), "with error control"),
    ],
)
def test_a_solver_that_cannot_serve_is_refused(solver, complaint):
    with pytest.raises(epijax.InputError, match=complaint):
        Seir().set(solver=solver)


def test_equinox_is_left_as_it_was():
    from equinox import _errors

    epijax.simulate(Seir(sigma=0.2).set(solver=diffrax.Heun(), days=5))
    assert type(_errors._error).__module__.startswith("equinox")


def test_solves_go_on_if_equinox_renames_its_check(monkeypatch):
    def infected(beta, **options):
        return epijax.simulate(Seir(beta=beta, sigma=0.2).set(days=7, **options))["i"][-1]

    monkeypatch.setattr("epijax.runtime.unchecked._FUNCTION", "_renamed")
    found = jax.value_and_grad(infected)(0.3, solver=diffrax.Dopri5())
    np.testing.assert_allclose(found, jax.value_and_grad(infected)(0.3), rtol=1e-6)
