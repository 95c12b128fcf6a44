"""The bands that a report's finding rests on, and the reproduction number that comes with them."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from epijax.estimates.estimate import Estimate, Source, estimate_of
from epijax.model.axes import split_element
from epijax.model.plausibility import RunWarning
from epijax.model.trajectory import REPRODUCTION_NUMBER
from epijax.projection.project import project
from epijax.projection.result import Projection
from epijax.report.bands import reproduction_charts
from epijax.runtime.errors import EpijaxError
from epijax.solve.simulation import has_reproduction_number, own_outputs
from epijax.studies.outcome import Outcome

DRAWS = 200


class Outlook(NamedTuple):
    """`bands` are as a projection's. They are empty if no run could be solved."""

    projection: Projection | None
    bands: pd.DataFrame
    warnings: list[str]

    def added_to(self, outcome: Outcome) -> Outcome:
        """The reproduction number as a chart and a table, and any warnings."""
        report, rows = outcome.report, self.bands[self.bands["output"] == REPRODUCTION_NUMBER]
        report = dataclasses.replace(
            report,
            blocks=[*report.blocks, *reproduction_charts(self.bands)],
            warnings=[*report.warnings, *self.warnings],
        )
        tables = {"reproduction-number": rows.drop(columns="output")} if len(rows) else {}
        return dataclasses.replace(outcome, report=report, tables={**outcome.tables, **tables})


def outlook(
    source: Source,
    seed: int,
    outputs: Sequence[str] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    **more: Any,
) -> Outlook:
    """Of these outputs, or else of all that need no economy, and of any reproduction number.

    It never costs the user the result: what cannot be had gives a warning.
    """
    found, asked = [], {"usual": more.pop("draws", DRAWS), "seed": seed, "days": more.get("days")}
    try:
        estimate = estimate_of(source, None, **asked)
    except EpijaxError as error:
        estimate = estimate_of(source, 0, **asked)
        found.append(f"The paths have no intervals. {error}")
    declared = [REPRODUCTION_NUMBER] * has_reproduction_number(estimate.calendar)
    names = [*dict.fromkeys([*(_usual(estimate) if outputs is None else outputs), *declared])]
    try:
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            ahead = project(estimate, scenarios, **more)
        bands = ahead.bands(names) if names else None
    except EpijaxError as error:
        ahead, bands = None, None
        found.append(f"There are no bands. {error}")
    if bands is None:
        return Outlook(ahead, pd.DataFrame(columns=["scenario", "output", "mean"]), found)
    if failed := bands.attrs["failed"]:
        found.append(f"The bands leave out {failed} draws at which the model has no solution.")
    return Outlook(ahead, bands, found)


def _usual(estimate: Estimate) -> list[str]:
    place = estimate.places[0]
    reported = place.reported.outputs if place.reported else {}
    own = own_outputs(estimate.calendar)
    return [*own, *(name for name, output in reported.items() if split_element(output)[0] in own)]
