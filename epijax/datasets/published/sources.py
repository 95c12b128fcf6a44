"""The pinned published files, fetching those that are missing, and a record of what was read."""

import email.utils
import functools
import hashlib
import os
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.headings import Layout
from epijax.datasets.read.tables.reader import SheetChoice, Tabular, read_table
from epijax.datasets.read.tables.table import Table
from epijax.runtime.bundled import bundled, cache_directory
from epijax.runtime.errors import InputError, unknown

State = Literal["data dir", "cache", "stand-in", "missing"]

_TIMEOUTS = (4, 15)  # Seconds to connect, and to wait for the next bytes.
_PAUSES = (1.0, 2.0, 4.0, 8.0)  # Seconds before each further attempt, unless the server says.
_LONGEST_PAUSE = 120
_BUSY = (429, *range(500, 600))


class _ChecksumError(OSError):
    """What arrived is not the pinned file."""


@dataclass(frozen=True)
class Pin:
    """A published file at one commit, known by its SHA-256 or else its git blob id."""

    address: str
    licence: str
    citation: str
    sha256: str = ""
    git_blob: str = ""
    stand_in: str = ""

    def matches(self, data: bytes) -> bool:
        if self.sha256:
            return hashlib.sha256(data).hexdigest() == self.sha256
        return hashlib.sha1(b"blob %d\0%b" % (len(data), data)).hexdigest() == self.git_blob


@dataclass(frozen=True)
class PinnedFile:
    """A pinned file on this machine. If it is missing, `path` is where a download would go."""

    name: str
    state: State
    path: Path
    address: str
    licence: str
    citation: str


@functools.cache
def registry() -> dict[str, Pin]:
    """Every pin, by the file's place under EPIJAX_DATA_DIR."""
    publishers = tomllib.loads((bundled("data") / "sources.toml").read_text("utf-8"))
    pins = {}
    for folder, publisher in publishers.items():
        for file, entry in publisher["files"].items():
            address = "/".join(filter(None, [publisher["address"], entry.pop("path", ""), file]))
            credit = publisher["licence"], publisher["citation"]
            pins[f"{folder}/{file}"] = Pin(address, *credit, **entry)
    return pins


def locate(name: str) -> PinnedFile:
    """Look in EPIJAX_DATA_DIR, then in the cache, where a damaged copy counts as missing."""
    if name not in registry():
        raise unknown("source", name, registry())
    pin, folder = registry()[name], _data_directory()
    path = cache_directory() / "data" / name
    state: State = "missing"
    if folder and (folder / name).is_file():
        state, path = "data dir", folder / name
    elif _is_intact(path, pin):
        state = "cache"
    elif folder and pin.stand_in and (folder / pin.stand_in).is_file():
        state, path = "stand-in", folder / pin.stand_in
    return PinnedFile(name, state, path, pin.address, pin.licence, pin.citation)


def are_at_hand(names: Iterable[str]) -> bool:
    return all(locate(name).state != "missing" for name in names)


def list_sources() -> list[PinnedFile]:
    """Every pinned file and its state. Nothing is downloaded."""
    return [locate(name) for name in registry()]


