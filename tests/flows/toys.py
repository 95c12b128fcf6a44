"""Small flow models whose laws are known."""

import epijax
from epijax import Flow, Scalar, parameter


class Sir(epijax.FlowModel):
    population: Scalar = parameter(1e4, "inhabitants", bounds=(1, 1e10))
    seeds: Scalar = parameter(1, "infected at first", bounds=(0, 1e10))
    beta: Scalar = parameter(0.4, "transmission a day", bounds=(0, 5), typical=(0.2, 0.8))
    gamma: Scalar = parameter(0.2, "recovery a day", bounds=(-1, 5), typical=(0.1, 0.3))
    lockdown: Scalar = parameter(0, "share of contacts avoided", bounds=(0, 1))
    stages: int = epijax.option(1, "of the infectious period")
    days = 120

    def initial(self):
        return {"s": self.population - self.seeds, "i": self.seeds, "r": 0}

    def flows(self, t, x):
        force = self.beta * (1 - self.lockdown) * x["i"] / sum(x.values())
        return {
            "infections": Flow("s", "i", force),
            "recoveries": Flow("i", "r", self.gamma, stages=self.stages),
        }


def model_of(flows, initial=None, **members):
    """A model with these flows of `x`, and by default 100 people in `a` and none in `b`."""
    members |= {
        "initial": lambda self: initial or {"a": 100, "b": 0},
        "flows": lambda self, t, x: flows(x),
        "__module__": __name__,
    }
    return type(Sir)("Toy", (epijax.FlowModel,), members)(days=21)
