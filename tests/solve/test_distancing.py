"""Farboodi, Jarosch and Shimer's model, whose equilibrium Newton's method alone does not find."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.model.plausibility import RunWarning

pytestmark = pytest.mark.long

GAMMA, KAPPA, DISCOUNT = 1 / 7, 197, np.exp(-0.72 / 365)


class Distancing(epijax.EquilibriumModel):
    beta: epijax.Scalar = epijax.parameter(0.3 + GAMMA, "transmission", bounds=(0, 3))

    def initial(self):
        return {"s": 0.9999223, "i": 5.27e-5}

    def terminal(self, stocks):
        return {"a": 1.0, "vs": 0.0, "vi": -KAPPA * GAMMA / (1 - DISCOUNT * (1 - GAMMA))}

    def outputs(self, t, x):
        u = jnp.log(x["a"]) - x["a"] + 1
        cost = 123 * DISCOUNT**t * (GAMMA * KAPPA * x["i"] - (x["s"] + x["i"]) * u)
        return x | {"u": u, "cost": cost}

    def step(self, t, x):
        new = self.beta * x["a"] ** 2 * x["s"] * x["i"]
        return {"s": x["s"] - new, "i": (1 - GAMMA) * x["i"] + new}

    def equations(self, x, later):
        (a, s, i, u), gap = (x[name] for name in "asiu"), DISCOUNT * (later["vs"] - later["vi"])
        return {
            "choice": (s + i) * (1 / a - 1) - self.beta * a * s * i * gap,
            "vs": u + DISCOUNT * later["vs"] - self.beta * a**2 * i * gap - x["vs"],
            "vi": u - GAMMA * KAPPA + DISCOUNT * (1 - GAMMA) * later["vi"] - x["vi"],
        }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("days", "cost", "least"), [(200, 8119.80, 0.59366144), (1500, 12611.53, 0.60231656)]
)
def test_it_solves_from_the_default_guess(days, cost, least):
    run = epijax.simulate(Distancing(days=days))
    assert run["cost"].sum() == pytest.approx(cost, abs=0.005)
    assert run["a"].min() == pytest.approx(least, abs=5e-9)
    assert 0 < run.residual < 1e-11


def test_two_equilibria_are_told_of_and_jit_gives_the_same_one():
    with pytest.warns(RunWarning, match="more than one equilibrium"):
        run = epijax.simulate(Distancing(days=100))
    assert run["cost"].sum() == pytest.approx(4175, abs=0.5)
    np.testing.assert_allclose(jax.jit(epijax.simulate)(Distancing(days=100))["a"], run["a"])


def test_a_small_effort_serves_only_from_a_similar_run():
    hasty = Distancing(days=400, solver_steps=20)
    with pytest.raises(epijax.ComputationError, match="solver_steps") as failure:
        epijax.simulate(hasty)
    assert abs(float(re.search(r"off by (\S+)", str(failure.value))[1])) > 1e-3
    run = epijax.simulate(hasty, guess=epijax.simulate(Distancing(days=200)))
    assert run["cost"].sum() == pytest.approx(11330.50, abs=0.005)
