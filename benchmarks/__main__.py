"""`python -m benchmarks [NAME...]` prints the table of docs/performance.md."""

import multiprocessing
import platform
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks.harness import rows
from epijax.runtime.setup import cores

NAMES = ("fit", "economy", "policy", "posterior", "sweep")

if __name__ == "__main__":
    print(f"{cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| measure | result | target | detail |\n|---|---|---|---|")
    for name in sys.argv[1:] or NAMES:
        # A process each, so that no benchmark runs among another's threads or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(*process.submit(rows, name).result(), sep="\n", flush=True)
