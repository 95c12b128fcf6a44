"""Results on disk. Each finished part is a small file, and at the end all become one table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from epijax.runtime.checkpoints import Checkpoint
from epijax.runtime.errors import InputError
from epijax.runtime.parallel import run_tasks
from epijax.runtime.progress import track
from epijax.sensitivity.experiment import Experiment, Results

_KEY = b"epijax.sweep"


class Stored:
    """A finished sweep's file, with one row group for each part."""

    def __init__(self, file: Path, columns: list[str], fingerprint: str) -> None:
        self.file, self._columns, self._fingerprint = file, columns, fingerprint

    def __iter__(self) -> Iterator[Results]:
        if _fingerprint_of(self.file) != self._fingerprint:
            raise InputError(f"{self.file} no longer holds this sweep. Run it again.")
        with parquet.ParquetFile(self.file) as table:
            for index in range(table.num_row_groups):
                columns = table.read_row_group(index, self._columns).columns
                yield np.stack([column.to_numpy() for column in columns]).T


def run_to_file(experiment: Experiment, file: Path) -> tuple[Stored, int]:
    """Run whatever is not on disk yet. Also gives the number of runs that were."""
    fingerprint, kept = experiment.fingerprint(), Checkpoint(file.with_name(f"{file.name}.parts"))
    stored, found = Stored(file, experiment.columns, fingerprint), _fingerprint_of(file)
    if found == fingerprint:
        return stored, experiment.design.runs
    if found is None and (file.exists() or file.is_symlink()):
        raise InputError(f"{file} exists and is not the result of a sweep. Choose another file.")
    try:
        kept.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {file} ({error.strerror}). Choose another file.") from None

    names = {part: f"{fingerprint}-{part.start}" for part in experiment.parts}
    missing = [part for part, name in names.items() if kept.load(name) is None]
    for part, results in zip(missing, run_tasks(experiment.run, missing, "Sweeping"), strict=True):
        kept.save(names[part], results)
    whole = kept.aside(f"{fingerprint}.parquet")
    _join(experiment, map(kept.load, names.values()), whole, fingerprint)
    whole.replace(file)
    kept.clear(fingerprint)
    return stored, experiment.design.runs - experiment.design.group * sum(map(len, missing))


def _join(experiment: Experiment, parts: Iterator[Results], file: Path, fingerprint: str) -> None:
    """Such numbers hardly compress, so none is tried."""
    numbers = [(name, pa.float64()) for name in (*experiment.factors.labels, *experiment.columns)]
    schema = pa.schema([*numbers, ("ok", pa.bool_())], {_KEY: fingerprint})
    with parquet.ParquetWriter(file, schema, compression=None, use_dictionary=False) as writer:
        for part, results in zip(
            track(experiment.parts, "Writing", len(experiment.parts)), parts, strict=True
        ):
            columns = [*experiment.points(part).T.copy(), *results.T, ~np.isnan(results[:, 0])]
            writer.write_table(pa.table(columns, schema=schema), row_group_size=len(results))


def _fingerprint_of(path: Path) -> str | None:
    try:
        return (parquet.read_schema(path).metadata or {})[_KEY].decode()
    except (OSError, KeyError, pa.ArrowException):
        return None
