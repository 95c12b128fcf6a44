"""Other people's problems with known answers: four from PEtab, and Stan's case study."""

import datetime as dt

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax import Observations, Problem, Scalar, Target, parameter

pytestmark = [pytest.mark.real_data, pytest.mark.long]


def logarithmic(lower, upper):
    return parameter(np.sqrt(lower * upper), "", bounds=(lower, upper), scale="log")


@pytest.fixture
def measured(data_file):
    """The measurements of a problem, by time and observable."""

    def read(name):
        (path,) = data_file(f"outside/petab/{name}").glob("measurement*.tsv")
        return pd.read_csv(path, sep="\t").pivot(
            index="time", columns="observableId", values="measurement"
        )

    return read


class Bertozzi(epijax.ContinuousModel):
    axes = {"state": ("CA", "NY")}

    population: Scalar = parameter([39.56e6, 19.54e6], "", axes="state")
    initial_infected: Scalar = parameter(
        1e3, "", bounds=([1e2, 1e3], [1e3, 1e4]), scale="log", axes="state"
    )
    r0: Scalar = parameter(2, "", bounds=(1.5, 5), scale="log", axes="state")
    gamma: Scalar = parameter(0.1, "", bounds=(0.01, 0.2), scale="log", axes="state")

    def initial(self):
        seed = self.initial_infected
        return {"susceptible": self.population - seed, "infected": seed}

    def vector_field(self, t, state):
        new = self.r0 * self.gamma * state["susceptible"] * state["infected"] / self.population
        return {"susceptible": -new, "infected": new - self.gamma * state["infected"]}


def test_bertozzi(measured):
    table = measured("Bertozzi_PNAS2020")
    data = Observations.at_times(
        table.index, {"infected": table[["y_I_NY", "y_I_CA"]]}, axes={"state": ["NY", "CA"]}
    )
    targets = [Target(f"infected[{state}]", error="normal") for state in ("CA", "NY")]
    free = ["r0", "gamma", "initial_infected"]
    best = epijax.fit(Problem(Bertozzi(), free=free, data=data, targets=targets))
    assert best.converged
    assert -best.log_likelihood == pytest.approx(158.86426, abs=1e-4)
    assert best.aic == pytest.approx(2 * 158.86426 + 16, abs=1e-3)


class Rahman(epijax.ContinuousModel):
    time_unit = "year"

    normal: Scalar = logarithmic(0.1, 1000)
    moderate: Scalar = logarithmic(1e-4, 1)
    weak: Scalar = logarithmic(0.1, 1000)
    treatment: Scalar = logarithmic(1e-4, 1)
    normal_worsens: Scalar = logarithmic(1e-4, 1)
    moderate_worsens: Scalar = logarithmic(1e-4, 1)
    moderate_improves: Scalar = logarithmic(1e-4, 1)
    weak_improves: Scalar = logarithmic(1e-4, 1)
    behaviour: Scalar = logarithmic(1e-9, 1e-5)

    def initial(self):
        return jnp.array([17_940_000, 16_300, 9000, 11_000, 0, 0, 0.0])

    def vector_field(self, t, state):
        s, i1, i2, i3, t1, t2, t3 = state
        infectious = self.normal * i1 + i2 + self.weak * i3 + 0.04 * (t1 + t2 + t3)
        caution = jnp.exp(-self.behaviour * (state.sum() - s))
        new = self.moderate * infectious / state.sum() * caution * s
        worse = self.normal_worsens * i1, self.moderate_worsens * i2
        treated, better = (
            self.treatment * i3,
            (self.weak_improves * t3, self.moderate_improves * t2),
        )
        infected = [new - worse[0], worse[0] - worse[1], worse[1] - treated]
        flows = [1_032_672 - new, *infected, better[1], better[0] - better[1], treated - better[0]]
        deaths = np.array([0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752])
        return jnp.stack(flows) - deaths * state

    def outputs(self, t, state):
        return {"prevalence": 100 * (1 - state[0] / state.sum())}


def test_rahman(measured):
    table = measured("Rahman_MBS2016")
    data = Observations.at_times(table.index, {"prevalence": table.iloc[:, 0]})
    free = list(Rahman.__annotations__)
    targets = [Target("prevalence", error="normal", sd=1)]
    best = epijax.fit(Problem(Rahman(), free=free, data=data, targets=targets))
    assert -best.log_likelihood == pytest.approx(21.153486, abs=1e-4)


class Perelson(epijax.ContinuousModel):
    c: Scalar = logarithmic(1e-5, 1e5)
    delta: Scalar = logarithmic(1e-5, 1e5)

    def initial(self):
        return {"cells": 15061.32075, "infectious": 1_860_000.0, "harmless": 0.0}

    def vector_field(self, t, state):
        return {
            "cells": 3.9e-7 * 11_000 * state["infectious"] - self.delta * state["cells"],
            "infectious": -self.c * state["infectious"],
            "harmless": 480 * self.delta * state["cells"] - self.c * state["harmless"],
        }

    def outputs(self, t, state):
        return {"virus": state["infectious"] + state["harmless"]}


