"""Studies, on a model of the user's own."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import epijax
from epijax.policy.problem import pose
from epijax.studies.policy_setting import build_controls, build_setting, comparisons
from epijax.studies.study import load_study
from tests.policy.toys import Tank

STUDY = f"""
[model]
name = '{Path(__file__).with_name("toys.py")}:Tank'

[optimise]
controls = ["effort"]
objective = {{ "mean(strain)" = 1 }}
"""


def written(text):
    Path("study.toml").write_text(text, "utf-8")
    return "study.toml"


@pytest.mark.long
def test_ranges_are_drawn_and_a_result_can_be_repeated(cli):
    study = written(STUDY + "uncertainty = { ranges = { target = [0.2, 0.6] }, draws = 4 }")
    summary = cli("optimise", study, "--json", "--out", "first").summary
    assert summary["controls"]["effort"] == pytest.approx([0.4], abs=1e-4)
    assert summary["objective"] == pytest.approx(np.var([0.25, 0.35, 0.45, 0.55]))
    assert summary["comparisons"]["doing nothing"]["objective"] == pytest.approx(0.1725)
    assert len(epijax.load_result("first").tables["draws"]) == 4
    page = Path("first/report.html").read_text("utf-8")
    assert re.search(r"mean strain is 0\.01\d* \(95%: .*\), against .* by doing nothing", page)
    assert "The policy sets effort (inflow) to 0.4." in page
    assert page.index("Diagnostics") < page.index("Objective 0.0125")
    drawn = pd.read_csv("first/figure-1-the-policy-and-what-follows.csv")
    assert "optimal policy: 95% interval" in set(drawn.query("panel == 'Strain'")["series"])
    assert cli("optimise", "first", "--json", "--out", "second").summary == summary


@pytest.mark.long
def test_an_infeasible_study_is_written_and_exits_with_1(cli):
    run = cli("optimise", written(STUDY + 'at_least = { "final(level)" = 12 }'), "--out", "out")
    assert run.code == 1 and "infeasible" in run.err
    assert "nearest policy" in run.out and "optimal policy" not in run.out
    assert run.out.splitlines()[1].startswith("Infeasible")
    summary = epijax.load_result("out").summary
    assert not summary["converged"] and not summary["feasible"]
    assert summary["limits"][0]["violation"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lockdown", "--max-infected", 5], "For 5%, give 0.05"),
        (["lockdown", "--death-weight", -1], "--death-weight is -1"),
        (["lockdown", "--death-weight", "nan"], "--death-weight is nan"),
        (["lockdown", "--posterior", "nowhere"], "not a result folder"),
        (["lu-policy", "--death-weight", 1], "no measure of 'deaths'"),
        (["lu-sweep", "--death-weight", 1], "no [optimise] section"),
    ],
)
def test_bad_options_are_explained(cli, arguments, message):
    run = cli("optimise", *arguments)
    assert run.code == 2 and message in run.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('controls = [{ name = "effort", evry = 7 }]', "Did you mean 'every'"),
        ('controls = [{ name = "effort", bounds = "observed" }]', "nothing was observed"),
        ('controls = [{ name = "effort", lag = 3 }]', "need 'every'"),
        ('controls = ["effort"]\nuncertainty = { cvar = 0.9 }', "needs 'ranges'"),
    ],
)
def test_bad_studies_are_explained(cli, line, message):
    run = cli("optimise", written(STUDY.replace('controls = ["effort"]', line)))
    assert run.code == 2 and message in run.err


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "values"), [("flaschel-policy", 3), ("kemp-benedict-policy", 33), ("lu-policy", 27)]
)
def test_the_papers_studies_are_well_posed(name, values):
    study = load_study(name)
    setting, section = build_setting(study), study.optimise
    controls, _ = build_controls(study, setting)
    problem = pose(setting.model, controls, section.objective, section.at_most, section.at_least)
    assert problem.levers.chosen.size == values
    assert comparisons(study, setting)


@pytest.mark.long
@pytest.mark.real_data
def test_italys_control_follows_the_observed_indices():
    study = load_study("italy-policy").model_copy(update={"fit": None})
    (control,), _ = build_controls(study, build_setting(study))
    policy = epijax.datasets.italy().policy
    index, work = (
        each.values[(np.datetime64("2020-02-24") - np.datetime64(each.start)).astype(int) :][:699]
        for each in (policy["containment"], policy["modified_stringency"])
    )
    assert control.lag == 33
    assert control.bounds == pytest.approx((index.min(), index.max()))
    assert control.links["chi"] == pytest.approx(np.polyfit(index, work, 1)[::-1])


@pytest.mark.long
def test_a_policy_is_drawn_beside_doing_nothing():
    figure = epijax.plot(epijax.optimise(Tank(target=0.5), "effort", "mean(strain)"))
    assert isinstance(figure, Figure)
    assert [line.get_label() for line in figure.axes[0].lines] == [
        "optimal policy",
        "doing nothing",
    ]
