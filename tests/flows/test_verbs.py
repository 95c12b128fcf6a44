"""A flow model through the verbs, and a model that draws random numbers of its own."""

import datetime as dt
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax import Control, Flow, Observations, Problem, Target, Window
from tests.flows.toys import Sir, model_of

START = dt.date(2021, 3, 1)
TOYS = f"{Path(__file__).with_name('toys.py')}:Sir"
COUNTS = [Target("infections", form="counts", error="poisson", series="cases")]


def observed(beta=0.35, place="here"):
    run = epijax.simulate(Sir(population=1e6, seeds=50, beta=beta, days=50))
    cases = np.random.default_rng(0).poisson(np.diff(run["infections"], prepend=0)).cumsum()
    return Observations(START, {"cases": cases}, 1e6, place=place)


@pytest.mark.long
def test_a_flows_total_is_fitted_sampled_and_forecast():
    problem = Problem(Sir(seeds=50), free=["beta"], data=observed(), targets=COUNTS)
    best = epijax.fit(problem, starts=2)
    assert abs(best.parameters["beta"] - 0.35) < 3 * best.standard_errors["beta"] < 0.01
    assert not any("random" in text for text in best.warnings)
    drawn = epijax.sample(problem, start=best, method="laplace").draws(200)
    assert np.std(drawn["beta"]) == pytest.approx(best.standard_errors["beta"], rel=0.2)

    size = {"size": "final(infections)"}
    luck, doubt = (epijax.project(best, outcomes=size, runs=x).to_frame() for x in (64, None))
    assert luck["size"].std() > 5 * doubt["size"].std()

    table = epijax.forecast(
        problem, horizon=1, settings=epijax.ForecastSettings(drift={})
    ).to_frame()
    truth = epijax.simulate(Sir(population=1e6, seeds=50, beta=0.35))["infections"]
    end = (pd.Timestamp(table["target_end_date"][0]).date() - START).days
    assert table["value"].median() == pytest.approx(float(truth[end] - truth[end - 7]), rel=0.02)


@pytest.mark.long
def test_places_are_fitted_together():
    data = [observed(0.3, "low"), observed(0.4, "high")]
    best = epijax.fit(Problem(Sir(seeds=50), free=["beta"], data=data, targets=COUNTS), starts=1)
    np.testing.assert_allclose(np.ravel(best.parameters["beta"]), [0.3, 0.4], rtol=0.01)
    whole = epijax.simulate(best)["infections"]
    np.testing.assert_allclose(whole, sum(x["infections"] for x in best.trajectories), 1e-7)
    sizes = epijax.project(best, outcomes={"size": "final(infections)"}, runs=64).to_frame()["size"]
    assert abs(sizes.mean() - whole[-1]) < 4 * sizes.std() / 8


@pytest.mark.long
def test_a_policy_from_the_equations_is_tried_under_chance():
    model = Sir(seeds=50, days=84)
    policy = epijax.optimise(
        model, [Control("lockdown", every=14)], "mean(lockdown)", at_most={"max(i)": 600}, starts=1
    )
    assert policy.feasible and policy.trajectory["i"].max() == pytest.approx(600, rel=1e-3)
    scenarios = {"none": {"lockdown": 0}, "chosen": {}}
    tried = epijax.project(policy.model, scenarios, {"peak": "max(i)"}, runs=200).to_frame()
    peaks = tried.groupby("scenario")["peak"]
    assert peaks.median()["chosen"] < 0.6 * peaks.median()["none"]
    assert 0.3 < np.mean(peaks.get_group("chosen") > 600) < 0.99


@pytest.mark.long
def test_scenarios_share_their_luck_until_they_part():
    scenarios = {"open": {}, "shut": {"lockdown": Window(0.9, 30, 120)}}
    outcomes = {"early": lambda run: run["infections"][30], "late": "final(infections)"}
    ahead = epijax.project(Sir(seeds=5), scenarios, outcomes, runs=100)
    gains = ahead.differences("open")
    assert not gains["early"].any() and gains["late"].median() < -1000
    assert "100 runs by chance" in ahead.notes[0]


