"""A model that moves its state when a schedule or a trigger switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Control, Piecewise, Scalar, Trigger, parameter


class Office(epijax.ContinuousModel):
    """Those at work grow by a tenth a day. A closure sends its share of them home."""

    closed: Scalar = parameter(0, "share sent home", bounds=(0, 1))
    days = 11

    def initial(self):
        return {"work": 1.0, "home": 0.0}

    def vector_field(self, t, state):
        return {"work": 0.1 * state["work"], "home": 0.0}

    def on_switch(self, before, state):
        sent = (self.closed - before.closed) * state["work"]
        return {"work": state["work"] - sent, "home": state["home"] + sent}


def at_home(share, day, solver="adaptive"):
    model = Office(closed=Piecewise(jnp.array([0, share]), jnp.array([day])), solver=solver)
    return epijax.simulate(model)["home"]


@pytest.mark.parametrize("day", [4.0, 4.5])
def test_the_move_comes_at_the_switch_with_its_gradients(day):
    home = np.asarray(at_home(0.5, day))
    np.testing.assert_allclose(home, 0.5 * np.exp(0.1 * day) * (np.arange(11) >= day), rtol=1e-6)
    slopes = jax.grad(lambda *x: at_home(*x)[-1], (0, 1))(0.5, day)
    np.testing.assert_allclose(slopes, np.exp(0.1 * day) * np.array([1, 0.05]), rtol=1e-5)


def test_a_sweep_sees_the_same_days():
    model = Office(closed=Piecewise([0, 0.5], [4.5]))
    swept = epijax.sweep(model, outcomes="sum(home)", draws={"closed[1]": [0.5, 0.25]})
    total = at_home(0.5, 4.5).sum()
    np.testing.assert_allclose(swept.to_frame()["sum(home)"], [total, total / 2], rtol=1e-6)


def test_a_switch_between_equal_values_still_has_a_gradient():
    assert jax.grad(lambda x: at_home(x, 4.0)[-1])(0.0) == pytest.approx(np.exp(0.4), rel=1e-5)


def test_daily_steps_move_once_on_the_day():
    np.testing.assert_allclose(at_home(0.5, 4.0, "euler")[3:6], [0, 0.5 * 1.1**4, 0.5 * 1.1**4])


def test_a_trigger_moves_the_state_when_it_fires():
    run = epijax.simulate(Office(closed=Trigger("work", start=2, stop=0.1, on=0.25)))
    assert run["home"][-1] == pytest.approx(0.5, rel=1e-6)


def test_a_policy_sees_the_move():
    control = Control("closed", start=4, every=10)
    policy = epijax.optimise(Office(), control, "final(home)", at_most={"work": 2}, starts=1)
    assert policy.controls["closed"] == pytest.approx(1 - 2 / np.e, rel=1e-4)
