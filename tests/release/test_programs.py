"""The programs, commands and study files of each release's manual still run.

What today's manual or `calibration/` holds unchanged is run by their own tests, and not again here.
"""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from epijax.cli.app import app
from epijax.studies.study import load_study
from tests.release.records import RELEASES

ROOT = Path(__file__).parent.parent.parent
STUDIES = [(x, path) for x in RELEASES for path in sorted((x / "studies").rglob("*.toml"))]
BRIEFLY = {
    "fit": "",
    "sample": "--chains 2 --warmup 100 --draws 50",
    "forecast": "",
    "backtest": "--every 26",
    "optimise": "",
    "sweep": "--samples 256",
}
"""Each verb that has a section of its own, and the options that keep its run short."""
SHORTER = {
    "manual-lazio": "--end 2021-02-28 --segments 2",
    "manual-priors": "--end 2020-05-31 --method laplace",
    "written-by-init": "--segments 2",
}
READS = {"sample": ["fit"], "forecast": ["fit"], "backtest": ["fit", "forecast"]}
"""The other verbs' sections on which a verb depends."""
UNCHANGED = "unchanged"


def todays_programs():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        yield "\n\n".join(blocks)


def programs():
    today = list(todays_programs())
    for path in (x for release in RELEASES for x in sorted(release.glob("programs/*.py.txt"))):
        name = f"{path.parent.parent.name}-{path.name.removesuffix('.py.txt')}"
        program = path.read_text("utf-8")
        if any(each.startswith(program) for each in today):
            yield pytest.param(path, False, id=f"{name}-{UNCHANGED}")
        else:
            yield pytest.param(path, True, id=name, marks=pytest.mark.long)


@pytest.mark.parametrize(("path", "run"), list(programs()))
def test_the_programs_run(path, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = compile(path.read_text("utf-8"), str(path), "exec")
    assert "epijax" in program.co_names
    if run:
        exec(program, {"__name__": "__main__"})


@pytest.mark.parametrize("release", RELEASES, ids=lambda x: x.name)
def test_the_commands_parse(release):
    commands = get_command(app).commands
    for line in (release / "programs" / "commands.txt").read_text("utf-8").splitlines():
        _, verb, *arguments = shlex.split(line)
        assert commands[verb].make_context(verb, arguments).params, line


@pytest.mark.parametrize(("release", "path"), STUDIES, ids=lambda path: path.stem)
def test_the_study_files_load(release, path):
    assert set(sections(path)) & BRIEFLY.keys() <= set(load_study(path).verbs)


def sections(path):
    return tomllib.loads(path.read_text("utf-8")) if path and path.exists() else {}


def runs():
    """Each study with each of its verbs, unless today's file gives that verb the same."""
    today = {
        path.name: path
        for folder in ("calibration", "examples")
        for path in (ROOT / folder).rglob("*.toml")
    }
    for release, path in STUDIES:
        then, now = sections(path), sections(today.get(path.name))
        origin = str(then.get("extends", path.stem))
        marks = [pytest.mark.real_data] * origin.startswith(("italy", "us-"))
        for verb in [verb for verb in BRIEFLY if verb in then] or ["fit"]:
            read = ("extends", "model", "data", "inputs", verb, *READS.get(verb, ()))
            if any(then.get(key) != now.get(key) for key in read):
                yield pytest.param(path, verb, id=f"{release.name}-{path.stem}-{verb}", marks=marks)


@pytest.mark.long
@pytest.mark.parametrize(("path", "verb"), list(runs()))
def test_the_study_files_run(path, verb, cli, data_file):
    options = f"{BRIEFLY[verb]} {SHORTER.get(path.stem, '')}".split()
    if path.stem in ("italy-economy", "italy-joint"):
        options += ["--accounts", data_file("accounts/national_accounts_quarterly.csv")]
    run = cli(verb, path, *options, "--out", "out", "--quiet")
    # So few draws do not count as converged.
    assert run.code == 0 or (verb == "sample" and run.code == 1), run.err
    assert Path("out", "trajectory.csv").is_file(), run.err
