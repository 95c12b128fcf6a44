"""`epijax fit` for many places, with a table that compares them."""

from typing import NamedTuple

from epijax.datasets.observations import Observations
from epijax.inference.fit.calibration import Calibration
from epijax.model.base import Model
from epijax.report.fit import comparison, places_report
from epijax.runtime.errors import ComputationError, EpijaxError, InputError
from epijax.runtime.parallel import run_tasks
from epijax.studies.building import build_data
from epijax.studies.model_files import known_as, model_class
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.problems import calibrate
from epijax.studies.run.fit import NOT_CONVERGED, findings
from epijax.studies.study import Study


class _Task(NamedTuple):
    study: Study
    data: Observations
    kind: type[Model]


def run_places(study: Study, studies: dict[str, Study]) -> Outcome:
    """One place that fails does not stop the others."""
    named = (study.data.region, study.data.country) if study.data else ()
    tasks, failures = _read_all(studies, skip=any(str(x).casefold() == "all" for x in named))
    results: dict[str, Calibration] = {}
    for name, result in zip(tasks, run_tasks(_fit_place, [*tasks.values()], "Places"), strict=True):
        if isinstance(result, str):
            failures[name] = result
        else:
            results[name] = result
    if not results:
        raise ComputationError(f"No place could be fitted. {next(iter(failures.values()), '')}")

    found = {
        name: findings(studies[name], each) | {"warnings": each.warnings, "notes": each.notes}
        for name, each in results.items()
    }
    failures |= {name: NOT_CONVERGED for name in found if not found[name]["converged"]}
    fits = {name: each.best for name, each in results.items()}
    paths = {name: each.final.trajectory.to_frame() for name, each in results.items()}
    tables = {
        "trajectory": stacked(paths, "place"),
        "comparison": comparison(fits),
        "estimates": stacked({name: each.to_frame() for name, each in results.items()}, "place"),
    }
    report = places_report(study.title, fits, tables["estimates"], failures)
    sources = {
        file: digest for task in tasks.values() for file, digest in task.data.sources.items()
    }
    failure = f"{len(failures)} of {len(studies)} places failed." if failures else None
    summary = {"converged": not failures, "places": found, "failures": failures}
    return Outcome(study, summary, tables, report, sources, failure=failure)


def _read_all(studies: dict[str, Study], *, skip: bool) -> tuple[dict[str, _Task], dict[str, str]]:
    """A place that the user named must be readable; one of `all` is only reported if it is not."""
    tasks, failures = {}, {}
    for name, study in studies.items():
        try:
            tasks[name] = _Task(study, build_data(study), model_class(study.model.name))
        except InputError as error:
            if not skip:
                raise
            failures[name] = str(error)
    if not tasks:
        raise InputError(next(iter(failures.values()), "The file names no places."))
    return tasks, failures


def _fit_place(task: _Task) -> Calibration | str:
    try:
        with known_as(task.study.model.name, task.kind):
            result = calibrate(task.study, task.data)
        result.final.trajectory.check()
    except EpijaxError as error:
        return str(error)
    return result
