"""The README, the manual, the example and the notebooks work as printed."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import nbclient
import nbformat
import pytest
from typer.main import get_command

import epijax
from epijax.cli.app import app
from epijax.studies.building import configure
from epijax.studies.study import Study, load_study, ready_made

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = ROOT / "examples" / "sir_economy"


def text(page):
    return page.read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def pages_with(language):
    for page in PAGES:
        if blocks(page, language):
            marks = [pytest.mark.real_data] * ("needs the published data -->" in text(page))
            yield pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.long
@pytest.mark.parametrize("page", list(pages_with("python")))
def test_the_python_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace.keys() & {"epijax", *epijax.__all__, *epijax.datasets.__all__}


def test_every_printed_command_parses():
    commands = get_command(app).commands
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    calls = [shlex.split(line, comments=True) for line in lines if line.startswith("epijax ")]
    assert len(calls) > 20
    for _, verb, *arguments in calls:
        study = commands[verb].make_context(verb, arguments).params.get("study")
        assert verb == "init" or study is None or study in ready_made() or re.search("[./]", study)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", text(page)):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_study_reference_is_right_and_complete(tmp_path):
    whole, settings, *_ = blocks(ROOT / "docs" / "studies.md", "toml")
    (tmp_path / "study.toml").write_text(whole)
    assert load_study(tmp_path / "study.toml").data.region == "Lazio"
    (tmp_path / "incubation.csv").write_text("date,value\n2020-02-24,0.3\n2020-03-01,0.4\n")
    values = tomllib.loads(settings)["model"]["set"] | {
        "epsilon": {"file": tmp_path / "incubation.csv"}
    }
    assert configure(epijax.models.GiuliMaugeri(), values).at(100).epsilon == pytest.approx(0.4)

    schema, manual = Study.model_json_schema(), "".join(map(text, PAGES))
    keys = {key for section in schema["$defs"].values() for key in section.get("properties", ())}
    assert not {key for key in keys if not re.search(rf"[`.]{key}[`. ]", manual)}


def test_the_api_reference_lists_every_public_name():
    reference = text(ROOT / "docs" / "api.md")
    names = [*epijax.__all__, *epijax.models.__all__, *epijax.datasets.__all__]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", reference)]


def test_the_guide_prints_the_example_file():
    assert blocks(ROOT / "docs" / "own-model.md", "python")[0] == text(EXAMPLE.with_suffix(".py"))


@pytest.mark.long
@pytest.mark.parametrize(
    "verb", ["simulate", "fit", "sample", "forecast", "backtest", "project", "optimise", "sweep"]
)
def test_a_users_model_goes_through_every_verb(cli, verb):
    subject = f"{EXAMPLE}.py:SirEconomy:shut" if verb == "simulate" else f"{EXAMPLE}.toml"
    summary = cli(verb, subject, "--out", "out", "--json").summary
    assert summary.get("converged", True)
    assert epijax.load_result("out").trajectory["output_deviation"].min() < 0


@pytest.mark.long
def test_the_tutorials_commands_run_and_give_its_figures(cli):
    page = ROOT / "docs" / "tutorial.md"
    assert blocks(page, "toml") == [text(ROOT / "examples" / "town" / "study.toml")]
    shutil.copytree(ROOT / "examples" / "town", "examples/town")
    for line in "".join(blocks(page, "sh")).splitlines():
        run = cli(*shlex.split(line)[1:])
        assert run.code == 0, run.err
    estimates = epijax.load_result("results/town-fit").summary["parameters"]
    for name, printed, error in re.findall(r"^\| `(\w+)` \| (\S+) \| (\S+) ", text(page), re.M):
        assert estimates[name][0] == pytest.approx(float(printed), abs=float(error) / 2)
    averted = epijax.load_result("results/town-scenarios").summary["differences"]["a week sooner"]
    assert averted["deaths"]["median"] == pytest.approx(-256, abs=5)
    held, stricter = (
        epijax.load_result(f"results/town-{name}").summary["median"]["cases"][-1]
        for name in ("forecast", "stricter")
    )
    assert stricter < held


def executed(path, folder, monkeypatch):
    """Everything that a notebook shows."""
    # The kernel is started as `python`, which must be this one.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=folder)
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_each_notebook_runs_offline_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("EPIJAX_DATA_DIR", raising=False)
    shown = executed(path, tmp_path, monkeypatch)
    assert any("image/png" in output.get("data", {}) for output in shown)


@pytest.mark.long
@pytest.mark.real_data
def test_the_sensitivity_notebook_copes_with_italys_rates_of_zero(tmp_path, monkeypatch):
    shown = executed(ROOT / "notebooks" / "5-sensitivity.ipynb", tmp_path, monkeypatch)
    assert not any("synthetic" in output.get("text", "") for output in shown)
    table = shown[-1]["data"]["text/plain"]
    assert "mu[2]" in table and "mu[3]" not in table
