"""The targeted lockdowns of examples/multi_risk.py, against multiple shooting with IPOPT.

Each side makes one solve on one core from the same constant policy, and neither compiling nor
building is timed. The reference values are from an independent implementation.
"""

import functools
import time
from pathlib import Path

import numpy as np

import epijax
from benchmarks.harness import Figure, speed_up
from benchmarks.multi_risk_peer import WEEKS, Ipopt
from epijax.studies.model_files import model_class

LOSS = "final(economic_loss)"
COSTS = (LOSS, "deaths", "final(discounted_deaths)")
LEVEL = 0.3
TARGETING = {
    "uniform": (True, [0, 0, 0]),
    "semi": (["young", "middle"], [0, 0, 1]),
    "full": (False, [0, 1, 2]),
}
# The weights of the costs, and the caps on the loss and on deaths. A cap that never binds lets
# the three problems share one compiled program. IPOPT is spared it.
SLACK = 1
PROBLEMS = {
    "safety": ((1, 0, 0), SLACK, 0.001),
    "economy": ((0, 1, 0), 0.1, SLACK),
    "weighted": ((1, 0, 35), SLACK, SLACK),
}
OPTIMA = {
    "uniform": (0.254284, 0.00712790, 0.288492),
    "semi": (0.173921, 0.00269770, 0.193024),
    "full": (0.173439, 0.00266924, 0.192066),
}
CAPS = (0.0005, 0.001, 0.002, 0.004, 0.008)
FRONTIERS = {
    "uniform": (0.274101, 0.254284, 0.225135, 0.170002, 0.0863837),
    "semi": (0.203912, 0.173921, 0.125162, 0.0692653, 0.0557972),
}


def solve(model, shared, weights, loss, deaths, **options):
    control = epijax.Control("lockdown", every=7, end=7 * WEEKS, shared=shared)
    objective, limits = dict(zip(COSTS, weights, strict=True)), {LOSS: loss, "deaths": deaths}
    policy = epijax.optimise(model, control, objective, at_most=limits, **options)
    return policy.objective if policy.converged else np.inf


def measure():
    model = model_class(f"{Path(__file__).parents[1]}/examples/multi_risk.py:MultiRisk")()
    errors, excesses = [], []
    for targeting, (shared, follows) in TARGETING.items():
        ours = functools.partial(solve, model, shared)
        local, peer = functools.partial(ours, starts=np.full((WEEKS, 3), LEVEL)), Ipopt(follows)
        local(*PROBLEMS["safety"])
        for (name, problem), optimum in zip(PROBLEMS.items(), OPTIMA[targeting], strict=True):
            our_time, found = _timed(local, *problem)
            weights, *caps = problem
            caps = [np.inf if cap == SLACK else cap for cap in caps]
            their_time, theirs = _timed(peer.solve, LEVEL, weights, *caps)
            what = f"Multi-risk policy: {name}, {targeting}"
            yield speed_up(what, our_time, their_time, "IPOPT", at_least=1)
            excesses.append(found / theirs - 1)
            # Only full targeting has several optima, which the global search tells apart.
            errors.append((ours(*problem) if targeting == "full" else found) / optimum - 1)
        for cap, optimum in zip(CAPS, FRONTIERS.get(targeting, ()), strict=False):
            errors.append(local((1, 0, 0), SLACK, cap) / optimum - 1)
    yield Figure("Largest excess of one solve over IPOPT's", 100 * max(excesses), "%", at_most=0.1)
    what = f"Largest error of {len(errors)} objectives against the reference"
    yield Figure(what, 100 * np.abs(errors).max(), "%", at_most=0.01)


def _timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result
