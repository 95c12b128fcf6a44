"""A result folder as an object."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epijax.runtime.errors import InputError
from epijax.studies.folders import POSTERIOR, RUNS, listed, read_summary, read_table

if TYPE_CHECKING:
    from epijax.inference.sample.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A result folder, read back.

    Attributes:
        folder: Where it lies. `summary["files"]` lists what it holds.
        summary: The content of `summary.json`.
        tables: Each CSV file by its name without the ending.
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
        from epijax.inference.sample.posterior import Posterior
        from epijax.studies.identity import warnings_of_change
        from epijax.studies.posteriors import posed_again

        if POSTERIOR not in listed(self.summary):
            raise InputError(f"{self.folder} is not the result of sampling: it has no {POSTERIOR}.")
        stored = Posterior.load(self.folder / POSTERIOR, lambda: posed_again(self.folder))
        return dataclasses.replace(stored, _changes=lambda: warnings_of_change(self.folder))


def load_result(folder: str | Path) -> Result:
    """Open what a command wrote to `--out`."""
    folder = Path(folder)
    summary = read_summary(folder)
    names = [name.removesuffix(".csv") for name in listed(summary) if name.endswith(".csv")]
    texts = summary.get("text_columns", {})
    tables = {name: read_table(folder / f"{name}.csv", texts.get(name)) for name in names}
    return Result(folder, summary, tables)
