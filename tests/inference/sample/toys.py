"""Models small enough for their posteriors to be known."""

import datetime as dt

import jax.numpy as jnp
import numpy as np

import epijax

START = dt.date(2021, 3, 1)


class Arrivals(epijax.DailyModel):
    """A steady stream of cases. It has no solution at a rate above `limit`."""

    rate: epijax.Scalar = epijax.parameter(3, "cases a day", bounds=(0, np.inf))
    limit: epijax.Scalar = epijax.parameter(1e9, "the highest rate with a solution")

    def initial(self):
        return {"cases": 0.0}

    def step(self, t, state):
        return {"cases": state["cases"] + jnp.where(self.rate > self.limit, jnp.nan, self.rate)}


class Outbreak(epijax.DailyModel):
    """SIR, in which two nearly collinear effects of a policy slow the spread."""

    first: epijax.Scalar = epijax.parameter(0.5, "linear effect", bounds=(0, 1))
    second: epijax.Scalar = epijax.parameter(0.5, "quadratic effect", bounds=(0, 1))
    guess: epijax.Scalar = epijax.parameter(0.5, "a choice that should match first", bounds=(0, 1))

    def initial(self):
        return {"susceptible": 1e6, "infected": 1e4}

    def step(self, t, state):
        policy = 0.3 + t / 400
        contacts = 1 - self.first * policy - self.second * policy**2
        new = 0.2 * contacts * state["susceptible"] / 1e6 * state["infected"]
        return {
            "susceptible": state["susceptible"] - new,
            "infected": 0.9 * state["infected"] + new,
        }

    def outputs(self, t, state):
        return state | {
            "output": 1 - state["infected"] / 1e6,
            "miss": (self.guess - self.first) ** 2,
        }

    def baseline(self, t):
        return {"output": 1.0}


def infected(first, second, days=40):
    """`Outbreak` in NumPy, for arrays of its parameters. Days are the last axis."""
    susceptible, path = 1e6, [1e4 + 0 * (first + second)]
    for day in range(days - 1):
        policy = 0.3 + day / 400
        new = 0.2 * (1 - first * policy - second * policy**2) * susceptible / 1e6 * path[-1]
        susceptible = susceptible - new
        path.append(0.9 * path[-1] + new)
    return np.stack(path, axis=-1)


def outbreak_problem(counts, **target):
    data = epijax.Observations(START, {"infected": counts})
    targets = [epijax.Target("infected", **target)]
    return epijax.Problem(Outbreak(), free=["first", "second"], data=data, targets=targets)
