"""The study `eichenbaum-policy`, against an independent implementation with IPOPT."""

import numpy as np
import pytest

import epijax
from epijax.studies.policy_setting import build_controls, build_setting
from epijax.studies.study import load_study

pytestmark = pytest.mark.long

# U0, the first and the highest tax in per cent, and the weeks of that tax and of the peak.
OPTIMA = {
    "basic": (8284.744638, 4.32021, 71.9558, 37, 34),
    "medical": (8282.062657, 7.59783, 109.976, 33, 36),
    "treatment": (8285.596325, 4.14027, 69.3191, 37, 34),
    "vaccine": (8293.919351, 42.0010, 42.0010, 0, 42),
    "benchmark": (8292.777559, 43.2364, 76.3322, 32, 44),
}
# In per cent: the peak, deaths, the ever infected, and consumption in year 1 and at its trough.
OUTCOMES = {
    "basic": "3.18485 0.215153 43.0305 -17.0942 -28.1753",
    "medical": "2.21645 0.222564 39.6891 -23.2594 -34.4128",
    "treatment": "3.23969 0.216980 43.3961 -16.6109 -27.5166",
    "vaccine": "3.30880 0.238257 47.6513 -17.4054 -19.6290",
    "benchmark": "2.45913 0.259983 45.0087 -22.6163 -28.2215",
}
BASIC_TAX = {10: 0.0938949, 20: 0.282002, 30: 0.618201, 40: 0.701269, 50: 0.494171}
BASIC_TAX |= {75: 0.104467, 100: 0.0188930, 150: 0.000603509}


@pytest.mark.parametrize("variant", OPTIMA)
def test_the_optimal_tax(variant):
    study = load_study("eichenbaum-policy").changed({("model", "scenario"): variant})
    setting, section = build_setting(study), study.optimise
    controls, _ = build_controls(study, setting)
    policy = epijax.optimise(setting.model, controls, section.objective, starts=section.starts)
    welfare, first, highest, highest_week, peak_week = OPTIMA[variant]
    run, tax = policy.trajectory.to_numpy(), policy.controls["tax"]
    assert policy.converged and not policy.warnings
    assert run["welfare"][0] == -policy.objective == pytest.approx(welfare, abs=1e-6)
    assert (run["infected"].argmax(), tax.argmax()) == (peak_week, highest_week)
    assert [tax[0], tax.max()] == pytest.approx([first / 100, highest / 100], abs=1e-5)
    if variant == "basic":
        np.testing.assert_allclose(tax[list(BASIC_TAX)], list(BASIC_TAX.values()), atol=1e-5)

    fall = run["consumption_deviation"]
    shares = run["infected"].max(), run["deceased"][-1], 1 - run["susceptible"][-1]
    figures = [*shares, fall[:52].mean(), fall.min()]
    for found, text in zip(figures, OUTCOMES[variant].split(), strict=True):
        last_digit = 10.0 ** -len(text.partition(".")[2])
        assert 100 * found == pytest.approx(float(text), abs=last_digit)


def test_the_command_reports_in_weeks(cli):
    run = cli("optimise", "eichenbaum-policy", "--out", "out")
    assert run.code == 0, run.err
    result = epijax.load_result("out")
    assert result.tables["policy"]["week"].tolist() == list(range(250))
    nothing = result.summary["comparisons"]["doing nothing"]["objective"]
    assert nothing == pytest.approx(-8282.571189, abs=1e-6)
