"""`epijax fit` for several places together."""

from typing import Any

import pandas as pd

from epijax.inference.fit.joint import SHARED
from epijax.inference.fit.joint_calibration import JointCalibration
from epijax.inference.joint import totals
from epijax.inference.joint.problem import JointProblem
from epijax.report.fit import growth_rates
from epijax.report.joint import errors_of, joint_report
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate
from epijax.studies.joint import calibrate_places
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.run.fit import NOT_CONVERGED
from epijax.studies.study import Study


def run_joint(study: Study) -> Outcome:
    if study.fit and study.fit.profiles:
        raise InputError(
            "A joint fit has no profiles. Leave out --profile, or use `epijax sample`."
        )
    result = calibrate_places(study)
    best, problem = result.best, result.best.problem
    # Places that are parts of one economy have none of their own.
    outputs = result.whole.outputs if result.whole else None
    runs = (simulate(model, outputs=outputs).to_frame() for model in best.models)
    tables = {
        "trajectory": stacked(dict(zip(problem.names, runs, strict=True)), "place"),
        **fit_tables(result),
    }
    found = findings(result)
    if result.whole:
        tables["whole"] = result.trajectory.to_frame()
        if errors := growth_rates(result.trajectory, problem.data[0].quarterly)[1]:
            found["quarterly_rmse"] = errors
    failure = None if found["converged"] else NOT_CONVERGED
    report = joint_report(study.title, result)
    return Outcome(study, found, tables, report, sources_of(problem), failure=failure)


def fit_tables(result: JointCalibration) -> dict[str, pd.DataFrame]:
    best, estimates = result.best, result.best.to_frame().reset_index()
    if result.economy:
        estimates = pd.concat(
            [estimates, result.economy.to_frame().reset_index().assign(place=SHARED)]
        )
    tables = {
        "estimates": estimates,
        "pools": best.pools.reset_index(),
        "fitted": totals.reports(best.problem, best.predictions),
        "surveys": totals.surveys(best.optimum, best.covariances),
    }
    return {name: table for name, table in tables.items() if len(table)}


def findings(result: JointCalibration) -> dict[str, Any]:
    """A joint fit's entries in the summary."""
    best, problem, economy = result.best, result.best.problem, result.economy
    together = totals.summed(totals.reports(problem, best.predictions))
    found = {
        "joint": True,
        "loss": best.loss,
        "converged": best.converged and (economy is None or economy.converged),
        "places": problem.names,
        "shared": problem.shared,
        "pooled": problem.pooled,
        "parameters": best.parameters | (economy.parameters if economy else {}),
        "standard_errors": best.standard_errors,
        "pools": best.pools.to_dict("index"),
        "on_bound": best.on_bound + (economy.on_bound if economy else []),
        "errors_of_sum": errors_of(together).to_dict("records"),
    }
    return found | ({"economy_loss": economy.loss} if economy else {})


def sources_of(problem: JointProblem) -> dict[str, str]:
    return {file: digest for data in problem.data for file, digest in data.sources.items()}
