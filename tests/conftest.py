import gc
import json
import os
import tempfile
from typing import NamedTuple

import pytest

# Set before epijax is imported: tests never download, and never touch the user's own cache.
os.environ["EPIJAX_OFFLINE"] = "1"
os.environ.setdefault("EPIJAX_CACHE_DIR", tempfile.mkdtemp(prefix="epijax-tests-"))
gc.set_threshold(200_000)  # as the command line does, since tracing makes many lasting objects


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not os.environ.get("EPIJAX_DATA_DIR"):
        reason = "needs the published data: set EPIJAX_DATA_DIR (see docs/data.md)"
        if os.environ.get("EPIJAX_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(f"{item.name} {reason}")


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
