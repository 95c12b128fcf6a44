import pytest

from epijax import datasets


@pytest.fixture
def write(tmp_path):
    """Save text or bytes as a file, and give its path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(autouse=True)
def _no_published_data(request, monkeypatch, tmp_path):
    """Only the tests that say so may find a pinned file."""
    monkeypatch.setenv("EPIJAX_CACHE_DIR", str(tmp_path / "cache"))
    if not request.node.get_closest_marker("real_data"):
        monkeypatch.delenv("EPIJAX_DATA_DIR", raising=False)


@pytest.fixture
def read(write):
    """Load a table from its header and its rows, without any policy."""

    def load(header, rows, name="table.csv", **options):
        lines = (row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)
        return datasets.load(write("\n".join([header, *lines]), name), indices=(), **options)

    return load
