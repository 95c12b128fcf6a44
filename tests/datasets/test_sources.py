"""Downloads, against a server on the loopback interface."""

import email.utils
import hashlib
import http.server
import re
import threading
import time

import pytest

from epijax.datasets import italy, load
from epijax.datasets.published import sources
from epijax.runtime.errors import InputError

NAME = "icpd/dpc-covid19-ita-andamento-nazionale.csv"
BODY = b"data,stato,totale_positivi\n2020-03-01,ITA,5\n2020-03-02,ITA,6\n"
SHA256 = hashlib.sha256(BODY).hexdigest()


class Publisher(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = {"/wrong": BODY.replace(b"5", b"7"), "/hello": b"hello\n"}.get(self.path, BODY)
        status, retry_after = self.server.refusals.pop(0) if self.server.refusals else (200, "")
        if cut := self.server.cuts.pop(0) if self.server.cuts else b"":
            self.wfile.write(cut.removesuffix(b"nothing"))
            return
        self.send_response(404 if self.path == "/gone" else status)
        if retry_after:
            self.send_header("Retry-After", retry_after)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:20] if self.path == "/cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), Publisher) as running:
        running.requests, running.refusals, running.cuts = [], [], []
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
def test_a_failed_download_leaves_nothing(publish, pauses, tmp_path, path, cause):
    publish(path)
    with pytest.raises(InputError, match=f"(?s){cause}.*EPIJAX_DATA_DIR.*{NAME}"):
        sources.fetch()
    assert not [file for file in (tmp_path / "cache").rglob("*") if file.is_file()]


@pytest.fixture
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr(sources.time, "sleep", waited.append)
    return waited


def test_a_download_that_is_cut_off_is_tried_again(server, publish, pauses):
    publish("/good")
    server.cuts += [
        b"nothing",
        b"HTTP/1.0 200 OK\r\nContent-Length: 60\r\n\r\ndata,",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\ndata,\r\n",
        b"HTTP/1.0 200 OK\r\n\r\ndata,",
    ]
    assert sources.fetch()[0].path.read_bytes() == BODY
    assert pauses == [1, 2, 4, 8]


def test_a_busy_server_is_asked_again_when_it_says(server, publish, pauses):
    publish("/good")
    soon = email.utils.formatdate(time.time() + 100, usegmt=True)
    server.refusals += [(429, "7"), (503, ""), (500, soon), (502, "soon")]
    assert sources.fetch()[0].path.read_bytes() == BODY
    assert pauses == [7, 2, pytest.approx(70, abs=30), 8]


@pytest.mark.parametrize(
    ("refusals", "requests", "cause"),
    [([(503, "")] * 9, 5, "503"), ([(429, "3600")], 1, "wait 3,600 s"), ([(403, "1")], 1, "403")],
)
def test_patience_has_an_end(server, publish, pauses, refusals, requests, cause):
    publish("/good")
    server.refusals += refusals
    with pytest.raises(InputError, match=cause):
        sources.fetch()
    assert (len(server.requests), len(pauses)) == (requests, requests - 1)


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
