"""`epijax fit`. Places that nothing ties are each a problem of their own, which may fail alone."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.inference.engine.empirical_bayes import drawing_calls
from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.profiles import profile
from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import POOL, SHARED
from epijax.inference.problem import Problem
from epijax.runtime.errors import ComputationError, EpijaxError
from epijax.runtime.parallel import run_tasks
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.places import failure_among, for_each_place, is_joint
from epijax.studies.problems import build_problem, calibrate, reference_of, searches
from epijax.studies.schema import Reference
from epijax.studies.stored import apart
from epijax.studies.study import Study, required

_NOT_CONVERGED = "The fit did not converge."


def run_fit(study: Study) -> Outcome:
    if is_joint(study):
        problems, failures = {"": build_problem(study)}, dict[str, str]()
    else:
        problems, failures = for_each_place(study, build_problem)
    if study.panels:
        from epijax.studies.outlook import check_panels

        check_panels(study)
    if "" in problems:
        results = {"": _calibrated(study, problems[""], _needed_later(study, problems[""]))}
    else:
        results = _apart(study, problems, failures)
    # Only now, so that Matplotlib loads during the fit.
    from epijax.report.fit import comparison, correlations, fit_report
    from epijax.studies.outlook import outlook

    found = {name: _findings(study, each) for name, each in results.items()}
    failures |= {name: _NOT_CONVERGED for name in found if not found[name]["converged"]}
    paths = {name: _trajectories(each) for name, each in results.items()}
    sources = {file: sha for each in problems.values() for file, sha in each.sources.items()}
    ahead = outlook(results.get("") or apart(results), study.seed).with_panels(study.panels)
    if result := results.get(""):
        tables = {"trajectory": paths[""], **estimate_tables(result)}
        tables["correlations"] = correlations(result.best)
        if result.aggregate and result.trajectory is not None:
            tables["whole"] = result.trajectory.to_frame()
        reference = _reference(study, result.best)
        report = fit_report(
            study.title, results, {}, ahead.bands, study.panels, reference, list(study.inputs)
        )
        outcome = Outcome(study, found[""], tables, report, sources, failure=failures.get(""))
        return ahead.added_to(outcome)

    tables = {"trajectory": stacked(paths, "place"), "comparison": comparison(results)}
    tables["estimates"] = stacked({name: x.to_frame() for name, x in results.items()}, "place")
    tables["fitted"] = pd.concat([x.best.reports for x in results.values()], ignore_index=True)
    for name, each in results.items():
        found[name] |= {"warnings": each.warnings, "notes": each.notes}
    summary = {"converged": not failures, "places": found, "failures": failures}
    report = fit_report(study.title, results, failures, ahead.bands, study.panels)
    failure = failure_among(results, failures)
    return ahead.added_to(Outcome(study, summary, tables, report, sources, failure=failure))


def estimate_tables(result: Calibration) -> dict[str, pd.DataFrame]:
    best, tables = result.best, {"estimates": result.to_frame()}
    if best.problem.is_joint:
        tables |= {"pools": best.pools.reset_index(), "surveys": best.surveys}
    tables["fitted"] = best.reports
    return {name: table for name, table in tables.items() if len(table)}


def _needed_later(study: Study, problem: Problem) -> list[Callable[[], object]]:
    """What the report waits for. The programs of several places are the fit's own."""

    def bands() -> None:
        importlib.import_module("epijax.studies.outlook").compile_outlook(problem)

    charts = functools.partial(importlib.import_module, "epijax.report.fit")
    if problem.is_joint or searches(study):
        return [charts]
    return [*drawing_calls(problem.joint_objective), charts, bands]


def _calibrated(
    study: Study, problem: Problem, later: Sequence[Callable[[], object]] = ()
) -> Calibration:
    result = calibrate(study, problem, later)
    wanted = _profiled(result.best, required(study.fit, "fit").profiles)
    profiles = [profile(result.best, label) for label in track(wanted, "Profiling", len(wanted))]
    return dataclasses.replace(result, profiles=profiles)


