"""The joint fit: `epijax fit italy-regions` beside `fit italy`, and ten times the places."""

import datetime as dt

import numpy as np

import epijax
from benchmarks.harness import Figure, best_time, duration, first_and_second_run
from epijax.models import GiuliMaugeri

PLACES, WEEKS = 21, 16
MODEL = GiuliMaugeri().set(
    start_date=dt.date(2021, 1, 3), days=7 * WEEKS + 1, initial_infected=50, initial_exposed=50
)
TARGETS = [
    epijax.Target(x, form="weekly", error="negative-binomial") for x in ("cases", "deceased")
]


def synthetic(count):
    """Places with transmission and mortality of their own, and overdispersed daily counts."""
    rng, places = np.random.default_rng(0), []
    for _ in range(count):
        b, mu, people = np.array([0.25, 0.003, 1e6]) * np.exp(rng.normal(0, [0.1, 0.3, 0.5]))
        run = epijax.simulate(
            MODEL.set(b=b, mu=mu, population=people), outputs=["cases", "deceased"]
        )
        series = {}
        for name, path in run.outputs.items():
            means = np.diff(path) * np.repeat(rng.gamma(25, 1 / 25, WEEKS), 7)
            series[name] = np.append(0, rng.poisson(means).cumsum())
        places.append(epijax.Observations(MODEL.start_date, series, people))
    return places


def fit(data):
    problem = epijax.Problem(
        MODEL,
        free=["b", "mu", "gamma"],
        data=data,
        targets=TARGETS,
        shared=["gamma"],
        pooled=["b", "mu", "weekly cases spread", "weekly deceased spread"],
    )
    best = epijax.fit(problem, starts=2)
    assert best.converged
    return best.iterations


def scaling():
    data = synthetic(10 * PLACES)
    few, steps = best_time(lambda: fit(data[:PLACES]), repeats=2)
    many, more = best_time(lambda: fit(data), repeats=1)
    detail = f"{duration(few)} in {steps} steps, {duration(many)} in {more}"
    what = f"Posing and fitting {10 * PLACES} synthetic places, over {PLACES}"
    return Figure(what, many / few, "x", at_most=12, detail=detail)


def measure():
    yield scaling()
    nation, regions = (
        first_and_second_run("-m", "epijax", "fit", x) for x in ("italy", "italy-regions")
    )
    for cache, (one, _), (all_, _) in zip(("an empty", "a warm"), nation, regions, strict=True):
        what = f"`epijax fit italy-regions` over `fit italy`, with {cache} cache"
        yield Figure(what, all_ / one, "x", at_most=12, detail=f"{duration(all_)}, {duration(one)}")
    yield Figure("Its peak memory", max(memory for _, memory in regions), " MB", at_most=2000)
