"""The bands that a report's finding rests on, and the reproduction number that comes with them."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.estimates.estimate import Estimate, Source, estimate_of
from epijax.inference.estimates import Sample, estimate_at
from epijax.inference.problem import Problem
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.estimated import Wanted
from epijax.model.news import News
from epijax.model.parameters import declarations
from epijax.model.plausibility import RunWarning
from epijax.model.trajectory import REPORTED, REPRODUCTION_NUMBER, Trajectory
from epijax.projection.bands import WHOLE, band_table
from epijax.projection.project import project
from epijax.projection.result import Projection
from epijax.report.bands import reproduction_charts
from epijax.runtime.errors import EpijaxError, unknown
from epijax.solve.next_generation import declares_infection
from epijax.solve.simulation import has_reproduction_number, output_names, own_outputs, simulate
from epijax.studies.building import scenario_of
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.study import Study

DRAWS = 200


class Outlook(NamedTuple):
    """`bands` are as a projection's. They are empty if no run could be solved."""

    projection: Projection | None
    bands: pd.DataFrame
    warnings: list[str]

    def with_panels(self, panels: Sequence[str]) -> "Outlook":
        """With bands for these outputs too. Their failure does not cost the user the result."""
        missing = [name for name in panels if name not in set(self.bands["output"])]
        if not missing or self.projection is None or self.bands.empty:
            return self
        try:
            bands = pd.concat([self.bands, self.projection.bands(missing)], ignore_index=True)
        except EpijaxError as error:
            return self._replace(warnings=[*self.warnings, f"Some panels are left out. {error}"])
        return self._replace(bands=bands)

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


def compile_outlook(problem: Problem, draws: int = DRAWS) -> None:
    """For `meanwhile`, of one place."""
    vectors = np.tile(problem.space.present, (1 + draws, 1))
    made_up = Sample(vectors[:, None], vectors, vectors[:, :0])
    estimate = estimate_at(problem, made_up, Wanted(draws), origin="", warnings=list)
    outlook(estimate, 0, draws=draws)


def certain_outlook(
    runs: Mapping[str, tuple[Model, Trajectory]],
    news: News | None = None,
    *,
    of_places: bool = False,
) -> Outlook:
    """Of runs that are at hand, so its bands have no width. One `of_places` cannot be repeated."""
    frames, found = {}, []
    for label, (model, run) in runs.items():
        paths = {x: run.total(x) for x in own_outputs(model) if x not in declarations(model)}
        if REPRODUCTION_NUMBER not in paths and declares_infection(model) and not of_places:
            try:
                again = simulate(
                    model, days=len(run.times), outputs=[REPRODUCTION_NUMBER], news=news
                )
                paths |= again.outputs
            except EpijaxError as error:
                found.append(f"There is no reproduction number. {error}")
        labelled = {(WHOLE, name): np.asarray(path)[None] for name, path in paths.items()}
        frames[label] = band_table(labelled, np.ones(1, bool), run, [0.95]).drop(columns="place")
    return Outlook(None, stacked(frames, "scenario"), found)


def check_panels(study: Study) -> None:
    """Before any long computation."""
    known = output_names(scenario_of(study)) if study.panels else []
    for name in study.panels:
        stem = split_element(name)[0].removeprefix(REPORTED)
        if stem not in (*known, *declarations(scenario_of(study)), REPRODUCTION_NUMBER):
            raise unknown("output", name, known)


def _usual(estimate: Estimate) -> list[str]:
    place = estimate.places[0]
    reported = place.reported.outputs if place.reported else {}
    own = own_outputs(estimate.calendar)
    return [*own, *(name for name, output in reported.items() if split_element(output)[0] in own)]
