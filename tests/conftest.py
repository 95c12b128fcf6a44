import os
import tempfile

import pytest

# Set before epijax is imported: tests never download, and never touch the user's own cache.
os.environ["EPIJAX_OFFLINE"] = "1"
os.environ.setdefault("EPIJAX_CACHE_DIR", tempfile.mkdtemp(prefix="epijax-tests-"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not os.environ.get("EPIJAX_DATA_DIR"):
        reason = "needs the published data: set EPIJAX_DATA_DIR (see docs/data.md)"
        if os.environ.get("EPIJAX_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(f"{item.name} {reason}")
