"""The whole command of each verb: its first run, with an empty cache, and its second.

`python -m benchmarks verbs --against CHECKOUT` compares them with another checkout's, in the same
environment. `BENCHMARK_VERBS="fit sweep"` times only those.
"""

import os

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


def measure():
    other = os.environ.get("BENCHMARK_AGAINST")
    for verb in os.environ.get("BENCHMARK_VERBS", "").split() or SUBJECTS:
        command = ("-m", "epijax", verb, SUBJECTS[verb], "--quiet")
        ours = first_and_second_run(*command)
        theirs = other and first_and_second_run(*command, checkout=other)
        for run, which in enumerate(("first", "second")):
            what, (seconds, memory) = f"`epijax {verb} {SUBJECTS[verb]}`, {which} run", ours[run]
            if theirs:
                yield speed_up(what, seconds, theirs[run][0], "the other checkout", A_THIRD_QUICKER)
            else:
                yield Figure(what, seconds, " s", detail=f"{memory:.0f} MB")
