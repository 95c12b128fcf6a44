"""A command's second run traces nothing, and is never served a program for other equations."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epijax

pytestmark = pytest.mark.long

PATCH = """
from epijax.models import Flaschel

usual = Flaschel.outputs
Flaschel.outputs = lambda self, t, state: usual(self, t, state) | {{"infected": {level} + 0 * t}}
"""


@pytest.fixture
def command(tmp_path):
    """Runs in a copy of the package, with a cache of its own. It gives a table and the log."""
    package = Path(epijax.__file__).parent
    shutil.copytree(package, tmp_path / "epijax", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in ("calibration", "data"):
        shutil.copytree(package.parent / folder, tmp_path / folder)
    own = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_", "PYTHONPATH"))}
    own |= {"EPIJAX_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def run(*arguments, table="trajectory"):
        words = [sys.executable, "-m", "epijax", *arguments, "--quiet", "--out", "out"]
        done = subprocess.run(words, cwd=tmp_path, env=own, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return pd.read_csv(tmp_path / "out" / f"{table}.csv"), done.stderr

    return run


def test_a_second_fit_traces_no_large_program_and_gives_the_same_digits(command):
    (first, log), (second, again) = (command("fit", "demo", table="estimates") for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    for name in ("one_device", "_simulate", "_linearise"):
        assert name in log
        assert name not in again


def test_damage_and_edits_are_noticed(command, tmp_path):
    arguments = ("simulate", "flaschel", "--days", "30")
    usual, _ = command(*arguments)
    assert "_simulate" not in command(*arguments)[1]

    for file in (tmp_path / "cache" / "compiled").glob("*.program"):
        file.write_bytes(file.read_bytes()[:-100])
    repaired, log = command(*arguments)
    assert "_simulate" in log
    pd.testing.assert_frame_equal(repaired, usual)

    # The user's file makes no class of its own, so nothing in the arguments gives it away.
    for level in (1, 2):
        (tmp_path / "patch.py").write_text(PATCH.format(level=level))
        patched, _ = command("simulate", "patch.py:Flaschel", "--days", "30")
        assert set(patched["infected"]) == {level}

    with (tmp_path / "epijax" / "models" / "flaschel.py").open("a") as source:
        source.write(PATCH.format(level=3).replace("from epijax.models import Flaschel", ""))
    assert set(command(*arguments)[0]["infected"]) == {3}
