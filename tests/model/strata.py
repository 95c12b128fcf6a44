import jax.numpy as jnp

import epijax
from epijax import parameter


class Ages(epijax.ContinuousModel):
    """With equal groups, this is `Whole`."""

    axes = {"age": ("young", "middle", "old")}
    solver = "euler"
    days = 120

    population: epijax.Scalar = parameter(1e6, "inhabitants", bounds=(1, 1e10), axes="age")
    contact: epijax.Scalar = parameter(1 / 3, "contacts", bounds=(0, 5), axes=("age", "age"))
    beta: epijax.Scalar = parameter(0.3, "transmission", bounds=(0, 2))
    mu: epijax.Scalar = parameter(0.002, "death", bounds=(1e-6, 0.1), scale="log", axes="age")
    lockdown: epijax.Scalar = parameter(
        0, "contacts avoided", bounds=(0, [0.7, 0.7, 1]), axes="age"
    )

    def initial(self):
        seed = 1e-4 * self.population
        return {"susceptible": self.population - seed, "infected": seed, "deceased": 0 * seed}

    def vector_field(self, t, state):
        s, i = state["susceptible"], state["infected"]
        new = self.beta * (1 - self.lockdown) * s * jnp.dot(self.contact, i / self.population)
        return {"susceptible": -new, "infected": new - (0.1 + self.mu) * i, "deceased": self.mu * i}

    def outputs(self, t, state):
        return state | {"output": self.population * (1 - 0.3 * self.lockdown**2)}

    def baseline(self, t):
        return {"output": self.population}


class Whole(Ages):
    axes = {}
    population: epijax.Scalar = parameter(3e6, "inhabitants", bounds=(1, 1e10))
    contact: epijax.Scalar = parameter(1, "contacts", bounds=(0, 5))
    mu: epijax.Scalar = parameter(0.002, "death", bounds=(1e-6, 0.1), scale="log")
    lockdown: epijax.Scalar = parameter(0, "contacts avoided", bounds=(0, 0.7))
