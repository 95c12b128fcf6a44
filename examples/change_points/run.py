"""How often did the spread change in Germany in spring 2020? Without its counts, on synthetic ones.

Usage: python examples/change_points/run.py [FOLDER]. The counts may lie anywhere under the folder,
which is EPIJAX_DATA_DIR by default.
"""

import os
import sys
from pathlib import Path

import epijax

here = Path(__file__).parent
folder = Path(sys.argv[1] if sys.argv[1:] else os.environ.get("EPIJAX_DATA_DIR", here))
cases = next(folder.rglob("germany_spring_2020.csv"), None)
if cases is None:
    print(f"germany_spring_2020.csv is not under {folder}, so the counts are synthetic.")
    cases = here / "synthetic.csv"

posteriors = {}
for name in ("one", "two", "three"):
    posteriors[name] = epijax.sample(epijax.load_problem(here / f"{name}.toml", cases=cases))
    for warning in posteriors[name].warnings:
        print(f"{name}: {warning}")

print(posteriors["three"].to_frame()[["q05", "median", "q95"]].round(3))
print(epijax.compare(posteriors).round(1).to_string())
