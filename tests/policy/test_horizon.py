"""What a policy does with the end of its horizon, and what is said of that."""

import numpy as np
import pytest

import epijax
from epijax import Control, Scalar, Trigger, parameter
from epijax.runtime.errors import InputError

COSTS = {"sum(lost)": 1e-3, "final(cases)": 1}


class Outbreak(epijax.DailyModel):
    distancing: Scalar = parameter(0.0, "share of contacts cut", bounds=(0, 0.8))
    infected_states = ("infected",)
    days = 60

    def initial(self):
        return {"susceptible": 0.999, "infected": 0.001}

    def new_infections(self, t, state):
        return 0.3 * (1 - self.distancing) * state["susceptible"] * state["infected"]

    def step(self, t, state):
        new = self.new_infections(t, state)
        return {
            "susceptible": state["susceptible"] - new,
            "infected": 0.85 * state["infected"] + new,
        }

    def outputs(self, t, state):
        return state | {"cases": 1 - state["susceptible"], "lost": self.distancing**2}


def chosen(control=None, **options):
    control = control or Control("distancing", every=20)
    return epijax.optimise(Outbreak(), control, COSTS, starts=2, **options)


def test_a_policy_that_ends_with_the_epidemic_growing_says_so_first():
    assert "ends with the epidemic growing" in (warning := chosen().warnings[0])
    assert "run_off" in warning


def test_the_last_choice_holds_through_the_run_off_and_all_of_it_counts():
    policy = chosen(run_off=200)
    values = policy.controls["distancing"]
    by_hand = epijax.simulate(Outbreak(days=260, distancing=epijax.Piecewise(values, [20, 40])))
    assert len(values) == 3 and values[-1] > chosen().controls["distancing"][-1] + 0.1
    assert policy.objective == pytest.approx(1e-3 * by_hand["lost"].sum() + by_hand["cases"][-1])


def test_a_control_with_an_end_lapses_before_the_run_off():
    policy = chosen(Control("distancing", every=20, end=60), run_off=200)
    assert not np.asarray(policy.trajectory["distancing"])[60:].any()
    with pytest.raises(InputError, match="run_off must be greater than or equal to 0"):
        chosen(run_off=-1)


def test_the_reproduction_number_can_be_limited_at_the_end():
    policy = chosen(at_most={"final(reproduction_number)": 0.9})
    left, last = policy.trajectory["susceptible"][-1], policy.controls["distancing"][-1]
    assert 2 * (1 - last) * left == pytest.approx(0.9, rel=1e-5)
    assert not policy.warnings


def test_periods_may_differ_in_length():
    policy = chosen(Control("distancing", start=5, breaks=[10, 40]))
    assert policy.to_frame()["day"].tolist() == [5, 10, 40]
    expected = np.repeat([0, *policy.controls["distancing"]], [5, 5, 30, 20])
    np.testing.assert_array_equal(policy.trajectory["distancing"], expected)
    with pytest.raises(InputError, match="must rise"):
        chosen(Control("distancing", breaks=[40, 10]))


@pytest.mark.parametrize(("most", "is_backwards"), [(0.1, True), (0.8, False)])
def test_a_rule_that_relaxes_when_cases_rise_is_pointed_out(most, is_backwards):
    model = Outbreak(distancing=Trigger("infected", 0.002, 0.0005, on=0.05, off=0.2))
    control = Control("distancing.on", bounds=(0, most))
    policy = epijax.optimise(model, control, COSTS, starts=1)
    assert any("works backwards" in text for text in policy.warnings) == is_backwards
