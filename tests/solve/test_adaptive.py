import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import parameter
from epijax.models import Flaschel


class Mixed(epijax.ContinuousModel):
    """A tiny seed that grows, a fast rotation, a function of time, and a state that may blow up."""

    growth: epijax.Scalar = parameter(0.5, "growth of the seed")
    speed: epijax.Scalar = parameter(20, "radians a day")
    blow_up: epijax.Scalar = parameter(0, "1 / the day on which it is infinite")

    def initial(self):
        return {"seed": 1e-8, "point": jnp.array([1.0, 0.0]), "clock": 0.0, "pole": 1.0}

    def vector_field(self, t, state):
        return {
            "seed": self.growth * state["seed"] * (1 - state["seed"]),
            "point": self.speed * state["point"][::-1] * jnp.array([-1, 1]),
            "clock": jnp.cos(t),
            "pole": self.blow_up * state["pole"] ** 2,
        }

    def outputs(self, t, state):
        return {"x": state["point"][0]} | {name: state[name] for name in ("seed", "clock", "pole")}


DAYS = np.arange(60)


def logistic(growth, t):
    return 1 / (1 + (1e8 - 1) * jnp.exp(-growth * t))


def test_closed_forms_at_very_different_scales():
    run = epijax.simulate(Mixed(days=60))
    np.testing.assert_allclose(run["seed"], logistic(0.5, DAYS), rtol=1e-8)
    np.testing.assert_allclose(run["x"], np.cos(20 * DAYS), atol=1e-6)
    np.testing.assert_allclose(run["clock"], np.sin(DAYS), atol=1e-8)


@pytest.mark.long
def test_reverse_derivatives_match_the_closed_form():
    def score(model):
        run = epijax.simulate(model)
        return run["seed"][37] + run["x"][3]

    slopes = jax.grad(score)(Mixed(days=60))
    assert slopes.growth == pytest.approx(float(jax.grad(logistic)(0.5, 37)), rel=1e-7)
    assert slopes.speed == pytest.approx(-3 * np.sin(60), rel=1e-7)


def test_a_singularity_is_reported_with_its_day():
    with pytest.raises(epijax.ComputationError, match="stalled on day 12"):
        epijax.simulate(Mixed(days=60, blow_up=1 / 12.5))


@pytest.mark.long
def test_one_failure_leaves_the_rest_of_a_batch_alone():
    runs = jax.vmap(lambda x: epijax.simulate(Mixed(days=60, blow_up=x)))(jnp.array([0.08, 0.01]))
    assert runs.ok.tolist() == [False, True]
    np.testing.assert_allclose(runs["pole"][1], 1 / (1 - 0.01 * DAYS), rtol=1e-9)


def test_the_written_out_stages_are_a_step_of_diffrax():
    model = Flaschel(initial_infected=2, days=2, rtol=0.1, atol=1.0)
    term = diffrax.ODETerm(lambda t, y, _: model.vector_field(t, y))
    expected = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 1, model.initial()).ys
    run = epijax.simulate(model)
    for name, value in expected.items():
        assert run[name][1] == pytest.approx(float(value[0]), rel=1e-13)
