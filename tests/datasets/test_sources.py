"""Downloads, against a server on the loopback interface."""

import hashlib
import http.server
import re
import threading

import pytest

from epijax.datasets import italy, load, sources
from epijax.runtime.errors import InputError

NAME = "icpd/dpc-covid19-ita-andamento-nazionale.csv"
BODY = b"data,stato,totale_positivi\n2020-03-01,ITA,5\n2020-03-02,ITA,6\n"
SHA256 = hashlib.sha256(BODY).hexdigest()


class Publisher(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = {"/wrong": BODY.replace(b"5", b"7"), "/hello": b"hello\n"}.get(self.path, BODY)
        self.send_response(404 if self.path == "/gone" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:20] if self.path == "/cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), Publisher) as running:
        running.requests = []
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture
def publish(server, monkeypatch):
    """Make a path on the server the only source that there is."""

    def pin(path, **checks):
        address = f"http://127.0.0.1:{server.server_port}{path}"
        pins = {NAME: sources.Pin(address, "CC0", "Made up", **(checks or {"sha256": SHA256}))}
        monkeypatch.setattr(sources, "registry", lambda: pins)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("EPIJAX_OFFLINE")

    return pin


def test_a_file_is_downloaded_once_and_again_if_damaged(server, publish):
    publish("/good")
    assert [source.state for source in sources.list_sources()] == ["missing"]
    for _ in range(2):
        assert load(indices=()).series["infected"].tolist() == [5, 6]
    (source,) = sources.list_sources()
    assert (source.state, len(server.requests)) == ("cache", 1)
    source.path.write_bytes(BODY[:-3])
    announced = []
    assert sources.fetch(on_download=announced.append)[0].path.read_bytes() == BODY
    assert [source.name for source in announced] == [NAME]


@pytest.mark.parametrize(
    ("path", "cause"), [("/cut", "connection was cut"), ("/wrong", "checksum"), ("/gone", "404")]
)
def test_a_failed_download_leaves_nothing(publish, tmp_path, path, cause):
    publish(path)
    with pytest.raises(InputError, match=f"(?s){cause}.*EPIJAX_DATA_DIR.*{NAME}"):
        sources.fetch()
    assert not [file for file in (tmp_path / "cache").rglob("*") if file.is_file()]


def test_a_silent_server_is_given_up_on(server, publish, monkeypatch):
    publish("/good")
    server.shutdown()  # It keeps its port, but no longer answers.
    monkeypatch.setattr(sources, "_TIMEOUTS", (0.2, 0.2))
    with pytest.raises(InputError, match=f"(?s)does not answer.*{NAME}"):
        sources.fetch()


def test_a_git_blob_id_serves_as_the_checksum(publish):
    publish("/hello", git_blob="ce013625030ba8dba906f756967f9e9ca394464a")  # git hash-object
    assert sources.fetch()[0].state == "cache"
    assert not sources.registry()[NAME].matches(b"hello")


@pytest.mark.parametrize(
    ("content", "note"),
    [(BODY, ""), (BODY.replace(b"\n", b"\r\n"), "line ends"), (BODY + b"\n", "not the pinned")],
    ids=["same", "crlf", "other"],
)
def test_the_data_folder_comes_first(server, publish, write, tmp_path, monkeypatch, content, note):
    publish("/good")
    write(content, f"own/{NAME}")
    monkeypatch.setenv("EPIJAX_DATA_DIR", str(tmp_path / "own"))
    data = load(indices=())
    assert list(data.sources.values()) == [hashlib.sha256(content).hexdigest()]
    assert [note in line for line in data.notes] == ([True] if note else [])
    assert not server.requests


def test_offline_every_missing_file_is_named():
    with pytest.raises(InputError, match=r"EPIJAX_OFFLINE.*EPIJAX_DATA_DIR") as caught:
        italy()
    assert len(re.findall(r"\n  \S+\.csv  from  https://", str(caught.value))) == 11


def test_every_source_is_pinned_and_credited():
    for name, pin in sources.registry().items():
        assert re.search(f"/[0-9a-f]{{40}}/.*/{name.partition('/')[2]}$", pin.address)
        assert (len(pin.sha256), len(pin.git_blob)) in ((64, 0), (0, 40))
        assert pin.licence and pin.citation
