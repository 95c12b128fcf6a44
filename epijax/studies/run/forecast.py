"""`epijax forecast`: a study's settings as objects, and its findings."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.datasets.observations import Dated, Observations
from epijax.datasets.published.hub_tasks import Hub, check_model_id
from epijax.datasets.published.hubs import HubFile
from epijax.datasets.published.vintages import Vintages
from epijax.datasets.read.roles import ReadOptions
from epijax.inference.forecast.forecast import forecast
from epijax.inference.forecast.plan import ADMITTED
from epijax.inference.forecast.results import Forecast
from epijax.inference.forecast.scores import MEDIAN, interval
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.trend import Trend
from epijax.inference.forecast.weeks import SATURDAY
from epijax.inference.problem import Problem
from epijax.model.parameters import field_name
from epijax.model.trajectory import REPRODUCTION_NUMBER
from epijax.projection.project import AS_IS
from epijax.report.forecast import forecast_report, warnings_of
from epijax.runtime.errors import InputError, unknown
from epijax.solve.simulation import output_names
from epijax.studies.building import build_data, build_model, schedule_from
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.outlook import Outlook
from epijax.studies.places import (
    failure_among,
    for_each_place,
    is_joint,
    joined,
    study_for_each_place,
)
from epijax.studies.problems import build_problem
from epijax.studies.schema import BacktestSection, DataSection, ForecastSection
from epijax.studies.study import Study, load_study, required

_NOT_SETTINGS = {
    "horizon",
    "origin",
    "policy",
    "lag",
    "vintages",
    "hub",
    "target",
    "round",
    "model_id",
    "trend",
}
_MODEL_ID = "epijax-forecast"
_NOT_CONVERGED = "The fit did not converge."


def load_forecast_settings(study: str | Path) -> ForecastSettings:
    """The `[forecast]` section of a ready-made study, a study file or a result folder."""
    return settings_of(load_study(study))


def settings_of(study: Study) -> ForecastSettings:
    section = study.forecast or ForecastSection()
    lag = section.lag if section.lag is not None else study.data and study.data.lag
    lags: dict[str, Any] = {name: lag or 0 for name, each in study.inputs.items() if each.lagged}
    keys = [field.name for field in dataclasses.fields(Trend)]
    for key in section.trend.keys() - keys:
        raise unknown("key of forecast.trend", key, keys)
    trend: Any = {k: tuple(x) if isinstance(x, list) else x for k, x in section.trend.items()}
    stated = section.model_dump(exclude=_NOT_SETTINGS, exclude_none=True)
    return ForecastSettings(**stated, lags=lags, trend=Trend(**trend))


def hub_of(study: Study) -> Hub | None:
    section = study.forecast or ForecastSection()
    if section.target and not section.hub:
        raise InputError("--target needs --hub, the hub's tasks.json.")
    return Hub(section.hub, section.target) if section.hub else None


def run_forecast(study: Study) -> Outcome:
    section = study.forecast or ForecastSection()
    hub, model_id = hub_of(study), check_model_id(section.model_id or _MODEL_ID)
    (problems, failures), vintages = problems_of(study), vintages_of(study)
    model = next(iter(problems.values())).model
    policy = {
        name: schedule_from(model, name, path) if isinstance(path, dict) else path
        for name, path in section.policy.items()
    }
    if len({each.model.start_date for each in problems.values()}) > 1 and any(
        isinstance(path, dict) for path in section.policy.values()
    ):
        raise InputError("A dated policy needs places whose data begin together. Give --start.")
    made = forecast(
        together(study, problems),
        horizon=section.horizon,
        origin=section.origin,
        policy=policy,
        settings=settings_of(study),
        seed=study.seed,
        vintages=vintages,
        hub=hub,
        round=section.round,
    )
    tables = {"forecast": made.to_frame(), "hubverse": made.to_hubverse()}
    if round_ := next(iter(made.values())).round:
        tables[f"{round_.date}-{model_id}"] = tables["hubverse"]
    paths = {place: each.trajectory.to_frame() for place, each in made.items()}
    remarks = {place: notes(study, problems[place], each) for place, each in made.items()}
    sources = sources_of(problems, hub, vintages)
    if not study_for_each_place(study):
        ((place, own),) = made.items()
        report = forecast_report(study.title, own, [*study.inputs], [*policy], {}, remarks)
        failure = None if own.converged else _NOT_CONVERGED
        tables["trajectory"] = paths[place]
        outcome = Outcome(study, _findings(study, own), tables, report, sources, failure=failure)
        return _with_reproduction(outcome, own.reproduction_number)

    failures |= made.failures | {x: _NOT_CONVERGED for x in made if not made[x].converged}
    places = {
        x: _findings(study, each) | {"warnings": warnings_of(each, [*policy]), "notes": remarks[x]}
        for x, each in made.items()
    }
    findings = {"converged": not failures, "places": places, "failures": failures}
    report = forecast_report(study.title, made, [*study.inputs], [*policy], failures, remarks)
    tables["trajectory"] = stacked(paths, "place")
    failure = failure_among(made, failures)
    numbers = stacked({place: each.reproduction_number for place, each in made.items()}, "place")
    outcome = Outcome(study, findings, tables, report, sources, failure=failure)
    return _with_reproduction(outcome, numbers)


def _with_reproduction(outcome: Outcome, numbers: pd.DataFrame) -> Outcome:
    bands = pd.DataFrame({"scenario": AS_IS, "output": REPRODUCTION_NUMBER}, numbers.index)
    return Outlook(None, bands.join(numbers), []).added_to(outcome)


def problems_of(study: Study) -> tuple[dict[str, Problem], dict[str, str]]:
    """By place, and why one of `all` has none. One that the user named must be readable."""
    made, failures = for_each_place(_unwindowed(study), lambda own: _problem(own, build_data(own)))
    return {problem.data.place: problem for problem in made.values()}, failures


def together(study: Study, problems: Mapping[str, Problem]) -> Problem | list[Problem]:
    """The places' joint problem if the study has one, and otherwise a list of their own."""
    if not (is_joint(study) and len(problems) > 1):
        return list(problems.values())
    section, each = required(study.fit, "fit"), [*problems.values()]
    models, data = [x.arguments["model"] for x in each], [x.data for x in each]
    return joined(section.model_copy(update={"surveys": []}), each[0], models, data)


