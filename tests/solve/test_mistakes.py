"""Ordinary mistakes in a user's equations do no harm, or are named."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Scalar, parameter
from epijax.model.plausibility import RunWarning


class Doubling(epijax.DailyModel):
    rate: Scalar = parameter(2.0, "growth", bounds=(-5, 5))
    days = 5

    def initial(self):
        return {"infected": 1.0}

    def step(self, t, x):
        x["infected"] *= self.rate
        return x


class Decay(epijax.ContinuousModel):
    days = 5

    def initial(self):
        return {"level": 1.0}

    def vector_field(self, t, x):
        x["level"] *= -0.5
        return x

    def outputs(self, t, x):
        x["level"] *= 10
        return x


def with_members(**members):
    return type("Mine", (Doubling,), members)()


def test_a_step_may_write_into_its_state():
    assert epijax.simulate(Doubling())["infected"].tolist() == [1, 2, 4, 8, 16]


@pytest.mark.long
def test_and_so_in_the_other_verbs_and_solvers():
    data = epijax.Observations.at_times(range(5), {"infected": 2.0 ** np.arange(5)})
    targets, bounds = [epijax.Target("infected", error="scaled")], {"rate": (0, 5)}
    problem = epijax.Problem(Doubling(), free=["rate"], data=data, targets=targets, bounds=bounds)
    assert epijax.fit(problem, starts=2).parameters["rate"] == pytest.approx(2)
    runs = epijax.sweep(Doubling(), {"rate": (1, 2)}, "sum(infected)", samples=8).to_frame()
    np.testing.assert_allclose(runs["sum(infected)"], sum(runs["rate"] ** k for k in range(5)))
    for solver, daily in [("euler", 0.5), ("adaptive", np.exp(-0.5))]:
        run = epijax.simulate(Decay(solver=solver))
        np.testing.assert_allclose(run["level"], 10 * daily ** np.arange(5), rtol=1e-8)


def assigned(x):
    array = jnp.ones(2)
    array[0] = x
    return array[0]


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda x: 2 if x < 3 else 1, "jnp.where"),
        (lambda x: max(x, 0), "jnp.maximum"),
        (lambda x: np.exp(x), "jnp.exp"),
        (lambda x: math.cos(x), "jnp.cos"),
        (lambda x: [1, 2][x.astype(int)], "epijax.Series"),
        (lambda x: jnp.ones(9)[x], r"astype\(int\)"),
        (lambda x: {1: 2}[x], "epijax.Series"),
        (lambda x: x[None][x[None] > 0].sum(), r"jnp.where\(mask"),
        (assigned, r"\.at\[i\]\.set"),
    ],
)
def test_the_usual_mistakes_get_their_line_and_remedy(mistake, remedy):
    model = with_members(step=lambda self, t, x: {"infected": mistake(x["infected"])})
    line = mistake.__code__.co_firstlineno + 2 * (mistake is assigned)
    with pytest.raises(
        epijax.InputError, match=f"Mine.step.* {line} of test_mistakes.py.*{remedy}"
    ):
        epijax.simulate(model)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"step": lambda self, t, x: x["infeced"]}, "line .* Did you mean 'infected'"),
        ({"step": lambda self, t, x: setattr(self, "rate", t)}, "Keep what changes in its state"),
        ({"baseline": lambda self, t: {"infeced": 1}}, "baseline 'infeced'. Did you mean"),
        ({"baseline": lambda self, t: {"infected": math.exp(t)}}, "Mine.baseline.*jnp"),
    ],
)
def test_other_mistakes_are_named(members, message):
    with pytest.raises(epijax.InputError, match=message):
        epijax.simulate(with_members(**members))


def test_an_output_named_day_is_kept_apart():
    run = epijax.simulate(with_members(outputs=lambda self, t, x: {"day": 2 * t, "time": -t}))
    assert run.to_frame().to_dict("list") == {
        "day": [0, 1, 2, 3, 4],
        "day (output)": [0, 2, 4, 6, 8],
        "time": [0, -1, -2, -3, -4],
    }
    assert run.to_xarray()["time (output)"][-1] == -4


class Town(epijax.DailyModel):
    population: Scalar = parameter(1000, "inhabitants")
    axes, days = {"age": ("young", "old")}, 9

    def initial(self):
        return {"sani": jnp.array([600.0, 390.0]), "infected": 10.0, "debt": 0.0}

    def step(self, t, x):
        return x | {"sani": x["sani"] - 100, "debt": x["debt"] - 1}


def test_impossible_paths_are_named_with_their_day():
    message = r"sani\[old\] is negative on day 4 \(2030-01-05\) and falls to -410"
    with pytest.warns(RunWarning, match=message):
        epijax.simulate(Town().set(start_date="2030-01-01"))
    growing = type("Town", (Town,), {"step": lambda _, t, x: x | {"infected": 3 * x["infected"]}})
    with pytest.warns(RunWarning, match="infected passes the population of 1,000 on day 5"):
        epijax.simulate(growing())


@pytest.mark.filterwarnings("error")
def test_other_quantities_may_be_negative():
    assert epijax.simulate(Town(days=3))["debt"][-1] == -2


class Endemic(epijax.ContinuousModel):
    imports: Scalar = parameter(3, "infectious visitors")
    infected_states = ("infected",)

    def initial(self):
        return {"susceptible": 3.3e6 - 100, "infected": 100.0}

    def new_infections(self, t, x):
        return 4.8 * x["susceptible"] * (x["infected"] + self.imports) / 3.3e6

    def vector_field(self, t, x):
        new, deaths = self.new_infections(t, x), x["susceptible"] * 150 / 3.3e6
        return {"susceptible": 150 - new - deaths, "infected": new - x["infected"] / 5}


@pytest.mark.long
def test_with_imported_infections_there_is_no_basic_number():
    with pytest.raises(epijax.InputError, match="Set those to 0"):
        epijax.reproduction_number(Endemic())
    assert epijax.reproduction_number(Endemic(imports=0)) == pytest.approx(24)


class Shares(Doubling, epijax.ForwardLooking):
    unknowns = ("prices",)

    def rest(self):
        return {"prices": jnp.ones(2), "infected": 1.0}

    def economy(self, yesterday, today):
        today["prices"] *= 2
        return {"wealth": today["prices"]}

    def equations(self, today, tomorrow):
        return {"pricing": jnp.array([1, 2]) + 0.9 * tomorrow["prices"] - today["prices"]}


@pytest.mark.long
def test_an_economy_with_array_unknowns_has_a_steady_state():
    np.testing.assert_allclose(epijax.steady_state(Shares(rate=0.5))["wealth"], [20, 40])
