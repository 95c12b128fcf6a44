"""Fits and posteriors in the later verbs: their draws, their reports, and their future."""

import datetime as dt

import numpy as np
import pytest
from scipy import stats

import epijax
from epijax.inference.engine.arrowhead import Arrowhead
from epijax.inference.engine.gaussian import Gaussian
from tests.projection.outbreaks import START, by_hand, problem, reports

SCENARIOS = {"as is": {}, "no vaccine": {"doses": 0}}
DEATHS = {"deaths": "final(deceased)"}


@pytest.fixture(scope="module")
def best():
    return epijax.fit(problem(reports(0)), starts=2)


def test_a_fit_goes_into_every_verb(best):
    np.testing.assert_array_equal(epijax.simulate(best)["cases"], best.trajectory["cases"])
    ahead = epijax.project(best, SCENARIOS, DEATHS, draws=64, seed=3, until="2030-05-06")
    np.testing.assert_array_equal(ahead.draws, best.draws(64, seed=3)[:, 0])
    deaths = [by_hand(beta)[2, -1] * share / 0.01 for beta, share in ahead.draws.to_numpy()]
    np.testing.assert_allclose(ahead.to_frame().query("scenario == 'as is'")["deaths"], deaths)

    swept = epijax.sweep(best, outcomes=DEATHS, draws=64, seed=3)
    now = [by_hand(beta, days=60)[2, -1] * share / 0.01 for beta, share in ahead.draws.to_numpy()]
    np.testing.assert_allclose(swept["deaths"], now)
    assert swept.indices.loc["deaths", "first"].idxmax() == "fatality"


@pytest.mark.long
def test_a_policy_is_chosen_over_a_fits_draws(best):
    goal = {"final(deceased)": 1, "sum(doses)": 200}
    control = epijax.Control("doses", bounds=(0, 0.05))
    policy = epijax.optimise(best, control, goal, draws=8, starts=1)
    chosen = {"chosen": {"doses": policy.model.doses}}
    ahead = epijax.project(best, chosen, {"cost": goal}, draws=8)
    np.testing.assert_allclose(ahead.to_frame()["cost"], policy.outcomes)


@pytest.mark.long
def test_a_posterior_brings_its_own_draws():
    posterior = epijax.sample(problem(reports(0)), method="laplace", draws=25)
    ahead = epijax.project(posterior, outcomes=DEATHS, draws=30, seed=1)
    np.testing.assert_array_equal(ahead.draws["beta"], posterior.draws(30, seed=1)["beta"])
    assert len(epijax.project(posterior).draws) == 100
    assert any("approximation" in text for text in ahead.warnings)


@pytest.mark.long
def test_intervals_for_deaths_averted_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for seed in range(200):
        beta = rng.uniform(0.2, 0.3)
        best = epijax.fit(problem(reports(seed, days=45, beta=beta)), starts=[[0.25, 0.01]])
        ahead = epijax.project(best, SCENARIOS, DEATHS, days=120, draws=127, seed=seed)
        row = ahead.summary("as is", levels=0.9).iloc[0]
        truth = by_hand(beta, doses=0)[2, -1] - by_hand(beta)[2, -1]
        covered.append(row["lower_90"] <= truth <= row["upper_90"])
    assert 0.85 <= np.mean(covered) <= 0.95


def test_draws_near_a_bound_are_those_of_the_truncated_normal():
    covariance, nil = np.array([[1, -0.9], [-0.9, 1]]), np.zeros(2)
    bounds = np.array([[-0.3, -np.inf], [np.inf, np.inf]])
    gaussian = Gaussian(nil, nil, Arrowhead.dense(np.linalg.inv(covariance)), bounds, nil + 1)
    rng = np.random.default_rng(0)
    near, other = gaussian.confinement(rng)(gaussian.draw(rng, 4000)[0])
    assert stats.kstest(near, stats.truncnorm(-0.3, np.inf).cdf).pvalue > 0.01
    assert stats.kstest(other + 0.9 * near, stats.norm(0, 0.19**0.5).cdf).pvalue > 0.01


