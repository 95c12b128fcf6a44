import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Scalar, Trigger, Window, parameter
from epijax.models import Lu


class Decay(epijax.ContinuousModel):
    days = 10
    rate: Scalar = parameter(3.1, "clearance")
    inflow: Scalar = parameter(0, "production")

    def initial(self):
        return {"virus": 1.0, "clock": 0.0}

    def vector_field(self, t, state):
        return {"virus": self.inflow - self.rate * state["virus"], "clock": 1.0}


class Yearly(Decay):
    time_unit = "year"


class Doubling(epijax.DailyModel):
    days = 4
    gift: Scalar = parameter(0, "reported only")

    def initial(self):
        return {"size": jnp.array([1.0, 10.0])}

    def step(self, t, state):
        return {"size": 2 * state["size"]}


TIMES = np.array([0, 0.1, 0.25, 0.25, 2.0])


def test_outputs_between_days_are_computed():
    run = epijax.simulate(Decay(), times=TIMES)
    np.testing.assert_allclose(run["virus"], np.exp(-3.1 * TIMES), rtol=1e-8)
    assert run.to_frame()["day"].tolist() == TIMES.tolist()


def test_times_may_pass_the_models_days():
    times = 5e4 * TIMES
    run = epijax.simulate(Decay(rate=1e-4), times=times)
    np.testing.assert_allclose(run["virus"], np.exp(-1e-4 * times), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "tsit5"])
def test_a_long_horizon_takes_few_steps(solver):
    calls = []

    class Counted(Decay):
        def vector_field(self, t, state):
            jax.debug.callback(lambda: calls.append(1))
            return super().vector_field(t, state)

    run = epijax.simulate(Counted(rate=1e-4, solver=solver), times=[100_000])
    assert run["virus"][0] == pytest.approx(np.exp(-10), rel=1e-7)
    assert len(calls) < 2_000


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "tsit5"])
def test_long_steps_do_not_spoil_the_derivatives_of_a_model_at_rest(solver):
    def virus(inflow):
        return epijax.simulate(Decay(rate=0.1, inflow=inflow, solver=solver), times=times)["virus"]

    times = np.array([20, 60, 900])
    np.testing.assert_allclose(jax.jacfwd(virus)(0.1), 10 - 10 * np.exp(-times / 10), rtol=1e-6)


@pytest.mark.long
def test_years_with_traced_times_and_their_gradient():
    model = Yearly(
        rate=52,
        inflow=Window(26, 0.25, 9),
    )

    def virus(times):
        run = epijax.simulate(model, times=times)
        return run["virus"].sum(), run

    def exact(t):
        return jnp.exp(-52 * t) + jnp.where(t > 0.25, (1 - jnp.exp(13 - 52 * t)) / 2, 0)

    times = jnp.stack([jnp.arange(1, 41) / 100, jnp.arange(40, 0, -1) / 100])
    slopes, runs = jax.jit(jax.vmap(jax.grad(virus, has_aux=True)))(times)
    np.testing.assert_allclose(runs["virus"][0], exact(times[0]), rtol=1e-7)
    np.testing.assert_allclose(slopes[0], jax.vmap(jax.grad(exact))(times[0]), rtol=1e-5, atol=1e-6)
    assert runs["inflow"][0, 23:25].tolist() == [0, 26]
    assert runs.ok.tolist() == [True, False]
    with pytest.raises(epijax.ComputationError, match="in order, from the model's first year"):
        jax.tree.map(lambda x: x[1], runs).check()


def test_a_stepped_model_is_interpolated_and_its_schedules_hold():
    run = epijax.simulate(Doubling(gift=Window(7, 1, 2)), times=[0.5, 1, 1.75, 5])
    assert run["size[0]"].tolist() == [1.5, 2, 3.5, 32]
    assert run["gift"].tolist() == [0, 7, 7, 0]


@pytest.mark.long
@pytest.mark.parametrize("smooth", [0, 0.1])
def test_triggers_do_not_depend_on_the_times_asked_for(smooth):
    model = Decay(rate=0.5, inflow=Trigger("virus", 0.9, 0.4, on=0, off=1, smooth=smooth))
    daily, sparse = epijax.simulate(model), epijax.simulate(model, times=[0.3, 4, 9])
    np.testing.assert_allclose(sparse["virus"][1:], daily["virus"][np.array([4, 9])], rtol=1e-7)
    np.testing.assert_allclose(sparse.switch_times("inflow"), daily.switch_times("inflow"), 1e-7)
    assert sparse.days_on("inflow") == pytest.approx(float(daily.days_on("inflow")))


@pytest.mark.long
def test_an_economy_is_interpolated_beside_its_computed_epidemic():
    model = Lu.scenario("lockdown").set(days=200)
    run = epijax.simulate(model, times=[20, 20.5, 21])
    assert run["capital"][1] == pytest.approx(float(run["capital"][::2].mean()), rel=1e-12)
    assert run["infected"][1] != pytest.approx(float(run["infected"][::2].mean()), rel=1e-9)


@pytest.mark.parametrize(
    ("times", "complaint"),
    [
        ([2, 1], "in order, but 1 follows 2"),
        ([-1], "outside years 0 to"),
        ([1, np.nan], "The time nan"),
        ([], "one or more numbers"),
        (3.0, "one or more numbers"),
        (["2020-01-01"], "numbers, in years"),
    ],
)
def test_bad_times_are_named(times, complaint):
    with pytest.raises(epijax.InputError, match=complaint):
        epijax.simulate(Yearly(), times=times)
