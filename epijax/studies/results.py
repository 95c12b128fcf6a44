"""A result folder as an object."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epijax.model.estimated import Wanted
from epijax.runtime.errors import InputError
from epijax.studies.folders import RUNS, listed, read_summary, read_table

if TYPE_CHECKING:
    from epijax.inference.sample.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A result folder, read back. `simulate`, `project`, `optimise` and `sweep` take it as a model.

    Attributes:
        folder: Where it lies. `summary["files"]` lists what it holds.
        summary: The content of `summary.json`.
        tables: Each CSV file by its name without the ending, except the figures' numbers.
    """

    folder: Path
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    @property
    def trajectory(self) -> pd.DataFrame:
        return self.tables["trajectory"]

    def runs(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A sweep's runs, one a row. Name some `columns` if all are too large for memory."""
        if RUNS not in listed(self.summary):
            raise InputError(f"{self.folder} is not the result of a sweep: it has no {RUNS}.")
        return pd.read_parquet(self.folder / RUNS, columns=columns and list(columns))

    def posterior(self) -> "Posterior":
        """The draws of `epijax sample`. Only their `model` and `bands` need the data files.

        If the model has changed since, those are refused, and its `warnings` say so.
        """
        from epijax.studies.posteriors import stored_posterior

        return stored_posterior(self.folder)

    def _estimate(self, wanted: Wanted) -> Any:
        return self._basis._estimate(wanted)

    @functools.cached_property
    def _basis(self) -> Any:
        from epijax.studies.basis import basis_of, from_result

        return basis_of(from_result(self.folder), fitting=False)


def load_result(folder: str | Path) -> Result:
    """Open what a command wrote to `--out`."""
    folder = Path(folder)
    summary = read_summary(folder)
    names = [name.removesuffix(".csv") for name in listed(summary) if name.endswith(".csv")]
    names = [name for name in names if f"{name}.svg" not in summary["files"]]
    texts = summary.get("text_columns", {})
    tables = {name: read_table(folder / f"{name}.csv", texts.get(name)) for name in names}
    return Result(folder, summary, tables)
