"""The whole of `epijax sample` on Germany's change points, against change_points_script.py.

Each side runs with empty caches until its least ESS, of the bulk or the tails, is 400. The script
is spared the search for the number of draws that this takes.
"""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import CHECKOUT, Figure, from_empty_caches, published_folder, speed_up
from epijax.inference.sample.diagnostics import MIN_ESS, mixing

SCRIPT = Path(__file__).with_name("change_points_script.py")
STUDY = CHECKOUT / "examples" / "change_points" / "three.toml"
SETTINGS = [
    {"warmup": 250, "dense_mass": True},
    {"warmup": 500, "dense_mass": True},
    {"warmup": 500},
]
DRAWS = (500, 750, 1000, 1500, 2000, 4000)


def measure():
    cases = next(published_folder().rglob("germany_spring_2020.csv"))
    peer, settings, draws = min((by_script(cases, x) for x in SETTINGS), key=lambda x: x[0])
    name = f"NumPyro with {settings}"
    for what, flags in [("as it comes", ()), ("with fewer draws", ("--warmup=250", "--draws=600"))]:
        seconds, summary = min((by_command(cases, flags) for _ in range(2)), key=lambda x: x[0])
        least = min(summary["min_ess_bulk"], summary["min_ess_tail"])
        assert least > MIN_ESS
        yield speed_up(f"`epijax sample` {what} (ESS {least:.0f})", seconds, peer, name, at_least=2)
    (mean,), (sd,) = (summary[key]["daily cases delay"] for key in ("parameters", "sd"))
    yield Figure("Gap between their mean delays", abs(draws["delay"].mean() - mean) / sd, " sd")


def by_command(cases, flags):
    with tempfile.TemporaryDirectory() as folder:
        arguments = "-m", "epijax", "sample", STUDY, "--cases", cases, "--quiet", *flags
        ((seconds, _),) = from_empty_caches(*arguments, folder=folder)
        return seconds, json.loads(Path(folder, "0", "summary.json").read_text())


def by_script(cases, settings):
    for count in DRAWS:
        with tempfile.TemporaryDirectory() as folder:
            given = settings | {"draws": count}
            arguments = SCRIPT, cases, json.dumps(given)
            ((seconds, _),) = from_empty_caches(*arguments, folder=folder)
            draws = dict(np.load(Path(folder, "0", "draws.npz")))
        del draws["diverging"]
        found = mixing(np.dstack([*draws.values()]))
        if min(found["ess_bulk"].min(), found["ess_tail"].min()) > MIN_ESS:
            return seconds, given, draws
    return np.inf, settings, draws