def test_perelson(measured):
    table = measured("Perelson_Science1996")
    data = Observations.at_times(table.index, {"virus": table.iloc[:, 0]})
    targets = [Target("virus", error="log-normal")]
    best = epijax.fit(Problem(Perelson(), free=["c", "delta"], data=data, targets=targets))
    assert best.converged
    assert -best.log_likelihood == pytest.approx(222.28077, abs=1e-4)


class Okuonghae(epijax.ContinuousModel):
    alpha: Scalar = logarithmic(1e-5, 1e3)
    d_0: Scalar = logarithmic(1e-5, 1e3)
    d_d: Scalar = logarithmic(1e-5, 1e3)
    gamma_0: Scalar = logarithmic(1e-5, 1e3)
    gamma_a: Scalar = logarithmic(1e-5, 1e3)
    gamma_i: Scalar = logarithmic(1e-5, 1e3)
    nu: Scalar = logarithmic(1e-5, 1e3)
    psi: Scalar = logarithmic(1e-5, 1e3)
    sigma: Scalar = logarithmic(1e-5, 1e3)
    theta: Scalar = logarithmic(1e-13, 1e3)
    beta: Scalar = logarithmic(1e-5, 1e3)
    initial_asymptomatic: Scalar = logarithmic(1, 1e4)
    initial_infected: Scalar = logarithmic(1, 1e4)
    initial_exposed: Scalar = logarithmic(1, 1e3)

    def initial(self):
        seeds = self.initial_exposed, self.initial_asymptomatic, self.initial_infected
        return jnp.array([14_367_982, *seeds, 1, 0, 1])

    def vector_field(self, t, state):
        s, e, a, i, d, r, _ = state
        new = self.beta * (self.alpha * a + i) / (s + e + a + i + r) * s
        found = self.theta * a + self.psi * i
        return jnp.stack(
            [
                -new,
                new - self.sigma * e,
                self.nu * self.sigma * e - (self.theta + self.gamma_a) * a,
                (1 - self.nu) * self.sigma * e - (self.psi + self.gamma_0 + self.d_0) * i,
                found - (self.gamma_i + self.d_d) * d,
                self.gamma_a * a + self.gamma_0 * i + self.gamma_i * d,
                found,
            ]
        )

    def outputs(self, t, state):
        return {"active": state[4], "cases": state[6]}


def test_okuonghae(measured):
    table = measured("Okuonghae_ChaosSolitonsFractals2020")
    series = {"active": table["observable_ActiveCases"], "cases": table["observable_Cumulative"]}
    targets = [Target(name, error="normal") for name in series]
    data, free = Observations.at_times(table.index, series), list(Okuonghae.__annotations__)
    best = epijax.fit(Problem(Okuonghae(), free=free, data=data, targets=targets))
    assert -best.log_likelihood == pytest.approx(373.5477, abs=0.1)


class School(epijax.ContinuousModel):
    rtol = 1e-6

    initial_infected: Scalar = parameter(1, "", bounds=(0, 763))
    beta: Scalar = parameter(2, "", bounds=(0, 10))
    gamma: Scalar = parameter(0.5, "", bounds=(0, 5))

    def initial(self):
        return {"susceptible": 763 - self.initial_infected, "infected": self.initial_infected}

    def vector_field(self, t, state):
        new = self.beta * state["susceptible"] * state["infected"] / 763
        return {"susceptible": -new, "infected": new - self.gamma * state["infected"]}


def test_the_boarding_school_keeps_its_one_first_case(data_file):
    import numpyro.distributions as dist

    in_bed = pd.read_csv(data_file("outside/boarding_school_1978.csv"))["in_bed"]
    data = Observations(dt.date(1978, 1, 22), {"infected": in_bed})
    model = School().set(start_date="1978-01-21", initial_infected=1)
    targets = [Target("infected", error="negative-binomial")]
    problem = Problem(model, free=["beta", "gamma"], data=data, targets=targets)
    # Stan's 1 / phi is the square of the spread, and exponential with rate 5.
    spread = dist.Weibull(5**-0.5, 2)
    priors = {"beta": dist.Normal(2, 1), "gamma": dist.Normal(0.4, 0.5), "infected spread": spread}
    posterior = epijax.sample(problem, priors=priors, chains=2, warmup=200)
    table = posterior.to_frame().loc[["beta", "gamma"]]
    assert posterior.converged
    np.testing.assert_allclose(table["mean"], [1.7349, 0.5420], atol=0.006)
    np.testing.assert_allclose(table["sd"], [0.0528, 0.0454], rtol=0.1)
