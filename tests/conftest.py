import atexit
import gc
import importlib
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

# Set before epijax is imported: tests never download, and never touch the user's own cache.
os.environ["EPIJAX_OFFLINE"] = "1"
if "EPIJAX_CACHE_DIR" not in os.environ:
    os.environ["EPIJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="epijax-tests-")
    atexit.register(shutil.rmtree, os.environ["EPIJAX_CACHE_DIR"], ignore_errors=True)
# Workers, notebooks and subprocesses inherit this, so one run compiles each program once.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{os.environ['EPIJAX_CACHE_DIR']}/compiled")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_llvm_disable_expensive_passes=true "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking",
)
importlib.import_module("epijax.runtime.setup").compile_hastily()  # most of the tests' time
gc.set_threshold(200_000)  # since tracing makes many lasting objects

DATA_DIR = os.environ.get("EPIJAX_DATA_DIR")


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not DATA_DIR:
        _do_without("the published data")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel maps some memory, and Linux allows a process about 65,000 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        importlib.import_module("jax").clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_file():
    """`data_file("accounts/x.csv")` is that file or folder under EPIJAX_DATA_DIR."""

    def find(name):
        if not (DATA_DIR and Path(DATA_DIR, name).exists()):
            _do_without(name)
        return Path(DATA_DIR, name)

    return find


def _do_without(what):
    """Skip the running test by name, or fail it if EPIJAX_REQUIRE_DATA is set."""
    test = os.environ.get("PYTEST_CURRENT_TEST", "This test").rsplit(" (", 1)[0]
    reason = f"{test} needs {what} in EPIJAX_DATA_DIR (see docs/data.md)"
    if os.environ.get("EPIJAX_REQUIRE_DATA"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def summary(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `epijax ARGUMENTS` in this process, in an empty folder."""
    from epijax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
