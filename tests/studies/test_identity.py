"""No result outlives its equations unnoticed, and no run takes another's place."""

import json
import sys
from pathlib import Path

import pytest

import epijax
from epijax.runtime.progress import listening
from epijax.studies.model_files import model_class
from epijax.studies.run.sweep import run_sweep
from epijax.studies.study import load_study

MODEL = """
import epijax
from rates import FACTOR

class Growth(epijax.DailyModel):
    rate: epijax.Scalar = epijax.parameter(1, "growth", bounds=(0, 2))
    first: epijax.Scalar = epijax.parameter(1, "seed")
    days = 9

    def initial(self):
        return {"infected": self.first}

    def step(self, t, x):
        import late

        return {"infected": FACTOR * late.ONE * self.rate * x["infected"]}
"""
STUDY = """
model.name = "growth.py:Growth"
data = { cases = "counts.csv", population = 1e6 }
fit = { free = ["rate"], starts = 2, targets = [{ output = "infected", error = "poisson" }] }
sample = { method = "laplace", draws = 50 }
sweep = { vary = { rate = [0.5, 1] }, outcomes = ["final(infected)"], samples = 64 }
"""


def write_study(folder, factor=2):
    folder.mkdir(exist_ok=True)
    rows = "".join(f"2030-01-0{day},{2 ** (day - 1)}\n" for day in range(1, 10))
    files = {"growth.py": MODEL, "rates.py": f"FACTOR = {factor}", "late.py": "ONE = 1"}
    for name, text in (
        files | {"study.toml": STUDY, "counts.csv": f"date,infected\n{rows}"}
    ).items():
        (folder / name).write_text(text)
    return folder / "study.toml"


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def on_day_3(folder):
    return epijax.simulate(model_class(f"{folder}/growth.py:Growth")())["infected"][3]


def test_a_model_file_and_its_neighbours_are_read_afresh(tmp_path):
    north, south = (write_study(tmp_path / x, n).parent for x, n in [("north", 2), ("south", 3)])
    assert (on_day_3(north), on_day_3(south), on_day_3(north)) == (8, 27, 8)
    kind = model_class(f"{north}/growth.py:Growth")
    assert model_class(f"{north}/growth.py:Growth") is kind
    edit(north / "rates.py", "2", "4")
    assert on_day_3(north) == 64
    edit(north / "growth.py", "FACTOR * ", "FACTOR / 2 * ")
    assert on_day_3(north) == 8
    assert str(south) not in sys.path


@pytest.mark.long
def test_a_posterior_knows_its_equations(cli):
    study, file = write_study(Path("town")), Path("town/growth.py")
    assert cli("sample", study, "--out", "out").code == 0
    saved = Path("out/posterior.nc")

    edit(file, 'parameter(1, "growth"', 'parameter(1.5, "a free value"')
    assert "changed" not in str(epijax.load_result("out").posterior().warnings)
    for old, new, message in [
        ('parameter(1, "seed")', 'parameter(2, "seed")', "first has changed .* when it was 1"),
        ("FACTOR * ", "1.1 * FACTOR * ", "equations of Growth have changed"),
    ]:
        edit(file, old, new)
        posterior = epijax.load_result("out").posterior()
        assert "changed" in posterior.warnings[0]
        with pytest.raises(epijax.InputError, match=message):
            posterior.bands()
        if "equations" in message:
            with pytest.raises(epijax.InputError, match=message):
                epijax.Posterior.load(saved, epijax.load_problem(study))
        else:
            edit(file, new, old)

    summary = json.loads(Path("out/summary.json").read_text())
    summary["model"]["traced_by"] = "epijax 0.2.0 and jax 0.9"
    Path("out/summary.json").write_text(json.dumps(summary))
    posterior = epijax.load_result("out").posterior()
    assert "may have changed" in posterior.warnings[0]
    assert posterior.model.rate == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_studies_of_one_name_keep_their_own_folders(cli):
    for name, factor in [("north", 2), ("south", 3), ("北", 4), ("south", 5)]:
        assert cli("simulate", write_study(Path(name), factor)).code == 0
    found = {
        x.name: epijax.load_result(x).trajectory["infected"][1] for x in Path("results").iterdir()
    }
    assert found == {"simulate-study": 2, "simulate-study-south": 5, "simulate-study-北": 4}


@pytest.mark.long
def test_other_runs_leave_an_interrupted_sweep_alone(cli):
    def stop(what, done, total):
        if done == 1:
            raise KeyboardInterrupt

    study = write_study(Path("town"))
    with pytest.raises(KeyboardInterrupt), listening(stop):
        run_sweep(load_study(study, {("sweep", "samples"): 70_000}), Path("out"))
    for verb in ("simulate", "sweep"):
        assert "1 interrupted run" in str(
            cli(verb, study, "--out", "out", "--json").summary["notes"]
        )
    notes = cli("sweep", study, "--samples", 70_000, "--out", "out", "--json").summary["notes"]
    assert "65,535 runs were taken over from an interrupted sweep." in notes
    assert not Path("out/.unfinished").exists()


@pytest.mark.long
@pytest.mark.filterwarnings("error:Glyph")
def test_codes_stay_text_and_any_script_gets_one_note(cli):
    study = write_study(Path("town"))
    rows = [
        f"2030-01-0{day},{x},{2**day}" for x in ("01001", "01002", "東京") for day in range(1, 9)
    ]
    Path("town/counts.csv").write_text("\n".join(["date,region,infected", *rows]), "utf-8")
    edit(study, ", population = 1e6", "")
    assert cli("fit", study, "--region", "01001,01002", "--out", "out").code == 0
    for table in epijax.load_result("out").tables.values():
        assert set(table["place"]) == {"01001", "01002"}
    notes = cli("fit", study, "--region", "01001,東京", "--json").summary["notes"]
    assert sum("font lacks some letters (東京)" in note for note in notes) == 1
