"""examples/multi_risk.py, against an independent implementation. The benchmark has every row."""

from pathlib import Path

import numpy as np
import pytest

import epijax
from epijax.policy.problem import pose
from epijax.studies.policy_setting import build_controls, build_setting
from epijax.studies.study import load_study

EXAMPLES = Path(__file__).parents[2] / "examples"


def built(name):
    study = load_study(EXAMPLES / f"{name}.toml")
    setting = build_setting(study)
    return setting.model, build_controls(study, setting)[0], study.optimise


def figures(run):
    """The economic loss, deaths, their weighted sum, and the peak at the ends of weeks."""
    loss, weighted = run["economic_loss"][-1], 35 * run["discounted_deaths"][-1]
    return loss, run.total("deceased")[-1], loss + weighted, run.total("infected")[::7].max()


@pytest.mark.long
def test_the_runs_with_no_lockdown_and_a_fixed_one():
    model = built("multi_risk")[0]
    free, fixed = (
        epijax.simulate(model.set(lockdown=epijax.Window(levels, 0, 280)))
        for levels in ([0, 0, 0], [0.3, 0.4, 0.9])
    )
    np.testing.assert_allclose(figures(free), [0.0645845, 0.0118511, 0.476538, 0.106969], 5e-6)
    np.testing.assert_allclose(figures(fixed), [0.217347, 0.00965371, 0.546680, 0.0948924], 5e-6)
    by_age = free["deceased"][-1] / model.shares
    np.testing.assert_allclose(by_age, [0.000753411, 0.00753411, 0.0452046], 2e-6)


@pytest.mark.long
@pytest.mark.parametrize(("name", "values"), [("multi_risk_uniform", 78), ("multi_risk_full", 234)])
def test_the_other_studies_are_well_posed(name, values):
    model, controls, section = built(name)
    assert pose(model, controls, section.objective, section.at_most, None).levers.size == values


@pytest.mark.long
def test_the_semi_targeted_lockdown_and_its_frontier():
    model, controls, section = built("multi_risk")

    def best(cap):
        start = np.full((78, 3), 0.3)
        limit = {"deaths": cap}
        return epijax.optimise(model, controls, section.objective, at_most=limit, starts=start)

    safe = best(section.at_most["deaths"])
    assert safe.converged and safe.objective == pytest.approx(0.173921, rel=1e-5)
    np.testing.assert_allclose(figures(safe.trajectory)[1:], [0.001, 0.208538, 0.0109525], 1e-3)
    means = safe.controls["lockdown"].mean(axis=0)
    np.testing.assert_allclose(means, [0.1453, 0.1453, 0.9872], atol=1e-4)

    assert best(0.004).objective == pytest.approx(0.0692653, rel=1e-5)
    slack = best(0.008)
    assert slack.objective == pytest.approx(0.0557972, rel=1e-5)
    assert slack.limits[0].shadow_price == 0
    assert slack.limits[0].reached == pytest.approx(0.00703662, rel=1e-3)
