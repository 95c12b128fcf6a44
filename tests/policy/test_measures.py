"""Measures that look at time: discounted sums, welfare, and the day of an extreme."""

import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Control, InputError, optimise
from epijax.model.summaries import measure
from tests.policy.toys import Tank, Tanks


def measured(key, model):
    return float(measure(key, model, epijax.simulate(model)))


class Content(Tank):
    def outputs(self, t, state):
        return state | {"welfare": 8 - (self.effort - 0.3) ** 2 - self.echo - t}


class Compared(Content):
    def baseline(self, t):
        return {"welfare": 10}


class Hill(Tank):
    """Its top is on the day that is ten times the effort."""

    def outputs(self, t, state):
        height = -((t - 10 * self.effort) ** 2)
        return state | {"height": height, "depth": -height}


@pytest.mark.parametrize(
    ("key", "factor", "level"),
    [
        ("discounted(strain, 0.1)", 1 / 1.1, 1.21),
        ("discounted( strain[large] , 0.04 / year )", 1.04 ** (-7 / 365.25), 0.81),
        ("discounted(target, 1e-2/day)", 1.01**-7, 1.7),
    ],
)
def test_a_discounted_sum_is_the_geometric_series(key, factor, level):
    assert measured(key, Tanks()) == pytest.approx(level * (1 - factor**6) / (1 - factor))


def test_a_discount_rate_may_be_a_parameter_that_varies():
    model = Tank(target=1, echo=epijax.Piecewise([1, 0], breaks=[2]))
    assert measured("discounted(strain, echo)", model) == pytest.approx(1 + 1 / 2 + 9 / 4)


def test_discounting_puts_effort_off_as_the_euler_equation_says():
    control = Control("effort", every=1, end=10)
    policy = optimise(Tank(), control, "discounted(strain, 0.1)", at_least={"final(level)": 4})
    growth = 1.1 ** np.arange(10)
    np.testing.assert_allclose(policy.controls["effort"], 4 * growth / growth.sum(), atol=2e-4)


def test_welfare_is_maximised_with_or_without_a_baseline():
    own = optimise(Content(), "effort", {"first(welfare)": -1}, starts=1)
    assert own.objective == pytest.approx(-8)
    assert own.controls["effort"] == pytest.approx([0.3], abs=1e-4)
    assert measured("welfare_loss", Compared(effort=0.3)) == pytest.approx(0.2)


def test_a_sweep_keeps_first_values_and_discounted_sums():
    outcomes = {"first": "first(welfare)", "sum": "discounted(welfare, 1)"}
    for name, key in outcomes.items():
        runs = epijax.sweep(Content(), {"echo": (0, 1)}, {name: key}, samples=4).to_frame()
        expected = [measured(key, Content(echo=echo)) for echo in runs["echo"]]
        np.testing.assert_allclose(runs[name], expected)


@pytest.mark.parametrize("key", ["day_of_max(height)", "day_of_min(depth)"])
def test_the_day_of_an_extreme_is_steered_and_reported_whole(key):
    policy = optimise(Hill(), "effort", "final(level)", at_least={key: 6}, starts=[[0.2]])
    assert policy.converged and policy.limits[0].reached == 6
    assert policy.controls["effort"] == pytest.approx([0.6], abs=1e-4)


def test_the_day_of_an_arrays_extreme_is_that_of_any_element():
    model = Tanks(effort=epijax.Window(jnp.array([0, 0, 0.7]), start=4, end=5))
    assert measured("day_of_max(effort)", model) == 4


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("welfare_loss", r"baseline\(\) has no 'welfare'"),
        ("welfare", r"first\(welfare\)"),
        ("discounted(welfare)", "needs a rate"),
        ("discounted(welfare, 4%)", "not '4%'"),
        ("discounted(welfare, -2)", "above -1"),
        ("discounted(welfare, 0.1/yaer)", "Did you mean 'year'"),
    ],
)
def test_what_cannot_be_computed_is_refused(objective, message):
    with pytest.raises(InputError, match=message):
        optimise(Content(), "effort", objective)
