import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import epijax
from epijax import Control, InputError, optimise
from epijax.models import Flaschel
from tests.policy.toys import Cooler, Tank

DAILY = Control("effort", every=1)


def test_a_floor_is_met_evenly_at_its_exact_shadow_price():
    policy = optimise(Tank(), DAILY, "sum(strain)", at_least={"final(level)": 4})
    assert policy.converged
    np.testing.assert_allclose(policy.controls["effort"], [0.4] * 10 + [0], atol=1e-4)
    assert policy.objective == pytest.approx(4**2 / 10)
    (limit,) = policy.limits
    assert limit.violation < 1e-6
    assert limit.shadow_price == pytest.approx(2 * 4 / 10, rel=1e-3)


def test_an_infeasible_problem_gives_the_nearest_policy_and_its_true_violation():
    policy = optimise(Tank(), DAILY, "sum(strain)", at_least={"final(level)": 12})
    assert not policy.feasible and not policy.converged
    assert policy.limits[0].violation == pytest.approx(2)
    assert np.isnan(policy.limits[0].shadow_price)
    assert "infeasible" in policy.warnings[0] and "final(level) >= 12" in policy.warnings[0]


@pytest.mark.long
def test_points_at_which_the_model_fails_do_not_stop_the_search():
    # Most starts lie where the model is undefined, and steps from the others overshoot into it.
    policy = optimise(Tank(breaking=0.41), DAILY, "sum(strain)", at_least={"final(level)": 4})
    assert policy.objective == pytest.approx(1.6)


def test_a_model_that_fails_everywhere_says_why():
    control = Control("effort", every=1, bounds=(0.5, 1))
    with pytest.raises(epijax.ComputationError, match="'strain' is not a finite number"):
        optimise(Tank(breaking=0.4), control, "sum(strain)", at_least={"final(level)": 4})


@pytest.mark.long
def test_a_budget_and_a_speed_limit_hold():
    wanted = epijax.Piecewise([0, 1], breaks=[5])
    limits = {"days(effort)": 99, "change(effort)": 0.4}
    ramp = optimise(Tank(target=wanted), DAILY, "sum(strain)", at_most=limits)
    np.testing.assert_allclose(ramp.controls["effort"][3:7], [0, 0.3, 0.7, 1], atol=1e-4)
    assert [x.shadow_price for x in ramp.limits] == pytest.approx([0, 0.6], abs=1e-3)

    limits = {"days(effort)": 3, "change(effort)": 1}
    thrift = optimise(Tank(target=wanted), DAILY, "sum(strain)", at_most=limits)
    np.testing.assert_allclose(thrift.controls["effort"], [0] * 5 + [0.5] * 6, atol=1e-4)
    assert [x.shadow_price for x in thrift.limits] == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.long
def test_a_peak_is_flattened():
    policy = optimise(Tank(), DAILY, "max(strain)", at_least={"final(level)": 7})
    assert policy.converged
    assert policy.objective == pytest.approx(0.49)
    assert policy.limits[0].shadow_price == pytest.approx(0.14, rel=1e-3)


def test_a_function_with_two_wells_shows_both():
    def wells(run):
        x = run["level"][-1] / 10
        return 1 + 100 * (x - 0.2) ** 2 * (x - 0.8) ** 2 - 0.1 * x

    def by_hand(x):
        return float(wells({"level": [10 * x]}))

    found = [each.objective for each in optimise(Tank(), "effort", wells).optima]
    halves = [minimize_scalar(by_hand, bounds=half).fun for half in ((0.5, 1), (0, 0.5))]
    assert found == pytest.approx(halves)


@pytest.mark.long
@pytest.mark.parametrize("cvar", [None, 0.5, 0.7, 0.95])
def test_the_mean_or_the_tail_over_draws(cvar):
    targets = np.array([0.0, 0.1, 0.15, 0.2, 0.3, 0.35, 0.5, 1.0])

    def risk(effort):
        # Rockafellar and Uryasev's minimum is attained at one of the losses.
        losses = (effort - targets) ** 2
        return min(t + np.maximum(losses - t, 0).mean() / (1 - (cvar or 0)) for t in losses)

    best = minimize_scalar(risk, bounds=(0, 1), options={"xatol": 1e-10})
    policy = optimise(Tank(), "effort", "mean(strain)", draws={"target": targets}, cvar=cvar)
    assert policy.converged
    assert policy.objective == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(policy.outcomes, (policy.controls["effort"] - targets) ** 2)


@pytest.mark.long
def test_limits_hold_in_every_draw():
    policy = optimise(
        Tank(), "effort", "final(level)", at_most={"strain": 0.09}, draws={"target": [0.4, 0.7]}
    )
    assert policy.controls["effort"] == pytest.approx([0.4])
    assert policy.limits[0].shadow_price == pytest.approx(10 / 0.6, rel=1e-3)