def vintages_of(study: Study) -> Vintages | None:
    file, data = study.forecast and study.forecast.vintages, study.data or DataSection()
    if file and data.restarts:
        raise InputError("Totals that restart cannot have --vintages. Give both as new counts.")
    reading = ReadOptions.of(data.columns, None, data.weeks, decimal=data.decimal)
    return Vintages(file, reading) if file else None


def sources_of(
    problems: Mapping[str, Problem], hub: Hub | None, *files: Vintages | HubFile | None
) -> dict[str, str]:
    sources = {file: digest for x in problems.values() for file, digest in x.sources.items()}
    sources |= {hub.name: hub.sha256} if hub else {}
    return sources | {file.table.name: file.table.sha256 for file in files if file}


def with_policy(study: Study, paths: dict[str, Any]) -> Study:
    """The study with these future paths. One without a name is for all of its `inputs`."""
    if "" in paths and not study.inputs:
        raise InputError("The study has no [inputs], so write --future-policy as NAME=VALUE.")
    named = dict.fromkeys(study.inputs, paths[""]) if "" in paths else {}
    named |= {name: path for name, path in paths.items() if name}
    section = study.forecast or ForecastSection()
    section = section.model_copy(update={"policy": section.policy | named})
    return study.model_copy(update={"forecast": section})


