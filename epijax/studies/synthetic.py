"""The demo's synthetic outbreak, generated from the recipe in data/demo.toml."""

import datetime as dt
import functools
import tomllib
from typing import NamedTuple

import numpy as np

from epijax.datasets.observations import Dated, Observations
from epijax.model.schedules import Piecewise, Series
from epijax.models import GiuliMaugeri
from epijax.runtime.bundled import bundled
from epijax.solve.simulation import simulate
from epijax.studies.schema import Reference

PLACE = "a synthetic country"


class Outbreak(NamedTuple):
    data: Observations
    truth: Reference


@functools.cache
def synthetic_outbreak() -> Outbreak:
    recipe = tomllib.loads((bundled("data") / "demo.toml").read_text("utf-8"))
    model = GiuliMaugeri().set(**recipe["model"])
    start = model.date_of(model.first_day)

    steps, lag = recipe["policy"], recipe["lag"]
    dates = np.datetime64(start - dt.timedelta(lag)) + np.arange(model.days + lag)
    since = np.array([date for date, _ in steps], "M8[D]")
    index = np.array([0, *(level for _, level in steps)])[np.searchsorted(since, dates, "right")]

    breaks = [model.day_of(date) for date in recipe["breaks"]]
    rates = {name: Piecewise(values, breaks) for name, values in recipe["rates"].items()}
    model = model.set(eta=Series(index, model.first_day), **rates)
    run = simulate(model, outputs=("infected", "recovered", "deceased"))

    rng, noise = np.random.default_rng(recipe["seed"]), recipe["noise"]
    errors = np.exp(noise["infected"] * rng.standard_normal(model.days - 1))
    series = {"infected": np.round(np.asarray(run["infected"]) * np.append(1, errors))}
    for name in ("recovered", "deceased"):
        path, size = np.asarray(run[name]), noise["daily"] ** -2
        counts = rng.negative_binomial(size, size / (size + np.diff(path)))
        series[name] = np.cumsum(np.append(path[0], counts))
    series["cases"] = series["infected"] + series["recovered"] + series["deceased"]

    policy = {"containment": Dated(dates[0].item(), index)}
    note = "The data and the policy index are synthetic."
    data = Observations(start, series, float(model.population), PLACE, policy, notes=(note,))
    truth = Reference(
        label="true", place=PLACE, start=start, breaks=recipe["breaks"], values=recipe["rates"]
    )
    return Outbreak(data, truth)
