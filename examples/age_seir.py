import jax.numpy as jnp
import numpy as np

import epijax
from epijax import Flow, Scalar, parameter

AGES = ("00-04", "05-14", "15-34", "35-59", "60-79", "80+")
PEOPLE = np.array([4, 8, 19, 28, 19, 6]) * 1e6


def synthetic_contacts(description, activity):
    """Made-up contacts: each age has so many a day, shared out in proportion to all contacts."""
    matrix = np.outer(activity, activity * PEOPLE) / (activity @ PEOPLE)
    return parameter(matrix, description, bounds=(0, 100), axes=("age", "age"))


def by_age(default, description, **more):
    return parameter(default, description, axes="age", **more)


class AgeSeir(epijax.FlowModel):
    """An SEIR epidemic by age, with contacts at home, at school, at work and elsewhere."""

    axes = {"age": AGES}
    rtol = 1e-7

    population: Scalar = by_age(PEOPLE, "inhabitants", bounds=(1, 1e10))
    prevalence: Scalar = parameter(1e-4, "infectious at first", bounds=(1e-6, 0.01), scale="log")
    household: Scalar = synthetic_contacts("contacts at home", [2.5, 2.5, 2, 2, 1, 0.7])
    school: Scalar = synthetic_contacts("contacts at school", [3, 11, 3, 0.3, 0, 0])
    work: Scalar = synthetic_contacts("contacts at work", [0, 0, 5, 6, 1, 0])
    community: Scalar = synthetic_contacts("other contacts", [2.8] * 6)
    school_closure: Scalar = parameter(0, "school contacts stopped", bounds=(0, 1))
    distancing: Scalar = parameter(0, "work and other contacts avoided", bounds=(0, 1))
    beta: Scalar = by_age(0.03, "risk a contact", bounds=(0, 1), typical=(0.01, 0.05), scale="log")
    sigma: Scalar = parameter(1 / 3, "end of latency a day", bounds=(0, 1))
    gamma: Scalar = parameter(1 / 5, "recovery a day", bounds=(0, 1))
    fatality: Scalar = by_age([1e-5, 1e-5, 1e-4, 2e-3, 0.02, 0.1], "cases who die", bounds=(0, 1))
    doses: Scalar = by_age(0, "vaccinations on offer", unit="a day", bounds=(0, 1e8))
    uptake: Scalar = parameter(0.8, "share who would be vaccinated", bounds=(0, 0.99))
    efficacy: Scalar = parameter(0.7, "share of the vaccinated who are immune", bounds=(0, 1))

    def initial(self):
        infected, none = self.prevalence * self.population, jnp.zeros_like(self.population)
        exposed = infected * self.gamma / self.sigma  # as many as keep the infected level
        susceptible = self.population - exposed - infected
        later = {"immune": none, "vaccinated": none}
        return {"susceptible": susceptible, "exposed": exposed, "infected": infected, **later}

    def doses_given(self, x):
        """The last of the willing come forward over ten days."""
        return jnp.minimum(
            self.doses, jnp.maximum(self.uptake * self.population - x["vaccinated"], 0) / 10
        )

    def flows(self, t, x):
        contacts = self.household + (1 - self.school_closure) * self.school
        contacts += (1 - self.distancing) * (self.work + self.community)
        force = self.beta * (contacts @ (x["infected"] / self.population))
        # Doses go to people whatever their past, so `vaccinated` is a register beside the rest.
        given, unprotected = self.doses_given(x), self.population - self.efficacy * x["vaccinated"]
        return {
            "infections": Flow("susceptible", "exposed", force),
            "cases": Flow("exposed", "infected", self.sigma),
            "recoveries": Flow("infected", "immune", self.gamma),
            "protection": Flow("susceptible", "immune", self.efficacy * given / unprotected),
            "vaccinations": Flow(None, "vaccinated", given),
        }

    def outputs(self, t, x):
        return {"deceased": self.fatality * x["cases"], "doses_given": self.doses_given(x)}
