"""Models whose sensitivities are known exactly."""

import jax.numpy as jnp
import numpy as np

import epijax

CUBE = dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))
OUTCOMES = {"ishigami": "final(ishigami)", "plane": "final(plane)", "root": "final(root)"}


class Functions(epijax.DailyModel):
    """The Ishigami function, a plane, and a root that fails where x1 is below `edge`."""

    x1: epijax.Scalar = epijax.parameter(1, "first input", bounds=(-4, 4))
    x2: epijax.Scalar = epijax.parameter(2, "second input", bounds=(-4, 4))
    x3: epijax.Scalar = epijax.parameter(3, "third input")
    edge: epijax.Scalar = epijax.parameter(-5, "where the root ends")
    days: int = 2

    def initial(self):
        return {
            "ishigami": jnp.sin(self.x1) * (1 + 0.1 * self.x3**4) + 7 * jnp.sin(self.x2) ** 2,
            "plane": self.x1 - 2 * self.x2,
            "root": jnp.sqrt(self.x1 - self.edge),
        }

    def step(self, t, state):
        return state


def ishigami_indices():
    """First-order and total."""
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    jointly = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = alone.sum() + jointly
    return alone / variance, (alone + jointly * np.array([1, 0, 1])) / variance


def sweep_functions(model=None, vary=CUBE, **options):
    return epijax.sweep(model or Functions(), vary, OUTCOMES, **options)


CONTACTS = jnp.array([[1.0, 0.2], [0.3, 0.9]])


class Ages(epijax.DailyModel):
    """Two groups, whose contacts are an array that the equations close over."""

    beta: epijax.Scalar = epijax.parameter(0.3, "transmission")
    seed: epijax.Scalar = epijax.parameter(1e-4, "infected at first")
    days: int = 150

    def initial(self):
        return {"s": jnp.array([1 - self.seed, 1]), "i": jnp.array([self.seed, 0])}

    def step(self, t, state):
        new = self.beta * state["s"] * (CONTACTS @ state["i"])
        return {"s": state["s"] - new, "i": 0.9 * state["i"] + new}
