import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import epijax
from epijax import parameter, steady_state


class Sirs(epijax.ContinuousModel):
    """Its population is conserved, and `cases` only counts."""

    population: epijax.Scalar = parameter(6e7, "people")
    beta: epijax.Scalar = parameter(0.3, "transmission")
    gamma: epijax.Scalar = parameter(0.1, "recovery")
    waning: epijax.Scalar = parameter(0.01, "loss of immunity")

    def initial(self):
        return {"susceptible": self.population - 60, "infected": 60, "recovered": 0, "cases": 0}

    def vector_field(self, t, state):
        new = self.beta * state["susceptible"] * state["infected"] / self.population
        removed, lost = self.gamma * state["infected"], self.waning * state["recovered"]
        rates = {"susceptible": lost - new, "infected": new - removed, "recovered": removed - lost}
        return rates | {"cases": new}

    def outputs(self, t, state):
        return state | {"attack_rate": state["cases"] / self.population}


class Ricker(epijax.DailyModel):
    growth: epijax.Scalar = parameter(0.5, "growth when rare")
    capacity: epijax.Scalar = parameter(40, "carrying capacity")
    seasons: epijax.Scalar = parameter(0, "size of a yearly cycle")
    inflow: epijax.Scalar = parameter(0, "arrivals")

    def initial(self):
        return {"size": 1.0}

    def step(self, t, state):
        rate = self.growth * (1 - state["size"] / self.capacity) + self.seasons * jnp.sin(t / 58)
        return {"size": state["size"] * jnp.exp(rate) + self.inflow}


class BrockMirman(epijax.DailyModel, epijax.ForwardLooking):
    """Full depreciation and log utility. `rest` is only a rough guess."""

    alpha: epijax.Scalar = parameter(0.3, "capital share")
    beta: epijax.Scalar = parameter(0.9, "discount factor")
    health: epijax.Scalar = parameter(0.8, "long-run productivity")
    unknowns = ("next_capital",)

    def initial(self):
        return {"productivity": 1.0}

    def step(self, t, state):
        return {"productivity": (state["productivity"] + self.health) / 2}

    def rest(self):
        return {"next_capital": 0.15, "productivity": 1.0}

    def economy(self, yesterday, today):
        output = today["productivity"] * yesterday["next_capital"] ** self.alpha
        return {"output": output, "consumption": output - today["next_capital"]}

    def equations(self, today, tomorrow):
        reward = self.beta * self.alpha * tomorrow["output"] / today["next_capital"]
        return {"Euler": reward - tomorrow["consumption"] / today["consumption"]}


def endemic_infected(model):
    excess = model.population * (1 - model.gamma / model.beta)
    return excess * model.waning / (model.waning + model.gamma)


@pytest.fixture(scope="module")
def solve_sirs():
    names = ["population", "beta", "gamma", "waning"]
    return lambda **changes: steady_state(Sirs(**changes), ignore=["cases"], derivatives=names)


def test_an_endemic_state_keeps_the_conserved_population(solve_sirs):
    steady, model = solve_sirs(), Sirs()
    assert steady["infected"] == pytest.approx(float(endemic_infected(model)), rel=1e-12)
    expected = jax.grad(endemic_infected)(model)
    for name, slope in steady.derivatives["infected"].items():
        assert slope == pytest.approx(float(getattr(expected, name)), rel=1e-9)

    force = 0.3 * endemic_infected(model) / 6e7
    spiral = np.roots([1, force + 0.01, force * 0.11])
    np.testing.assert_allclose(np.sort(steady.eigenvalues), np.sort([*spiral, 0]), atol=1e-12)
    assert steady.stable


@pytest.mark.long
def test_ignored_states_and_what_depends_on_them_are_left_out(solve_sirs):
    frame = solve_sirs().to_frame()
    assert list(frame.index) == ["susceptible", "infected", "recovered"]
    assert list(frame.columns) == ["value", "population", "beta", "gamma", "waning"]
    assert frame.population.sum() == pytest.approx(1)


