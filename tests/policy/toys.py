"""Small models whose best policies are known."""

import jax.numpy as jnp

import epijax
from epijax import Scalar, parameter


class Tank(epijax.DailyModel):
    """Effort fills a tank over ten steps. It strains by its squared distance from a target."""

    effort: Scalar = parameter(0, "inflow", bounds=(0, 1))
    echo: Scalar = parameter(0, "has no effect", bounds=(0, 1))
    target: Scalar = parameter(0, "the effort that costs nothing", bounds=(-1, 2))
    breaking: Scalar = parameter(9, "the model is undefined above this effort", bounds=(0, 9))
    days: int = epijax.option(11, "days")

    def initial(self):
        return {"level": 0}

    def step(self, t, state):
        return {"level": state["level"] + self.effort}

    def outputs(self, t, state):
        defined = 0 * jnp.sqrt(self.breaking - self.effort)
        return state | {"strain": (self.effort - self.target) ** 2 + defined}


class Cooler(epijax.ContinuousModel):
    """Heat rises by 1 a day, and falls by 1 a day while the fan is on."""

    fan: Scalar = parameter(lambda: epijax.Trigger("heat", start=5, stop=-50), "on", bounds=(0, 1))
    days: int = epijax.option(21, "days")

    def initial(self):
        return {"heat": 0}

    def vector_field(self, t, state):
        return {"heat": 1 - 2 * self.fan}


class Tanks(epijax.DailyModel):
    """Three tanks over six weeks, each with an effort that costs it nothing."""

    axes = {"tank": ("small", "medium", "large")}
    time_unit = "week"
    days = 6

    effort: Scalar = parameter(0, "inflow", bounds=(0, [1, 0.5, 1]), axes="tank")
    target: Scalar = parameter([0.2, 0.6, 0.9], "costs nothing", bounds=(0, 1), axes="tank")
    size: Scalar = parameter(1, "has no effect", bounds=(1e-3, 1e3), scale="log", axes="tank")

    def initial(self):
        return {"level": jnp.zeros(3)}

    def step(self, t, state):
        return {"level": state["level"] + self.effort}

    def outputs(self, t, state):
        return state | {"strain": (self.effort - self.target) ** 2}
