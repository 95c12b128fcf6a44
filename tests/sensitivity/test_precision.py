"""Sweeps in float32."""

import pickle

import numpy as np
import pytest

import epijax
from epijax.model.plausibility import RunWarning
from epijax.models import Flaschel
from tests.sensitivity.toys import Ages


@pytest.mark.parametrize(
    ("model", "outcome", "design"),
    [
        (Ages(), "max(i)", "sobol"),
        (Ages(), "max(i)", "derivatives"),
        (Ages(), "i", "latin"),
        pytest.param(Flaschel(), "max(infected)", "saltelli", marks=pytest.mark.long),
    ],
)
def test_the_runs_are_float32_and_near_those_in_float64(model, outcome, design):
    vary = {"beta" if isinstance(model, Ages) else "beta0": 0.2}
    exact, rough = (
        epijax.sweep(model, vary, outcome, design=design, samples=256, precision=precision)
        for precision in ("float64", "float32")
    )
    values = rough[outcome]
    assert values.dtype == np.float64
    assert (values == values.astype(np.float32)).all()
    np.testing.assert_allclose(values, exact[outcome], rtol=1e-4)
    assert not [text for text in rough.warnings if "float32" in text]


def test_a_seed_that_is_lost_against_the_population_is_warned_of():
    class Lost(Ages):
        def outputs(self, t, state):
            return {"cases": 2 - state["s"].sum()}

    model = Lost(seed=1e-9, days=20)
    with pytest.warns(RunWarning, match=r"too coarse.*final\(cases\) is 0 for"):
        result = epijax.sweep(model, {"beta": 0.2}, "final(cases)", precision="float32")
    assert any("float64" in text for text in result.warnings)


def test_a_file_in_one_precision_is_not_taken_for_the_other(tmp_path):
    def resumed(precision):
        options = {"samples": 256, "file": tmp_path / "runs.parquet", "precision": precision}
        return epijax.sweep(Ages(), {"beta": 0.2}, "max(i)", **options).resumed

    assert [*map(resumed, ["float32", "float32", "float64"])] == [0, 256, 0]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_sweep_can_be_pickled(precision):
    result = epijax.sweep(Ages(), {"beta": 0.2}, "max(i)", samples=256, precision=precision)
    again = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(again["max(i)"], result["max(i)"])
    assert again.warnings == result.warnings


def test_another_precision_is_refused():
    with pytest.raises(epijax.InputError, match="float32"):
        epijax.sweep(Ages(), {"beta": 0.2}, "max(i)", precision="float16")
