"""A study of several places: each place's study, and the joint problem of them all."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from epijax.datasets import places
from epijax.datasets.observations import Observations
from epijax.datasets.reports import Reports
from epijax.inference.joint.problem import JointProblem
from epijax.inference.observation.target import Target
from epijax.inference.problem import Problem
from epijax.runtime.errors import InputError
from epijax.studies.building import build_data
from epijax.studies.schema.joint import Survey
from epijax.studies.study import Study, required

_SAME_PEOPLE = 0.05  # how far the places' population may be from a survey's


def study_for_each_place(study: Study) -> dict[str, Study]:
    """Empty unless the study's region or country is `all`, or several joined by commas."""
    data = study.data
    for kind in ("region", "country") if data else ():
        given = getattr(data, kind) or ""
        if data and given.casefold() == "all":
            country = data.country if kind == "region" else None
            names = places(data.cases, kind, country=country, columns=data.columns)
        elif "," in given:
            names = [name.strip() for name in given.split(",") if name.strip()]
        else:
            continue
        if data and data.population:
            raise InputError(
                "--population is for one place. Leave it out, or give 'data.populations' by name."
            )
        return {name: study.changed({("data", kind): name}) for name in names}
    return {}


def is_joint(study: Study) -> bool:
    """Whether several places are fitted together. One of them alone is an ordinary problem."""
    if not (study.fit and study.fit.is_joint):
        return False
    named = (study.data.region, study.data.country) if study.data else ()
    several = any(str(x).casefold() == "all" or "," in str(x) for x in named)
    if study.fit.joint and not several:
        raise InputError(
            "--joint needs several places. Give --region or --country as A,B,C or all."
        )
    return several


def read_places(study: Study) -> list[Observations]:
    data = []
    for name, own in study_for_each_place(study).items():
        try:
            data.append(build_data(own))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not data:
        raise InputError("The file names no places.")
    return data


def joint_problem(
    study: Study, data: Sequence[Observations], build: Callable[[Study, Observations], Problem]
) -> JointProblem:
    """`build` makes the problem of one place."""
    section = required(study.fit, "fit")
    if section.breaks == "auto" or section.segments or (study.data and study.data.lag == "auto"):
        raise InputError("A joint fit searches for neither breaks nor a lag. State them instead.")
    each = [_alone(build, study, own) for own in data]
    shared, pooled, notes = section.shared, section.pooled, []
    if not (shared or pooled):
        pooled = [name for name in each[0].stated if not name.startswith("initial_")]
        notes.append(
            f"The study says nothing of what is shared, so {', '.join(pooled)} are pooled."
        )
    priors = None if section.priors is None else {k: x.law() for k, x in section.priors.items()}
    surveys = [survey for survey in section.surveys if _applies(survey, each, notes)]
    arguments: dict[str, Any] = each[0].arguments
    arguments |= {
        "model": [problem.arguments["model"] for problem in each],
        "data": list(data),
        "priors": priors,
    }
    problem: Any = Problem(**arguments, shared=shared, pooled=pooled, **_total(surveys))
    problem.notes += notes
    return problem


def _alone(
    build: Callable[[Study, Observations], Problem], study: Study, data: Observations
) -> Problem:
    try:
        return build(study, data)
    except InputError as error:
        raise InputError(f"{data.place}: {error}") from None


def _applies(survey: Survey, problems: Sequence[Problem], notes: list[str]) -> bool:
    people = sum(problem.data.population or 0 for problem in problems)
    firsts, lasts = zip(*((x.model.start_date, x.data.end) for x in problems), strict=True)
    reason = None
    if survey.population and abs(people / survey.population - 1) > _SAME_PEOPLE:
        reason = (
            f"it stands for {survey.population:,.0f} people, and these places have {people:,.0f}"
        )
    elif None in firsts or not (max(firsts) < survey.period[0] and survey.period[1] <= max(lasts)):
        reason = "its period is not within the data's"
    if reason:
        notes.append(f"The survey of {survey.output} is left out: {reason}.")
    return reason is None


def _total(surveys: Sequence[Survey]) -> Mapping[str, Any]:
    """The arguments of `Problem` for surveys of all the places together."""
    if not surveys:
        return {}
    start = min(survey.period[0] for survey in surveys) - dt.timedelta(1)
    data = Observations.from_reports({"": Reports.of("stock", [0], [0])}, start)
    for survey in surveys:
        data = data.with_survey(survey.output, survey.positives, survey.tested, survey.period)
    data = dataclasses.replace(data, series={k: x for k, x in data.series.items() if k})
    return {
        "total": data,
        "total_targets": [Target(name, error="binomial") for name in data.series],
    }
