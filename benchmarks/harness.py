"""What the benchmarks share. Each is a module whose `measure()` yields `Figure`s."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax

CHECKOUT = Path(__file__).parent.parent


class Figure(NamedTuple):
    """A measurement, with its target if it has one."""

    what: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    def row(self):
        target, met = "", True
        if self.at_least is not None:
            target, met = f"at least {self.at_least:g}", self.value >= self.at_least
        if self.at_most is not None:
            target, met = f"at most {self.at_most:g}", self.value <= self.at_most
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        target += "" if met else " (missed)"
        return f"| {self.what} | {value}{self.unit} | {target} | {self.detail} |"


def speed_up(what, ours, peer, peer_name, at_least=None):
    """How many times faster epijax is than a peer, from their times in seconds."""
    detail = f"epijax {duration(ours)}, {peer_name} {duration(peer)}"
    return Figure(what, peer / ours, "x", at_least=at_least, detail=detail)


def duration(seconds):
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def best_time(function, repeats=5):
    """The shortest wall time of `repeats` calls after one to warm up, and the last result."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times), result


def best_times(*functions, rounds=5):
    """`best_time` of each, by turns, so that a slow spell of the machine falls on all."""
    runs = [[best_time(function, 1) for function in functions] for _ in range(rounds)]
    return [min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True)]


def run_python(*arguments, **options):
    """Run Python in a new process. Returns its wall time in seconds and peak memory in MB."""
    # A child starts with its parent's peak memory on its account, so a small parent measures it.
    start = time.perf_counter()
    command = [sys.executable, "-S", "-c", _MEASURE, sys.executable, *map(str, arguments)]
    peak = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout
    return time.perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def first_and_second_run(*arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        return from_empty_caches(*arguments, folder=folder, runs=2, **options)


def from_empty_caches(*arguments, folder, runs=1, checkout=CHECKOUT, **variables):
    """`run_python` in a checkout, with every compilation cache empty before the first run.

    Each run is also given `--out FOLDER/0`, and so on.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_COMPILATION", "JAX_PERSISTENT", "XLA_FLAGS"))
    }
    # Installing a package compiles its bytecode, so that is not the user's wait.
    run_python("-m", "compileall", "-q", Path(checkout, "epijax"))
    own = {"EPIJAX_CACHE_DIR": folder, "NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
    options = {"env": inherited | own | variables, "cwd": checkout}
    return [run_python(*arguments, "--out", Path(folder, str(x)), **options) for x in range(runs)]


def published_folder():
    """The folder that holds `icpd/` and `oxcgrt/`: EPIJAX_DATA_DIR, or else the cache."""
    from epijax.datasets.published import sources

    return sources.fetch()[0].path.parent.parent


def print_rows(name):
    for figure in importlib.import_module(f"benchmarks.{name}").measure():
        print(figure.row(), flush=True)
