"""Reading ten times the rows of a synthetic file of many places, by age, in time and memory."""

import datetime as dt
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.harness import CHECKOUT, Figure, duration
from epijax import datasets

AGES = ("0-14", "15-39", "40-64", "65+")
PLACES, DAYS = 10, 500
SHAPES = {"places": (10 * PLACES, DAYS), "days": (PLACES, 10 * DAYS)}


STUDY = f"""
model.name = "{CHECKOUT.as_posix()}/examples/sir_economy.py:SirEconomy"
data.cases = "many.csv"
fit.free = ["beta", "initial_infected"]
fit.targets = [{{ output = "infections", series = "cases", form = "weekly", error = "poisson" }}]
"""
TIMED = """
import sys, time
{}
print(time.perf_counter() - start)
"""
PROGRAMS = {
    "Reading": """
from epijax.datasets import load, places
start = time.perf_counter()
for region in places("many.csv") if sys.argv[1] == "all" else sys.argv[1:]:
    load("many.csv", region=region)""",
    "Reading and posing": """
from epijax import load_problem
start = time.perf_counter()
load_problem("study.toml", region=sys.argv[1])""",
}


def write(path, places, days, ages=AGES):
    dates = [str(dt.date(2000, 1, 1) + dt.timedelta(day)) for day in range(days)]
    counts = iter(np.random.default_rng(0).poisson(50, places * days * len(ages)).tolist())
    rows = (
        f"{date},Area {place:02},{age},{(n := next(counts))},{n // 9},1000000\n"
        for date in dates
        for place in range(places)
        for age in ages
    )
    path.write_text("date,region,age,new_cases,new_deaths,population\n" + "".join(rows))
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
        yield from many_places(folder)


def many_places(folder, count=400):
    """A year of each place. Each time is that of a new process, as tables are remembered."""
    write(folder / "many.csv", count, 365, AGES[:1])
    (folder / "study.toml").write_text(STUDY)
    for what, program in PROGRAMS.items():
        one, every = (
            np.min([timed(program, folder, region) for _ in range(3)], axis=0)
            for region in ("Area 03", "all")
        )
        for at, how in enumerate(("with", "without")):
            yield Figure(
                f"{what} {count} places of a file over one, {how} starting Python",
                every[at] / one[at],
                "x",
                at_most=5,
                detail=f"{duration(every[at])} against {duration(one[at])}",
            )


def timed(program, folder, region):
    """Seconds of the whole process, and of what follows its imports."""
    start, command = time.perf_counter(), [sys.executable, "-c", TIMED.format(program), region]
    inner = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, float(inner)
