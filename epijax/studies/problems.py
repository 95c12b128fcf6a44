"""A study's `[fit]` section as a problem, and its solution."""

import dataclasses
import datetime as dt
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.fit.breaks import find_breaks
from epijax.inference.fit.calibration import Aggregate, Calibration
from epijax.inference.fit.multistart import fit
from epijax.inference.fit.profiles import fit_lags
from epijax.inference.fit.result import Fit
from epijax.inference.fit.uncertainty import compile_linearisation
from epijax.inference.parameters.pooling import BETWEEN
from epijax.inference.parameters.segments import as_break, segmented
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.forward import ForwardLooking
from epijax.model.parameters import declarations, field_name
from epijax.model.schedules import Spline
from epijax.runtime.errors import InputError
from epijax.runtime.programs import meanwhile
from epijax.solve.simulation import simulate
from epijax.studies.building import build_model
from epijax.studies.places import blaming, joined, read_data
from epijax.studies.schema import DataSection, Estimation, FitSection, Reference
from epijax.studies.study import Overrides, Study, load_study, required
from epijax.studies.synthetic import synthetic_outbreak

LAGS = range(61)
_ECONOMY_STARTS = 4


def load_problem(study: str | Path, **options: Any) -> Problem:
    """The problem of a ready-made study, a study file or a result folder.

    `options` replace keys of its `[data]` and `[fit]` sections: `region="Lazio", lag=14`.
    """
    overrides: Overrides = {
        ("data" if key in DataSection.model_fields else "fit", key): value
        for key, value in options.items()
    }
    loaded = load_study(study, overrides)
    problem = build_problem(loaded)
    return calibrate(loaded, problem).best.problem if searches(loaded) else problem


def build_problem(study: Study, data: Observations | list[Observations] | None = None) -> Problem:
    """The problem as the study states it, before any search for breaks or a lag."""
    section, data = required(study.fit, "fit"), data or read_data(study)
    if not isinstance(data, list):
        problem = _place_problem(study, section, data)
        if section.is_joint:
            problem.notes.append(
                "This place is fitted alone: nothing is pooled, and no survey is used."
            )
        return problem
    if searches(study) and not section.is_joint:
        raise InputError(
            "Each of these places has breaks or a lag of its own. Name one place, or give --joint "
            "to find the same for all."
        )
    with blaming(data[0].place):
        first = _place_problem(study, section, data[0])
    models = []
    for own in data:
        with blaming(own.place):
            models.append(_shaped(_place_model(study, own), section, first.varying))
    return joined(section, first, models, data)


def _place_model(study: Study, data: Observations) -> Model:
    model = build_model(study, data)
    if "population" in declarations(model) and not (
        data.population or data.populations is not None or "population" in study.model.set
    ):
        raise InputError(
            f"The population of {data.place or 'these data'} is unknown. Give --population."
        )
    return model


def _place_problem(study: Study, section: FitSection, data: Observations) -> Problem:
    model = _place_model(study, data)
    estimation = _suited(section, data)
    walks = {name: step for name, step in section.walks.items() if name in estimation.free}
    laws = {k: x.law() for k, x in (section.priors or {}).items() if not k.endswith(BETWEEN)}
    priors = None if section.priors is None else laws
    breaks = _breaks(section, model)
    problem = _pose(model, data, estimation, breaks=breaks, walks=walks, priors=priors)
    if missing := [each.output for each in section.targets if not each.is_in(data)]:
        labels = " and ".join(target.label for target in problem.targets)
        problem.notes.append(f"The data have no {' or '.join(missing)}, so the fit is to {labels}.")
    if section.shape == "spline":
        return problem.replace(model=_shaped(problem.model, section, problem.varying))
    return problem


def calibrate(
    study: Study, problem: Problem | None = None, later: Sequence[Callable[[], object]] = ()
) -> Calibration:
    """Fit a study, finding its lag and breaks where it asks for that, and then its economy.

    The programs of the calls that come `later` are compiled meanwhile.
    """
    section, seed, problem = required(study.fit, "fit"), study.seed, problem or build_problem(study)
    run = [] if problem.is_joint else [lambda: simulate(problem.model)]
    with meanwhile(*run, lambda: compile_linearisation(problem), *later):
        result = Calibration(fit(problem, starts=section.starts, seed=seed))
    if _searches_lag(study):
        result = _with_best_lag(result, study)
    if _searches_breaks(section):
        search = find_breaks(result.best.problem, segments=section.segments, seed=seed)
        result = dataclasses.replace(result, best=search.best, breaks=search)
        if _searches_lag(study):
            result = _with_best_lag(result, study)
    if not problem.is_joint:
        return dataclasses.replace(result, economy=_economy(study, problem, result.best.model))
    aggregate = economy_of_whole(study, result.best.problem, result.best.models)
    return dataclasses.replace(
        result, aggregate=aggregate, economy=aggregate.economy if aggregate else None
    )


