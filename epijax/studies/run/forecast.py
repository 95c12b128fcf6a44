"""`epijax forecast`: a study's settings as objects, and its findings."""

from typing import Any

from epijax.datasets.observations import Observations
from epijax.inference.forecast.forecast import Forecast, forecast
from epijax.inference.forecast.scores import MEDIAN, interval
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.problem import Problem
from epijax.model.parameters import field_name
from epijax.report.forecast import forecast_report
from epijax.runtime.errors import InputError
from epijax.studies.building import schedule_from
from epijax.studies.outcome import Outcome
from epijax.studies.problems import build_problem
from epijax.studies.run.places import study_for_each_place
from epijax.studies.schema.forecasting import ForecastSection
from epijax.studies.study import Study, required

_SETTINGS = {"weeks", "drift", "momentum", "reversion", "series", "delays", "shares", "reporting"}


def run_forecast(study: Study) -> Outcome:
    section = study.forecast or ForecastSection()
    problem, settings = forecasting_problem(study)
    policy = {
        name: schedule_from(problem.model, name, path) if isinstance(path, dict) else path
        for name, path in section.policy.items()
    }
    made = forecast(
        problem,
        horizon=section.horizon,
        origin=section.origin,
        policy=policy,
        settings=settings,
        seed=study.seed,
    )
    lagged = [name for name, each in study.inputs.items() if each.lagged]
    findings = {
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
    }
    remarks = notes(study, problem, made)
    report = forecast_report(study.title, made, list(study.inputs), list(policy), remarks)
    tables = {"forecast": made.to_frame(), "trajectory": made.trajectory.to_frame()}
    failure = None if made.converged else "The fit did not converge."
    return Outcome(study, findings, tables, report, problem.data.sources, failure=failure)


def forecasting_problem(
    study: Study, data: Observations | None = None
) -> tuple[Problem, ForecastSettings]:
    """The study's problem with no search for breaks or a lag, which would see all the data."""
    section = study.forecast or ForecastSection()
    if study_for_each_place(study):
        raise InputError("A forecast is for one place. Give a single --region or --country.")
    problem = build_problem(study, data)
    if section.free or section.bounds:
        bounds = ({} if section.free else required(study.fit, "fit").bounds) | section.bounds
        problem = problem.replace(free=section.free or problem.free, bounds=bounds, walks={})
    lag = section.lag if section.lag is not None else study.data and study.data.lag
    lags: dict[str, Any] = {name: lag or 0 for name, each in study.inputs.items() if each.lagged}
    return problem, ForecastSettings(
        **section.model_dump(include=_SETTINGS, exclude_none=True), lags=lags
    )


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
    section, found = required(study.fit, "fit"), list(problem.data.notes)
    if left_out := [name for name in problem.data.series if name not in made.quantiles]:
        found.append(
            f"Not forecast: {', '.join(left_out)}. A series needs an output of the model, recent "
            "values that are not negative, and a place in 'forecast.series' if that is given."
        )
    if section.breaks or section.segments:
        found.append("Breaks and segments play no part in a forecast, whose rates drift instead.")
    return found
