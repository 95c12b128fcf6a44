"""Compiled programs on disk, found without tracing them again.

JAX's own cache finds a program by its text, and making that text takes most of a command's second
run. This one goes by all that the text can depend on: epijax's source, the libraries' versions,
JAX's settings, the machine, and the arguments' structure. Code of the user's could depend on
anything, so once any has run, only JAX's cache serves.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from epijax.runtime import setup

T = TypeVar("T")

_SOURCE = Path(__file__).resolve().parent.parent
_LIBRARIES = (
    *("jax", "jaxlib", "numpy", "scipy", "equinox"),
    *("diffrax", "optimistix", "lineax", "optax", "numpyro"),
)
_VARIABLES = ("XLA_", "JAX_", "EQX_")
_CHECKSUM = hashlib.sha256().digest_size

_foreign_code = threading.Event()


def note_foreign_code() -> None:
    """Say that a user's code is about to run in this process."""
    _foreign_code.set()


class Annotation:
    """Static content of an argument on which no program depends."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self))

    def __hash__(self) -> int:
        return 0


class _Executable(NamedTuple):
    serialised: tuple[bytes, Any, Any]
    devices: list[int]
    calls_lapack: bool
    result: Any
    """With zeros for its leaves."""


class Store:
    """The files of one program. Whatever goes wrong with them only costs time."""

    def __init__(self, *description: Any) -> None:
        self._stem = None
        if folder := _folder():
            with contextlib.suppress(Exception):  # a function with no name cannot be pickled
                name = hashlib.sha256(_surroundings() + _spelt_out(description)).hexdigest()
                self._stem = folder / f"epijax-{name}"

    def recalled(self, kind: str, make: Callable[[], T]) -> T:
        """Some small fact about the program, of which `make` needs a trace."""
        with contextlib.suppress(Exception):
            return self._read(f".{kind}")
        self._write(f".{kind}", fact := make())
        return fact

    def executable(
        self, lower: Callable[[str], tuple[jax.stages.Lowered, Any]]
    ) -> tuple[jax.stages.Compiled, Any]:
        """A program from leaves to leaves, and the structure of its result.

        `lower` adds the text that it is given to the program's name.
        """
        is_storable = self._stem is not None
        with contextlib.suppress(Exception):
            if is_storable := (stored := self._read(".program")) is not None:
                return _loaded(stored)
        # A program that comes out of JAX's cache cannot be stored again, so it must not be found.
        mark = f"_{uuid.uuid4().hex}" * is_storable
        lowered, structure = lower(mark)
        compiled = lowered.compile()

        if is_storable:
            self._write(".program", _record(lowered, compiled, structure))
            self._remove_copy(mark)
        return compiled, structure

    def _read(self, suffix: str) -> Any:
        assert self._stem is not None
        stored = (path := self._stem.with_suffix(suffix)).read_bytes()
        if hashlib.sha256(stored[_CHECKSUM:]).digest() != stored[:_CHECKSUM]:
            raise ValueError("The file is damaged.")
        path.touch()  # so that it is the last to be evicted
        return pickle.loads(stored[_CHECKSUM:])

    def _write(self, suffix: str, content: Any) -> None:
        with contextlib.suppress(Exception):
            # A file that was edited during the command no longer says what the command runs.
            if self._stem and all(x.stat().st_ctime < setup.IMPORTED for x in _source_files()):
                pickled = pickle.dumps(content)
                aside = self._stem.with_suffix(f".{uuid.uuid4().hex}.tmp")
                aside.write_bytes(hashlib.sha256(pickled).digest() + pickled)
                aside.replace(self._stem.with_suffix(suffix))

    def _remove_copy(self, mark: str) -> None:
        """JAX's own, which would never be found again."""
        assert self._stem is not None
        with contextlib.suppress(OSError):
            for copy in self._stem.parent.glob(f"*{mark}*"):
                copy.unlink()


def _folder() -> Path | None:
    """That of JAX's cache, if programs can be kept there."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_wanted = jax.config.values["jax_enable_compilation_cache"] and not _foreign_code.is_set()
    if is_wanted and folder and os.access(folder, os.W_OK) and jax.default_backend() == "cpu":
        return Path(folder)
    return None


def _record(
    lowered: jax.stages.Lowered, compiled: jax.stages.Compiled, structure: Any
) -> _Executable | None:
    """None if it cannot be stored. One that sorts can be only until it first runs."""
    with contextlib.suppress(Exception):
        return _Executable(
            serialised=serialize(compiled),
            devices=[x.id for x in compiled.output_shardings[0].device_set],
            calls_lapack="@lapack" in lowered.as_text(),
            result=jax.tree.unflatten(structure, [0] * structure.num_leaves),
        )
    return None


def _loaded(record: _Executable) -> tuple[jax.stages.Compiled, Any]:
    if record.calls_lapack:
        _link_lapack()
    devices = [each for each in jax.local_devices() if each.id in record.devices]
    compiled = deserialize_and_load(*record.serialised, execution_devices=devices)
    return compiled, jax.tree.structure(record.result)


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


class _Speller(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Annotation):
            return ""
        return sorted(map(_spelt_out, value)) if isinstance(value, set | frozenset) else None


def _spelt_out(value: Any) -> bytes:
    """The same bytes in every process: sets are sorted, and no object stands for an earlier one."""
    stream = io.BytesIO()
    pickler = _Speller(stream)
    pickler.fast = True
    pickler.dump(value)
    return stream.getvalue()


@functools.cache
def _surroundings() -> bytes:
    source = [(str(path.relative_to(_SOURCE)), path.read_bytes()) for path in _source_files()]
    versions = [sys.version, *map(importlib.metadata.version, _LIBRARIES)]
    variables = sorted(pair for pair in os.environ.items() if pair[0].startswith(_VARIABLES))
    machine = (*platform.uname()[:5], np.show_config("dicts")["SIMD Extensions"])
    settings = repr((versions, variables, sorted(jax.config.values.items()), machine))
    return hashlib.sha256(_spelt_out((source, settings, jax.local_device_count()))).digest()


@functools.cache
def _source_files() -> list[Path]:
    return sorted(_SOURCE.rglob("*.py"))
