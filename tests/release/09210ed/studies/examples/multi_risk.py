import jax.numpy as jnp

import epijax
from epijax import Scalar, parameter


class MultiRisk(epijax.ContinuousModel):
    """Lockdowns by age, in the manner of Acemoglu, Chernozhukov, Werning and Whinston (2021)."""

    axes = {"age": ("young", "middle", "old")}
    days = 547  # days 0 to 546, when a vaccine and a cure arrive

    lockdown: Scalar = parameter(0, "share locked down", bounds=(0, [0.7, 0.7, 1]), axes="age")
    shares: Scalar = parameter([0.53, 0.26, 0.21], "sizes of the groups", bounds=(0, 1), axes="age")
    ifr: Scalar = parameter([0.001, 0.01, 0.06], "fatality, uncrowded", bounds=(0, 1), axes="age")
    contacts: Scalar = parameter(1, "contact matrix", bounds=(0, 10), axes=("age", "age"))
    obedience: Scalar = parameter(0.75, "effect of lockdown", bounds=(0, 1), axes="age")
    wages: Scalar = parameter([1, 1, 0.26], "relative earnings", bounds=(0, 10), axes="age")
    career_years: Scalar = parameter([32.5, 10, 2.5], "work left", bounds=(0, 60), axes="age")
    beta: Scalar = parameter(0.1072, "transmission a day", bounds=(0, 1))
    gamma: Scalar = parameter(1 / 18, "end of illness a day", bounds=(0, 1))
    undetected: Scalar = parameter(0.9, "share of the infected not isolated", bounds=(0, 1))
    immunity_cards: Scalar = parameter(1, "share of the recovered exempt", bounds=(0, 1))
    alpha: Scalar = parameter(2, "returns to scale in matching", bounds=(1, 2))
    congestion: Scalar = parameter(1, "rise of fatality with hospital load", bounds=(0, 100))
    home: Scalar = parameter(0.4, "productivity kept under lockdown", bounds=(0, 1))
    interest: Scalar = parameter(0.01, "a year", bounds=(1e-6, 1))
    vaccine_years: Scalar = parameter(100, "mean wait for an earlier vaccine", bounds=(0.1, 1e6))

    def initial(self):
        seed = 0.005 * self.shares
        people = {"susceptible": 0.99 * self.shares, "infected": seed, "recovered": seed}
        return people | {"deceased": 0 * seed, "economic_loss": 0, "discounted_deaths": 0}

    def vector_field(self, t, state):
        s, i, r = state["susceptible"], state["infected"], state["recovered"]
        active, free = 1 - self.obedience * self.lockdown, self.undetected * i
        exempt = self.immunity_cards * r
        matching = (self.contacts @ ((s + free + r - exempt) * active + exempt)) ** (self.alpha - 2)
        new = self.beta * matching * s * active * (self.contacts @ (free * active))
        load = (self.ifr @ i) / (self.ifr @ self.shares)
        dying = self.gamma * self.ifr * (1 + self.congestion * load) * i

        wage, rate = 1 / (52 * self.shares @ self.wages), 7 * self.interest / 365  # both weekly
        career = wage / rate * (1 - (1 + rate) ** (-52 * self.career_years))
        idle = self.lockdown * (s + r - exempt) + i - free * (1 - self.lockdown)
        lost = (1 - self.home) * wage / 7 * self.wages @ idle + career @ dying
        discount = jnp.exp(-t * (rate + 1 / (52 * self.vaccine_years)) / 7)
        return {
            "susceptible": -new,
            "infected": new - self.gamma * i,
            "recovered": self.gamma * i - dying,
            "deceased": dying,
            "economic_loss": discount * lost,  # in years of GDP
            "discounted_deaths": discount * dying.sum(),
        }
