"""`epijax simulate`: one scenario, or several side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epijax.model.base import Model
from epijax.models import MODELS
from epijax.report.simulate import extremes, simulation_report
from epijax.runtime.errors import InputError
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.studies.building import build_data, build_model, model_settings
from epijax.studies.folders import SUMMARY, file_name
from epijax.studies.model_files import split_reference
from epijax.studies.outcome import Outcome
from epijax.studies.schema import ModelSection
from epijax.studies.study import Study, load_study, ready_made


def scenario_study(reference: str) -> Study:
    """The study of `MODEL:SCENARIO`."""
    name, scenario = split_reference(reference)
    return Study(title=reference, model=ModelSection(name=name, scenario=scenario))


def study_to_simulate(reference: str, news: Mapping[str, Mapping[str, Any]]) -> Study:
    """A study by its file, folder or name, or else that of `MODEL:SCENARIO`, with more news."""
    is_stored = reference.endswith((".toml", ".json")) or Path(reference, SUMMARY).is_file()
    is_study = reference not in MODELS and (is_stored or reference in ready_made())
    study = load_study(reference) if is_study else scenario_study(reference)
    return study.changed({("simulate", "news"): news}) if news else study


def run_simulations(studies: dict[str, Study], last_day: int | None) -> Outcome:
    """`trajectory.csv` is the first run; each other has a file named after it."""
    data = {key: build_data(x) if x.data or x.inputs else None for key, x in studies.items()}
    models = {label: build_model(study, data[label]) for label, study in studies.items()}
    runs = {}
    for label, model in track(models.items(), "Solving", len(models)):
        if last_day is not None and last_day <= model.first_day:
            raise InputError(f"--days must be above {model.first_day}, the first day of {label}.")
        days = None if last_day is None else last_day - model.first_day + 1
        runs[label] = simulate(model, days=days, news=_news(studies[label], model))
    (first, study), *others = studies.items()
    tables = {"trajectory": runs[first].to_frame()}
    for number, (label, _) in enumerate(others, start=2):
        tables[f"trajectory-{number}-{file_name(label)}"] = runs[label].to_frame()
    findings = {
        "last_day": last_day,
        "outcomes": {label: extremes(run) for label, run in runs.items()},
        "switch_times": {
            label: {name: run.switch_times(name) for name in run.rules()}
            for label, run in runs.items()
        },
    }
    sources = {name: sha for each in data.values() if each for name, sha in each.sources.items()}
    return Outcome(study, findings, tables, simulation_report(models, runs), sources)


def _news(study: Study, model: Model) -> dict[str, dict[str, Any]]:
    tables = study.simulate.news if study.simulate else {}
    return {when: dict(model_settings(model, table)) for when, table in tables.items()}
