"""DAEDALUS's case B2 from one start, against a page of JAX with SciPy's SLSQP.

Both begin at the lockdown's levels. A first solve is timed in a new process with no cache, from
the end of the imports to the result. Later ones are timed by turns. Only the peer keeps the days
before the first choice from one solve to the next.
"""

import functools
import subprocess
import sys
import time

import numpy as np

import epijax
from benchmarks.harness import CHECKOUT, Figure, best_times, duration, run_python, speed_up
from benchmarks.sectors_peer import Slsqp
from epijax.datasets.published.sectors import load_sectors
from epijax.models.daedalus.synthetic import SECTORS, synthetic_economy

PEER = "SLSQP"


def measure():
    (ours, gdp), (theirs, their_gdp) = _later_solves("uk", load_sectors("uk"))
    yield speed_up("DAEDALUS B2, once compiled", ours, theirs, PEER, at_least=2)
    yield Figure("Its GDP below the peer's", 100 * (1 - gdp / their_gdp), "%", at_most=0.01)

    rounds = [[_first_solve(side) for side in ("epijax", PEER)] for _ in range(3)]
    ours, theirs = np.min(rounds, axis=0)
    yield speed_up("DAEDALUS B2, with compilation", ours, theirs, PEER, at_least=1)
    peak = run_python("-m", "benchmarks.sectors", "epijax", cwd=CHECKOUT)[1]
    yield Figure("Its peak memory", peak, " MB", at_most=2_000)

    small, large = (
        [seconds for seconds, _ in _later_solves(f"synthetic:{count}", synthetic_economy(count))]
        for count in (SECTORS, 10 * SECTORS)
    )
    ours, theirs = np.divide(large, small)
    detail = "; ".join(
        f"{side} {duration(a)} to {duration(b)}"
        for side, a, b in zip(("epijax", PEER), small, large, strict=True)
    )
    what = f"Time for {10 * SECTORS} synthetic sectors over {SECTORS}"
    yield Figure(what, ours, "x", at_most=round(theirs, 1), detail=detail)


def _later_solves(source, tables):
    model, peer = epijax.models.Daedalus().set(tables=source), Slsqp(tables)
    return best_times(functools.partial(_solved, model), lambda: peer.solve()[0])


def _solved(model):
    policy = epijax.optimise(
        model,
        epijax.Control("open", start=245, every=61, bounds=("least_open", "most_open")),
        {"sum(during(gdp, 245, 426))": -1},
        at_most={"max(during(total(hospital), 245))": "beds", "final(reproduction_number)": 1},
        at_least={"each(sum(during(surplus, 245, 426)))": 0},
        starts=np.tile(np.clip(model.lockdown_level, model.least_open, model.most_open), (3, 1)),
    )
    return -policy.objective if policy.converged else np.nan


def _first_solve(side):
    command = [sys.executable, "-m", "benchmarks.sectors", side]
    return float(subprocess.run(command, check=True, capture_output=True, cwd=CHECKOUT).stdout)


if __name__ == "__main__":
    import epijax.models
    import epijax.policy.optimise
    import epijax.solve.tsit5

    start = time.perf_counter()
    if sys.argv[1] == PEER:
        Slsqp(load_sectors("uk")).solve()
    else:
        _solved(epijax.models.Daedalus().set(tables="uk"))
    print(time.perf_counter() - start)
