"""The example of Dehning et al. (2020), against the same model written by hand in NumPyro."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import epijax

EXAMPLE = Path(__file__).parents[2] / "examples" / "change_points"
RATES, STARTS = [f"rate{n}" for n in range(4)], [f"start{n}" for n in (1, 2, 3)]


@pytest.mark.long
def test_germany_had_three_changes(data_file, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(data_file("outside/germany_spring_2020.csv").parent)])
    posteriors = runpy.run_path(str(EXAMPLE / "run.py"))["posteriors"]
    medians = posteriors["three"].to_frame()["median"]
    assert all(each.converged for each in posteriors.values())
    np.testing.assert_allclose(medians[RATES], [0.429, 0.252, 0.154, 0.094], atol=0.02)
    np.testing.assert_allclose(medians[STARTS], [6.8, 16.3, 23.6], atol=1)
    assert list(epijax.compare(posteriors).index) == ["three", "two", "one"]


@pytest.mark.long
def test_the_synthetic_changes_come_back():
    posterior = epijax.sample(epijax.load_problem(EXAMPLE / "three.toml"))
    found = posterior.to_frame().loc[[*RATES, *STARTS, "daily cases delay", "daily cases weekend"]]
    truth = [0.4, 0.26, 0.17, 0.08, 8, 16, 23, 10, 0.6]
    assert posterior.converged and (abs(found["median"] - truth) < 3 * found["sd"]).all()