def fetch(
    names: Iterable[str] | None = None, *, on_download: Callable[[PinnedFile], object] | None = None
) -> list[PinnedFile]:
    """Download whichever of these files, by default all, are missing.

    `on_download` is called before each download. The first failure ends the attempt, and the
    error lists every file that is still missing.
    """
    found = [locate(name) for name in (registry() if names is None else names)]
    missing = [source for source in found if source.state == "missing"]
    if missing and os.environ.get("EPIJAX_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise _unavailable(missing, "EPIJAX_OFFLINE forbids downloads")
    for position, source in enumerate(missing):
        if on_download:
            on_download(source)
        try:
            _download_patiently(source)
        except OSError as error:  # The errors of requests are among these.
            raise _unavailable(missing[position:], _explain(source, error)) from error
    return [locate(source.name) if source in missing else source for source in found]


def departure(source: PinnedFile, sha256: str) -> str | None:
    """A note if the file that was read, with this hash, is not the pinned one."""
    pin = registry()[source.name]
    if source.state == "stand-in":
        return f"{pin.stand_in} in EPIJAX_DATA_DIR stands in for {source.name}."
    if source.state == "cache" or sha256 == pin.sha256:
        return None
    data = source.path.read_bytes()
    if pin.matches(data):
        return None
    if pin.matches(data.replace(b"\r\n", b"\n")):
        return f"{source.name} in EPIJAX_DATA_DIR differs from the pinned file in line ends only."
    return f"{source.name} in EPIJAX_DATA_DIR is not the pinned version, so results may differ."


def _data_directory() -> Path | None:
    folder = os.environ.get("EPIJAX_DATA_DIR")
    return Path(folder).expanduser() if folder else None


def _is_intact(path: Path, pin: Pin) -> bool:
    try:
        return pin.matches(path.read_bytes())
    except OSError:
        return False


def _download_patiently(source: PinnedFile) -> None:
    """Try again if the download is cut off, or the server is busy: after as long as it asks."""
    for pause in _PAUSES:
        try:
            return _download(source)
        except OSError as error:
            response = getattr(error, "response", None)
            is_busy = response is not None and response.status_code in _BUSY
            if not (is_busy or _is_cut_off(error)):
                raise
            asked = None if response is None else _seconds(response.headers.get("Retry-After", ""))
            if asked is not None and asked > _LONGEST_PAUSE:
                raise OSError(f"the server is busy, and asks to wait {asked:,.0f} s") from error
            time.sleep(pause if asked is None else asked)
    return _download(source)


def _is_cut_off(error: OSError) -> bool:
    """If the server gave no length, only the checksum shows it."""
    cause = type(error.__context__).__name__  # What the HTTP library met below requests.
    is_stalled = cause == "ReadTimeoutError" and type(error).__name__ == "ConnectionError"
    return isinstance(error, _ChecksumError) or is_stalled or cause in ("ProtocolError", "SSLError")


def _seconds(retry_after: str) -> float | None:
    """Retry-After is a number of seconds or a date."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    date = email.utils.parsedate_tz(retry_after)
    try:
        return max(email.utils.mktime_tz(date) - time.time(), 0) if date else None
    except (ValueError, OverflowError):
        return None


def _download(source: PinnedFile) -> None:
    """The file takes its place in the cache only once it is whole and checked."""
    import pooch

    source.path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=source.path.parent, prefix=".partial-") as folder:
        partial = Path(folder) / source.path.name
        pooch.HTTPDownloader(timeout=_TIMEOUTS, chunk_size=1 << 16)(source.address, partial, None)
        if not _is_intact(partial, registry()[source.name]):
            raise _ChecksumError("what arrived lacks the pinned checksum, and was discarded")
        partial.replace(source.path)


def _explain(source: PinnedFile, error: OSError) -> str:
    if error.filename:
        return f"the cache cannot be written ({error}); EPIJAX_CACHE_DIR moves it"
    causes = {
        "ChunkedEncodingError": "the connection was cut",
        "ConnectionError": "the server cannot be reached",
        "ConnectTimeout": "the server cannot be reached",
        "ReadTimeout": "the server does not answer",
    }
    return f"downloading {source.name} failed: {causes.get(type(error).__name__, error)}"


def _unavailable(missing: list[PinnedFile], reason: str) -> InputError:
    folder = _data_directory()
    where = f"{folder} (EPIJAX_DATA_DIR)" if folder else "a folder, and set EPIJAX_DATA_DIR to it"
    files = "".join(f"\n  {source.name}  from  {source.address}" for source in missing)
    return InputError(
        f"Published data are missing, and {reason}. Run again with a connection, or save these "
        f"files, under these names, in {where}:{files}"
    )


@dataclass
class Provenance:
    """Opens tables, and keeps their hashes and whatever the user should be told."""

    notes: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)
    cases: list[tuple[Table, Layout, Sheet]] = field(default_factory=list)
    """Each whole table of cases, its layout, and what one place's rows of it held."""

    def own(self, source: Tabular, option: str, choice: SheetChoice | None = None) -> Table:
        table = read_table(source, option, choice)
        self.notes += table.notes
        if table.sha256 and self.hashes.setdefault(table.name, table.sha256) != table.sha256:
            self.hashes[f"{table.name} ({option})"] = table.sha256
        return table

    def pinned(self, name: str) -> Table:
        (source,) = fetch([name])
        table = self.own(source.path, "pinned")
        if note := departure(source, table.sha256):
            self.notes.append(note)
        return table
