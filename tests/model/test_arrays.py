import datetime as dt

import jax
import numpy as np
import pytest

import epijax
from epijax import InputError, Piecewise, Ramp, Series, Spline, Window
from epijax.model.box import Box
from epijax.model.selection import Selection
from epijax.model.summaries import measure
from tests.model.strata import Ages, Whole

SHUT = Window(0.5, 20, 60)


def test_equal_groups_are_the_unstratified_model():
    groups, whole = (kind().set(lockdown=SHUT) for kind in (Ages, Whole))
    runs = epijax.simulate(groups), epijax.simulate(whole)
    assert runs[0]["infected"].shape == (120, 3)
    np.testing.assert_allclose(runs[0].total("infected"), runs[1]["infected"], rtol=1e-12)
    for key in ("deaths", "output_loss", "max(infected_share)", "day_of_max(infected)"):
        assert measure(key, groups, runs[0]) == pytest.approx(measure(key, whole, runs[1]))
    share = measure("max(infected_share[old])", groups, runs[0])
    assert share == pytest.approx(measure("max(infected_share)", whole, runs[1]))
    assert measure("days(lockdown[old])", groups, runs[0]) == pytest.approx(20)


def test_tables_carry_the_labels():
    run = epijax.simulate(Ages().set(lockdown=SHUT, mu=[0.001, 0.002, 0.02]))
    frame, data = run.to_frame(), run.to_xarray()
    assert list(frame)[:4] == [
        "day",
        "susceptible[young]",
        "susceptible[middle]",
        "susceptible[old]",
    ]
    np.testing.assert_array_equal(frame["deceased[old]"], run["deceased"][:, 2])
    np.testing.assert_array_equal(data["deceased"].sel(age="old"), run["deceased[2]"])


def test_elements_are_set_by_label_or_position():
    model = Ages().set(**{"contact[young,old]": 2, "contact[1,:]": [3, 4, 5], "contact[2,0]": 0})
    np.testing.assert_allclose(model.contact, [[1 / 3, 1 / 3, 2], [3, 4, 5], [0, 1 / 3, 1 / 3]])


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Piecewise(x, [3, 6, 9]),
        lambda x: Spline(x, 0, 10),
        lambda x: Series(x, 2),
        lambda x: Window(x[0], 1, 4.5, otherwise=x[1]),
        lambda x: Ramp(x[0], 1, 9, 6),
    ],
)
def test_a_schedule_of_arrays_is_an_array_of_schedules(make):
    values = np.random.default_rng(0).random((4, 2, 3))
    each = [[make(values[:, i, j])(4.0) for j in range(3)] for i in range(2)]
    np.testing.assert_allclose(make(values)(4.0), each)


