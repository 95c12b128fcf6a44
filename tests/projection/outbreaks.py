"""A vaccinated SIR model, the same as a NumPy loop, and synthetic reports of it."""

import datetime as dt

import numpy as np

import epijax
from epijax import Scalar, parameter

START = dt.date(2030, 1, 7)


class Sir(epijax.DailyModel):
    population: Scalar = parameter(1e6, "people", bounds=(1, 1e10))
    beta: Scalar = parameter(0.25, "transmission", unit="a day", bounds=(0, 2))
    gamma: Scalar = parameter(0.1, "recovery", bounds=(0, 1))
    fatality: Scalar = parameter(0.01, "share who die", bounds=(0, 1))
    doses: Scalar = parameter(0.002, "share vaccinated a day", bounds=(0, 1))
    initial_infected: Scalar = parameter(200, "seed", bounds=(0, 1e9))
    days: int = 120

    infected_states = ("infected",)

    def initial(self):
        well, ill = self.population - self.initial_infected, self.initial_infected
        return {"susceptible": well, "infected": ill, "cases": 0.0, "deceased": 0.0}

    def new_infections(self, t, x):
        return self.beta * x["susceptible"] * x["infected"] / self.population

    def step(self, t, x):
        new, ended = self.new_infections(t, x), self.gamma * x["infected"]
        return {
            "susceptible": x["susceptible"] * (1 - self.doses) - new,
            "infected": x["infected"] + new - ended,
            "cases": x["cases"] + new,
            "deceased": x["deceased"] + self.fatality * ended,
        }


def by_hand(beta=0.25, gamma=0.1, doses=0.002, days=120, people=1e6):
    """Each rate is a number, or has one for each day. Gives susceptible, cases and deaths."""
    beta, doses = np.broadcast_to(beta, days), np.broadcast_to(doses, days)
    well, ill, cases, dead, rows = people - 200, 200.0, 0.0, 0.0, []
    for day in range(days):
        rows.append((well, cases, dead))
        new, ended = beta[day] * well * ill / people, gamma * ill
        well, ill = well * (1 - doses[day]) - new, ill + new - ended
        cases, dead = cases + new, dead + 0.01 * ended
    return np.transpose(rows)


def reports(seed, *, days=60, people=1e6, start=START, place="", **rates):
    """Half of the cases, and all the deaths, with Poisson noise."""
    _, cases, dead = by_hand(days=days, people=people, **rates)
    rng = np.random.default_rng(seed)
    counts = {"cases": cases / 2, "deceased": dead}
    series = {k: np.append(0, rng.poisson(np.diff(x)).cumsum()) for k, x in counts.items()}
    return epijax.Observations(start, series, people, place=place)


def problem(data, *, free=("beta", "fatality"), cases=None, **more):
    targets = [
        epijax.Target("cases", form="daily", error="poisson", **{"share": 0.5} | (cases or {})),
        epijax.Target("deceased", form="daily", error="poisson"),
    ]
    model = Sir().set(initial_infected=200)
    return epijax.Problem(model, free=list(free), data=data, targets=targets, **more)
