"""Synthetic places for the tests of joint problems."""

import datetime as dt

import numpy as np

import epijax
from epijax import parameter
from epijax.datasets.reports import Reports

START = dt.date(2021, 1, 4)


class Level(epijax.DailyModel):
    level: epijax.Scalar = parameter(0, "level", typical=(-10, 10))

    def initial(self):
        return {"x": self.level}

    def step(self, t, state):
        return state


class Outbreak(epijax.DailyModel):
    population: epijax.Scalar = parameter(1e5, "inhabitants", bounds=(1, 1e10))
    seeds: epijax.Scalar = parameter(
        2e-4, "share infected at first", bounds=(1e-7, 0.1), scale="log"
    )
    beta: epijax.Scalar = parameter(
        0.25, "transmission", bounds=(0.05, 2), typical=(0.15, 0.4), scale="log"
    )
    gamma: epijax.Scalar = parameter(0.15, "recovery", bounds=(0.02, 0.5), typical=(0.1, 0.2))
    lockdown: epijax.Scalar = parameter(0, "contacts avoided", bounds=(0, 0.8))

    def initial(self):
        infected = self.seeds * self.population
        return {"infected": infected, "cases": infected}

    def step(self, t, state):
        new = (
            self.beta
            * (1 - self.lockdown)
            * state["infected"]
            * (1 - state["cases"] / self.population)
        )
        return {
            "infected": (1 - self.gamma) * state["infected"] + new,
            "cases": state["cases"] + new,
        }

    def outputs(self, t, state):
        return state | {"open": 1 - self.lockdown}


def cases(beta, population, days, seeds=2e-4, gamma=0.15):
    """The running total of `Outbreak`, worked out without epijax. Any argument may be an array."""
    infected = total = seeds * population + 0 * beta
    totals = [total]
    for _ in range(days - 1):
        new = beta * infected * (1 - total / population)
        infected, total = (1 - gamma) * infected + new, total + new
        totals.append(total)
    return np.array(totals)


def weekly(rng, beta, population, weeks=6, share=1.0, late=0, missing=(), name=""):
    counts = rng.poisson(share * np.diff(cases(beta, population, 7 * weeks + 1)[::7])).astype(float)
    counts[list(missing)] = np.nan
    ends = 7 * np.arange(1, weeks + 1)
    reports = {"cases": Reports.of("count", ends, counts, start=ends - 7)}
    start = START + dt.timedelta(late)
    return epijax.Observations.from_reports(reports, start, population=population, place=name)