@pytest.mark.long
def test_a_choice_acts_with_its_lag_and_its_link_at_once():
    control = Control("effort", every=3, start=1, lag=2, links={"echo": (-0.3, 1)})
    target = epijax.Piecewise([0.2, 0.4, 0.8], breaks=[6, 9])
    policy = optimise(Tank(effort=0.05, echo=0.9, target=target), control, "sum(strain)")
    run = policy.trajectory
    np.testing.assert_allclose(run["effort"], np.repeat([0.05, 0.2, 0.4, 0.8], [3, 3, 3, 2]), 1e-3)
    np.testing.assert_allclose(
        run["echo"], np.repeat([0.9, 0, 0.1, 0.5, 0.9], [1, 3, 3, 2, 2]), 1e-3
    )
    assert policy.to_frame()["day"].tolist() == [1, 4, 7]


@pytest.mark.long
def test_a_window_is_timed_and_never_ends_before_it_starts():
    # Turned inside out, the window would drain the tank, which this objective would welcome.
    tank = Tank(effort=epijax.Window(1, start=2, end=6))
    policy = optimise(tank, ["effort.start", "effort.end"], "final(level)")
    assert policy.objective == pytest.approx(0, abs=0.01)
    assert policy.controls["effort.start"] <= policy.controls["effort.end"]


@pytest.mark.long
def test_a_threshold_is_chosen_through_its_located_switch():
    control = Control("fan.start", bounds=(1, 19))
    policy = optimise(Cooler(), control, "final(heat)", at_most={"days(fan)": 7.25})
    assert policy.converged
    assert policy.controls["fan.start"] == pytest.approx([12.75], abs=1e-3)
    assert policy.limits[0].shadow_price == pytest.approx(2, rel=1e-3)


@pytest.mark.long
def test_a_rule_on_a_daily_grid_is_scored_without_smoothing():
    control = Control("fan.start", bounds=(1, 19))
    policy = optimise(Cooler(solver="euler"), control, "final(heat)", at_most={"days(fan)": 7.25})
    assert policy.feasible
    assert (policy.objective, policy.limits[0].reached) == (6, 7)
    assert "smooth form" in policy.warnings[0]


@pytest.mark.long
def test_flaschels_rule_beats_a_grid():
    model, starts = Flaschel.scenario("lockdown"), np.linspace(0.1, 3, 300)

    @jax.jit
    def cost(start):
        run = epijax.simulate(model.set(**{"lockdown.start": start}))
        return -run["utilisation_deviation"].mean() + 30 * run["deceased"][-1] / 100

    control = Control("lockdown.start", bounds=(0.1, 3))
    policy = optimise(model, control, {"output_loss": 1, "deaths": 30})
    np.testing.assert_allclose(policy.objective, cost(policy.controls["lockdown.start"][0]), 1e-9)
    assert policy.objective <= 1.0005 * min(map(cost, starts))


@pytest.mark.long
def test_a_frontier_keeps_its_concave_part():
    def shortfall(run):
        return 1 - (run["level"][-1] / 10) ** 2

    curve = epijax.frontier(
        Tank(), "effort", ("final(level)", shortfall), compare={"third": Tank(effort=1 / 3)}
    )
    table = curve.to_frame()
    level = table["final(level)"]
    assert len(table) == 24 and table["converged"].all()
    np.testing.assert_allclose(table["shortfall"], 1 - (level / 10) ** 2, atol=1e-15)
    np.testing.assert_allclose(table["weight"][1:-1], level[1:-1] / 50, rtol=1e-3)
    assert table["convex"].tolist() == [True, *[False] * 22, True]
    assert np.diff(level).max() < 1 and np.isclose(level, 10 / 3).any()
    assert curve.marks["third"] == pytest.approx((10 / 3, 8 / 9))


@pytest.mark.parametrize(
    ("controls", "objective", "options", "message"),
    [
        ("efort", "sum(strain)", {}, "Did you mean 'effort'"),
        ("effort", "sum(stain)", {}, "Did you mean 'strain'"),
        ("effort", "summ(strain)", {}, "Did you mean 'sum'"),
        ("effort", "strain", {}, "is a path"),
        ("effort", "deaths", {}, "no measure of 'deaths'"),
        ("effort", {"sum(strain)": np.nan}, {}, "finite number"),
        ("effort", {"sum(strain)": 0}, {}, "not nil"),
        (Control("effort", bounds=(0, 2)), "sum(strain)", {}, "within its bounds"),
        (Control("effort", every=2, start=40), "sum(strain)", {}, "before its end"),
        ("effort", "sum(strain)", {"cvar": 0.9}, "needs draws"),
        ("effort", "sum(strain)", {"draws": {}}, "at least one"),
        ("effort", "sum(strain)", {"draws": {"target": [0, 5]}}, "not within its bounds"),
        ("effort", "sum(strain)", {"draws": {"effort": [0, 1]}}, "repeats"),
        ("effort", "sum(strain)", {"draws": {"target": [0, 1], "echo": [0]}}, "Give 2 rows"),
        ("effort", "sum(strain)", {"starts": [[0, 1]]}, "1 finite values"),
    ],
)
def test_bad_input_is_explained(controls, objective, options, message):
    with pytest.raises(InputError, match=message):
        optimise(Tank(), controls, objective, **options)
