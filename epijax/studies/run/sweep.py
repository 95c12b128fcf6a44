"""`epijax sweep`: the model at its centre, and its findings."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from epijax.datasets.observations import Observations
from epijax.estimates.estimate import estimate_of
from epijax.model.base import Model
from epijax.model.changes import first_word
from epijax.model.parameters import field_name
from epijax.model.plausibility import cautions
from epijax.model.schedules import Piecewise
from epijax.model.summaries import parse_outcomes
from epijax.report.sweep import sweep_report
from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.programs import meanwhile
from epijax.sensitivity.options import SweepOptions
from epijax.sensitivity.result import Sweep
from epijax.sensitivity.sweep import sweep
from epijax.solve.simulation import simulate
from epijax.studies.basis import basis_of, stated_draws, stated_vary, usual_outcomes
from epijax.studies.building import build_data, build_model, configure, day_numbers
from epijax.studies.folders import RUNS, check_folder, workspace
from epijax.studies.identity import run_name
from epijax.studies.model_files import model_class
from epijax.studies.outcome import Outcome
from epijax.studies.problems import build_problem, calibrate, reference_of
from epijax.studies.schema import SweepSection
from epijax.studies.stored import Basis
from epijax.studies.study import Study, required

_DRAWS = 4096
_TABLES = ("indices", "statistics", "local")


def run_sweep(study: Study, folder: Path) -> Outcome:
    """`trajectory.csv` is the run at the centre, and `runs.parquet` has a row for every run."""
    section, own = study.sweep or SweepSection(), workspace(folder, run_name(study, "sweep"))
    check_folder(folder, (RUNS, *(f"{name}.csv" for name in _TABLES)))
    draws, vary = stated_draws(section.draws), stated_vary(section.vary)
    is_estimated = study.estimate or (study.fit and (not vary or isinstance(draws, int)))
    basis = basis_of(study) if is_estimated else _centred(study)
    best, notes = estimate_of(basis, 0, 0), list(basis.notes)
    is_drawn = draws != 0 and bool(is_estimated or draws)
    if is_drawn and is_estimated and not isinstance(draws, Mapping):
        free = basis.problem.free if basis.problem else study.fit.free if study.fit else []
        vary = _not_estimated(vary, free, notes)
    if not (vary or is_drawn):
        raise InputError("There is nothing to sweep. Give [sweep] a 'vary' or 'draws'.")
    samples = section.samples
    if is_drawn and samples == SweepOptions().samples:  # which is for a design that needs many
        samples = _DRAWS
    with meanwhile(lambda: simulate(best.whole.model)):
        result = sweep(
            basis,
            vary,
            section.outcomes or usual_outcomes(study, best),
            draws=draws if is_drawn else 0,
            design="sobol" if is_drawn else section.design,
            samples=samples,
            log=[name for name in section.log if name in vary or not is_estimated],
            seed=study.seed,
            file=own / RUNS,
            precision=section.precision,
        )
    if section.precision == "float32":
        notes.append("The runs are in float32. Some were made again in float64, as a check.")
    if result.resumed:
        notes.append(f"{result.resumed:,} runs were taken over from an interrupted sweep.")
    local = result.swings
    try:
        local = local.join(result.elasticities)
    except InputError as error:
        notes.append(f"There are no elasticities. {error}")
    trajectory, of_centre = _central_run(result.model)
    measures = parse_outcomes(section.outcomes or usual_outcomes(study, best))
    report = sweep_report(study.title, result, measures, local, result.warnings + of_centre, notes)
    frames = (each.reset_index() for each in (result.indices, result.statistics, local))
    tables = {"trajectory": trajectory, **dict(zip(_TABLES, frames, strict=True))}
    found = _findings(result, local)
    return Outcome(study, found, tables, report, basis.sources, {RUNS: own / RUNS}, workspace=own)


def _centred(study: Study) -> Basis:
    is_fitted = required(study.sweep, "sweep").centre == "fit"
    data = build_data(study) if study.data or study.inputs or is_fitted else None
    model = central_model(study, data)
    return Basis(model, data=data, sources=data.sources, notes=data.notes) if data else Basis(model)


def _not_estimated(vary: dict[str, Any], free: list[str], notes: list[str]) -> dict[str, Any]:
    """A box around correlated estimates is not what is known of them, so their draws replace it."""

    def overlap(name: str, other: str) -> bool:
        return name == other or name == first_word(other) or first_word(name) == other

    known = [name for name in vary if any(overlap(name, other) for other in free)]
    if known:
        notes.append(
            f"The draws of {', '.join(known)} replace the study's ranges for them. For those "
            "ranges, give --design."
        )
    return {name: extent for name, extent in vary.items() if name not in known}


def central_model(study: Study, data: Observations | None) -> Model:
    """The fitted or the reference values replace the model's, and `--set` replaces those."""
    centre = required(study.sweep, "sweep").centre
    if centre == "model":
        return build_model(study, data)
    if centre == "fit":
        bare, later = _without_settings(study, required(study.fit, "fit").free)
        return configure(calibrate(bare, build_problem(bare, data)).model, later)
    if (reference := reference_of(study)) is None:
        raise InputError("'sweep.centre' is 'reference', but there is no [fit.reference]. Add it.")
    bare, later = _without_settings(study, list(reference.values))
    model = build_model(bare, data)
    breaks = day_numbers(model, reference.breaks)
    rates = {
        name: Piecewise(values, breaks) if len(values) > 1 else values[0]
        for name, values in reference.values.items()
    }
    return configure(model.set(**rates), later)


def _without_settings(study: Study, names: list[str]) -> tuple[Study, dict[str, Any]]:
    """The study without the numbers that it sets for these parameters, and those settings."""
    kind, settings = model_class(study.model.name), study.model.set

    def field(name: str) -> str:
        return field_name(kind, re.split(r"\W", name)[0])

    fields = set(map(field, names))
    later = {n: x for n, x in settings.items() if field(n) in fields and not isinstance(x, dict)}
    kept = {name: value for name, value in settings.items() if name not in later}
    return study.model_copy(update={"model": study.model.model_copy(update={"set": kept})}), later


def _central_run(model: Model) -> tuple[pd.DataFrame, list[str]]:
    """A centre that cannot be solved must not cost the user the sweep around it."""
    try:
        run = simulate(model)
    except EpijaxError as error:
        return pd.DataFrame({"day": []}), [f"The run at the centre failed. {error}"]
    return run.to_frame(), [f"At the centre: {text}" for text in cautions(model, run)]


def _findings(result: Sweep, local: pd.DataFrame) -> dict[str, Any]:
    statistics = _summaries(result.statistics)

    def by_outcome(frame: pd.DataFrame) -> dict[str, Any]:
        return {name: _summaries(frame).loc[name].to_dict("index") for name in statistics.index}

    return {
        "design": result.design,
        "runs": result.runs,
        "failed": result.failed,
        "ranges": result.ranges.to_dict("index"),
        "outcomes": statistics.to_dict("index"),
        "indices": by_outcome(result.indices),
        "local": by_outcome(local),
    }


def _summaries(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of the outcomes that are numbers. Those of paths are in the tables alone."""
    if frame.index.names[-1] in ("outcome", "parameter"):
        return frame
    return frame[frame.index.get_level_values(-1).isna()].droplevel(-1)