def test_a_sweep_counts_a_negative_rate_as_a_failure():
    rates = np.array([0.1, 0.2, -0.1, 0.3])
    swept = epijax.sweep(Sir(solver="euler"), outcomes={"size": "final(r)"}, draws={"gamma": rates})
    wanted = [epijax.simulate(Sir(solver="euler", gamma=x))["r"][-1] for x in rates[rates > 0]]
    np.testing.assert_allclose(swept["size"][rates > 0], wanted, rtol=1e-12)
    assert np.isnan(swept["size"][2])


def test_a_flow_may_be_called_deaths_and_a_share_is_of_everyone():
    model = model_of(lambda x: {"deaths": Flow("a", "b", 0.1)}).set(solver="euler")
    ahead = epijax.project(model, outcomes={"share": "final(deaths_share)"})
    assert ahead.to_frame()["share"][0] == pytest.approx(1 - 0.9**20)
    assert ahead.bands(["deaths"])["median"].max() == pytest.approx(100 * (1 - 0.9**20))
    with pytest.raises(epijax.InputError, match=r"write final\(deaths\)"):
        epijax.project(model, outcomes={"dead": "deaths"})


class Market(epijax.ForwardLooking):
    unknowns = ("price",)

    def rest(self):
        return {"price": 50.0, "i": 0.0}

    def economy(self, yesterday, today):
        return {"wealth": today["price"]}

    def equations(self, today, tomorrow):
        profit = 1 - today["i"] / 1e4
        return {"pricing": profit + 0.98 * tomorrow["price"] - today["price"]}


@pytest.mark.long
def test_an_economy_is_coupled_to_it():
    run = epijax.simulate(epijax.couple(Sir, Market)(seeds=100, days=300), outputs=["wealth", "i"])
    lost = run["i"] @ 0.98 ** np.arange(300) / 1e4
    assert run["wealth"][0] == pytest.approx(50 - float(lost), rel=1e-6)


def test_the_steady_state_ignores_the_totals():
    model = model_of(lambda x: {"there": Flow("a", "b", 0.3), "back": Flow("b", "a", 0.1)})
    assert epijax.steady_state(model)["b"] == pytest.approx(75)


@pytest.mark.long
def test_the_command_reports_runs_by_chance(cli):
    summary = cli("simulate", TOYS, "--runs", 400, "--seed", 1, "--out", "out", "--json").summary
    runs, report = pd.read_csv("out/runs.csv"), Path("out/report.html").read_text("utf-8")
    assert stats.binomtest(runs["died out"].sum(), 400, 0.5).pvalue > 1e-3
    wanted = epijax.simulate(Sir(), runs=400, seed=1)["infections"][:, -1]
    np.testing.assert_array_equal(runs["final size"], wanted)
    assert next(iter(summary["by_chance"].values()))["runs"] == 400
    assert f"{runs['died out'].mean():.1%}" in report
    assert all(x in report for x in ("Runs by chance", "Final sizes", "People are conserved"))
    assert epijax.load_result("out").tables.keys() >= {"runs", "bands", "sample-paths"}


class Noisy(epijax.DailyModel):
    growth: float = epijax.parameter(1.05, "a day", bounds=(0.5, 1.5))

    def initial(self):
        return {"cases": 100.0}

    def step(self, t, state):
        return {"cases": self.growth * state["cases"] + self.noise(t)}

    def noise(self, t):
        return jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.asarray(t, int)))


class NumPyNoisy(Noisy):
    def noise(self, t):
        return np.random.default_rng().normal()


@pytest.mark.parametrize("kind", [Noisy, pytest.param(NumPyNoisy, marks=pytest.mark.long)])
def test_inference_warns_first_of_a_model_that_draws_random_numbers(kind):
    data = Observations(START, {"cases": 100 * 1.04 ** np.arange(30)}, 1e6)
    problem = Problem(kind(), free=["growth"], data=data, targets=[Target("cases", error="log")])
    with pytest.warns(UserWarning, match="draws random numbers"):
        best = epijax.fit(problem, starts=1)
    assert "draws random numbers" in best.warnings[0]
