"""Flows as equations, against hand-written twins and closed forms."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import epijax
from benchmarks.flows_model import Care, Twin
from epijax import Flow, InputError
from tests.flows.toys import Sir, model_of

DAYS = np.arange(21)
AGES = {"axes": {"age": ("young", "middle", "old")}}
BY_AGE = {"a": jnp.array([100.0, 20, 3]), "b": jnp.zeros(3)}


def test_an_seir_by_age_with_vaccination_and_hospitals_takes_30_lines():
    assert len(inspect.getsourcelines(Care)[0]) <= 30


@pytest.mark.long
def test_it_equals_its_twin_in_paths_gradients_and_reproduction_number():
    ours, twin = Care(), Twin(with_totals=True)
    run, wanted = epijax.simulate(ours), epijax.simulate(twin)
    assert run.outputs.keys() == wanted.outputs.keys()
    for name in wanted.outputs:
        np.testing.assert_allclose(run[name], wanted[name], rtol=1e-9)

    slopes = jax.grad(lambda x: epijax.simulate(x, outputs=["d"])["d"][-1].sum())
    found, wanted = slopes(ours), slopes(Twin())
    for name in ("beta", "contacts", "vaccination", "efficacy", "severe", "seeds"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-9)

    found, wanted = (float(epijax.reproduction_number(x.set(vaccination=0))) for x in (ours, twin))
    assert found == pytest.approx(wanted, rel=1e-9)
    assert found == pytest.approx(0.05 * 5 * np.linalg.eigvals(ours.contacts).real.max(), rel=1e-4)


def test_totals_count_each_flow_and_are_no_part_of_everyone():
    run = epijax.simulate(Sir(seeds=10))
    np.testing.assert_allclose(run["s"] + run["i"] + run["r"], 1e4, rtol=1e-12)
    np.testing.assert_allclose(run["infections"], 9990 - run["s"], atol=1e-8)
    np.testing.assert_allclose(run["s"], 9990 * np.exp(-2 * run["recoveries"] / 1e4), rtol=1e-8)


def test_a_run_leaves_out_only_the_totals_that_nobody_needs():
    model = model_of(
        lambda x: {"out": Flow("a", "b", 0.1), "back": Flow("b", "a", x["out"] / 1e3)},
        outputs=lambda self, t, x: {"twice": 2 * x["back"]},
    )
    whole = epijax.simulate(model)
    for name in ("a", "twice", "out"):
        np.testing.assert_allclose(epijax.simulate(model, outputs=[name])[name], whole[name], 1e-8)
    with pytest.raises(InputError, match="infections"):
        epijax.simulate(Sir(), outputs=["infektions"])


def test_stages_make_a_stay_erlang_with_the_same_mean():
    run = epijax.simulate(model_of(lambda x: {"go": Flow("a", "b", 1 / 6, stages=3)}))
    np.testing.assert_allclose(run["b"], 100 * stats.gamma(3, scale=2).cdf(DAYS), atol=1e-6)
    assert epijax.reproduction_number(Sir(stages=3)) == pytest.approx(2, rel=1e-9)


def test_branches_have_totals_of_their_own():
    run = epijax.simulate(model_of(lambda x: {"go": Flow("a", {"b": 0.3, None: 0.7}, 0.2)}))
    gone = 100 * -np.expm1(-0.2 * DAYS)
    for name, share in {"go": 1, "go_to_b": 0.3, "b": 0.3, "go_to_outside": 0.7}.items():
        np.testing.assert_allclose(run[name], share * gone, rtol=1e-8)


def test_people_move_along_an_axis_and_between_its_labels():
    def flows(x):
        return {
            "ageing": Flow("a", "a", jnp.array([0.1, 0.05, 0]), along="age"),
            "births": Flow(None, "a[young]", 2.0),
            "jabs": Flow("a[old]", "b[old]", 0.3),
        }

    run = epijax.simulate(model_of(flows, BY_AGE, **AGES))
    rates = np.array([[-0.1, 0, 0, 2], [0.1, -0.05, 0, 0], [0, 0.05, -0.3, 0], [0, 0, 0, 0]])
    wanted = linalg.expm(20 * rates) @ [100, 20, 3, 1]
    np.testing.assert_allclose(run["a"][-1], wanted[:3], rtol=1e-8)
    np.testing.assert_allclose(run["b"][-1], [0, 0, 163 - wanted[:3].sum()], rtol=1e-8)


def test_the_flows_tell_who_is_infected_and_whether_people_are_conserved():
    assert Sir().infected_states == ("i",) and Sir().conserves_people
    assert set(Care().infected_states) == {"e", "i"}
    leaking = model_of(lambda x: {"deaths": Flow("a", None, 0.1)})
    assert not leaking.conserves_people
    with pytest.raises(InputError, match="infected_states"):
        epijax.reproduction_number(leaking)


def test_a_disease_with_a_vector_has_the_geometric_mean_of_its_two_steps():
    def flows(x):
        return {
            "bites": Flow("s", "i", 0.3 * x["carriers"] / 1e3),
            "recoveries": Flow("i", "s", 0.1),
            "meals": Flow("clean", "carriers", 0.2 * x["i"] / 1e3),
            "turnover": Flow("carriers", "clean", 0.25),
        }

    model = model_of(flows, {"s": 999, "i": 1, "clean": 5000, "carriers": 0})
    assert epijax.reproduction_number(model) == pytest.approx((3 * 5 * 0.2 / 0.25) ** 0.5)


def test_the_equations_in_latex_and_the_diagram():
    rows = Sir().latex().split(" \\\\\n")
    assert rows[1] == r"\frac{d i}{dt} &= \text{infections} - \text{recoveries}"
    assert rows[-1] == r"\text{recoveries} &= \gamma \, i"
    assert r"\int" not in rows[-2] and r"\beta" in rows[-2]
    texts = {text.get_text() for text in epijax.plot(Sir(stages=2)).axes[0].texts}
    assert texts >= {"s", "i\n(2 stages)", "r", "infections", "recoveries"}


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        (lambda x: Flow("a", "c", 0.1), "'bad'.*compartment 'c'"),
        (lambda x: Flow("a[older]", "b[old]", 0.1), "'bad'.*older"),
        (lambda x: Flow("a", "b", -0.1), "'bad' has a negative rate on day 0"),
        (lambda x: Flow("a", "b", 0.1 - x["back"] / 10), "'bad' has a negative rate on day [1-9]"),
        (lambda x: Flow("a", "b", jnp.nan), "'bad' is not a finite number"),
        (lambda x: Flow("a", "b", jnp.ones(2)), r"'bad' has shape \(2,\)"),
        (lambda x: Flow(None, "b", 5.0), "'bad' brings in people of shape"),
        (lambda x: Flow("a", {"b": 0.5, None: 0.4}, 0.1), "'bad' do not add up to 1"),
        (lambda x: Flow("a", "a", 0.1), "'bad' ends where it begins"),
        (lambda x: Flow("a", "a", 0.1, along="sex"), "'bad' goes along 'sex'"),
        (lambda x: Flow("a", "b", 0.1, stages=1.5), "stages of the flow 'bad'"),
        (lambda x: ("a", "b", 0.1), "'bad' must be a Flow"),
        (lambda x: Flow("a", "b", x["c"]), "Toy.flows 'c'"),
    ],
)
def test_a_mistake_names_its_flow(flow, words):
    model = model_of(lambda x: {"back": Flow("b", "a", 0.5), "bad": flow(x)}, BY_AGE, **AGES)
    with pytest.raises(InputError, match=words):
        epijax.simulate(model.set(solver="euler"))
