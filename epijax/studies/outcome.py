"""What running a study gives, before it is stored."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epijax.datasets.published.sources import registry
from epijax.studies.building import input_notes
from epijax.studies.folders import clear_workspace, unfinished_in, write_result
from epijax.studies.identity import identity_of, stated_model
from epijax.studies.study import Study

if TYPE_CHECKING:
    from epijax.report.document import Report

_PACKAGES = ("epijax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpyro", "numpy")


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """
    Attributes:
        study: The study as it was run, options included.
        findings: The verb's own entries in the summary.
        tables: Written as CSV. One is `trajectory`.
        report: Written as HTML, and in part to the terminal.
        sources: The SHA-256 of each data file, by name.
        attachments: Finished files to move into the folder, by their name there.
        failure: Why the command exits with 1, after the result is written.
        workspace: Where the run kept its progress, which goes once the result is written.
    """

    study: Study | None
    findings: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    report: "Report"
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    attachments: Mapping[str, Path] = dataclasses.field(default_factory=dict)
    failure: str | None = None
    workspace: Path | None = None

    def with_notes(self, folder: Path) -> "Outcome":
        """With what holds for any verb that writes to this folder."""
        from epijax.report.flows import flow_charts  # late, so that Matplotlib loads meanwhile

        notes = [*self.report.notes, *(input_notes(self.study) if self.study else ())]
        if others := unfinished_in(folder, but=self.workspace):
            notes.append(
                f"{others[0].parent} keeps the progress of {len(others)} interrupted run(s). "
                "Repeat such a command to resume it, or delete that folder."
            )
        diagram = flow_charts(stated_model(self.study)) if self.study else []
        blocks = [*self.report.blocks, *diagram]
        report = dataclasses.replace(self.report, blocks=blocks, notes=[*dict.fromkeys(notes)])
        return dataclasses.replace(self, report=report)

    def drawn(self) -> "Outcome":
        return dataclasses.replace(self, report=self.report.drawn())

    def save(self, folder: Path, verb: str, source: str | None = None) -> dict[str, Any]:
        """Write the result folder, and return its summary. `source` is what the command named."""
        versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
        summary = {
            "verb": verb,
            **self.findings,
            "warnings": self.report.warnings,
            "notes": self.report.notes,
            "study": self.study and self.study.model_dump(exclude_none=True),
            "source": source,
            "model": self.study and identity_of(self.study),
            "seed": self.study and self.study.seed,
            "data_hashes": self.sources,
            "versions": versions | {"python": platform.python_version()},
        }
        footer = [*self._credits(), f"Made with epijax {versions['epijax']}."]
        html = self.report.to_html(footer)
        charts = self.report.charts
        tables = {**self.tables, **{name: chart.table for name, chart in charts.items()}}
        pages = {f"{name}.svg": chart.drawing[0] for name, chart in charts.items()}
        stored = write_result(folder, summary, tables, html, self.attachments, pages)
        if self.workspace:
            clear_workspace(self.workspace)
        return stored

    def _credits(self) -> list[str]:
        used = {Path(name).name for name in self.sources}
        pins = [
            pin
            for name, pin in registry().items()
            if used & {Path(name).name, Path(pin.stand_in).name}
        ]
        return list(dict.fromkeys(f"Data: {pin.citation} ({pin.licence})." for pin in pins))


def stacked(tables: Mapping[Any, pd.DataFrame], column: str) -> pd.DataFrame:
    """The tables under each other, with their keys in a first column."""
    return pd.concat(tables, names=[column, None]).reset_index(column).reset_index(drop=True)