@pytest.mark.long
def test_on_a_continuum_the_result_is_the_final_size(solve_sirs):
    def spared(beta):
        r0 = beta / 0.1
        return -6e7 * lambertw(-r0 * (1 - 1e-6) * np.exp(-r0)).real / r0

    steady = solve_sirs(waning=0)
    assert steady["infected"] == 0
    assert steady["susceptible"] == pytest.approx(spared(0.3), rel=1e-8)
    difference = (spared(0.3 + 1e-6) - spared(0.3 - 1e-6)) / 2e-6
    assert steady.derivatives["susceptible"]["beta"] == pytest.approx(difference, rel=1e-6)


@pytest.mark.long
def test_a_counter_that_is_not_ignored_is_named():
    with pytest.raises(epijax.ComputationError, match=r"'cases' keeps changing.*`ignore`"):
        steady_state(Sirs())


@pytest.mark.parametrize(("growth", "stable"), [(0.5, True), (1.9, True), (2.1, False)])
def test_a_daily_model_has_multipliers(growth, stable):
    steady = steady_state(Ricker(growth=growth))
    assert steady["size"] == pytest.approx(40, rel=1e-12)
    assert steady.eigenvalues[0] == pytest.approx(1 - growth)
    assert steady.stable == stable


def test_a_guess_finds_an_unstable_state():
    steady = steady_state(Ricker(), guess={"size": 0.01})
    assert steady["size"] == 0
    assert steady.eigenvalues[0] == pytest.approx(np.exp(0.5))


@pytest.mark.long
def test_schedules_count_with_their_final_values():
    model = Ricker(capacity=epijax.Piecewise([40, 70], breaks=[5000]))
    assert steady_state(model)["size"] == pytest.approx(70)


@pytest.mark.long
@pytest.mark.parametrize("changes", [{"seasons": 0.1}, {"growth": 0, "inflow": 1}])
def test_a_model_that_never_rests_is_reported(changes):
    with pytest.raises(epijax.ComputationError, match="No steady state"):
        steady_state(Ricker(**changes))


@pytest.mark.long
def test_a_sensitive_equation_does_not_hide_slow_drift_in_another():
    class Drifting(epijax.DailyModel):
        def initial(self):
            return {"level": 1.0, "gap": 0.0, "error": 0.0}

        def step(self, t, state):
            return {"level": state["level"] + 1e-4, "gap": 0.0, "error": 1e12 * state["gap"]}

    with pytest.raises(epijax.ComputationError, match="'level' keeps changing"):
        steady_state(Drifting(), guess={})


@pytest.mark.long
def test_a_batch_of_gradients_survives_a_failure():
    def score(growth, inflow):
        steady = steady_state(Ricker(growth=growth, inflow=inflow))
        return steady["size"] + steady.eigenvalues[0].real, steady.ok

    batch = jax.jit(jax.vmap(jax.value_and_grad(score, (0, 1), has_aux=True)))
    (scores, ok), slopes = batch(jnp.array([0.5, 0.0]), jnp.array([0.0, 1.0]))
    assert ok.tolist() == [True, False]
    assert np.isnan(scores[1])
    # An arrival adds 1 / growth to the size, which lowers the multiplier by (2 - growth) / 40.
    np.testing.assert_allclose([slopes[0][0], slopes[1][0]], [-1, 2 - 1.5 / 40])


@pytest.mark.long
def test_a_forward_looking_economy_is_solved_under_its_resting_drivers():
    def output(model):
        capital = (model.alpha * model.beta * model.health) ** (1 / (1 - model.alpha))
        return model.health * capital**model.alpha

    model = BrockMirman()
    steady = steady_state(model, derivatives=["alpha", "beta", "health"])
    assert steady["output"] == pytest.approx(float(output(model)), rel=1e-12)
    for name, slope in steady.derivatives["output"].items():
        assert slope == pytest.approx(float(getattr(jax.grad(output)(model), name)), rel=1e-10)
    np.testing.assert_allclose(steady.roots, [0.3, 1 / 0.27])
    assert steady.stable
    with pytest.raises(epijax.ComputationError, match="equation 'Euler'"):
        steady_state(model.set(beta=-1), derivatives=["alpha", "beta", "health"])


def test_unknown_names_suggest_the_nearest():
    with pytest.raises(epijax.InputError, match="Did you mean 'infected'"):
        steady_state(Sirs(), guess={"infectd": 0})
    with pytest.raises(epijax.InputError, match="Did you mean 'beta'"):
        steady_state(Sirs(), derivatives=["bta"])
