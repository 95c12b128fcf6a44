"""The sampler's program grows neither with the data nor with the number of priors."""

import datetime as dt

import jax
import numpy as np
import pytest

import epijax
from epijax.inference.parameters.priors import Family, prior_loss
from epijax.inference.sample.density import Density
from epijax.runtime.jaxprs import count_steps


class Sir(epijax.DailyModel):
    beta: float = epijax.parameter(0.3, "transmission", bounds=(0, 2))
    gamma: float = epijax.parameter(0.1, "recovery", bounds=(0, 1))
    seed: float = epijax.parameter(10, "infected at first", bounds=(0, 1e4))

    def initial(self):
        return {"s": 1e6, "i": self.seed, "cases": 0}

    def step(self, t, x):
        new = self.beta * x["s"] * x["i"] / 1e6
        return {"s": x["s"] - new, "i": (1 - self.gamma) * x["i"] + new, "cases": x["cases"] + new}


def posed(days, free=("beta",), **reporting):
    data = epijax.Observations(dt.date(2021, 1, 4), {"cases": 7.0 * np.arange(days)})
    target = epijax.Target("cases", form="daily", error="negative-binomial", **reporting)
    priors = {name: Family("LogNormal", -1, 0.5) for name in free}
    return epijax.Problem(Sir(), free=list(free), data=data, targets=[target], priors=priors)


@pytest.mark.parametrize("reporting", [{"delay": "estimate", "weekday": True}, {"delay": 9}])
def test_ten_times_the_days_hardly_lengthen_the_text(reporting):
    def length(days):
        problem = posed(days, **reporting)
        gradient = jax.jit(jax.grad(lambda point, density: density.loss(point)))
        return len(gradient.lower(problem.space.present, Density(problem)).as_text())

    assert length(1000) < 1.05 * length(100)


def test_priors_of_one_family_are_scored_together():
    def logarithms(*free):
        problem = posed(30, free)
        traced = jax.make_jaxpr(prior_loss)(problem.objective.priors, problem.space.present)
        return str(traced).count("= log "), count_steps(traced.jaxpr)

    (few, few_steps), (many, many_steps) = logarithms("beta"), logarithms("beta", "gamma", "seed")
    assert few == many
    assert many_steps < 1.3 * few_steps
