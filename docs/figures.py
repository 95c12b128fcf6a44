"""Redraws the tutorial's figures: python docs/figures.py"""

from pathlib import Path

import epijax

here = Path(__file__).parent
problem = epijax.load_problem(here.parent / "examples" / "town" / "study.toml")
best = epijax.fit(problem)
fortnightly = epijax.Control("eta", every=14, bounds=(0, 0.8))
scenarios = {
    "as it was": {},
    "no restrictions": {"eta": 0},
    "a week sooner": lambda model: model.set(eta=model.eta.shifted(-7)),
}
results = {
    "fit": best,
    "forecast": epijax.forecast(problem),
    "scenarios": epijax.project(best, scenarios, "final(deceased)"),
    "policy": epijax.optimise(best.model, fortnightly, {"output_loss": 1, "deaths": 20}),
}
for name, result in results.items():
    epijax.plot(result).savefig(here / f"tutorial-{name}.png", dpi=90)
    print(result, result.to_frame().head(12), sep="\n")
