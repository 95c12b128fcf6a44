"""Limits on each element, on chosen days and on sums, and what is said when they clash."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import epijax
from epijax import Control, Scalar, parameter
from epijax.runtime.errors import InputError

TRADES = ("bread", "steel", "shows")
VALUE, USE = np.array([1.0, 2.0, 4.0]), np.array([[1, 0, 1], [0, 1, 2], [0, 0, 0.5]])


class Workshop(epijax.DailyModel):
    """Linear, so that SciPy's linear programs give its optima and shadow prices."""

    level: Scalar = parameter(0.0, "activity", bounds=(0, 1), axes="trade")
    stock: Scalar = parameter(lambda: np.array([1.2, 1.5, 2.0]), "of inputs", axes="trade")
    cap: Scalar = parameter(1.0, "a limit's level")
    axes = {"trade": TRADES}
    days = 7

    def initial(self):
        return {"made": jnp.zeros(3)}

    def step(self, t, state):
        return {"made": state["made"] + self.level}

    def outputs(self, t, state):
        return state | {"income": VALUE @ self.level, "surplus": self.stock - USE @ self.level}


def planned(model=None, **limits):
    control = Control("level", every=3, end=6)
    return epijax.optimise(model or Workshop(), control, {"sum(income)": -1}, starts=1, **limits)


def test_each_element_has_its_own_limit_and_a_shadow_price_in_each_period():
    policy = planned(at_least={"each(surplus)": 0})
    best = linprog(-3 * VALUE, USE, [1.2, 1.5, 2], bounds=(0, 1))
    assert policy.converged and not policy.warnings
    assert policy.objective == pytest.approx(2 * best.fun)
    table = policy.shadow_prices()
    assert table["group"].tolist() == [*TRADES] * 2 and table["day"].tolist() == [0] * 3 + [3] * 3
    prices = np.tile(-best.ineqlin.marginals, 2)
    np.testing.assert_allclose(table["shadow_price"], prices, atol=1e-4)
    assert policy.limits[0].shadow_price == pytest.approx(prices.sum(), rel=1e-4)


def test_a_bare_array_limit_binds_the_total_and_warns():
    policy = planned(at_least={"surplus": 0})
    surplus = np.asarray(policy.trajectory["surplus"])
    assert surplus.sum(axis=1).min() == pytest.approx(0, abs=1e-6) and surplus.min() < -0.1
    (warning,) = policy.warnings
    assert "only the total" in warning and "each(surplus)" in warning
    assert not planned(at_least={"total(surplus)": 0}).warnings


def test_final_values_may_each_have_their_own_level():
    policy = planned(at_most={"each(final(made))": [1, 2, 3]})
    np.testing.assert_allclose(policy.trajectory["made"][-1], [1, 2, 3], rtol=1e-5)
    np.testing.assert_allclose(policy.shadow_prices()["shadow_price"], VALUE, rtol=1e-4)


def test_a_sum_of_controls_is_limited_on_chosen_days_at_a_level_that_is_a_parameter():
    policy = planned(Workshop(cap=1.5), at_most={"during(total(level), 3, 6)": "cap"})
    np.testing.assert_allclose(policy.controls["level"], [[1, 1, 1], [0, 0.5, 1]], atol=1e-5)
    assert policy.sensitivity(["cap"]).objective["cap"] == pytest.approx(-3 * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"each(surplus)": [0, 0]}, "Give one for each"),
        ({"surplus": [0, 0, 0]}, r"Write each\(surplus\)"),
        ({"during(income, 9)": 1}, "within the run"),
        ({"on(income, soon)": 1}, "neither a whole day nor a date"),
        ({"max(each(final(made)))": 1}, "cannot be read"),
        ({"income": "capp"}, "Did you mean 'cap'"),
    ],
)
def test_a_limit_that_cannot_be_meant_is_refused(limit, message):
    with pytest.raises(InputError, match=message):
        planned(at_most=limit)


def test_limits_that_clash_are_named_and_others_are_not():
    floors = {"each(surplus)": 0, "each(final(made))": [0, 4, 4]}
    policy = planned(at_least=floors, at_most={"income": 100})
    assert not policy.feasible and "infeasible" in policy.warnings[0]
    supply, demand = policy.clashing
    assert supply.startswith("each(surplus) >= 0 for steel at day")
    assert demand.endswith("for steel, shows")


def test_a_search_that_stalls_does_not_call_the_problem_infeasible(monkeypatch):
    monkeypatch.setattr("epijax.policy.sqp._MAX_ITERATIONS", 1)
    policy = planned(
        at_least={"each(final(made))": [1, 1, 5.9]}, at_most={"on(level[bread], 1)": 0.02}
    )
    assert not policy.feasible and not policy.clashing
    assert "stalled" in policy.warnings[0] and "infeasible" not in policy.warnings[0]


