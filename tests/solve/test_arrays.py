"""Triggers, steady states and mistakes in models with groups."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Scalar, Trigger, Window, parameter


class Tanks(epijax.ContinuousModel):
    axes = {"tank": ("left", "right")}
    days = 6
    inflow: Scalar = parameter([1, 2], "filling", axes="tank")
    pump: Scalar = parameter(0, "emptying", axes="tank")
    leak: Scalar = parameter(0, "share lost")

    def initial(self):
        return {"level": jnp.zeros(2)}

    def vector_field(self, t, state):
        return {"level": self.inflow - self.pump - self.leak * state["level"]}


class TestTriggers:
    @pytest.mark.parametrize(
        ("watch", "times"), [("level[right]", [1.25, 2.25]), ("level", [2.5 / 3, 3.5 / 3])]
    )
    def test_one_rule_watches_an_element_or_the_total(self, watch, times):
        run = epijax.simulate(Tanks(pump=Trigger(watch, 2.5, 0.5, on=[5, 4])))
        np.testing.assert_allclose(run.switch_times("pump")[:2], times, atol=1e-9)
        assert run["pump"].shape == (6, 2)

    @pytest.mark.parametrize(
        "solver", ["adaptive", pytest.param("kvaerno5", marks=pytest.mark.long)]
    )
    def test_each_group_has_its_own_rule(self, solver):
        run = epijax.simulate(Tanks(pump=Trigger("level", [2.5, 3], 0.5, on=3), solver=solver))
        assert run.rules() == ["pump[left]", "pump[right]"]
        np.testing.assert_allclose(run.switch_times("pump[left]"), [2.5, 3.5], atol=1e-9)
        np.testing.assert_allclose(run.switch_times("pump[right]"), [1.5, 4], atol=1e-9)
        np.testing.assert_allclose(run.days_on("pump"), [1, 2.5], atol=1e-9)
        with pytest.raises(epijax.InputError, match=r"Name one, as in pump\[left\]"):
            run.switch_times("pump")

    def test_also_on_a_daily_grid(self):
        run = epijax.simulate(Tanks(pump=Trigger("level", [2.5, 3], 0.5, on=3), solver="euler"))
        assert run["level"].T.tolist() == [[0, 1, 2, 3, 1, -1], [0, 2, 4, 3, 2, 1]]

    @pytest.mark.long
    def test_groups_that_switch_together_have_their_own_gradients(self):
        def levels(start):
            rule = Trigger("level", start, 0.5, on=3)
            return epijax.simulate(Tanks(inflow=1, pump=rule, solver="bosh3"))["level"][4]

        # The level is 0.5 + 4 - start - (start - 0.5) / 2.
        np.testing.assert_allclose(
            jax.jacrev(levels)(jnp.full(2, 2.5)), -1.5 * np.eye(2), atol=1e-9
        )

    @pytest.mark.long
    def test_equal_groups_switch_together_even_if_one_would_spare_the_other(self):
        class Joined(Tanks):
            def vector_field(self, t, state):
                return {"level": self.inflow - self.pump.sum()}

        run = epijax.simulate(Joined(inflow=1, pump=Trigger("level", [2.5, 2.5], 0.5, on=1.5)))
        for rule in run.rules():
            np.testing.assert_allclose(run.switch_times(rule), [2.5, 3.5], atol=1e-9)

    def test_switches_too_close_to_be_kept_are_not_left_out_in_silence(self):
        run = epijax.simulate(Tanks(pump=Trigger("level", [2.5, 3], [2.4, 2], on=3)))
        assert run.days_on("pump[left]") == pytest.approx(0.85)
        with pytest.raises(epijax.InputError, match="closer `times`"):
            run.switch_times("pump[left]")

    def test_shapes_that_do_not_fit_are_named(self):
        with pytest.raises(epijax.InputError, match=r"shape \(3,\), but its levels .* \(2,\)"):
            Trigger("level", [1, 2, 3], 0, on=[1, 2])
        with pytest.raises(epijax.InputError, match="Did you mean 'right'"):
            epijax.simulate(Tanks(pump=Trigger("level[rigt]", 2, 1)))


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "kvaerno5"])
def test_a_steady_state_has_labels(solver):
    model = Tanks(leak=0.5, pump=Window(0.5, 2.5, np.inf), solver=solver)
    steady = epijax.steady_state(model, derivatives=["inflow"] * (solver == "adaptive"))
    assert steady["level[right]"] == pytest.approx(3)
    if solver == "adaptive":
        table = steady.to_frame()
        assert table.index.tolist() == ["level[left]", "level[right]"]
        assert table.columns.tolist() == ["value", "inflow[left]", "inflow[right]"]
        np.testing.assert_allclose(table, [[1, 2, 0], [3, 0, 2]], atol=1e-12)


@pytest.mark.long
def test_the_group_that_never_rests_is_named():
    with pytest.raises(epijax.ComputationError, match=r"'level\[right\]' keeps changing"):
        epijax.steady_state(Tanks(inflow=[0, 1]), guess={"level": 1, "level[left]": 2})


@pytest.mark.long
def test_a_sweep_gives_what_simulate_gives():
    model = Tanks(leak=epijax.Ramp(1, 0.5, 4.5, 2), solver="bosh3")
    sweep = epijax.sweep(
        model, {"leak": (0.5, 2)}, {"end": "final(level)"}, samples=2, design="grid"
    )
    for leak, end in sweep.to_frame()[["leak", "end"]].to_numpy():
        assert end == pytest.approx(float(epijax.simulate(model.set(leak=leak))["level"][-1].sum()))


def model_giving(kind, equations):
    class Mistaken(kind):
        contact: Scalar = parameter(np.ones((2, 2)), "contacts")

        def initial(self):
            return {"s": jnp.ones(3), "i": jnp.ones(3)}

        step = vector_field = equations

    return Mistaken()


@pytest.mark.parametrize("kind", [epijax.ContinuousModel, epijax.DailyModel])
@pytest.mark.parametrize(
    ("equations", "complaint"),
    [
        (
            lambda m, t, y: y | {"i": y["i"][:2]},
            r"\(2,\) for the state 'i', which has shape \(3,\)",
        ),
        (lambda m, t, y: y | {"i": y["i"].sum()}, r"shape \(\) for the state 'i'"),
        (lambda m, t, y: {"s": y["s"]}, r"nothing for the state 'i', of shape \(3,\)"),
        (lambda m, t, y: y | {"r": y["i"]}, "'r', which is not a state"),
        (lambda m, t, y: (y["s"], y["i"]), "a dict of i, s. It gives a tuple"),
        (lambda m, t, y: None, "It gives None"),
        (lambda m, t, y: m.contact @ y["i"], r"test_arrays.py.*contact \(2, 2\).*i \(3,\)"),
    ],
)
def test_a_wrong_shape_is_explained(kind, equations, complaint):
    with pytest.raises(epijax.InputError, match=complaint):
        epijax.simulate(model_giving(kind, equations))


def test_a_constant_rate_serves_a_whole_array():
    model = model_giving(epijax.ContinuousModel, lambda m, t, y: {"s": 0.0, "i": jnp.cos(t)})
    assert epijax.simulate(model.set(solver="euler", days=2))["i"][1].tolist() == [2, 2, 2]