def _apart(
    study: Study, problems: dict[str, Problem], failures: dict[str, str]
) -> dict[str, Calibration]:
    """Those that cannot be fitted are added to `failures`."""
    results, tasks = {}, [(study, problem) for problem in problems.values()]
    for name, result in zip(problems, run_tasks(_or_why_not, tasks, "Places"), strict=True):
        if isinstance(result, str):
            failures[name] = result
        else:
            results[name] = result
    if not results:
        raise ComputationError(f"No place could be fitted. {next(iter(failures.values()))}")
    return results


def _or_why_not(task: tuple[Study, Problem]) -> Calibration | str:
    try:
        simulate((result := _calibrated(*task)).model)
    except EpijaxError as error:
        return str(error)
    return result


def _profiled(best: Fit, names: list[str]) -> list[str]:
    """`all`, or a parameter's name, stands for its values: the common ones, if it has any."""
    space, wanted = best.problem.space, []
    each = [
        *zip(space.labels, np.array(space.place.labels)[space.columns], space.owners, strict=True)
    ]
    for name in names:
        meant = {
            label: owner for label, x, owner in each if name in ("all", x, x.partition("[")[0])
        }
        wanted += [x for x in meant if meant[x] in (SHARED, POOL)] or [*meant] or [name]
    return wanted


def _trajectories(result: Calibration) -> pd.DataFrame:
    if not result.best.problem.is_joint and result.trajectory is not None:
        return result.trajectory.to_frame()
    # Places that are parts of one economy have none of their own.
    outputs = result.aggregate.outputs if result.aggregate else None
    runs = [simulate(model, outputs=outputs).to_frame() for model in result.best.models]
    return stacked(dict(zip(result.best.problem.names, runs, strict=True)), "place")


def _findings(study: Study, result: Calibration) -> dict[str, Any]:
    """A fit's entries in the summary."""
    from epijax.report.fit import errors_of_sum, growth_rates, rmse_by_segment

    best, fits, problem = result.best, result.fits, result.best.problem
    data, sites = problem.places[0].data, [*problem.sites.values()][len(problem.free) :]
    found = {
        "loss": best.loss,
        "log_likelihood": best.log_likelihood,
        "aic": best.aic,
        "converged": all(each.converged for each in fits),
        "breaks": problem.breaks,
        "parameters": {name: x for each in fits for name, x in each.parameters.items()},
        "standard_errors": {name: x for each in fits for name, x in each.standard_errors.items()},
        "on_bound": [label for each in fits for label in each.on_bound],
        "rmse": rmse_by_segment(best).drop(columns="from").to_dict("list"),
        "lag": result.lag if result.lags else study.data and study.data.lag,
    }
    if problem.is_joint:
        found |= {"joint": True, "places": problem.names}
        found |= {"shared": problem.shared, "pooled": problem.pooled}
        found |= {"pools": best.pools.to_dict("index")}
        found |= {"errors_of_sum": errors_of_sum(best).to_dict("records")}
    else:
        found |= {"starts": len(best.losses), "starts_agreeing": best.agreeing}
        found |= {"place": data.place, "population": data.population}
        found |= {"start": data.start, "end": data.end}
    run = result.trajectory
    optional = {
        "reporting": {site.name: best.values_at(site) for site in sites},
        "loss_by_lag": result.lags,
        "bic_by_segments": result.breaks
        and len(result.breaks.criteria) > 1
        and result.breaks.criteria,
        "profiles": {each.name: each.interval for each in result.profiles},
        "quarterly_rmse": run is not None and growth_rates(run, data.quarterly)[1],
    }
    found |= {key: value for key, value in optional.items() if value}
    return found | ({"economy_loss": result.economy.loss} if result.economy else {})


def _reference(study: Study, best: Fit) -> Reference | None:
    """The published or true values, if they belong to this very problem."""
    if best.problem.is_joint or (reference := reference_of(study)) is None:
        return None
    data, sizes = best.problem.data, {name: len(values) for name, values in best.parameters.items()}
    posed = (data.place, data.start, best.problem.breaks)
    same = posed == (reference.place, reference.start, reference.breaks)
    fits = all(sizes.get(name) == len(values) for name, values in reference.values.items())
    return reference if same and fits else None
