"""`epijax simulate`: one scenario, or several side by side."""

from epijax.report.simulate import extremes, simulation_report
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate
from epijax.studies.building import build_model
from epijax.studies.folders import file_name
from epijax.studies.model_files import split_reference
from epijax.studies.outcome import Outcome
from epijax.studies.schema.common import ModelSection
from epijax.studies.study import Study


def scenario_study(reference: str) -> Study:
    """The study of `MODEL:SCENARIO`."""
    name, scenario = split_reference(reference)
    return Study(title=reference, model=ModelSection(name=name, scenario=scenario))


def run_simulations(studies: dict[str, Study], last_day: int | None) -> Outcome:
    """`trajectory.csv` is the first run; each other has a file named after it."""
    models = {label: build_model(study) for label, study in studies.items()}
    runs = {}
    for label, model in models.items():
        if last_day is not None and last_day <= model.first_day:
            raise InputError(f"--days must be above {model.first_day}, the first day of {label}.")
        days = None if last_day is None else last_day - model.first_day + 1
        runs[label] = simulate(model, days=days)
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
    return Outcome(study, findings, tables, simulation_report(models, runs))
