"""Seasonal influenza: a daily SEIRS model with hospital admissions. Its defaults are assumed."""

import jax.numpy as jnp
import numpy as np

from epijax.model.dynamics import DailyModel
from epijax.model.parameters import parameter
from epijax.model.types import Scalar, Values


class Influenza(DailyModel):
    """The season enters through `beta`, which a forecast lets drift and a fit can vary."""

    population: Scalar = parameter(1e6, "inhabitants", bounds=(1, np.inf))
    initial_exposed: Scalar = parameter(60, "exposed on the first day", bounds=(0, np.inf))
    initial_infected: Scalar = parameter(100, "infectious on the first day", bounds=(0, np.inf))
    beta: Scalar = parameter(
        0.42, "transmission", unit="per day", bounds=(0, 5), typical=(0.15, 0.75)
    )
    latency: Scalar = parameter(
        2, "time until infectious", unit="days", bounds=(1, 14), typical=(1, 3)
    )
    duration: Scalar = parameter(3, "time infectious", unit="days", bounds=(1, 30), typical=(2, 5))
    immunity: Scalar = parameter(
        730, "time immune", unit="days", bounds=(30, 36500), typical=(180, 2000)
    )
    admitted: Scalar = parameter(
        0.01, "share of the infected who are admitted", bounds=(0, 1), typical=(0.002, 0.03)
    )

    days = 270

    def initial(self) -> Values:
        seeds = {"exposed": self.initial_exposed, "infected": self.initial_infected}
        susceptible = jnp.maximum(self.population - sum(seeds.values()), 0)
        none = dict.fromkeys(["immune", "infections", "admissions"], jnp.zeros(()))
        return {"susceptible": susceptible, **seeds, **none}

    def step(self, t: Scalar, x: Values) -> Values:
        infections = -x["susceptible"] * jnp.expm1(-self.beta * x["infected"] / self.population)
        onsets, endings = x["exposed"] / self.latency, x["infected"] / self.duration
        waning = x["immune"] / self.immunity
        return {
            "susceptible": x["susceptible"] - infections + waning,
            "exposed": x["exposed"] + infections - onsets,
            "infected": x["infected"] + onsets - endings,
            "immune": x["immune"] + endings - waning,
            "infections": x["infections"] + infections,
            "admissions": x["admissions"] + self.admitted * endings,
        }

    def outputs(self, t: Scalar, x: Values) -> Values:
        spread = self.beta * self.duration * x["susceptible"] / self.population
        return {**x, "reproduction_number": spread}
