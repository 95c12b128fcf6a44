"""`python -m benchmarks [NAME...]` prints the table of docs/performance.md.

A benchmark is any module here that defines `measure()`.
"""

import argparse
import importlib.metadata
import multiprocessing
import os
import platform
import re
import sys
from pathlib import Path


def benchmarks():
    """Found by reading, since importing one may need a peer that is not installed."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return [p.stem for p in paths if re.search(r"^def measure\(", p.read_text("utf-8"), re.M)]


def arguments():
    known = benchmarks()
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {' '.join(known)}")
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="another epijax, for `verbs` to compare"
    )
    given = parser.parse_args()
    given.names = given.names or known
    for name in set(given.names) - set(known):
        parser.error(f"there is no benchmark '{name}'. Choose from: {' '.join(known)}")
    if given.against and not (given.against / "epijax" / "__main__.py").is_file():
        parser.error(f"{given.against} is not a checkout of epijax")
    return given


def main():
    given = arguments()
    if given.against:
        os.environ["BENCHMARK_AGAINST"] = str(given.against.resolve())
    from benchmarks.harness import print_rows
    from epijax.runtime.setup import cores

    jax = importlib.metadata.version("jax")
    print(f"{cores()} cores, Python {platform.python_version()}, JAX {jax}\n")
    print("| measure | result | target | detail |\n|---|---|---|---|", flush=True)
    failed = []
    for name in given.names:
        # A process each, so that no benchmark runs among another's threads or memory.
        process = multiprocessing.get_context("spawn").Process(target=print_rows, args=[name])
        process.start()
        process.join()
        failed += [name] * bool(process.exitcode)
    sys.exit(f"These benchmarks failed: {' '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
