"""What the benchmarks share. Each is a module whose `measure()` yields `Figure`s."""

import importlib
import subprocess
import sys
import time
from typing import NamedTuple

import jax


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


def run_python(*arguments):
    """Run Python in a new process. Returns its wall time in seconds and peak memory in MB."""
    # A child starts with its parent's peak memory on its account, so a small parent measures it.
    start = time.perf_counter()
    command = [sys.executable, "-S", "-c", _MEASURE, sys.executable, *map(str, arguments)]
    peak = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return time.perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def rows(name):
    return [figure.row() for figure in importlib.import_module(f"benchmarks.{name}").measure()]
