"""Results on disk. Each finished part is a small file, and at the end all become one table."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from epijax.runtime.errors import InputError
from epijax.runtime.parallel import run_tasks
from epijax.runtime.progress import track
from epijax.sensitivity.plan import Plan, Results

_KEY = b"epijax.sweep"
_OWN_FILE = re.compile(r"[0-9a-f]{24}-\d+\.parquet(\.\d+\.tmp)?|all\.\d+\.tmp")


class Stored:
    """A finished sweep's file, with one row group for each part."""

    def __init__(self, file: Path, columns: list[str], fingerprint: str) -> None:
        self.file, self._columns, self._fingerprint = file, columns, fingerprint

    def __iter__(self) -> Iterator[Results]:
        if _fingerprint_of(self.file) != self._fingerprint:
            raise InputError(f"{self.file} no longer holds this sweep. Run it again.")
        with parquet.ParquetFile(self.file) as table:
            for index in range(table.num_row_groups):
                yield _as_array(table.read_row_group(index, self._columns))


def run_to_file(plan: Plan, file: Path) -> tuple[Stored, int]:
    """Run whatever of the plan is not on disk yet. Also gives the number of runs that were."""
    fingerprint, folder = plan.fingerprint(), file.with_name(f"{file.name}.parts")
    stored, found = Stored(file, plan.columns, fingerprint), _fingerprint_of(file)
    if found == fingerprint:
        return stored, plan.design.runs
    if found is None and (file.exists() or file.is_symlink()):
        raise InputError(f"{file} exists and is not the result of a sweep. Choose another file.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {file} ({error.strerror}). Choose another file.") from None

    paths = {part: folder / f"{fingerprint}-{part.start}.parquet" for part in plan.parts}
    missing = [part for part, path in paths.items() if _fingerprint_of(path) != fingerprint]
    for part, results in zip(missing, run_tasks(plan.run, missing, "Sweeping"), strict=True):
        table = pa.table(dict(zip(plan.columns, results.T, strict=True)))
        with _writer(paths[part], paths[part], table.schema, fingerprint) as writer:
            writer.write_table(table)
    _join(plan, paths, file, fingerprint)
    _clear(folder)
    return stored, plan.design.runs - plan.design.group * sum(map(len, missing))


def _join(plan: Plan, paths: dict[range, Path], file: Path, fingerprint: str) -> None:
    names = [*plan.factors.labels, *plan.columns]
    schema = pa.schema([*((name, pa.float64()) for name in names), ("ok", pa.bool_())])
    aside = next(iter(paths.values())).with_name("all")
    with _writer(file, aside, schema, fingerprint) as writer:
        for part in track(paths, "Writing", len(paths)):
            with parquet.ParquetFile(paths[part]) as saved:
                results = _as_array(saved.read())
            columns = [*plan.points(part).T.copy(), *results.T, ~np.isnan(results[:, 0])]
            writer.write_table(pa.table(columns, schema=schema), row_group_size=len(results))


@contextlib.contextmanager
def _writer(
    path: Path, aside: Path, schema: pa.Schema, fingerprint: str
) -> Iterator[parquet.ParquetWriter]:
    """The file appears whole or not at all. Such numbers hardly compress, so none is tried."""
    temporary = aside.with_name(f"{aside.name}.{os.getpid()}.tmp")
    marked = schema.with_metadata({_KEY: fingerprint})
    with parquet.ParquetWriter(temporary, marked, compression=None, use_dictionary=False) as writer:
        yield writer
    temporary.replace(path)


def _clear(folder: Path) -> None:
    """Remove the parts, those of sweeps that were abandoned included, and nothing else."""
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()


def _fingerprint_of(path: Path) -> str | None:
    try:
        return (parquet.read_schema(path).metadata or {})[_KEY].decode()
    except (OSError, KeyError, pa.ArrowException):
        return None


def _as_array(table: pa.Table) -> Results:
    return np.stack([column.to_numpy() for column in table.columns]).T
