"""How an optimum moves, against published derivatives, closed forms and further searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Control, Scalar, parameter
from epijax.runtime.errors import ComputationError, InputError

WEEKLY = Control("lockdown", every=7)


class Planner(epijax.DailyModel):
    """Alvarez, Argente and Lippi's. The figures below are from CasADi, with IPOPT."""

    lockdown: Scalar = parameter(0.0, "share locked down", bounds=(0, 0.7))
    beta: Scalar = parameter(0.2, "transmission", bounds=(0, 1))
    vsl: Scalar = parameter(20.0, "value of a life", bounds=(0, 200))
    days = 500

    def initial(self):
        return {"s": 0.97, "i": 0.01, "loss": 0.0}

    def step(self, t, state):
        s, i = state["s"], state["i"]
        new = self.beta * s * i * (1 - 0.5 * self.lockdown) ** 2
        cost = self.lockdown * (s + i) / 365 + self.vsl * (0.01 + 0.05 * i) * i / 18
        loss = state["loss"] + jnp.exp(-(0.05 + 1 / 1.5) * t / 365) * cost
        return {"s": s - new, "i": i + new - i / 18, "loss": loss}


@pytest.fixture(scope="module")
def planned():
    return epijax.optimise(Planner(), WEEKLY, "final(loss)", starts=3)


def test_the_derivatives_of_the_planners_lockdown(planned):
    moves = planned.sensitivity(["vsl", "beta"])
    assert planned.objective == pytest.approx(0.29994868, rel=1e-7)
    assert moves.objective == pytest.approx({"vsl": 0.01095328, "beta": 0.836445}, rel=1e-5)
    published = {"vsl": [0.015675, 0.009872, 0.016121], "beta": [8.0219, 2.4309, 0.78415]}
    for name, slopes in published.items():
        np.testing.assert_allclose(moves.controls[name]["lockdown"][[4, 8, 12]], slopes, rtol=2e-3)
    assert not moves.one_sided and not moves.warnings


@pytest.mark.long
def test_the_value_of_knowing_beta():
    draws = {"beta": [0.12, 0.16, 0.2, 0.24, 0.28]}
    policy = epijax.optimise(Planner(), WEEKLY, "final(loss)", draws=draws)
    assert policy.value_of_information() == pytest.approx(0.022905, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "final(loss)", "at_most": {"i": 0.08}},
        {"objective": {"final(loss)": 1, "max(i)": 2}},
        {"objective": "final(loss)", "draws": {"vsl": [10, 15, 20, 30, 40]}, "cvar": 0.7},
    ],
    ids=["cap", "peak", "tail"],
)
def test_derivatives_agree_with_further_searches(options):
    control, step = Control("lockdown", every=28), 2e-5
    policy = epijax.optimise(Planner(), control, **options)
    low, high = (
        epijax.optimise(
            Planner(beta=0.2 + x), control, **options, starts=policy.controls["lockdown"]
        )
        for x in (-step, step)
    )
    moves = policy.sensitivity(["beta"])
    assert moves.objective["beta"] == pytest.approx(
        (high.objective - low.objective) / 2 / step, 1e-3
    )
    slopes = (high.controls["lockdown"] - low.controls["lockdown"]) / 2 / step
    np.testing.assert_allclose(
        moves.controls["beta"]["lockdown"], slopes, atol=0.02 * abs(slopes).max()
    )


class Timeless(epijax.DailyModel):
    days = 2

    def initial(self):
        return {"nothing": 0.0}

    def step(self, t, state):
        return state


class Bowl(Timeless):
    x: Scalar = parameter(0.0, "the choice", bounds=(0, 4))
    aim: Scalar = parameter(lambda: np.array([1.0, 3.0]), "where it should be")
    cap: Scalar = parameter(2.0, "a limit's level")
    top: Scalar = parameter(4.0, "its bound")

    def outputs(self, t, state):
        return {"miss": ((self.x - self.aim) ** 2).sum(), "spent": self.x}


def aimed(**changes):
    control = Control("x", bounds=(0, "top"))
    return epijax.optimise(Bowl(**changes), control, "final(miss)", at_most={"final(spent)": "cap"})


def test_an_array_has_a_derivative_for_each_element():
    moves = aimed(cap=3.0).sensitivity(["aim", "cap"])
    np.testing.assert_allclose(moves.objective["aim"], [-2, 2], rtol=1e-3)
    np.testing.assert_allclose(moves.controls["aim"]["x"], [[0.5, 0.5]], rtol=1e-3)
    assert moves.objective["cap"] == 0 and not moves.one_sided


def test_a_limit_on_the_point_of_binding_makes_the_choice_one_sided():
    moves = aimed().sensitivity(["cap"])
    assert moves.one_sided == ["cap"] and "one-sided" in moves.warnings[0]
    assert moves.controls["cap"]["x"] == pytest.approx(0, abs=1e-3)
    assert moves.falling.controls["cap"]["x"] == pytest.approx(1, abs=1e-3)


def test_a_limit_that_meets_a_bound_makes_the_objective_one_sided():
    moves = aimed(cap=1.0, top=1.0).sensitivity(["cap", "top"])
    assert moves.one_sided == ["cap", "top"]
    assert moves.objective == pytest.approx({"cap": 0, "top": 0}, abs=1e-3)
    assert moves.falling.objective == pytest.approx({"cap": -4, "top": -4}, rel=1e-3)


def test_what_has_no_answer_is_refused(planned):
    with pytest.raises(InputError, match="chosen by the policy"):
        planned.sensitivity(["lockdown"])
    with pytest.raises(InputError, match="Give optimise its draws"):
        planned.value_of_information()
    with pytest.raises(ComputationError, match="Only an optimum"):
        aimed(cap=-1.0).sensitivity(["aim"])
    with pytest.raises(InputError, match=r"policy\.sensitivity"):
        jax.grad(lambda x: epijax.optimise(Planner(beta=x), WEEKLY, "final(loss)").objective)(0.2)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_choice_with_no_effect_repeats_the_one_before_and_is_marked(seed):
    start = np.random.default_rng(seed).uniform(0, 0.7, 72)
    policy = epijax.optimise(Planner(days=498), WEEKLY, "final(loss)", starts=start)
    *_, before, last = policy.controls["lockdown"]
    assert last == before
    assert policy.to_frame()["no_effect"].tolist() == [False] * 71 + [True]


class Market(Timeless):
    """Two stalls, of which one earns a millionth of the other."""

    x: Scalar = parameter(lambda: np.zeros(2), "the choices", bounds=(0, 1))
    price: Scalar = parameter(1.0, "of what both sell")

    def outputs(self, t, state):
        large, small = self.x
        return {"loss": large**2 - self.price * (large + 1e-6 * small) + 1e-7 * small**2}


def test_a_choice_of_little_weight_stays_on_its_bound():
    moves = epijax.optimise(Market(), "x", "final(loss)", starts=[0.2, 1]).sensitivity(["price"])
    np.testing.assert_allclose(moves.controls["price"]["x"], [0.5, 0], atol=1e-4)
    assert not moves.one_sided
