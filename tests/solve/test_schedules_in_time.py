"""Under an adaptive solver a schedule is a function of continuous time, with known jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import epijax
from epijax import Piecewise, Ramp, Scalar, Series, Spline, Window, parameter
from epijax.policy.controls import Choices


class Meter(epijax.ContinuousModel):
    """Its reading is the integral of its rate."""

    days = 21
    rate: Scalar = parameter(0, "flow")
    valve: Scalar = parameter(1, "multiplies the flow")

    def initial(self):
        return {"reading": 0.0}

    def vector_field(self, t, state):
        return {"reading": self.rate * self.valve}


class Lockdown(epijax.Schedule):
    """States nothing about its jump, and decays smoothly after it."""

    switch: Scalar

    def __call__(self, day):
        return jnp.where(day < self.switch, 0.0, self.values * jnp.exp((self.switch - day) / 5))


class Sundays(epijax.Schedule):
    def __call__(self, day):
        return self.values * (day % 7 >= 6)


class Pulse(epijax.Schedule):
    start: Scalar
    length: Scalar

    def __call__(self, day):
        return self.values * ((self.start <= day) & (day < self.start + self.length))

    def jump_times(self):
        return [self.start, self.start + self.length]


def reading(rate, solver="adaptive", **more):
    return epijax.simulate(Meter(rate=rate, solver=solver, **more))["reading"]


def integrals(schedules, solver):
    """Of several schedules in one run."""
    given = {f"rate_{number}": each for number, each in enumerate(schedules)}
    members = dict.fromkeys(given, 0.0) | {
        "__annotations__": dict.fromkeys(given, Scalar),
        "initial": lambda self: dict.fromkeys(given, 0.0),
        "vector_field": lambda self, t, state: {name: getattr(self, name) for name in given},
    }
    meters = type("Meters", (epijax.ContinuousModel,), members)
    run = epijax.simulate(meters(**given, solver=solver), times=[20])
    return jnp.concatenate([run[name] for name in given])


def floats(*numbers):
    return [jnp.asarray(each, float) for each in numbers]


def test_a_ramp_integrates_to_its_triangle():
    path = reading(Ramp(1, 0, 15.5, 10))
    np.testing.assert_allclose(path[np.array([5, 10, 20])], [1.25, 5, 10.5], rtol=1e-12)


def test_the_euler_grid_keeps_its_staircase():
    assert reading(Ramp(1, 0, 15.5, 10), "euler")[10] == pytest.approx(4.5)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "tsit5"])
def test_every_kind_of_schedule_is_integrated_exactly(solver):
    spline = Spline([0, 2, 1, 4, 3, 0.5], 1.5, 17.2)
    area = quad(jax.jit(spline.__call__), 0, 20, points=np.linspace(1.5, 17.2, 4))[0]
    areas = [
        (spline, area),
        (Piecewise([1, 3, 7, 2], [-4, 2.25, 30]), 3 * 2.25 + 7 * 17.75),
        (Series([1, 2, 4], start=3, lag=0.5), 4.5 + 2 + 4 * 14.5),
        (Window(2, 19.5, np.inf), 1),
        (Choices(*floats([1, 2], 3, 15, 7), Window(10, 1.5, 18)), 15 + 7 + 10 + 30),
        (Sundays(jnp.array(1.0)), 2),
        (Pulse(*floats(1e3, 12.3, 1e-3)), 1),
    ]
    schedules, expected = zip(*areas, strict=True)
    np.testing.assert_allclose(integrals(schedules, solver), expected, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "tsit5"])
def test_switch_times_have_gradients_also_where_they_meet(solver):
    def total(times):
        return reading(Window(3, times[0], times[1]), solver, valve=Window(2, times[2], 99, 1))[-1]

    points = jnp.array([[2.5, 11.3, 7.7], [4, 12, 7], [0, 9, 9], [5, 5, 1], [-3, 25, 6]])
    # Where a switch meets another or the start, the derivative is that from one side.
    expected = [[-3, 6, -3], [-3, 6, -3], [-3, 3, 0], [-6, 6, 0], [0, 0, -3]]
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(points), expected, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "tsit5"])
def test_so_do_those_of_a_subclass_a_ramp_and_a_plan(solver):
    def totals(x):
        plan = Choices(jnp.array([1.0, 2.0]), x, jnp.array(15.0), *floats(7, 0.5))
        schedules = Lockdown(jnp.array(2.0), x), Ramp(1, x, 18, 2 * x), plan
        return integrals(schedules, solver) @ np.array([1, 10, 100])

    def exact(x):
        return 10 * (1 - jnp.exp((x - 20) / 5)) + 10 * (18 - 2 * x) + 100 * (25.5 - 1.5 * x)

    points = jnp.array([3.0, 4.6])
    found, expected = (jax.jvp(jax.vmap(f), (points,), (jnp.ones(2),)) for f in (totals, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_subclass_with_its_own_formula_does_not_inherit_its_parents_curve():
    class Doubled(Window):
        def __call__(self, day):
            return 2.0 * ((self.start <= day) & (day < self.end))

    assert Doubled(1, 3, 5).curve().at(4.0) == 2
