"""Controls of arrays, and of models whose unit of time is not the day."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest

import epijax
from epijax import Control, InputError, optimise
from epijax.policy.problem import pose
from epijax.studies.policy_setting import build_setting
from epijax.studies.study import load_study
from tests.model.strata import Ages, Whole
from tests.policy.toys import Tanks

TARGETS = np.array([0.2, 0.6, 0.9])
STUDY = f"""
model.name = '{Path(__file__).with_name("toys.py")}:Tanks'
[optimise]
objective = {{ "sum(strain)" = 1 }}
"""


def posed(controls, model=None, **options):
    return pose(model or Tanks(), controls, "sum(strain)", None, None, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.2, 0.5, 0.9]),
        ({"shared": True}, [0.5, 0.5, 0.5]),
        ({"shared": ["small", "large"]}, [0.55, 0.5, 0.55]),
        ({"shared": [[0, 1], [2]]}, [0.4, 0.4, 0.9]),
        ({"bounds": ([0.3, 0, 0], [1, 0.4, 1])}, [0.3, 0.4, 0.9]),
    ],
)
def test_groups_get_their_own_choices_or_share_them_within_all_their_bounds(options, expected):
    policy = optimise(Tanks(), Control("effort", every=2, **options), "sum(strain)", starts=1)
    assert policy.converged
    np.testing.assert_allclose(policy.controls["effort"], [expected] * 3, atol=1e-4)
    np.testing.assert_allclose(policy.trajectory["effort"], [expected] * 6, atol=1e-4)
    assert policy.objective == pytest.approx(6 * np.sum((TARGETS - expected) ** 2))
    table = policy.to_frame().pivot(index="week", columns="group", values="value")
    assert table.index.tolist() == [0, 2, 4]
    np.testing.assert_array_equal(table[["small", "medium", "large"]], policy.controls["effort"])


def test_one_group_is_chosen_and_the_others_keep_their_schedule():
    model = Tanks(effort=epijax.Piecewise([[0.1, 0.1, 0.1], [0.3, 0.3, 0.3]], breaks=[3]))
    control = Control("effort[2]", every=2, start=1, end=5, links={"effort[small]": (0, 0.1)})
    policy = optimise(model, control, "sum(strain[large])", starts=1)
    assert policy.controls["effort[2]"] == pytest.approx([0.9, 0.9], abs=1e-4)
    expected = [
        np.repeat([0.1, 0.09, 0.3], [1, 4, 1]),
        np.repeat([0.1, 0.3], 3),
        np.repeat([0.1, 0.9, 0.3], [1, 4, 1]),
    ]
    np.testing.assert_allclose(policy.trajectory["effort"].T, expected, atol=1e-4)
    idle = epijax.simulate(policy.problem.levers.released(model))
    np.testing.assert_allclose(idle["effort"].T, [np.zeros(6), expected[1], np.zeros(6)])


def test_the_times_of_one_groups_window_stay_in_order():
    model = Tanks().set(**{"effort[large]": epijax.Window(1, start=1, end=4)})
    names = ["effort[large].start", "effort[large].end"]
    policy = optimise(model, names, "final(level)", starts=1)
    assert policy.objective == pytest.approx(0, abs=0.01)


def test_draws_of_an_array_and_a_start_in_its_shape():
    draws = {"target": [[0.1, 0.2, 0.3], [0.3, 0.4, 0.9]]}
    control, start = Control("effort", every=2), np.full((3, 3), 0.1)
    policy = optimise(Tanks(), control, "sum(strain)", draws=draws, starts=start)
    np.testing.assert_allclose(policy.controls["effort"], [[0.2, 0.3, 0.6]] * 3, atol=1e-4)


def test_a_log_scale_is_searched_and_drawn_in_logarithms(tmp_path):
    assert posed("size").levers.values(np.full(3, 0.5)) == pytest.approx([1, 1, 1])
    study = tmp_path / "study.toml"
    ranges = "{ ranges = { size = [0.1, [10, 10, 1000]] }, draws = 1 }"
    study.write_text(f'{STUDY}controls = ["effort"]\nuncertainty = {ranges}')
    np.testing.assert_allclose(build_setting(load_study(study)).draws["size"], [[1, 1, 10]])


def test_dates_and_lags_count_the_models_weeks():
    model = Tanks(start_date=dt.date(2021, 1, 4))
    control = Control("effort", every=2, start="2021-01-06", lag=1)
    assert list(control.days(model)) == [1, 3]
    with pytest.raises(InputError, match="from week 9 until week 6"):
        Control("effort", every=1, start=9).days(model)


@pytest.mark.long
def test_equal_groups_have_the_optimum_of_the_whole():
    objective, limits = {"output_loss": 1, "deaths": 3}, {"infected_share": 0.1}

    def best(model, **options):
        control = Control("lockdown", every=20, bounds=(0, 0.7), **options)
        return optimise(model, control, objective, at_most=limits)

    whole = best(Whole())
    assert whole.limits[0].shadow_price > 0
    for policy in best(Ages(), shared=True), best(Ages()):
        assert policy.objective == pytest.approx(whole.objective, rel=1e-6)
        np.testing.assert_allclose(
            policy.controls["lockdown"].T, [whole.controls["lockdown"]] * 3, atol=2e-3
        )


@pytest.mark.long
def test_a_study_labels_its_groups(cli):
    control = (
        '{ name = "effort", every = 3, shared = ["small", "medium"], bounds = [0, [1, 0.3, 1]] }'
    )
    Path("study.toml").write_text(f"{STUDY}controls = [{control}]", "utf-8")
    run = cli("optimise", "study.toml", "--out", "out")
    assert run.code == 0 and "effort: small, medium" in run.out and "week 5" in run.out + run.err
    assert ["week", "0", "week", "5", "0.30", "0.90"] in map(str.split, run.out.splitlines())
    table = epijax.load_result("out").tables["policy"]
    assert table["group"].tolist() == ["small", "medium", "large"] * 2
    np.testing.assert_allclose(table["value"], [0.3, 0.3, 0.9] * 2, atol=1e-4)
    assert cli("optimise", "out", "--out", "again").code == 0


@pytest.mark.parametrize(
    ("controls", "options", "message"),
    [
        (Control("effort[lage]", every=2), {}, "Did you mean 'large'"),
        (Control("effort[3]", every=2), {}, "has 3 values"),
        (Control("effort", shared=["small", "hug"]), {}, "hug"),
        (Control("effort", shared=[[0, 1], [1, 2]]), {}, "in two of the lists"),
        (Control("effort", shared="small"), {}, "a list of groups"),
        (Control("effort", every=2, bounds=(0, [1, 1])), {}, r"shape \(3, 3\).*shape \(2,\)"),
        (
            Control("effort", shared=True, bounds=([0.6, 0, 0], [1, 0.5, 1])),
            {},
            "nothing to choose",
        ),
        (Control("effort", every=2, links={"target[0]": (0, 1)}), {}, r"shape \(\).*shape \(3,\)"),
        ([Control("effort[0]", every=2), Control("effort", every=2)], {}, "repeats"),
        ([Control("effort", every=2), Control("effort[0]", every=2)], {}, "singly"),
        ("effort", {"draws": {"target": [[0, 1], [1, 0]]}}, r"shape \(2, 2\).*shape \(3,\)"),
    ],
)
def test_bad_groups_are_explained(controls, options, message):
    with pytest.raises(InputError, match=message):
        posed(controls, **options)
