"""The runs of a sweep are those of `simulate`, whichever way they are computed."""

import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.models import Flaschel, GiuliMaugeri, KempBenedict, Lu
from tests.sensitivity.toys import Functions

SUMMARIES = {
    "max": lambda run, name: run[name].max(),
    "min": lambda run, name: run[name].min(),
    "final": lambda run, name: run[name][-1],
    "mean": lambda run, name: run[name].mean(),
    "sum": lambda run, name: run[name].sum(),
    "day_of_max": lambda run, name: run.days[run[name].argmax()],
    "day_of_min": lambda run, name: run.days[run[name].argmin()],
}


def check(model, vary, outputs, functions=None, rtol=1e-9, settling=None):
    """`settling` is an output that stays at its least, so that rounding picks among those days."""
    wanted = {f"{kind}({name})": (kind, name) for kind in SUMMARIES for name in outputs}
    outcomes = {name: name for name in wanted} | (functions or {})
    result = epijax.sweep(model, vary, outcomes, samples=5)
    assert result.failed == 0
    for _, row in result.to_frame().iterrows():
        varied = model.set(**row[result.ranges.index].to_dict())
        run = epijax.simulate(varied, outputs=None if functions else outputs)
        expected = [SUMMARIES[kind](run, name) for kind, name in wanted.values()]
        if settling:
            label, path = f"day_of_min({settling})", np.asarray(run[settling])
            assert row[label] in np.asarray(run.days)[path <= path.min() + np.spacing(path.min())]
            expected[list(wanted).index(label)] = row[label]
        expected += [function(run) for function in (functions or {}).values()]
        np.testing.assert_allclose(row[result.outcomes].to_numpy(float), expected, rtol, 1e-12)
    return result


def test_schedules_of_every_kind_with_rates_dated_a_day_ahead():
    model = GiuliMaugeri(
        days=150,
        # Steps inside a day, before the first day and after the last.
        mu=epijax.Piecewise([0.01, 0.02, 0.03, 0.005, 0.04], [-3, 40.25, 90, 400]),
        eta=epijax.Window(0.6, 50, 110),
        gamma=epijax.Window(0.12, 1, 150, otherwise=0.1),
        b=epijax.Spline([0.5, 0.4, 0.6, 0.45], 1, 150),
        alpha=epijax.Series(np.linspace(0.2, 0.5, 100), 10),
    )
    vary = {"mu": 0.3, "eta.start": (30, 60), "gamma": 0.1, "b[1]": 0.2, "initial_infected": 0.5}
    check(model, vary, ["infected", "employment_deviation", "mu"])


@pytest.mark.long
def test_an_adaptive_model_with_a_trigger():
    model = Flaschel.scenario("lockdown").set(days=300, fatality=epijax.Window(0.02, 0, 130.5))
    vary = {"lockdown.start": (0.5, 2), "cap": (0.15, 0.3), "fatality": 0.5}
    outputs = ["infected", "deceased", "wage_share", "lockdown"]
    check(model, vary, outputs, rtol=1e-6, settling="wage_share")


@pytest.mark.long
def test_a_daily_model_with_cohorts():
    check(KempBenedict.scenario("sd75"), {"distancing": 0.2, "R0": 0.1}, ["daily_deaths"])


@pytest.mark.long
def test_a_forward_looking_economy_and_any_function_of_the_trajectory():
    functions = {"per_life": lambda run: run["hours"].sum() / run["deceased"][-1]}
    model = GiuliMaugeri.scenario("m1").set(days=120)
    check(model, {"alpha": (0.3, 0.7), "kappa": 0.2}, ["output_deviation"], functions)


@pytest.mark.long
def test_the_economy_is_solved_only_for_outcomes_that_read_it():
    def days_above(run):
        return jnp.sum(run["infected"] > 1e6) / len(run["output"])

    # No economy has a solution when all jobs are lost.
    model = GiuliMaugeri.scenario("m1").set(days=120, eta=1, alpha=1, kappa=0)
    result = epijax.sweep(model, {"b": (0.3, 0.5)}, {"share": days_above}, samples=4)
    assert result.failed == 0
    assert (result["share"] > 0).all()


def test_new_values_ranges_and_sizes_cause_no_new_trace():
    traces = []

    class Counting(Functions):
        def step(self, t, state):
            traces.append(t)
            return state

    epijax.sweep(Counting(), {"x1": (0, 1)}, "max(plane)", samples=100)
    traces.clear()
    result = epijax.sweep(Counting(x2=0), {"x1": (1, 2)}, "max(plane)", samples=70_000, seed=1)
    assert not traces
    np.testing.assert_array_equal(result["max(plane)"], result.to_frame()["x1"])


def test_ranges_are_given_as_ends_shares_or_not_at_all():
    result = epijax.sweep(Functions(), {"x1": None, "x2": 1.5, "x3": 0.1}, "max(plane)", samples=2)
    np.testing.assert_allclose(result.ranges[["lower", "upper"]], [[-4, 4], [-1, 4], [2.7, 3.3]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": ["x11"]}, "Did you mean 'x1'"),
        ({"vary": []}, "at least one parameter"),
        ({"vary": {"x1": (0, 5)}}, "within its bounds, -4 to 4"),
        ({"vary": {"x1": (1, 0)}}, "must be increasing"),
        ({"vary": {"x3": (0, np.inf)}}, "two finite numbers"),
        ({"vary": {"x1": (0, 1, 2)}}, "two finite numbers"),
        ({"vary": {"x1": -0.1}}, "must be above 0"),
        ({"vary": ["days"]}, "not a number"),
        ({"model": Functions.initial}, "instance of a model"),
        ({"log": ["x1"]}, "must start above 0"),
        ({"log": ["x2"]}, "Unknown varied parameter"),
        ({"outcomes": []}, "at least one outcome"),
        ({"outcomes": lambda run: run["plane"][:1]}, r"like 'max\(infected\)'"),
        ({"outcomes": "maxi(plane)"}, "Did you mean 'max'"),
        ({"outcomes": "max(plain)"}, "Did you mean 'plane'"),
        ({"outcomes": {"x1": "max(plane)"}}, "cannot be called 'x1'"),
        ({"outcomes": [len, len]}, "need names"),
        ({"outcomes": lambda run: run["plane"][:, None]}, "one number"),
        ({"outcomes": lambda run: float(run["plane"][0])}, "jax.numpy"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_names_the_remedy(changes, message):
    arguments = {"model": Functions(), "vary": ["x1"], "outcomes": "max(plane)"} | changes
    with pytest.raises(epijax.InputError, match=message):
        epijax.sweep(**arguments)


def test_a_share_of_nothing_is_refused():
    with pytest.raises(epijax.InputError, match="x1 is 0"):
        epijax.sweep(Functions(x1=0), {"x1": 0.1}, "max(plane)")


@pytest.mark.parametrize(
    ("model", "vary", "message"),
    [
        (GiuliMaugeri.scenario("m1"), {"eta.start": (40, 120), "eta.end": (100, 200)}, "window"),
        (Flaschel.scenario("lockdown"), {"lockdown.stop": (0.01, 2)}, "below its start"),
        (Lu(), {"b": (3e-5, 2e-4)}, "population growth"),
    ],
    ids=["window", "trigger", "model"],
)
def test_ranges_whose_values_can_clash_are_refused(model, vary, message):
    with pytest.raises(epijax.InputError, match=f"clash.*{message}"):
        epijax.sweep(model, vary, "max(infected)")