class Economy(epijax.DailyModel):
    """Sectors that spread an epidemic, and supplies that bend with their opening."""

    open: Scalar = parameter(1.0, "share open", bounds=(0, 1), axes="sector")
    value: Scalar = parameter(1.0, "a day", axes="sector")
    contact: Scalar = parameter(1.0, "share of contacts", axes="sector")
    use: Scalar = parameter(0.0, "of each good", axes=("good", "sector"))
    bend: Scalar = parameter(0.0, "of the supplies")
    need: Scalar = parameter(0.0, "of each good", axes="good")
    days = 61

    def initial(self):
        return {"s": jnp.asarray(0.999), "i": jnp.asarray(0.001)}

    def step(self, t, state):
        new = 0.4 * (self.contact @ self.open) * state["s"] * state["i"]
        return {"s": state["s"] - new, "i": 0.85 * state["i"] + new}

    def outputs(self, t, state):
        made = self.open + self.bend * self.open * (1 - self.open)
        return state | {"gdp": self.value @ self.open, "surplus": self.use @ made - self.need}


def economy(seed, sectors, goods):
    """One that a known policy just manages, with many of its limits met exactly."""
    rng = np.random.default_rng(seed)
    use = rng.normal(size=(goods, sectors)) * (rng.random((goods, sectors)) < 0.4)
    use *= 10 ** rng.uniform(-2, 2, (goods, 1))
    use[rng.integers(goods)] = use[0]  # a limit that is stated twice
    known, bend = rng.uniform(0.05, 0.95, sectors), rng.choice([0, 0.5, -0.8])
    slack = np.abs(use).sum(axis=1) * rng.choice([0, 0.01, 0.2], goods)
    model = Economy(
        axes={"sector": [f"s{x}" for x in range(sectors)], "good": [f"g{x}" for x in range(goods)]},
        value=rng.lognormal(size=sectors),
        contact=rng.dirichlet(np.ones(sectors)),
        use=use,
        bend=float(bend),
        need=use @ (known + bend * known * (1 - known)) - slack,
    )
    run = epijax.simulate(model.set(open=known))
    return model, float(run["i"].max()), float(run["gdp"].sum())


def managed(model, cap):
    limits = {"at_most": {"i": cap}, "at_least": {"each(surplus)": 0}}
    return epijax.optimise(model, Control("open", every=21), {"sum(gdp)": -1}, starts=1, **limits)


@pytest.mark.parametrize(
    ("sectors", "goods", "seeds"),
    [
        (2, 12, range(4)),
        pytest.param(2, 12, range(4, 60), marks=pytest.mark.long),
        pytest.param(6, 60, range(60, 130), marks=pytest.mark.long),
        pytest.param(30, 60, range(130, 200), marks=pytest.mark.long),
    ],
)
def test_problems_that_are_feasible_by_construction_are_solved(sectors, goods, seeds):
    for seed in seeds:
        model, cap, known = economy(seed, sectors, goods)
        policy = managed(model, cap)
        assert policy.feasible and not policy.clashing, seed
        if not model.bend:
            assert policy.converged and -policy.objective >= known * (1 - 1e-4), seed


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10))
def test_the_limits_that_are_named_among_sixty_cannot_hold_by_themselves(seed):
    model, *_ = economy(seed, 30, 60)
    use, need = np.array(model.use), np.array(model.need)
    first, second = np.random.default_rng(seed).choice(60, 2, replace=False)
    use[second], need[second] = -use[first], -need[first] + 0.3 * np.abs(use[first]).sum()
    (clash,) = managed(model.set(use=use, need=need, bend=0), 1.0).clashing
    named = [int(number) for number in re.findall(r"g(\d+)", clash)]
    assert linprog(np.zeros(30), -use[named], -need[named], bounds=(0, 1)).status == 2
    assert len(named) < 20


class Sectors(epijax.ContinuousModel):
    """Enough groups to be run a period at a time."""

    open: Scalar = parameter(1.0, "share open", bounds=(0.3, 1), axes="sector")
    beta: Scalar = parameter(lambda: epijax.Piecewise([0.5, 0.4], [30]), "transmission")
    axes = {"sector": tuple("abcdefgh")}
    days = 61

    def initial(self):
        return {"s": jnp.full(8, 0.12), "i": jnp.full(8, 1e-4)}

    def vector_field(self, t, state):
        contacts = jnp.outer(self.open * np.linspace(0.5, 2, 8), self.open)
        new = self.beta * state["s"] * (contacts @ state["i"])
        return {"s": -new, "i": new - state["i"] / 5}


@pytest.mark.long
def test_a_run_by_periods_has_the_optimum_and_derivatives_of_a_whole_run(monkeypatch):
    def solved():
        control = Control("open", start=10, every=17)
        limits = {"at_most": {"during(total(i), 25)": 0.1}, "at_least": {"each(final(s))": 0.04}}
        policy = epijax.optimise(Sectors(), control, {"sum(open)": -1}, starts=1, **limits)
        return policy, policy.sensitivity(["beta[1]", "beta.breaks[0]"]).objective

    quick, slopes = solved()
    monkeypatch.setattr("epijax.policy.periods._MANY_GROUPS", 9)
    plain, plain_slopes = solved()
    assert quick.problem.nlp.stretches and not plain.problem.nlp.stretches
    assert quick.converged and quick.objective == pytest.approx(plain.objective, rel=1e-5)
    assert slopes == pytest.approx(plain_slopes, rel=0.01) and all(slopes.values())
