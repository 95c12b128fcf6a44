"""Reading ten times the rows of a synthetic file of many places, by age, in time and memory."""

import datetime as dt
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, duration
from epijax import datasets

AGES = ("0-14", "15-39", "40-64", "65+")
PLACES, DAYS = 10, 500
SHAPES = {"places": (10 * PLACES, DAYS), "days": (PLACES, 10 * DAYS)}


def write(path, places, days):
    dates = [str(dt.date(2000, 1, 1) + dt.timedelta(day)) for day in range(days)]
    counts = iter(np.random.default_rng(0).poisson(50, places * days * len(AGES)).tolist())
    rows = (
        f"{date},Area {place:02},{age},{(n := next(counts))},{n // 9}\n"
        for date in dates
        for place in range(places)
        for age in AGES
    )
    path.write_text("date,region,age,new_cases,new_deaths\n" + "".join(rows))
    return path


def read(path, region="Area 03"):
    return datasets.load(path, region=region, by="age", indices=())


def cost(folder, places, days, repeats=7):
    """Seconds of processor time and peak bytes. Each file is new, as tables are remembered."""
    seconds = []
    for repeat in range(repeats):
        path = write(folder / f"{places}-{days}-{repeat}.csv", places, days)
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    path = write(folder / f"{places}-{days}.csv", places, days)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds, peak = cost(folder, PLACES, DAYS)
        rows = PLACES * DAYS * len(AGES)
        for what, shape in SHAPES.items():
            longer, higher = cost(folder, *shape)
            detail = f"{rows:,} rows {duration(seconds)}, {10 * rows:,} rows {duration(longer)}"
            yield Figure(
                f"Reading 10 times the {what}: time",
                longer / seconds,
                "x",
                at_most=11,
                detail=detail,
            )
            detail = f"{peak / 1e6:.0f} MB, {higher / 1e6:.0f} MB"
            yield Figure(
                f"Reading 10 times the {what}: memory",
                higher / peak,
                "x",
                at_most=11,
                detail=detail,
            )
        path = write(folder / "many.csv", *SHAPES["places"])
        start = time.process_time()
        names = datasets.places(path)
        for region in names:
            read(path, region)
        detail = f"{10 * rows:,} rows"
        yield Figure(
            f"Reading each of {len(names)} places of a file",
            time.process_time() - start,
            " s",
            detail=detail,
        )
