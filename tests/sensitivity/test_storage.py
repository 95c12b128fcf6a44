import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epijax
from epijax.runtime.progress import listening
from tests.sensitivity.toys import CUBE, Functions, sweep_functions

OPTIONS = {"design": "saltelli", "samples": 150_000}

KILLED = f"""
import os, signal, sys
from epijax.runtime.progress import listening
from tests.sensitivity.toys import sweep_functions

with listening(lambda what, done, total: done == 2 and os.kill(os.getpid(), signal.SIGKILL)):
    sweep_functions(file=sys.argv[1], **{OPTIONS})
"""


def interrupt(file, **options):
    def stop(what, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), listening(stop):
        sweep_functions(file=file, **OPTIONS | options)


def test_the_file_holds_what_memory_would(tmp_path):
    model, file = Functions(edge=-3), tmp_path / "new" / "runs.parquet"
    stored, held = sweep_functions(model, file=file, **OPTIONS), sweep_functions(model, **OPTIONS)
    assert pd.read_parquet(file).equals(held.to_frame().reset_index(drop=True))
    pd.testing.assert_frame_equal(stored.indices, held.indices)
    assert stored.failed == held.failed > 0
    assert list(file.parent.iterdir()) == [file]
    assert sweep_functions(model, file=file, **OPTIONS).resumed == stored.runs


@pytest.mark.long
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_sweep_resumes_and_equals_an_uninterrupted_one(tmp_path):
    killed, whole = tmp_path / "killed.parquet", tmp_path / "whole.parquet"
    child = subprocess.run([sys.executable, "-c", KILLED, killed], cwd=Path(__file__).parents[2])
    assert child.returncode == -signal.SIGKILL
    assert not killed.exists()
    resumed = sweep_functions(file=killed, **OPTIONS)
    assert 0 < resumed.resumed < resumed.runs
    assert sweep_functions(file=whole, **OPTIONS).resumed == 0
    assert killed.read_bytes() == whole.read_bytes()


def test_a_damaged_part_is_run_again(tmp_path):
    interrupt(tmp_path / "runs")
    part = min((tmp_path / "runs.parts").iterdir())
    part.write_bytes(part.read_bytes()[:1000])
    resumed = sweep_functions(file=tmp_path / "runs", **OPTIONS)
    assert resumed.resumed == 65_535
    assert resumed.to_frame().equals(sweep_functions(**OPTIONS).to_frame())


class Edited(Functions):
    def step(self, t, state):
        return state | {"plane": state["plane"] + 1}


Edited.__name__ = Edited.__qualname__ = "Functions"


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"design": "morris"},
        {"vary": CUBE | {"x1": (-3, 3)}},
        {"model": Functions(edge=-6)},
        {"model": Edited()},
    ],
    ids=["seed", "design", "range", "value", "equations"],
)
def test_the_parts_of_another_sweep_are_neither_used_nor_deleted(tmp_path, change):
    interrupt(tmp_path / "runs")
    (tmp_path / "runs.parts" / "notes.txt").write_text("mine")
    before = set((tmp_path / "runs.parts").iterdir())
    assert sweep_functions(file=tmp_path / "runs", **OPTIONS | change).resumed == 0
    assert set((tmp_path / "runs.parts").iterdir()) == before


def test_only_the_file_of_a_sweep_is_replaced(tmp_path):
    file = tmp_path / "runs.parquet"
    first = sweep_functions(file=file, samples=10)
    sweep_functions(file=file, samples=20)
    with pytest.raises(epijax.InputError, match="no longer holds this sweep"):
        first.to_frame()
    pd.DataFrame({"mine": [1]}).to_parquet(file)
    with pytest.raises(epijax.InputError, match="not the result of a sweep"):
        sweep_functions(file=file, samples=10)
    assert list(pd.read_parquet(file)) == ["mine"]
