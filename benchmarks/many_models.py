"""One process fits many different small models, as a model search or a long notebook does."""

import datetime as dt
import sys

import numpy as np

import epijax
from benchmarks.harness import CHECKOUT, Figure, duration, run_python

MODELS = 400


def sir(recovery):
    """A class of its own, with its own equations."""

    class Sir(epijax.DailyModel):
        beta: epijax.Scalar = epijax.parameter(0.25, "transmission", bounds=(0, 1))
        initial_infected: epijax.Scalar = epijax.parameter(40, "seed", bounds=(0, 1e4))

        def initial(self):
            return {"susceptible": 5e4, "infected": self.initial_infected}

        def step(self, t, x):
            new = self.beta * x["susceptible"] * x["infected"] / 5e4
            infected = (1 - recovery) * x["infected"] + new
            return {"susceptible": x["susceptible"] - new, "infected": infected}

    return Sir


def fit_all(count):
    data = epijax.Observations(dt.date(2030, 1, 7), {"infected": 40 * 1.15 ** np.arange(20)}, 5e4)
    for recovery in np.linspace(0.05, 0.3, count):
        best = epijax.fit(epijax.Problem(sir(recovery)(), free=["beta"], data=data), starts=2)
        assert abs(best.to_frame().loc["beta", "estimate"] - recovery - 0.15) < 0.02
        assert best.trajectory.ok


def measure():
    seconds, peak = run_python("-m", "benchmarks.many_models", MODELS, cwd=CHECKOUT)
    what = f"Fits of {MODELS} different models in one process: peak memory"
    yield Figure(what, peak, " MB", at_most=1500, detail=duration(seconds))


if __name__ == "__main__":
    fit_all(int(sys.argv[1]))
