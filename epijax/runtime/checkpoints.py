"""Finished pieces of long work, kept on disk so that the same call resumes where it stopped."""

import contextlib
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree


class Checkpoint(NamedTuple):
    """A folder of pieces, each under a name that starts with a `digest`."""

    folder: Path

    def load(self, name: str, like: PyTree = 0) -> Any:
        """The piece, with the structure of `like`, or None if it is missing or damaged."""
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                return jax.tree.unflatten(jax.tree.structure(like), list(stored.values()))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, piece: PyTree) -> None:
        with self.aside(f"{name}.npz").open("wb") as file:
            np.savez(file, *jax.tree.leaves(piece))
        Path(file.name).replace(self.folder / f"{name}.npz")

    def aside(self, name: str) -> Path:
        """Where to write a file that must appear whole or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / f"{name}.{os.getpid()}.tmp"

    def clear(self, stem: str) -> None:
        """Remove the pieces whose names start so, and no other run's."""
        for path in self.folder.glob(f"{stem}*"):
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
