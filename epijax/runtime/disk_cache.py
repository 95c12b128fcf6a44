"""The upkeep of the folder of compiled programs: its size, damaged entries, and leftovers."""

import atexit
import contextlib
import glob
import math
import os
import re
import time
import warnings
from pathlib import Path
from typing import Any

from epijax.runtime.bundled import cache_directory
from epijax.runtime.errors import InputError

_MEGABYTES = 1000
_INTERVAL = 60  # seconds between trims in one process
_ABANDONED = 3600  # seconds, after which a half-written file has no writer
_LEFTOVER = re.compile(r".*\.tmp|.*_[0-9a-f]{32}-.*")
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")

_next_trim = math.inf


def folder() -> Path:
    return cache_directory() / "compiled"


def look_after() -> None:
    """From now on, keep the folder within its size, and mend what JAX cannot read."""
    global _next_trim
    _limit()
    _next_trim = time.monotonic() + _INTERVAL
    atexit.register(trim)
    show = warnings.showwarning

    def mend_or_show(message: Any, *where: Any, **more: Any) -> None:
        # JAX compiles the program again, but never writes over an entry.
        if not (damaged := _DAMAGED.match(str(message))):
            return show(message, *where, **more)
        with contextlib.suppress(OSError):
            for entry in folder().glob(f"{glob.escape(damaged[1])}-*"):
                entry.unlink()
        return None

    warnings.showwarning = mend_or_show
    warnings.filterwarnings("always", _DAMAGED.pattern)


def trim_now_and_then() -> None:
    global _next_trim
    if time.monotonic() > _next_trim:
        _next_trim = time.monotonic() + _INTERVAL
        trim()


def trim() -> None:
    """Remove what killed processes left, and the least recently used beyond the limit."""
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = {entry: entry.stat() for entry in os.scandir(folder()) if entry.is_file()}
        used = {entry: max(facts.st_atime, facts.st_mtime) for entry, facts in files.items()}
        room = _limit()
        for entry in sorted(files, key=used.__getitem__, reverse=True):
            is_left = _LEFTOVER.fullmatch(entry.name) and used[entry] < time.time() - _ABANDONED
            room -= 0 if is_left else files[entry].st_size
            if is_left or room < 0:
                Path(entry).unlink(missing_ok=True)


def _limit() -> float:
    given = os.environ.get("EPIJAX_CACHE_MB") or _MEGABYTES
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return 1e6 * float(given)
    raise InputError(f"EPIJAX_CACHE_MB must be a number of megabytes, like 500, not '{given}'.")
