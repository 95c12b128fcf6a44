"""The whole of `epijax fit italy`, report included, against the whole of italy_script.py."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, first_and_second_run, published_folder, speed_up

SCRIPT = Path(__file__).with_name("italy_script.py")
FIT = ("-m", "epijax", "fit", "italy")


def measure(repeats=4):
    data = str(published_folder())
    runs = [
        (first_and_second_run(*FIT, EPIJAX_DATA_DIR=data), first_and_second_run(SCRIPT, data))
        for _ in range(repeats)
    ]
    ((cold, memory), (warm, _)), ((script, _), (cached, _)) = np.min(runs, axis=0)
    peer = "a Numba and SciPy script"
    yield speed_up("`epijax fit italy`, with an empty cache", cold, script, peer, at_least=1)
    yield speed_up("The same, when both have warm caches", warm, cached, peer, at_least=1.4)
    yield Figure("Its peak memory", memory, " MB", at_most=1000)
