"""A study of several places: each place's study, and the one problem of them all."""

import contextlib
import dataclasses
import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from epijax.datasets import places
from epijax.datasets.loading import names_with_commas
from epijax.datasets.observations import Observations
from epijax.datasets.read.geography import country_code
from epijax.datasets.read.roles import ReadOptions
from epijax.datasets.reports import Reports
from epijax.inference.observation.target import Target
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.runtime.errors import InputError
from epijax.studies.building import build_data
from epijax.studies.schema import DataSection, FitSection, Survey
from epijax.studies.study import Study

T = TypeVar("T")

_SAME_PEOPLE = 0.05  # how far the places' population may be from a survey's


def study_for_each_place(study: Study) -> dict[str, Study]:
    """Empty unless the study's region or country is `all`, or several joined by commas.

    `all,US` is every region and their whole.
    """
    data = study.data
    for kind in ("region", "country") if data else ():
        given = getattr(data, kind) or ""
        if not (data and (names := [given] if given.casefold() == "all" else _listed(data, kind))):
            continue
        if (others := [name for name in names if name.casefold() != "all"]) != names:
            reading: Any = {"columns": data.columns, "sheet": data.sheet}
            country = data.country if kind == "region" else None
            names = [*places(data.cases, kind, country=country, **reading), *others]
        if data.population:
            raise InputError(
                "--population is for one place. Leave it out, or give 'data.populations' by name."
            )
        return {name: study.changed({("data", kind): name}) for name in names}
    return {}


def names_several(study: Study) -> bool:
    is_list = study.data and (_listed(study.data, "region") or _listed(study.data, "country"))
    several = "all" in _named(study) or bool(is_list)
    if study.fit and study.fit.joint and not several:
        raise InputError(
            "--joint needs several places. Give --region or --country as A,B,C or all."
        )
    return several


def is_joint(study: Study) -> bool:
    """Whether several places are tied together. One of them alone is an ordinary problem."""
    return bool(study.fit and study.fit.is_joint) and names_several(study)


def read_data(study: Study) -> Observations | list[Observations]:
    """The data of the study's one place, or a list of each one's."""
    if not names_several(study):
        return build_data(study)
    data = []
    for name, own in study_for_each_place(study).items():
        with blaming(name):
            data.append(build_data(own))
    if not data:
        raise InputError("The file names no places.")
    return data


def for_each_place(study: Study, make: Callable[[Study], T]) -> tuple[dict[str, T], dict[str, str]]:
    """What is made of each place's study, and why one of `all` gives nothing.

    A place that the user named must work. The one place of an ordinary study has no name.
    """
    made, failures = {}, {}
    for name, own in (study_for_each_place(study) or {"": study}).items():
        try:
            made[name] = make(own)
        except InputError as error:
            if "all" not in _named(study):
                raise
            failures[name] = str(error)
    if not made:
        raise InputError(next(iter(failures.values()), "The file names no places."))
    return made, failures


def failure_among(results: Mapping[str, object], failures: Mapping[str, str]) -> str | None:
    return f"{len(failures)} of {len({*results, *failures})} places failed." if failures else None


@contextlib.contextmanager
def blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def joined(
    section: FitSection, first: Problem, models: Sequence[Model], data: list[Observations]
) -> Problem:
    """The first place's problem, posed for them all."""
    shared, pooled, notes = section.shared, section.pooled, []
    if section.is_joint and not (shared or pooled):
        pooled = [name for name in first.stated if not name.startswith("initial_")]
        notes.append(
            f"The study says nothing of what is shared, so {', '.join(pooled)} are pooled."
        )
    priors = None if section.priors is None else {k: x.law() for k, x in section.priors.items()}
    surveys = [survey for survey in section.surveys if _applies(survey, models, data, notes)]
    problem = first.replace(
        model=models, data=data, priors=priors, shared=shared, pooled=pooled, **_total(surveys)
    )
    problem.notes += notes
    return problem


def _listed(data: DataSection, kind: str) -> list[str]:
    """The places that are joined by commas, if any are. "Washington, DC" may be one in the file."""
    given = getattr(data, kind) or ""
    if "," not in given:
        return []
    reading = ReadOptions.of(data.columns, sheet=data.sheet)
    whole = names_with_commas(data.cases, reading) if data.cases else set()

    def is_one(name: str) -> bool:
        is_country = kind == "country" and country_code(name) is not None
        return "," not in name or is_country or name.casefold() in whole

    parts, names = given.split(","), []
    while parts:
        longest_first = (",".join(parts[:n]).strip() for n in range(len(parts), 0, -1))
        names.append(next(filter(is_one, longest_first)))
        del parts[: names[-1].count(",") + 1]
    return [] if len(names) == 1 else [name for name in names if name]


def _named(study: Study) -> list[str]:
    given = (study.data.region, study.data.country) if study.data else ()
    return [part.strip().casefold() for each in given for part in str(each).split(",")]


def _applies(
    survey: Survey, models: Sequence[Model], data: Sequence[Observations], notes: list[str]
) -> bool:
    people = sum(each.population or 0 for each in data)
    firsts: list[Any] = [model.start_date for model in models]
    lasts: list[Any] = [each.end for each in data]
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
