import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Trigger, parameter
from epijax.model.selection import Selection
from epijax.models import Flaschel


class Tank(epijax.ContinuousModel):
    """Fills at a steady rate, and empties while its pump is on."""

    inflow: epijax.Scalar = parameter(1, "inflow")
    pump: epijax.Scalar = parameter(Trigger("level", start=2.5, stop=0.7, on=3), "outflow")
    alarm: epijax.Scalar = parameter(Trigger("level", start=2.25, stop=1.5), "ringing")

    def initial(self):
        return {"level": 0.0, "rung": 0.0}

    def vector_field(self, t, state):
        return {"level": self.inflow - self.pump, "rung": self.alarm}


def level_on_day_4(model):
    return epijax.simulate(model, days=8)["level"][4]


@pytest.fixture(scope="module")
def tank_slopes():
    return jax.jit(jax.grad(level_on_day_4))


def test_two_rules_switch_at_their_exact_times():
    run = epijax.simulate(Tank(), days=8)
    np.testing.assert_allclose(run.switch_times("pump"), [2.5, 3.4, 5.2, 6.1], atol=1e-9)
    np.testing.assert_allclose(run.switch_times("alarm"), [2.25, 3, 4.95, 5.7], atol=1e-9)
    assert run["rung"][-1] == pytest.approx(1.5)
    assert run["pump"].tolist() == [0, 0, 0, 3, 0, 0, 3, 0]


def test_a_rule_that_turns_on_and_off_within_a_day_keeps_both_times():
    run = epijax.simulate(Tank().set(pump=19), days=8)
    np.testing.assert_allclose(run.switch_times("pump")[:4], [2.5, 2.6, 4.4, 4.5], atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("start", [2.5, 2.0, 2 + 5e-8, 2 - 5e-8])
def test_gradients_follow_the_switches_also_at_midnight(tank_slopes, start):
    def exact(inflow, start, stop, on):
        return stop + inflow * (4 - start / inflow - (start - stop) / (on - inflow))

    slopes = tank_slopes(Tank().set(**{"pump.start": start, "pump.stop": 0.1}))
    found = (slopes.inflow, slopes.pump.start, slopes.pump.stop, slopes.pump.on)
    np.testing.assert_allclose(found, jax.grad(exact, (0, 1, 2, 3))(1.0, start, 0.1, 3.0))


def test_a_rule_past_its_threshold_starts_on():
    model = Tank(pump=Trigger("level", start=-1, stop=-3, on=3))
    assert epijax.simulate(model, days=8).switch_times("pump")[:2] == pytest.approx([0, 1.5])


@pytest.mark.long
def test_endless_switching_is_reported():
    with pytest.raises(epijax.ComputationError, match="switches without end"):
        epijax.simulate(Tank().set(**{"pump.stop": 2.5 - 1e-5}), days=8)


@pytest.fixture(scope="module")
def lockdown():
    """Scores and their gradients for a batch of values of some of the lockdown's parameters."""
    model = Flaschel.scenario("lockdown").set(rtol=1e-11)
    varied = Selection(model, ["lockdown.start", "lockdown.stop", "cap", "alpha", "beta0"])

    def run(vector):
        return epijax.simulate(varied.write(model, vector))

    def score(vector):
        result = run(vector)
        return result["deceased"][-1] + result["wage_share"].mean(), result["utilisation"]

    return jax.jit(jax.vmap(jax.value_and_grad(score, has_aux=True)))


@pytest.mark.long
@pytest.mark.parametrize(("cap", "alpha", "dips"), [(0.2, 0.025, False), (0.3, 0.05, True)])
def test_lockdown_gradients_match_finite_differences_under_vmap(lockdown, cap, alpha, dips):
    point = np.array([1, 0.01, cap, alpha, 1.27273])
    steps = 1e-5 * np.diag(point)
    (scores, utilisation), slopes = lockdown(np.vstack([point, point + steps, point - steps]))
    differences = (scores[1:6] - scores[6:]) / (2 * np.diag(steps))
    np.testing.assert_allclose(slopes[0], differences, rtol=2e-5, atol=1e-8)

    below = np.flatnonzero(utilisation[0] < cap / 3 * 0.999)
    assert bool(below.size) == dips
    if dips:
        assert np.isclose(utilisation[0, below[0] :], cap / 3, rtol=1e-12).sum() > 30


class TestDailyGrid:
    def test_a_switch_waits_for_the_next_day(self):
        run = epijax.simulate(Tank(solver="euler"), days=8)
        assert run["level"].tolist() == [0, 1, 2, 3, 1, -1, 0, 1]
        assert run.switch_times("pump").tolist() == [3, 5]

    def test_a_gradient_by_a_threshold_is_refused_with_a_way_out(self):
        with pytest.raises(epijax.InputError, match=r"smooth=0\.05"):
            jax.grad(level_on_day_4)(Tank(solver="euler"))

    @pytest.mark.long
    def test_other_gradients_are_given(self):
        assert jax.grad(lambda x: level_on_day_4(Tank(solver="euler", inflow=x)))(1.0) == 4

    @pytest.mark.long
    def test_the_smooth_form_has_gradients_and_tends_to_the_sharp_one(self):
        def level(start, smooth):
            pump = Trigger("level", start=start, stop=0.7, on=3, smooth=smooth)
            return level_on_day_4(Tank(solver="euler", pump=pump, alarm=0))

        difference = (level(2.5 + 1e-6, 0.1) - level(2.5 - 1e-6, 0.1)) / 2e-6
        assert abs(difference) > 0.1
        assert jax.grad(level)(jnp.array(2.5), 0.1) == pytest.approx(float(difference), rel=1e-7)
        assert level(2.5, 0.005) == pytest.approx(1)


def test_bad_rules_are_named():
    with pytest.raises(epijax.InputError, match="must lie below its start"):
        Trigger("level", start=1, stop=2)
    with pytest.raises(epijax.InputError, match="Did you mean 'level'"):
        epijax.simulate(Tank(pump=Trigger("levl", start=2, stop=1)))
