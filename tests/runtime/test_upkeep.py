"""Memory, the cache on disk and the process stay in order, however long or short their life."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import epijax
from epijax.runtime import disk_cache

MAPS = Path("/proc/self/maps")


def growth(rate):
    members = {"initial": lambda _: {"x": 1.0}, "step": lambda _, t, x: {"x": rate * x["x"]}}
    return type("Growth", (epijax.DailyModel,), members | {"days": 3})()


@pytest.fixture
def environment(tmp_path):
    own = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    return own | {"EPIJAX_CACHE_DIR": str(tmp_path / "cache")}


@pytest.mark.long
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists memory maps")
def test_the_programs_of_a_class_go_with_it():
    counts = []
    for rate in range(2, 14):
        assert epijax.simulate(growth(rate))["x"][-1] == rate**2
        gc.collect()
        counts.append(MAPS.read_text().count("\n"))
    assert counts[-1] - counts[1] < 30


def test_the_cache_loses_its_oldest_files_and_any_leftovers(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("EPIJAX_CACHE_MB", "0.0035")
    (folder := disk_cache.folder()).mkdir()
    for name, hours in {"new.tmp": 0, "b": 2, "old.tmp": 3, "c": 4, "a": 5}.items():
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (time.time() - 3600 * hours,) * 2)
    disk_cache.trim()
    assert {file.name for file in folder.iterdir()} == {"new.tmp", "b", "c"}


@pytest.mark.long
def test_a_damaged_entry_of_the_cache_is_mended(environment, tmp_path):
    program = "import epijax, jax; epijax.keep_compilations(); print(jax.jit(lambda x: 2 * x)(1))"

    def run():
        done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
        assert (done.stdout.strip(), done.stderr) == (b"2", b"")
        (entry,) = (tmp_path / "cache" / "compiled").glob("*lambda*")
        return entry, entry.read_bytes()

    entry, whole = run()
    entry.write_bytes(whole[:40])
    assert len(run()[1]) > 40


@pytest.mark.long
def test_arviz_is_imported_without_a_home(tmp_path):
    (tmp_path / "file").touch()
    homeless = {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    program = "from epijax.inference.sample.diagnostics import import_arviz; import_arviz().rhat"
    subprocess.run([sys.executable, "-c", program], env=os.environ | homeless, check=True)


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_command_which_keeps_its_compilations(environment, tmp_path, number):
    words = [sys.executable, "-m", "epijax", "backtest", "demo"]
    # A job in the background ignores Ctrl-C, and would hand that down.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    command = subprocess.Popen(words, cwd=tmp_path, env=environment, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, before)
    with command:
        while not (kept := [*tmp_path.glob("cache/compiled/*.program")]) and command.poll() is None:
            time.sleep(0.05)
        command.send_signal(number)
        assert command.communicate(timeout=60)[1].strip() == b"Interrupted."
    assert command.returncode == 128 + number
    assert kept[0].exists()
