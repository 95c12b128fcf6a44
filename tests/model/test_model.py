import datetime as dt
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import InputError, Piecewise, Window, parameter

TRACES = []


class SIR(epijax.ContinuousModel):
    contact: epijax.Scalar = parameter(0.3, "transmission", bounds=(0, 2), symbol="beta")
    recovery: epijax.Scalar = parameter(0.1, "recovery", bounds=(0, 1))
    seed: epijax.Scalar = parameter(1e-3, "first infected", bounds=(0, 1))
    scenarios: ClassVar = {"lockdown": lambda: {"contact": Window(0.1, 10, 20, otherwise=0.3)}}

    def initial(self):
        TRACES.append(self)
        return {"susceptible": 1 - self.seed, "infected": self.seed}

    def vector_field(self, t, state):
        new = self.contact * state["susceptible"] * state["infected"]
        return {"susceptible": -new, "infected": new - self.recovery * state["infected"]}


def euler(**changes):
    return SIR(days=40, solver="euler").set(**changes)


def test_euler_decay_has_its_closed_form():
    run = epijax.simulate(euler(contact=0))
    np.testing.assert_allclose(run["infected"], 1e-3 * 0.9 ** np.arange(40), rtol=1e-13)


def test_adaptive_run_keeps_the_invariant_of_sir():
    run = epijax.simulate(SIR(days=120))
    invariant = run["infected"] + run["susceptible"] - np.log(run["susceptible"]) / 3
    assert run["infected"].max() > 0.29
    np.testing.assert_allclose(invariant, invariant[0], rtol=1e-9)


def test_changing_a_value_causes_no_new_trace():
    model = euler(contact=Piecewise([0.3, 0.1], [20]))
    epijax.simulate(model)
    traced = len(TRACES)
    changes = {"recovery": 1, "seed": np.float32(0.5), "beta[1]": 0.2, "contact.breaks": [7]}
    for name, value in changes.items():
        epijax.simulate(model.set(**{name: value}))
    epijax.simulate(jax.tree.map(lambda x: x.tolist() if x.ndim == 0 else np.asarray(x), model))
    assert len(TRACES) == traced
    epijax.simulate(model.set(days=41))
    assert len(TRACES) > traced


gradient = jax.jit(jax.grad(lambda model: epijax.simulate(model)["infected"][-1]))


@pytest.mark.parametrize(("solver", "growth"), [("euler", 1.2**39), ("adaptive", np.exp(7.8))])
def test_gradients_with_nobody_infected_and_at_bounds(solver, growth):
    at_zero = gradient(euler(solver=solver, seed=0))
    assert at_zero.contact == at_zero.recovery == 0
    assert at_zero.seed == pytest.approx(growth)
    for contact, recovery, seed in [(0, 0, 0), (0, 1, 1), (2, 1, 0), (2, 0, 1)]:
        model = euler(solver=solver, contact=contact, recovery=recovery, seed=seed)
        assert np.isfinite(jax.tree.leaves(gradient(model))).all()


def test_a_number_keeps_a_schedules_timing_and_a_schedule_replaces_it():
    model = SIR.scenario("lockdown").set(beta=0.2, **{"contact.end": 15})
    assert [float(model.at(day).contact) for day in (9, 10, 14, 15)] == [0.3, 0.2, 0.2, 0.3]
    assert model.set(beta=Piecewise([1, 2], [5])).at(12).contact == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recovry": 0.1}, "Did you mean 'recovery'"),
        ({"Beta": 0.1}, "Did you mean 'beta'"),
        ({"contact.ends": 3}, "Did you mean 'end'"),
        ({"solver": "eular"}, "Did you mean 'euler'"),
        ({"recovery": 1.5}, "recovery = 1.5 is above its upper bound 1"),
        ({"recovery": Piecewise([0.1, -1], [3])}, "recovery = -1 is below its lower bound 0"),
        ({"contact.otherwise": 3}, "above its upper bound 2"),
        ({"beta": 3}, "beta = 3 is above"),
        ({"contact.end": float("nan")}, "end"),
        ({"recovery": Piecewise([0.1, 0.2], [float("nan")])}, "finite"),
        ({"recovery": float("inf")}, "finite"),
        ({"recovery": "fast"}, "must be a number"),
        ({"recovery": None}, "must be a number"),
        ({"recovery": [0.1, 0.2]}, "takes one value"),
        ({"recovery[0]": 0.1}, "has one value"),
        ({"recovery.start": 1}, "not a schedule"),
        ({"days": 1}, "outside its bounds, 2 to"),
        ({"days": 2.5}, "whole number"),
        ({"start_date": "24/02/2020"}, "like 2020-02-24"),
    ],
)
def test_bad_settings_say_what_to_change(changes, message):
    with pytest.raises(InputError, match=message):
        SIR.scenario("lockdown").set(**changes)


def test_unknown_scenarios_and_outputs_suggest_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'lockdown'"):
        SIR.scenario("lockdwn")
    with pytest.raises(InputError, match="Did you mean 'infected'"):
        epijax.simulate(euler(), outputs=["infectd"])


def test_a_run_that_overflows_names_the_output_and_day_or_is_flagged_in_a_batch():
    class Squaring(epijax.DailyModel):
        first: epijax.Scalar = parameter(2, "first value")

        def initial(self):
            return {"size": self.first}

        def step(self, t, state):
            return {"size": state["size"] ** 2}

    with pytest.raises(epijax.ComputationError, match="'size' is not a finite number on day 10"):
        epijax.simulate(Squaring(days=20))
    runs = jax.vmap(lambda x: epijax.simulate(Squaring(days=20, first=x)))(jnp.array([0.5, 2]))
    assert runs.ok.tolist() == [True, False]


def test_calendar_and_table():
    model = euler(start_date="2020-02-28")
    assert model.day_of("2020-03-01") == 2
    assert model.date_of(2) == dt.date(2020, 3, 1)
    frame = epijax.simulate(model).to_frame()
    assert list(frame) == ["day", "date", "susceptible", "infected"]
    assert str(frame["date"].iloc[-1].date()) == "2020-04-07"
    with pytest.raises(InputError, match="no calendar"):
        euler().day_of("2020-03-01")