def notes(study: Study, problem: Problem, made: Forecast) -> list[str]:
    section, found = (
        required(study.fit, "fit"),
        [*problem.data.notes, *made.data.notes, *made.notes],
    )
    if left_out := [x for x in problem.data.series if x.removeprefix("new_") not in made.quantiles]:
        found.append(
            f"Not forecast: {', '.join(left_out)}. A series needs an output of the model, recent "
            "values that are not negative, and a place in 'forecast.series' if that is given."
        )
    if "admissions" in made.quantiles and "admissions" not in output_names(problem.model):
        found.append("The model has no admissions, so they are taken as a share of its cases.")
    if weight := made.weights.get("steady"):
        found.append(
            f"The model's own dynamics count for {weight:.0%} beside the trend, by how each would "
            "have forecast the past."
        )
    if round_ := made.round:
        found.append(
            f"In the hub's round of {round_.date}, horizon {round_.horizons[-1]} is the week to "
            f"{round_.ends[-1]}. The forecast sees what was known on {round_.due}."
        )
        if not round_.hub.code_of(made.data.place):
            found.append(f"Left out of the hub's file: {round_.hub.lacks(made.data.place)}")
    elif made.dates[0].weekday() != SATURDAY:
        found.append(f"Weeks end on {made.dates[0]:%A}, as the reports do, and not on Saturday.")
    if is_joint(study):
        found.append(
            "What the study shares or pools is learnt from all places' recent weeks. What drifts "
            "is each place's own, and surveys of all places together play no part."
        )
    if (section.breaks or section.segments) and made.drifting:
        found.append("Breaks and segments play no part in a forecast, whose rates drift instead.")
    return found


def _unwindowed(study: Study) -> Study:
    """A study's own window does not cut off a user's newest counts, or an origin after it."""
    if not (study.data and study.data.window):
        return study
    ahead, back = study.forecast or ForecastSection(), study.backtest or BacktestSection()
    dates = (ahead.origin, ahead.round, back.first_origin, back.last_origin)
    is_later = any(date and date > study.data.window[1] for date in dates)
    if not (is_later or study.data.cases or ahead.vintages or back.against):
        return study
    return study.model_copy(update={"data": study.data.model_copy(update={"window": None})})


def _problem(study: Study, data: Observations) -> Problem:
    """With no search for breaks or a lag, which would see all the data."""
    if study.inputs and not data.policy:
        none = {x.index: Dated(data.window[0], np.zeros(1)) for x in study.inputs.values()}
        note = "There is no policy index, so policy counts as 0 until now; --policy gives one."
        data = dataclasses.replace(data, policy=none, notes=(*data.notes, note))
    section = required(study.fit, "fit")
    stated = [*section.targets, *(section.otherwise.targets if section.otherwise else ())]
    if "admissions" in data.series and not any(each.is_in(data) for each in stated):
        target: dict[str, Any] = {"output": "admissions", "error": "log", "form": "counts"}
        if "admissions" not in output_names(build_model(study, data)):
            target |= {"output": "cases", "series": "admissions", "share": ADMITTED}
        study = study.changed({("fit", "targets"): [target]})
    return build_problem(study, data)


def _findings(study: Study, made: Forecast) -> dict[str, Any]:
    lagged = [name for name, each in study.inputs.items() if each.lagged]
    return {
        "converged": made.converged,
        "place": made.data.place,
        "forecast_date": made.origin,
        "target_end_dates": made.dates,
        "median": {name: each[:, MEDIAN] for name, each in made.quantiles.items()},
        "interval_90": {
            name: list(zip(*interval(each, 90), strict=True))
            for name, each in made.quantiles.items()
        },
        "lags": {name: made.lags[field_name(made.model, name)] for name in lagged},
        "drifting": made.drifting,
        "weights": made.weights,
        "scales": made.scales,
        "leading": made.leading,
        "trend": made.trend and dataclasses.asdict(made.trend),
    }
