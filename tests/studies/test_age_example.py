"""The example by age, from its study files and its script."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import epijax
from epijax import datasets
from epijax.studies.building import configure
from tests.model.strata import Ages

EXAMPLES = Path(__file__).parents[2] / "examples"
BETA, DISTANCING = [0.012, 0.014, 0.026, 0.025, 0.03, 0.05], [0.35, 0.5]


def test_a_studys_contacts_are_regrouped_to_the_models_bands(tmp_path):
    (tmp_path / "matrix.csv").write_text("1,1,1,1\n" * 4)
    (tmp_path / "ages.csv").write_text("0-9,5\n10-19,5\n20-59,5\n60+,5\n")
    table = {"kind": "contacts", "file": tmp_path / "matrix.csv", "ages": tmp_path / "ages.csv"}
    model = Ages(axes={"age": ["0-19", "20-59", "60+"]}, population=[2, 1, 1])
    found = configure(model, {"contact": table | {"weight": 2}}).contact
    np.testing.assert_allclose(found, [[4, 2, 2]] * 3)
    with pytest.raises(epijax.InputError, match="Did you mean 'weight'"):
        configure(model, {"contact": table | {"wieght": 2}})


@pytest.mark.long
def test_the_synthetic_rates_come_back(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    best = runpy.run_path(str(EXAMPLES / "age_seir_fit.py"))["best"]
    assert best.converged and "synthetic" in capsys.readouterr().out
    rates = best.to_frame().filter(regex="beta|distancing", axis=0)
    misses = (rates["estimate"] - (BETA + DISTANCING)) / rates["standard_error"]
    assert np.abs(misses).max() < 3
    first = best.model.at(0)
    contacts = first.household + first.school + first.work + first.community
    radius = np.abs(np.linalg.eigvals(first.beta[:, None] * contacts)).max() / first.gamma
    assert epijax.reproduction_number(best.model) == pytest.approx(radius)


@pytest.mark.long
def test_germanys_cases_by_age_are_fitted(cli, tmp_path, data_file):
    for file in EXAMPLES.glob("age_seir*"):
        shutil.copy(file, tmp_path)
    (tmp_path / "germany").mkdir()
    cases = data_file("samples/surveillance/rki-cases-age.csv")
    for file in [cases, *data_file("contacts").glob("Germany*")]:
        shutil.copy(file, tmp_path / "germany")
    summary = cli("fit", "age_seir_germany.toml", "--out", "out", "--json").summary
    assert summary["converged"] and not summary["on_bound"]
    assert any("5 years wide" in note for note in summary["notes"])
    reported = datasets.load(cases, by="age", start="2020-09-13", end="2021-02-14", indices=())
    totals = reported.series["cases"][-1] - reported.series["cases"][0]
    last = epijax.load_result("out").trajectory.iloc[-1]
    fitted = [0.5 * last[f"cases[{age}]"] for age in reported.axes["age"]]
    np.testing.assert_allclose(fitted, totals, rtol=0.2)
