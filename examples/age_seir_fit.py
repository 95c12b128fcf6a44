"""Fit the model by age to Germany's second wave, or to synthetic data if those files are absent.

Usage: python examples/age_seir_fit.py [FOLDER]. The files may lie anywhere under the folder, which
is EPIJAX_DATA_DIR by default.
"""

import os
import sys
from pathlib import Path

from age_seir import AgeSeir

import epijax
from epijax import datasets

WEIGHTS = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
FILES = {name: f"Germany_country_level_F_{name}_setting_18.csv" for name in WEIGHTS}
FILES |= {"ages": "Germany_country_level_age_distribution_18.csv", "cases": "rki-cases-age.csv"}

here = Path(__file__).parent
folder = Path(sys.argv[1] if sys.argv[1:] else os.environ.get("EPIJAX_DATA_DIR", here))
found = {key: next(folder.rglob(name), None) for key, name in FILES.items()}
if all(found.values()):
    data = datasets.load(found["cases"], by="age", start="2020-09-13", end="2021-02-14", indices=())
    matrices = {name: found[name] for name in WEIGHTS}
    contacts = datasets.load_contacts(matrices, found["ages"], weights=WEIGHTS)
    model = AgeSeir(**contacts.regroup(data.axes["age"], data.populations).settings)
else:
    print(f"Germany's files are not under {folder}, so the cases and contacts are synthetic.")
    data, model = datasets.load(here / "age_seir_synthetic.csv", by="age", indices=()), AgeSeir()

model = model.set(start_date=data.start)
november, december, february = map(model.day_of, ["2020-11-02", "2020-12-16", "2021-02-22"])
model = model.set(
    school_closure=epijax.Window(0.9, december, february),
    distancing=epijax.Piecewise([0, 0.3, 0.5], [november, december]),
)
problem = epijax.Problem(
    model,
    free=["beta", "prevalence", "distancing[1]", "distancing[2]"],
    data=data,
    targets=[epijax.Target("cases", form="weekly", error="negative-binomial", share=0.5)],
)
best = epijax.fit(problem, starts=4)
print(best.to_frame()[["estimate", "lower", "upper"]], *best.warnings, sep="\n")
