import epijax
from epijax import Scalar, parameter


class SirEconomy(epijax.ContinuousModel):
    """An SIR epidemic in which illness and lockdown both cost output."""

    population: Scalar = parameter(60e6, "inhabitants", bounds=(1, 1e10))
    initial_infected: Scalar = parameter(300, "infected on the first day", bounds=(0, 1e10))
    beta: Scalar = parameter(0.4, "transmission a day", bounds=(0, 2), typical=(0.1, 0.8))
    gamma: Scalar = parameter(0.1, "recovery a day", bounds=(0, 1))
    mu: Scalar = parameter(0.002, "death a day", bounds=(0, 0.1), typical=(0, 0.01))
    lockdown: Scalar = parameter(0, "share of contacts avoided", bounds=(0, 1))

    solver = "euler"
    scenarios = {"open": {}, "shut": {"lockdown": epijax.Window(0.8, start=30, end=120)}}

    def initial(self):
        seed = self.initial_infected
        return {"susceptible": self.population - seed, "infected": seed, "deceased": 0}

    def vector_field(self, t, state):
        s, i = state["susceptible"], state["infected"]
        new = self.beta * (1 - self.lockdown) * s * i / self.population
        ending = (self.gamma + self.mu) * i
        return {"susceptible": -new, "infected": new - ending, "deceased": self.mu * i}

    def outputs(self, t, state):
        at_work = 1 - (state["infected"] + state["deceased"]) / self.population
        return state | {"output": at_work * (1 - 0.3 * self.lockdown**2)}

    def baseline(self, t):
        return {"output": 1}
