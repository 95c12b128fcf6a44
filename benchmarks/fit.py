"""The Italian fit, once compiled, against SciPy on a Numba model and Jacobian, on all cores."""

import functools
import multiprocessing
import tempfile

import numpy as np

import epijax
from benchmarks.harness import Figure, best_time, published_folder, run_python, speed_up
from benchmarks.italy_script import OPTIMUM, STARTS, descend, read
from epijax.runtime.setup import cores


def measure():
    yield from warm_fit()
    yield break_search()


def warm_fit():
    problem = epijax.load_problem("italy")
    ours, losses = best_time(lambda: epijax.fit(problem, starts=STARTS).losses)
    job = functools.partial(descend, read(published_folder()))
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        peer, fits = best_time(lambda: pool.map(job, STARTS, chunksize=1))
    yield speed_up("Fit of Italy, 32 starts", ours, peer, "SciPy and Numba", at_least=3)
    reached = sum(loss <= OPTIMUM for loss, _ in fits)
    yield Figure(
        "Starts that reach the optimum",
        np.sum(losses <= OPTIMUM),
        at_least=reached,
        detail=f"SciPy: {reached} of the same 32",
    )


def break_search():
    command = "epijax fit italy --breaks auto --segments 5"
    with tempfile.TemporaryDirectory() as folder:
        seconds = min(run_python("-m", *command.split(), "--out", folder)[0] for _ in range(2))
    return Figure(f"`{command}`", seconds, " s", at_most=60)