def economy_of_whole(study: Study, problem: Problem, models: Sequence[Model]) -> Aggregate | None:
    """The places' sum, if the study has an economy for it. If there is none, a note says why."""
    if not (problem.is_joint and required(study.fit, "fit").economy):
        return None
    try:
        aggregate = Aggregate(problem, models)
    except InputError as error:
        problem.notes.append(f"No economy of the whole is shown. {error}")
        return None
    if any(each.quarterly != problem.data[0].quarterly for each in problem.data):
        problem.notes.append(
            "The places have accounts of their own, so their whole's economy is not fitted."
        )
    elif isinstance(aggregate.model, ForwardLooking):
        aggregate.set_economy(_economy(study, problem, aggregate.model))
    return aggregate


def _economy(study: Study, problem: Problem, model: Model) -> Fit | None:
    """The second fit, given the epidemic of this model, unless the first had the accounts."""
    section, data = required(study.fit, "fit").economy, problem.places[0].data
    if not (section and data.quarterly) or any(x.form == "quarterly" for x in problem.targets):
        return None
    if problem.is_joint:
        # The first place's data bring the accounts and the calendar, and must change nothing else.
        settled = [x for x in declarations(model) if x.startswith("initial_") or x == "start_date"]
        model = model.set(**{name: getattr(model, name) for name in settled})
        data = dataclasses.replace(data, population=None)
    return fit(_pose(model, data, section), starts=_ECONOMY_STARTS, seed=study.seed)


def reference_of(study: Study) -> Reference | None:
    """The true values of synthetic data, or else the published ones that the study gives."""
    synthetic = study.data and study.data.synthetic
    return synthetic_outbreak().truth if synthetic else required(study.fit, "fit").reference


def searches(study: Study) -> bool:
    """Whether the study leaves its lag or its breaks to be found."""
    return _searches_lag(study) or _searches_breaks(required(study.fit, "fit"))


def _searches_lag(study: Study) -> bool:
    return study.data is not None and study.data.lag == "auto"


def _searches_breaks(section: FitSection) -> bool:
    return section.breaks == "auto" or (section.segments is not None and section.breaks is None)


def _with_best_lag(result: Calibration, study: Study) -> Calibration:
    names = [name for name, each in study.inputs.items() if each.lagged]
    fits = fit_lags(result.best, names, LAGS, seed=study.seed)
    lags = {lag: each.loss for lag, each in fits.items()}
    return dataclasses.replace(
        result, best=min(fits.values(), key=lambda each: each.loss), lags=lags
    )


def _suited(section: FitSection, data: Observations) -> Estimation:
    """A study with an `otherwise` makes do with the series that there are."""
    if not (section.otherwise and section.targets):
        return section
    chosen = section if section.targets[0].is_in(data) else section.otherwise
    usable = [t for t in chosen.targets if t.form == "quarterly" or t.is_in(data)]
    return chosen.model_copy(update={"targets": usable}) if usable else section


def _pose(model: Model, data: Observations, estimation: Estimation, **more: Any) -> Problem:
    targets = estimation.targets
    return Problem(
        model,
        free=estimation.free,
        data=data,
        # Accounts seldom hold every series, so quarterly targets use those that they do.
        targets=[t for t in targets if t.form != "quarterly" or t.is_in(data) or not data.quarterly]
        or targets,
        varying=estimation.varying,
        bounds=estimation.bounds,
        **more,
    )


def _breaks(section: FitSection, model: Model) -> list[dt.date] | None:
    if section.shape != "piecewise" and (section.breaks or section.segments):
        raise InputError(f"A {section.shape} has no breaks to choose. Set 'fit.spacing' instead.")
    if section.shape == "walk":
        if not section.walks:
            raise InputError(
                "shape = 'walk' needs 'fit.walks': the size of each parameter's steps."
            )
        days = range(model.first_day + section.spacing, model.last_day, section.spacing)
        return [as_break(model, day) for day in days]
    if isinstance(section.breaks, list):
        if section.segments not in (None, len(section.breaks) + 1):
            raise InputError("--segments goes with --breaks auto, not with dates. Leave one out.")
        return section.breaks
    if section.default_breaks is None or model.start_date is None:
        return None
    return [
        d for d in section.default_breaks if model.first_day < model.day_of(d) <= model.last_day
    ]


def _shaped(model: Model, section: FitSection, varying: Sequence[str]) -> Model:
    """With the segments or the splines that the study gives these parameters."""
    if (breaks := _breaks(section, model)) is not None:
        model = segmented(model, varying, breaks)
    count = 3 + math.ceil((model.days - 1) / section.spacing)
    for name in varying if section.shape == "spline" else ():
        level = getattr(model.at(model.first_day), field_name(model, name))
        model = model.set(
            **{name: Spline(np.repeat([level], count, axis=0), model.first_day, model.last_day)}
        )
    return model
