"""A parameter from a file, on the days for which that has no row."""

import pytest

import epijax
from epijax.studies.building import build_model, input_notes
from epijax.studies.run.simulate import scenario_study


@pytest.fixture
def study(tmp_path):
    (file := tmp_path / "tax.csv").write_text("date,tax\n2030-01-03,0.1\n2030-01-06,0.4\n")

    def make(**fills):
        settings = {f"eta.{key}": value for key, value in fills.items()}
        settings |= {"start_date": "2030-01-01", "eta": {"file": str(file)}}
        return scenario_study("giuli-maugeri").with_settings(settings)

    return make


@pytest.mark.parametrize(
    ("fills", "tenths"),
    [
        ({}, [1, 1, 1, 1, 1, 4, 4, 4]),
        ({"before": 0, "between": 0, "after": 0}, [0, 0, 1, 0, 0, 4, 0, 0]),
        ({"between": "linear", "after": 0.2}, [1, 1, 1, 2, 3, 4, 2, 2]),
    ],
)
def test_the_fill_is_as_stated(study, fills, tenths):
    model = build_model(study(**fills))
    assert [10 * model.eta(model.first_day + day) for day in range(8)] == pytest.approx(tenths)


def test_whatever_is_held_unasked_is_noted(study):
    (note,) = input_notes(study(between="hold"))
    assert "0.1 before 2030-01-03 and 0.4 after 2030-01-06" in note
    assert "--set eta.before=0 --set eta.after=0," in note
    assert not input_notes(study(between="hold", before=0, after="hold"))
    with pytest.raises(epijax.InputError, match=r"eta\.after takes a number or hold, not 'linear'"):
        build_model(study(after="linear"))