def test_one_group_can_follow_a_schedule_of_its_own():
    model = Ages().set(**{"lockdown": SHUT, "lockdown[old]": Window(0.9, 10, 30)})
    model = model.set(**{"lockdown[old].end": 40, "lockdown[young]": 0.1})
    np.testing.assert_allclose(model.at(35).lockdown, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(model.at(15).lockdown, [0, 0, 0.9])
    selection = Selection(model, ["lockdown[old]", "lockdown[old].start", "lockdown[middle]"])
    np.testing.assert_array_equal(selection.read(model), [0.9, 10, 0.5])
    np.testing.assert_array_equal(selection.bounds(model)[1], [1, np.inf, 0.7])


def test_a_selection_labels_and_bounds_each_element():
    model = Ages().set(lockdown=Piecewise([0, 0.5], [30]))
    selection = Selection(model, ["lockdown[old]", "contact[young,:]", "mu"])
    assert selection.labels[:3] == ["lockdown[0,old]", "lockdown[1,old]", "contact[young,young]"]
    box = Box.of(model, selection, {"contact[0,1]": (1, 2), "mu": (1e-5, [0.01, 0.01, 0.1])})
    np.testing.assert_array_equal(box.bounds[1], [1, 1, 5, 2, 5, 0.01, 0.01, 0.1])
    assert box.from_unit(np.full(8, 0.5))[-1] == pytest.approx(1e-3)
    vector = np.arange(8.0)
    np.testing.assert_array_equal(selection.read(selection.write(model, vector)), vector)


def test_new_axes_resize_the_model():
    class Free(Ages):
        lockdown: epijax.Scalar = epijax.parameter(0, "", bounds=(0, 1), axes="age")

    model = Free().set(population=[1, 2], axes={"age": ["0-64", "65+"]})
    assert model.contact.shape == (2, 2)
    assert model.set(**{"mu[65+]": 0.05}).mu[1] == 0.05


def test_the_order_of_changes_does_not_matter():
    model = Whole(lockdown=SHUT).set(**{"lockdown.start": 200, "lockdown.end": 300})
    assert (model.lockdown.start, model.lockdown.end) == (200, 300)
    with pytest.raises(InputError, match="cannot end"):
        model.set(**{"lockdown.start": 400})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contact[1]": 0.2}, r"contact has shape \(3, 3\).*write contact\[1,:\]"),
        ({"mu": [0.1, 0.1]}, r"mu takes one value or shape \(3,\) over age, not shape \(2,\)"),
        ({"lockdown": Window([0, 0], 1, 2)}, r"lockdown takes .* \(3,\).* not shape \(2,\)"),
        ({"beta": Window([0, 0], 1, 2)}, r"beta takes one value"),
        ({"mu[olde]": 0.1}, "Did you mean 'old'"),
        ({"mu[3]": 0.1}, "3 values, numbered from 0"),
        ({"lockdown": 0.8}, "0.8 is above its upper bound 0.7"),
        ({"lockdown[young]": Window(0.8, 1, 2)}, "0.8 is above its upper bound 0.7"),
        ({"contact": [[1, 2], [3]]}, "even array"),
        ({"axes": {"ages": ["a"]}}, "Did you mean 'ages'"),
        ({"axes": {"age": ["a", "a"]}}, "all differ"),
    ],
)
def test_a_wrong_shape_or_label_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        Ages().set(**changes)


@pytest.mark.long
def test_derivatives_match_finite_differences():
    model = Ages().set(**{"lockdown[old]": Window(0.9, 10.5, 30.5), "mu": [0.001, 0.002, 0.02]})
    selection = Selection(model, ["contact", "mu", "lockdown[old]", "lockdown[old].end"])

    @jax.jit
    def deaths(vector):
        return epijax.simulate(selection.write(model, vector))["deceased"][-1].sum()

    point = selection.read(model)
    steps = np.diag(1e-6 * point)
    slopes = (jax.vmap(deaths)(point + steps) - jax.vmap(deaths)(point - steps)) / np.diag(
        2 * steps
    )
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(mode(deaths)(point), slopes, rtol=1e-6)


@pytest.mark.long
def test_a_sweep_of_elements_equals_single_runs():
    model = Ages().set(lockdown=SHUT)
    outcomes = ["deaths", "max(infected[old])", "min(output_deviation)", "output_loss"]
    for wanted in (outcomes[:3], outcomes):  # inside the time loop, and from trajectories
        result = epijax.sweep(model, ["mu[old]", "lockdown"], wanted, samples=4)
        assert result.ranges["log"].tolist() == [True, False, False, False]
        row = result.to_frame().iloc[2]
        single = model.set(**row[result.ranges.index])
        for key in wanted:
            assert row[key] == pytest.approx(measure(key, single, epijax.simulate(single)))


@pytest.mark.parametrize(
    ("unit", "start", "third"),
    [
        ("week", "2020-01-05", "2020-01-26"),
        ("month", "2019-11-30", "2020-02-29"),
        ("year", "2001-03-01", "2004-03-01"),
    ],
)
def test_dates_follow_the_unit_of_time(unit, start, third):
    class Slow(Whole):
        time_unit = unit

    model = Slow().set(start_date=start, days=4)
    assert model.day_of(third) == 3 and str(model.date_of(3)) == third
    for days in range(-40, 800, 13):
        date = model.start_date + dt.timedelta(days)
        assert model.date_of(model.day_of(date)) == date
    frame = epijax.simulate(model).to_frame()
    assert (frame[unit].iloc[3], str(frame["date"].iloc[3].date())) == (3, third)
