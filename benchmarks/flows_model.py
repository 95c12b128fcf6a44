"""Models of 16 ages: one with vaccination and hospital care, its twin by hand, and a plain SEIR."""

import numpy as np

import epijax
from epijax import Flow, parameter

CONTACTS = np.random.default_rng(0).uniform(0.2, 1, (16, 16))


class Care(epijax.FlowModel):
    axes = {"age": range(16)}
    population: float = parameter(1e5, "inhabitants", axes="age")
    seeds: float = parameter(10, "infected at first", axes="age")
    contacts: float = parameter(CONTACTS, "contacts a day", axes=("age", "age"))
    beta: float = parameter(0.05, "risk a contact")
    vaccination: float = parameter(0.003, "rate a day", axes="age")
    efficacy: float = parameter(0.8, "against infection")
    severe: float = parameter(np.geomspace(0.002, 0.2, 16), "share admitted", axes="age")

    def initial(self):
        empty = dict.fromkeys("vehrd", 0 * self.seeds)
        return {"s": self.population - self.seeds, "i": self.seeds, **empty}

    def flows(self, t, x):
        force = self.beta * (self.contacts @ (x["i"] / self.population))
        return {
            "vaccinations": Flow("s", "v", self.vaccination),
            "infections": Flow("s", "e", force),
            "breakthroughs": Flow("v", "e", (1 - self.efficacy) * force),
            "onsets": Flow("e", "i", 1 / 3),
            "admissions": Flow("i", "h", self.severe / 5),
            "recoveries": Flow("i", "r", (1 - self.severe) / 5),
            "discharges": Flow("h", "r", 0.08),
            "deaths": Flow("h", "d", 0.02),
        }


class Twin(epijax.ContinuousModel):
    axes, infected_states = Care.axes, {"e": "s", "i": "s"}
    population: float = parameter(1e5, "inhabitants", axes="age")
    seeds: float = parameter(10, "infected at first", axes="age")
    contacts: float = parameter(CONTACTS, "contacts a day", axes=("age", "age"))
    beta: float = parameter(0.05, "risk a contact")
    vaccination: float = parameter(0.003, "rate a day", axes="age")
    efficacy: float = parameter(0.8, "against infection")
    severe: float = parameter(np.geomspace(0.002, 0.2, 16), "share admitted", axes="age")
    with_totals: bool = epijax.option(False, "whether to sum the flows too")

    def initial(self):
        totals = self.currents(dict.fromkeys("sveih", self.seeds)) if self.with_totals else ()
        empty = dict.fromkeys([*"vehrd", *totals], 0 * self.seeds)
        return {"s": self.population - self.seeds, "i": self.seeds, **empty}

    def currents(self, x):
        force = self.beta * (self.contacts @ (x["i"] / self.population))
        return {
            "vaccinations": self.vaccination * x["s"],
            "infections": force * x["s"],
            "breakthroughs": (1 - self.efficacy) * force * x["v"],
            "onsets": x["e"] / 3,
            "admissions": self.severe / 5 * x["i"],
            "recoveries": (1 - self.severe) / 5 * x["i"],
            "discharges": 0.08 * x["h"],
            "deaths": 0.02 * x["h"],
        }

    def new_infections(self, t, x):
        now = self.currents(x)
        return now["infections"] + now["breakthroughs"]

    def vector_field(self, t, x):
        now = self.currents(x)
        return (now if self.with_totals else {}) | {
            "s": -now["vaccinations"] - now["infections"],
            "v": now["vaccinations"] - now["breakthroughs"],
            "e": now["infections"] + now["breakthroughs"] - now["onsets"],
            "i": now["onsets"] - now["admissions"] - now["recoveries"],
            "h": now["admissions"] - now["discharges"] - now["deaths"],
            "r": now["recoveries"] + now["discharges"],
            "d": now["deaths"],
        }


class Seir(epijax.FlowModel):
    axes, days = Care.axes, 200
    population: float = parameter(1e5, "inhabitants", axes="age")
    seeds: float = parameter(10, "infected at first", axes="age")
    beta: float = parameter(0.05, "risk a contact")

    def initial(self):
        none = 0 * self.seeds
        return {"s": self.population - self.seeds, "e": none, "i": self.seeds, "r": none}

    def flows(self, t, x):
        return {
            "infections": Flow("s", "e", self.beta * (CONTACTS @ (x["i"] / self.population))),
            "onsets": Flow("e", "i", 1 / 3),
            "recoveries": Flow("i", "r", 1 / 5),
        }
