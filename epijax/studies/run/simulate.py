"""`epijax simulate`: one scenario, or several side by side."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from epijax.estimates.estimate import Estimate, estimate_of
from epijax.model.base import Model
from epijax.model.news import News, with_news
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.models import MODELS
from epijax.projection.bands import quantiles
from epijax.projection.outbreaks import Outbreaks, outbreaks
from epijax.report.chance import SAMPLES, bands_of, with_chance
from epijax.report.simulate import extremes, simulation_report
from epijax.runtime.errors import InputError, prefixed
from epijax.runtime.progress import track
from epijax.solve.simulation import dynamic_outputs, simulate
from epijax.studies.basis import basis_of, starting_from
from epijax.studies.building import model_settings
from epijax.studies.folders import SUMMARY, file_name
from epijax.studies.model_files import split_reference
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.outlook import Outlook, certain_outlook, check_panels, outlook
from epijax.studies.schema import ModelSection
from epijax.studies.stored import Basis
from epijax.studies.study import Overrides, Study, load_study, ready_made


def scenario_study(reference: str) -> Study:
    """The study of `MODEL:SCENARIO`."""
    name, scenario = split_reference(reference)
    return Study(title=reference, model=ModelSection(name=name, scenario=scenario))


def study_to_simulate(reference: str, changes: Overrides) -> Study:
    """A study by its file, folder or name, or else that of `MODEL:SCENARIO`, with changes."""
    is_stored = reference.endswith((".toml", ".json")) or Path(reference, SUMMARY).is_file()
    is_study = reference not in MODELS and (is_stored or reference in ready_made())
    study = (
        load_study(reference, starting_from(reference)) if is_study else scenario_study(reference)
    )
    return study.changed(changes) if changes else study


def run_simulations(studies: dict[str, Study], last_day: int | None) -> Outcome:
    """`trajectory.csv` is the first run; each other has a file named after it.

    Of several places it has each one's run, and `whole.csv` their sum.
    """
    first = next(iter(studies.values()))
    check_panels(first)
    bases = {label: basis_of(study, fitting=False) for label, study in studies.items()}
    models, runs, outlooks, tables, warnings = {}, {}, {}, {}, []
    by_chance = {}
    for number, (label, basis) in enumerate(track(bases.items(), "Solving", len(bases)), start=1):
        study, days = studies[label], _days(label, basis, last_day)
        estimate = estimate_of(basis, 0, 0, days=days)
        news = _news(study, estimate.calendar)
        model, run = models[label], runs[label] = (
            estimate.model,
            estimate.simulate(days=days, news=news),
        )
        suffix = f"-{number}-{file_name(label)}" * (number > 1)
        tables[f"trajectory{suffix}"] = run.to_frame()
        if count := study.simulate and study.simulate.runs:
            by_chance[label] = _by_chance(estimate, run, news, count, study.seed)
        if estimate.has_places:
            tables[f"whole{suffix}"] = tables[f"trajectory{suffix}"]
            tables[f"trajectory{suffix}"] = _by_place(study, estimate, days, news)
        warnings += prefixed(f"{label}: " * (len(bases) > 1), estimate.warnings())
        if study.estimate and len(bases) == 1 and not news:
            outlooks[label] = outlook(basis, study.seed, days=days).with_panels(study.panels)
        else:
            outlooks[label] = certain_outlook(
                {label: (model, run)}, news, of_places=estimate.has_places
            )
    findings: dict[str, Any] = {
        "last_day": last_day,
        "outcomes": {label: extremes(models[label], run) for label, run in runs.items()},
        "switch_times": {
            label: {name: run.switch_times(name) for name in run.rules()}
            for label, run in runs.items()
        },
    }
    sources = {name: sha for each in bases.values() for name, sha in each.sources.items()}
    bands = {label: each.bands for label, each in outlooks.items()}
    report = simulation_report(models, runs, bands, first.panels)
    notes = [*report.notes, *(text for basis in bases.values() for text in basis.notes)]
    report = dataclasses.replace(report, notes=notes, warnings=[*report.warnings, *warnings])
    if by_chance:
        report = with_chance(report, by_chance, models, runs)
        findings["by_chance"] = {label: _chances(each) for label, each in by_chance.items()}
        tables |= _chance_tables(by_chance)
    # Runs on different calendars cannot share a chart.
    alike = [x for x in bands.values() if x.columns.equals(next(iter(bands.values())).columns)]
    together = Outlook(
        None, pd.concat(alike), [x for each in outlooks.values() for x in each.warnings]
    )
    outcome = together.added_to(Outcome(first, findings, tables, report, sources))
    is_repeat = REPRODUCTION_NUMBER in tables["trajectory"] and not first.estimate
    return dataclasses.replace(outcome, tables=tables) if is_repeat else outcome


def _by_chance(estimate: Estimate, run: Trajectory, news: News, runs: int, seed: int) -> Outbreaks:
    if estimate.has_places:
        raise InputError("simulate --runs is for one place. For several, use project --runs.")
    model: Any = estimate.calendar
    return outbreaks(with_news(model, news, run.times[-1]) if news else model, run, runs, seed)


def _chances(found: Outbreaks) -> dict[str, Any]:
    """The mean of `died out` is its chance."""
    table = found.outcomes.astype(float)
    figures = {name: quantiles(table[name].to_numpy(), [0.95]) for name in table}
    return {"runs": len(table), "died_out_below": found.threshold, "outcomes": figures}


def _chance_tables(found: Mapping[str, Outbreaks]) -> dict[str, pd.DataFrame]:
    tables: dict[str, dict[str, pd.DataFrame]] = {"runs": {}, "bands": {}, "sample-paths": {}}
    for label, (outcomes, paths, _) in found.items():
        tables["runs"][label] = outcomes.reset_index()
        tables["bands"][label] = bands_of(paths, [*paths.outputs])
        tables["sample-paths"][label] = jax.tree.map(lambda x: x[:SAMPLES], paths).to_frame()
    return {name: stacked(each, "scenario") for name, each in tables.items()}


def _days(label: str, basis: Basis, last_day: int | None) -> int | None:
    first_day = estimate_of(basis, 0, 0).calendar.first_day
    if last_day is not None and last_day <= first_day:
        raise InputError(f"--days must be above {first_day}, the first day of {label}.")
    return None if last_day is None else last_day - first_day + 1


def _by_place(study: Study, estimate: Estimate, days: int | None, news: News) -> pd.DataFrame:
    """Places that are parts of one economy have none of their own."""
    is_part = study.fit and study.fit.economy and estimate.economy
    outputs, frames = dynamic_outputs(estimate.calendar) if is_part else None, {}
    for place, offset in zip(estimate.places, estimate.offsets, strict=True):
        own = max(days - offset, 2) if days else place.days or place.model.days
        run = simulate(place.model.set(days=own), outputs=outputs, news=news)
        frames[place.name] = run.to_frame()
    return stacked(frames, "place")


def _news(study: Study, model: Model) -> dict[str, dict[str, Any]]:
    tables = study.simulate.news if study.simulate else {}
    return {when: dict(model_settings(model, table)) for when, table in tables.items()}