@pytest.mark.long
def test_walks_go_on_or_hold_and_reports_follow_their_target():
    reporting = {"share": epijax.Walk(0.2, every=20), "delay": 3, "weekday": True}
    walks = {"beta": epijax.Walk(0.05, every=10)}
    best = epijax.fit(problem(reports(0), cases=reporting, walks=walks), starts=2)
    drifting, held = (epijax.project(best, days=120, walks=x) for x in ("drift", "hold"))
    logits = np.log(drifting.draws.filter(like="beta") / (2 - drifting.draws.filter(like="beta")))
    assert logits.shape[1] == 12 and held.draws.filter(like="beta").shape[1] == 6
    np.testing.assert_allclose(np.diff(logits)[:, 5:].std(axis=0), 0.05, rtol=0.1)

    fitted = best.reports.query("target == 'daily cases'")["fitted"]
    for ahead in (drifting, held):
        expected = np.diff(ahead.trajectories["as is"]["reported_cases"][:60])
        np.testing.assert_allclose(expected[-len(fitted) :], fitted)
    widths = [np.ptp(x.bands("beta").iloc[-1].filter(like="_95")) for x in (drifting, held)]
    assert widths[0] > 3 * widths[1]


@pytest.mark.long
def test_places_are_added_up_on_one_calendar():
    later = START + dt.timedelta(10)
    data = [reports(1, place="A"), reports(2, place="B", people=2e6, start=later, days=40)]
    best = epijax.fit(problem(data, shared=["fatality"]), starts=2)
    scenarios = SCENARIOS | {"B alone": {"doses[B]": 0}}
    outcomes = DEATHS | {"in B": "final(deceased[B])", "share": "final(deceased_share)"}
    ahead = epijax.project(best, scenarios, outcomes, days=100, start="2030-02-06", draws=32)
    assert list(ahead.draws) == ["beta (A)", "beta (B)", "fatality"]

    def deaths(place, stops):
        people, days, day = {"A": (1e6, 100, 30), "B": (2e6, 90, 20)}[place]
        doses, rates = 0.002 * ~(stops & (np.arange(days) >= day)), ahead.draws[f"beta ({place})"]
        runs = [by_hand(beta, doses=doses, days=days, people=people) for beta in rates]
        return np.array(runs)[:, 2, -1] * ahead.draws["fatality"] / 0.01

    table = ahead.to_frame().set_index("scenario")
    for name, stops in [("as is", ""), ("no vaccine", "AB"), ("B alone", "B")]:
        first, second = (deaths(place, place in stops) for place in "AB")
        expected = np.transpose([first + second, second, (first + second) / 3e6])
        np.testing.assert_allclose(table.loc[name, [*outcomes]], expected)
    last = ahead.bands("deceased").query("scenario == 'as is' and day == 99").set_index("place")
    assert last.loc["all", "mean"] == pytest.approx(last.loc[["A", "B"], "mean"].sum())


@pytest.mark.long
def test_a_pooled_walk_moves_all_places_together_and_each_apart():
    data = [reports(seed, place=name) for seed, name in enumerate("ABC")]
    walks = {"beta": epijax.Walk(0.05, every=20)}
    best = epijax.fit(problem(data, walks=walks, pooled=["beta"], shared=["fatality"]), starts=2)
    draws = epijax.project(best, days=120, draws=400).draws
    logits = np.log(draws / (2 - draws))
    steps = np.array([logits[f"beta[5] ({x})"] - logits[f"beta[4] ({x})"] for x in "ABC"])
    apart = best.pools.loc["beta steps", "sd"]
    assert np.cov(steps)[0, 1] == pytest.approx(0.05**2, rel=0.2)
    assert apart / 3 < np.median(np.abs(steps[0] - steps[1])) < 3 * apart

    whole = epijax.simulate(best)["deceased"]
    np.testing.assert_allclose(whole, sum(run["deceased"] for run in best.trajectories))
    swept = epijax.sweep(best, outcomes=DEATHS, draws=32)["deaths"]
    np.testing.assert_allclose(
        swept, epijax.project(best, None, DEATHS, draws=32).to_frame()["deaths"]
    )
