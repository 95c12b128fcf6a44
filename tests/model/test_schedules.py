import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import epijax
from epijax import Piecewise, Ramp, Series, Spline, Window

DAYS = np.arange(12.0)


def daily(schedule, days=DAYS):
    return jax.jit(jax.vmap(type(schedule).__call__, (None, 0)))(schedule, days)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (Piecewise([1, 2, 3], [4, 5]), [1, 1, 1, 1, 2, 3, 3, 3, 3, 3, 3, 3]),
        (Piecewise([0, 4, 8], [2.25, 3.5]), [0, 0, 3, 6, 8, 8, 8, 8, 8, 8, 8, 8]),
        (Piecewise([7], []), [7] * 12),
        (Window(5, 2, 5, otherwise=1), [1, 1, 5, 5, 5, 1, 1, 1, 1, 1, 1, 1]),
        (Window(4, 2.25, 2.75), [0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (Ramp(8, start=2, end=9, duration=4), [0, 0, 0, 2, 4, 6, 8, 8, 8, 0, 0, 0]),
        (Series([3, 5, 4], start=2), [3, 3, 3, 5, 4, 4, 4, 4, 4, 4, 4, 4]),
        (Series([2, 4, 8], start=1.5), [2, 2, 3, 6, 8, 8, 8, 8, 8, 8, 8, 8]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_daily_values_and_shifts(schedule, expected):
    np.testing.assert_allclose(daily(schedule), expected)
    np.testing.assert_allclose(daily(schedule.shifted(3), DAYS + 3), expected)


def test_spline_is_scipys_and_flat_outside_its_knots():
    values = np.random.default_rng(0).uniform(size=7)
    expected = BSpline(2 + 2 * np.arange(-3, 8), values, 3)(np.clip(DAYS, 2, 10))
    np.testing.assert_allclose(daily(Spline(values, 2, 10)), expected, rtol=1e-13)


class Tank(epijax.DailyModel):
    inflow: epijax.Scalar = epijax.parameter(0, "inflow")

    def initial(self):
        return {"level": 0.0}

    def step(self, t, state):
        return {"level": state["level"] + self.inflow}


@jax.jit
@jax.grad
def final_level_gradient(inflow):
    return epijax.simulate(Tank(days=12, inflow=inflow))["level"][-1]


@pytest.mark.parametrize("breaks", [[3, 7], [3.4, 7.9], [3, 4]])
def test_delaying_a_break_trades_one_segment_for_the_next(breaks):
    gradient = final_level_gradient(Piecewise([5, 2, 9], breaks))
    np.testing.assert_allclose(gradient.breaks, [5 - 2, 2 - 9])
    np.testing.assert_allclose(gradient.values, np.diff([0, *breaks, 11]))


def test_gradients_of_a_windows_ends_under_vmap():
    windows = jax.vmap(lambda start: Window(3, start, 8, otherwise=1))(jnp.array([2, 2.5]))
    gradient = jax.vmap(final_level_gradient)(windows)
    np.testing.assert_allclose([gradient.start, gradient.end], [[-2, -2], [2, 2]])


def test_gradients_of_a_ramps_timing():
    gradient = final_level_gradient(Ramp(3, start=2, end=9, duration=4))
    np.testing.assert_allclose([gradient.start, gradient.end], [-3, 3])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Piecewise([1, 2], [3, 4]), "2 breaks make 3 segments"),
        (lambda: Piecewise([1, 2, 3], [5, 4]), "in order"),
        (lambda: Window(1, 5, 4), "cannot end"),
        (lambda: Window([1, 2], 0, 4, otherwise=[0, 0, 0]), r"shapes \(2,\) and \(3,\)"),
        (lambda: Ramp(1, 5, 4, 1), "cannot end"),
        (lambda: Ramp(1, 0, 4, 0), "duration must be above 0"),
        (lambda: Spline([1, 2, 3], 0, 9), "at least 4"),
        (lambda: Series([], 0), "daily values"),
    ],
)
def test_malformed_schedules_are_refused(build, message):
    with pytest.raises(epijax.InputError, match=message):
        build()
