import epijax
from epijax import Flow, Scalar, parameter


class SirEconomy(epijax.FlowModel):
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
        return {"susceptible": self.population - seed, "infected": seed, "immune": 0, "deceased": 0}

    def flows(self, t, x):
        force = self.beta * (1 - self.lockdown) * x["infected"] / self.population
        return {
            "infections": Flow("susceptible", "infected", force),
            "recoveries": Flow("infected", "immune", self.gamma),
            "dying": Flow("infected", "deceased", self.mu),
        }

    def outputs(self, t, x):
        at_work = 1 - (x["infected"] + x["deceased"]) / self.population
        return {"output": at_work * (1 - 0.3 * self.lockdown**2)}

    def baseline(self, t):
        return {"output": 1}
