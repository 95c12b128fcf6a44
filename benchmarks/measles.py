"""Measles in London, as a user would pose it: a seasonal SEIR with births."""

import datetime as dt

import jax.numpy as jnp
import numpy as np
import pandas as pd

import epijax
from epijax import Scalar, parameter

LATENCY, INFECTIOUS, VISITORS, SCHOOL_AGE, YEAR = 8, 5, 3, 4, 365.25


class Measles(epijax.DailyModel):
    population: Scalar = parameter(3.3e6, "inhabitants", bounds=(1, np.inf))
    births: Scalar = parameter(150, "new susceptibles a day", bounds=(0, np.inf))
    r0: Scalar = parameter(24, "reproduction number", bounds=(2, 80), typical=(12, 36))
    amplitude: Scalar = parameter(0.13, "of the season", bounds=(0, 0.6), typical=(0.05, 0.3))
    peak: Scalar = parameter(0, "day of the year", bounds=(-180, 180), typical=(-40, 60))
    susceptible: Scalar = parameter(0.04, "share at first", bounds=(0, 0.3), typical=(0.025, 0.07))
    seed: Scalar = parameter(300, "infectious at first", bounds=(1, 2e4), typical=(30, 2000))

    def initial(self):
        sick = {"exposed": self.seed * LATENCY / INFECTIOUS, "infected": self.seed}
        return {"open": self.susceptible * self.population, **sick, "cases": 0.0}

    def step(self, t, x):
        season = 1 + self.amplitude * jnp.cos(2 * np.pi * (t - self.peak) / YEAR)
        force = self.r0 / INFECTIOUS * season * (x["infected"] + VISITORS) / self.population
        infections, onsets = -x["open"] * jnp.expm1(-force), x["exposed"] / LATENCY
        return {
            "open": x["open"] + self.births - infections,
            "exposed": x["exposed"] + infections - onsets,
            "infected": x["infected"] + onsets - x["infected"] / INFECTIOUS,
            "cases": x["cases"] + onsets,
        }


def london(folder, first_year, error="negative-binomial"):
    """The problem from the first week of that year to the data's end."""
    start = dt.date(first_year, 1, 7)
    years = pd.read_csv(folder / "measles_london_births.csv", index_col="year")
    people = float(years.loc[first_year:, "population"].iloc[:7].mean())
    data = epijax.datasets.load(folder / "measles_london.csv", population=people, indices=())
    days = np.arange((data.end - start).days + 400)
    births = np.interp(first_year + days / YEAR - SCHOOL_AGE, years.index + 0.5, years["births"])
    model = Measles(births=epijax.Series(births / YEAR, 0), start_date=start)
    return epijax.Problem(
        model,
        free=["r0", "amplitude", "peak", "susceptible", "seed"],
        data=data.between(start, None),
        targets=[epijax.Target("cases", form="counts", share="estimate", error=error)],
    )
