"""A round of 52 synthetic places beside `fit italy`, and ten times a model's history."""

import datetime as dt
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import epijax
from benchmarks.harness import Figure, best_time, duration, first_and_second_run
from benchmarks.measles import Measles

PLACES, WEEKS = 52, 150
YEARS = 3


def admissions():
    """Three winters' waves, which come a little sooner or later in each place."""
    rng, weeks = np.random.default_rng(0), np.arange(WEEKS)
    dates, tables = pd.date_range("2031-02-08", periods=WEEKS, freq="7D"), []
    for number in range(PLACES):
        people = np.exp(rng.normal(15.3, 1)).round()
        wave = 2.2 * np.cos(2 * np.pi * (weeks + 5 + rng.normal(0, 1.5)) / 52.2)
        logs = wave + np.convolve(rng.normal(0, 0.1, WEEKS), np.ones(8), "same")
        columns = {
            "population": people,
            "new_admissions": rng.poisson(1e-5 * people * np.exp(logs)),
        }
        tables.append(pd.DataFrame({"week_ending": dates, "region": f"Place {number}", **columns}))
    return pd.concat(tables)


def seasonal(years):
    model = Measles(start_date=dt.date(2001, 1, 6), days=365 * years)
    means = np.diff(epijax.simulate(model)["cases"][::7])
    dates = pd.date_range(model.start_date, periods=len(means) + 1, freq="7D")[1:]
    counts = np.random.default_rng(0).negative_binomial(25, 25 / (25 + 0.6 * means))
    table = pd.DataFrame({"week_ending": dates, "new_cases": counts})
    return epijax.Problem(
        Measles(),
        free=["r0", "amplitude", "peak", "susceptible", "seed"],
        data=epijax.datasets.load(table, population=model.population, indices=()),
        targets=[
            epijax.Target("cases", form="counts", share="estimate", error="negative-binomial")
        ],
    )


def measure():
    with tempfile.TemporaryDirectory() as folder:
        admissions().to_csv(file := Path(folder, "admissions.csv"), index=False)
        command = ("forecast", "influenza", "--cases", file, "--region", "all")
        rounds, fits = (
            first_and_second_run("-m", "epijax", *x) for x in (command, ("fit", "italy"))
        )
    for cache, (ours, _), (fit, _) in zip(("an empty", "a warm"), rounds, fits, strict=True):
        what = f"Forecasting {PLACES} synthetic places over `fit italy`, with {cache} cache"
        yield Figure(what, ours / fit, "x", at_most=10, detail=f"{duration(ours)}, {duration(fit)}")

    short, long = (
        best_time(lambda x=problem: epijax.forecast(x), repeats=2)[0]
        for problem in map(seasonal, (YEARS, 10 * YEARS))
    )
    what = f"A forecast from {10 * YEARS} synthetic years of a seasonal model, over {YEARS}"
    yield Figure(what, long / short, "x", at_most=12, detail=f"{duration(long)}, {duration(short)}")
