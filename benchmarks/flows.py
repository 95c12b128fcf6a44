"""A flow model beside its hand-written twin, and runs by chance beside epydemix and Numba."""

import multiprocessing
import time

import jax
import numpy as np

import epijax
from benchmarks import flows_peers as peers
from benchmarks.flows_model import Care, Seir, Twin
from benchmarks.harness import Figure, duration, run_python, speed_up
from epijax.runtime.setup import cores

RUNS, SAMPLE, CALLS = 10_000, 100, 1000
CLOSE = 0.01  # of the equations' peak

_SUMMARIES = f"""
import epijax
from benchmarks.flows_model import Seir
epijax.project(Seir(), outcomes={{"peak": "max(i)", "size": "final(r)"}}, runs={10 * RUNS})
"""


def against_the_twin():
    def deaths(model):
        return epijax.simulate(model, outputs=["d"])["d"][-1].sum()

    cases = {
        "Running": (jax.jit(deaths), Twin()),
        "Differentiating": (jax.jit(jax.grad(deaths)), Twin()),
        "With every flow's total, running": (epijax.simulate, Twin(with_totals=True)),
    }
    for what, (function, twin) in cases.items():
        # The best of calls this short is a matter of luck, so they take turns and give a median.
        models = Care(), twin
        times = [[timed(function, model)[0] for model in models] for _ in range(CALLS)]
        ours, peer = np.median(times, axis=0)
        what += " 16 ages as flows: time over its hand-written twin's"
        yield Figure(
            what, ours / peer, "x", at_most=1.1, detail=f"{duration(ours)}, {duration(peer)}"
        )


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def by_chance():
    """A simulator's error is that of its runs' mean peak, against the equations'."""
    peak = float(epijax.simulate(Seir()).total("i").max())

    def error(infected):
        return abs(np.max(infected, axis=1).mean() / peak - 1)

    def by_epijax(runs):
        return epijax.simulate(Seir(), runs=runs, outputs=["i"])["i"].sum(axis=2)

    compiling, _ = timed(by_epijax, RUNS // 10)
    ours, infected = timed(by_epijax, RUNS)
    own = f"; errors {error(infected):.2%} and "
    what = f"{RUNS:,} runs of 16 ages by chance"

    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        pool.starmap(peers.by_epydemix, [(1, 1, 0)] * 4 * cores())
        for steps in (1, 4, 16, 32):
            tasks = [(SAMPLE // cores(), steps, seed) for seed in range(cores())]
            seconds, parts = timed(pool.starmap, peers.by_epydemix, tasks)
            off, scaled = error(np.vstack(parts)), seconds * RUNS / sum(map(len, parts))
            if steps == 1 or off < CLOSE:
                how = f"within {CLOSE:.0%} ({steps} steps a day)" if steps > 1 else "as it comes"
                figure = speed_up(
                    f"{what}, against epydemix {how}",
                    ours,
                    scaled,
                    "epydemix",
                    5 if steps > 1 else None,
                )
                yield figure._replace(detail=f"{figure.detail} (from {SAMPLE} runs){own}{off:.2%}")
            if off < CLOSE:
                break

    steps = next(x for x in (1, 2, 4, 8, 16) if error(peers.by_numba(SAMPLE, x)) < CLOSE)
    seconds, infected = timed(peers.by_numba, RUNS, steps)
    figure = speed_up(f"{what}, against Numba within {CLOSE:.0%}", ours, seconds, "Numba")
    compiling = f"; epijax first compiles for {duration(compiling - ours / 10)}"
    yield figure._replace(detail=f"{figure.detail}{own}{error(infected):.2%}{compiling}")


def measure():
    yield from against_the_twin()
    yield from by_chance()
    seconds, memory = run_python("-c", _SUMMARIES)
    what = f"Memory for the outcomes of {10 * RUNS:,} runs"
    yield Figure(what, memory, " MB", at_most=1500, detail=duration(seconds))
