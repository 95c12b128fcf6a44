"""`epijax fit` for one place."""

from typing import Any

import numpy as np

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import Profile, profile
from epijax.runtime.progress import track
from epijax.studies.outcome import Outcome
from epijax.studies.problems import calibrate, reference_of
from epijax.studies.schema.fitting import Reference
from epijax.studies.study import Study, required

NOT_CONVERGED = "The fit did not converge."


def run_fit(study: Study) -> Outcome:
    result = calibrate(study)
    # Only now, so that Matplotlib loads during the fit.
    from epijax.report.fit import correlations, fit_report, growth_rates

    best, data, run = result.best, result.best.problem.data, result.final.trajectory
    found = findings(study, result)
    if profiles := _profiles(best, required(study.fit, "fit").profiles):
        found["profiles"] = {each.name: each.interval for each in profiles}
    if growth_errors := growth_rates(run, data.quarterly)[1]:
        found["quarterly_rmse"] = growth_errors
    tables = {
        "trajectory": run.to_frame(),
        "estimates": result.to_frame(),
        "correlations": correlations(best),
    }
    report = fit_report(study.title, result, profiles, _reference(study, best), list(study.inputs))
    failure = None if found["converged"] else NOT_CONVERGED
    return Outcome(study, found, tables, report, data.sources, failure=failure)


def findings(study: Study, result: Calibration) -> dict[str, Any]:
    """A fit's entries in the summary."""
    from epijax.report.fit import rmse_by_segment

    best, fits, data = result.best, result.fits, result.best.problem.data
    errors = [f.problem.objective.selection.split(f.uncertainty.standard_errors) for f in fits]
    found = {
        "loss": best.loss,
        "log_likelihood": best.log_likelihood,
        "aic": best.aic,
        "converged": all(each.converged for each in fits),
        "breaks": best.problem.breaks,
        "parameters": {name: values for f in fits for name, values in f.parameters.items()},
        "standard_errors": {name: values for each in errors for name, values in each.items()},
        "on_bound": [label for each in fits for label in each.on_bound],
        "starts": len(best.losses),
        "starts_agreeing": best.agreeing,
        "rmse": rmse_by_segment(best).drop(columns="from").to_dict("list"),
        "place": data.place,
        "population": data.population,
        "start": data.start,
        "end": data.end,
        "lag": result.lag if result.lags else study.data and study.data.lag,
    }
    if others := [*best.problem.sites.values()][len(best.problem.free) :]:
        found["reporting"] = {site.name: np.atleast_1d(site.read(best.vector)) for site in others}
    if result.lags:
        found["loss_by_lag"] = result.lags
    if result.breaks and len(result.breaks.criteria) > 1:
        found["bic_by_segments"] = result.breaks.criteria
    if result.economy:
        found["economy_loss"] = result.economy.loss
    return found


def _reference(study: Study, best: Fit) -> Reference | None:
    """The published or true values, if they belong to this very problem."""
    if (reference := reference_of(study)) is None:
        return None
    data, sizes = best.problem.data, {name: len(values) for name, values in best.parameters.items()}
    posed = (data.place, data.start, best.problem.breaks)
    same = posed == (reference.place, reference.start, reference.breaks)
    fits = all(sizes.get(name) == len(values) for name, values in reference.values.items())
    return reference if same and fits else None


def _profiles(best: Fit, names: list[str]) -> list[Profile]:
    """`all`, or a parameter's name, stands for each of its values."""
    labels = best.problem.space.labels
    wanted = [
        label
        for name in names
        for label in [x for x in labels if name in ("all", x, x.partition("[")[0])] or [name]
    ]
    return [profile(best, label) for label in track(wanted, "Profiling", len(wanted))]
