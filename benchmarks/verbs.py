"""The whole command of each verb: its first run, with an empty cache, and its second.

`python -m benchmarks verbs --against CHECKOUT` compares them with another checkout's, in the same
environment. `BENCHMARK_VERBS="fit sweep"` times only those.
"""

import os

import numpy as np

from benchmarks.harness import Figure, first_and_second_run, speed_up

SUBJECTS = {
    "simulate": "giuli-maugeri:m1",
    "fit": "demo",
    "sample": "demo",
    "forecast": "demo",
    "backtest": "demo",
    "optimise": "lockdown",
    "sweep": "demo",
}
A_THIRD_QUICKER = 1.5


def measure(repeats=2):
    other = os.environ.get("BENCHMARK_AGAINST")
    for verb in os.environ.get("BENCHMARK_VERBS", "").split() or SUBJECTS:
        command = ("-m", "epijax", verb, SUBJECTS[verb], "--quiet")
        sides = [{}, {"checkout": other}] if other else [{}]
        runs = [[first_and_second_run(*command, **side) for side in sides] for _ in range(repeats)]
        ours, *theirs = np.min(runs, axis=0)
        for run, which in enumerate(("first", "second")):
            what, (seconds, memory) = f"`epijax {verb} {SUBJECTS[verb]}`, {which} run", ours[run]
            if theirs:
                peer = theirs[0][run][0]
                yield speed_up(what, seconds, peer, "the other checkout", A_THIRD_QUICKER)
            else:
                yield Figure(what, seconds, " s", detail=f"{memory:.0f} MB")
