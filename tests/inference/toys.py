"""A small SEIR model, and the same in NumPy: answers that owe nothing to epijax."""

import datetime as dt

import numpy as np
from scipy import stats

import epijax
from epijax import parameter

START = dt.date(2021, 3, 1)  # a Monday
POPULATION = 5e6


class Seir(epijax.DailyModel):
    population: epijax.Scalar = parameter(POPULATION, "inhabitants", bounds=(1, 1e10))
    initial_exposed: epijax.Scalar = parameter(0, "", bounds=(0, np.inf))
    initial_infected: epijax.Scalar = parameter(100, "", bounds=(0, np.inf))
    initial_recovered: epijax.Scalar = parameter(0, "", bounds=(0, np.inf))
    beta: epijax.Scalar = parameter(0.3, "transmission", bounds=(0, 2), typical=(0.1, 0.6))

    def initial(self):
        ever = self.initial_infected + self.initial_recovered
        return {
            "susceptible": self.population - ever - self.initial_exposed,
            "exposed": self.initial_exposed,
            "infected": self.initial_infected,
            "cases": ever,
        }

    def step(self, t, state):
        new = self.beta * state["susceptible"] * state["infected"] / self.population
        onsets = state["exposed"] / 3
        return {
            "susceptible": state["susceptible"] - new,
            "exposed": state["exposed"] + new - onsets,
            "infected": 0.85 * state["infected"] + onsets,
            "cases": state["cases"] + onsets,
        }


def seir(beta=0.3, days=60, seed=100.0, exposed=0.0):
    """The infected, and the running total of cases. `beta` may have a value for each day."""
    susceptible, rows = POPULATION - seed - exposed, [(seed, seed)]
    for rate in np.broadcast_to(beta, days)[:-1]:
        infected, cases = rows[-1]
        new = rate * susceptible * infected / POPULATION
        rows.append((0.85 * infected + exposed / 3, cases + exposed / 3))
        susceptible, exposed = susceptible - new, exposed + new - exposed / 3
    return np.transpose(rows)


def delay_weights(mean):
    """A gamma delay of shape 4, split between the whole days around it, by quadrature."""
    delays = np.linspace(0, 8 * mean, 40_001)
    density = stats.gamma(4, scale=mean / 4).pdf(delays)
    shares = np.maximum(1 - np.abs(delays - np.arange(8 * mean + 1)[:, None]), 0)
    return shares @ density / density.sum()


def delayed(events, mean):
    return np.convolve(events, delay_weights(mean))[: len(events)] if mean else events
