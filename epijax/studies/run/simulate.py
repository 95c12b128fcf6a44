"""`epijax simulate`: one scenario, or several side by side."""

from epijax.model.lookup import triggers
from epijax.report.document import Chart, Report, Table
from epijax.report.paths import economic_outputs, epidemic_outputs, extremes, plot_paths
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate
from epijax.studies.building import build_model
from epijax.studies.model_files import split_reference
from epijax.studies.outcome import Outcome
from epijax.studies.results import file_name
from epijax.studies.schema.common import ModelSection
from epijax.studies.study import Study


def scenario_study(reference: str) -> Study:
    """The study of `MODEL:SCENARIO`."""
    name, scenario = split_reference(reference)
    return Study(title=reference, model=ModelSection(name=name, scenario=scenario))


def run_simulations(studies: dict[str, Study], last_day: int | None) -> Outcome:
    """`trajectory.csv` is the first run; each other has a file named after it."""
    models = {label: build_model(study) for label, study in studies.items()}
    runs, warnings, switches = {}, [], {}
    for label, model in models.items():
        if last_day is not None and last_day <= model.first_day:
            raise InputError(f"--days must be above {model.first_day}, the first day of {label}.")
        days = None if last_day is None else last_day - model.first_day + 1
        runs[label] = run = simulate(model, days=days)
        warnings += [f"{label}: {text}" for text in model.cautions(run.to_frame())]
        switches[label] = {name: run.switch_times(name) for name in triggers(model)}

    (first, study), *others = studies.items()
    table = extremes(runs)
    groups = {
        "Epidemic": [name for run in runs.values() for name in epidemic_outputs(run)],
        "Economy": [name for run in runs.values() for name in economic_outputs(run)],
        "Parameters over time": [
            n for label, run in runs.items() for n in vars(models[label]) if n in run
        ],
    }
    charts = [Chart(title, plot_paths(runs, names)) for title, names in groups.items() if names]
    notes = [
        f"{label}: {name} switches on days {', '.join(f'{time:.2f}' for time in times)}."
        for label, each in switches.items()
        for name, times in each.items()
        if len(times)
    ]
    span = runs[first].days
    blocks: list[Table | Chart] = [Table("Outcomes", table, headline=True), *charts]
    report = Report(", ".join(runs), f"Days {span[0]} to {span[-1]}.", blocks, warnings, notes)
    tables = {"trajectory": runs[first].to_frame()}
    for number, (label, _) in enumerate(others, start=2):
        tables[f"trajectory-{number}-{file_name(label)}"] = runs[label].to_frame()
    findings = {
        "last_day": last_day,
        "outcomes": {label: table.set_index("")[label].dropna().to_dict() for label in runs},
        "switch_times": switches,
    }
    return Outcome(study, findings, tables, report)
