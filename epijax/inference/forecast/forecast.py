"""The `forecast` verb."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path as File
from typing import Any

import numpy as np

from epijax.datasets.dates import as_date
from epijax.datasets.published.diseases import disease_in
from epijax.datasets.published.hub_tasks import Hub, Round
from epijax.datasets.published.vintages import Vintages
from epijax.datasets.read.tables.reader import Tabular
from epijax.inference.forecast.options import USUAL, ForecastOptions
from epijax.inference.forecast.origin import forecast_places
from epijax.inference.forecast.outlooks import PlaceToForecast
from epijax.inference.forecast.plan import plan_of
from epijax.inference.forecast.policies import Path
from epijax.inference.forecast.results import Forecast, Forecasts
from epijax.inference.forecast.settings import ForecastSettings
from epijax.inference.forecast.ties import Ties
from epijax.inference.forecast.weeks import DAY, WEEK
from epijax.inference.problem import Problem
from epijax.runtime.errors import EpijaxError, InputError


def forecast(
    problem: Problem | Sequence[Problem],
    *,
    horizon: int = USUAL.horizon,
    origin: dt.date | str | None = None,
    policy: Mapping[str, Path] | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
    vintages: "Tabular | Vintages | None" = None,
    hub: str | File | Hub | None = None,
    target: str | None = None,
    round: dt.date | str | None = None,
) -> Any:
    """Predict the coming weeks' reports, with rates that drift as the past suggests.

    It gives a `Forecast`, or for several places a mapping from each to its own. They learn the
    trend and the revisions together, and the values that a joint problem shares or pools.

    Args:
        problem: The model, the data, what is free and how it is reported; or a joint problem, or
            one for each place.
        horizon: How many weeks ahead.
        origin: The forecast's date, up to a week after the data end. By default the day after.
        policy: By parameter, its value from the origin on: a number, one for each week, or a
            schedule on the problem's day numbers. It acts after its lag. Any other schedule
            keeps its last known value.
        settings: What drifts, and how the data relate to the model.
        seed: The same seed gives the same result.
        vintages: A table of the counts as they were published, with a column `as_of`. The
            forecast sees the latest vintage up to its origin, and learns from the earlier ones.
        hub: A hub's `tasks.json`. It then sets the weeks, and what `to_hubverse` gives.
        target: Which of the hub's targets, if it has several of counts.
        round: The date of the hub's round, in place of `origin`. By default the next one.
    """
    ForecastOptions.checked(horizon=horizon)
    cases = cases_of(problem, settings, vintages)
    last, date = max(x.plan.data.window[1] for x in cases.values()), as_date(origin, "origin")
    if hub := hub_for(cases, hub, target):
        if date:
            raise InputError(
                "A hub's forecast is dated by its round. Give --round, and no --origin."
            )
        when: dt.date | Round = hub.round(
            as_date(round, "round") or hub.next_round(last), published(cases)
        )
    elif round is not None:
        raise InputError("--round needs --hub, the hub's tasks.json.")
    else:
        when = date or max([last + DAY, *(x for x in published(cases) if x <= last + WEEK)])
    results = forecast_places(cases, when, horizon, seed, policy or {})
    made = {place: each for place, each in results.items() if isinstance(each, Forecast)}
    errors = {place: each for place, each in results.items() if isinstance(each, EpijaxError)}
    if not made:
        raise next(iter(errors.values()))
    if is_one_place(problem):
        return next(iter(made.values()))
    return Forecasts(made, {place: str(error) for place, error in errors.items()})


def is_one_place(problem: Problem | Sequence[Problem]) -> bool:
    return not (isinstance(problem, list | tuple) or getattr(problem, "is_joint", False))


def cases_of(
    problem: Problem | Sequence[Problem],
    settings: ForecastSettings | None,
    vintages: "Tabular | Vintages | None",
) -> dict[str, PlaceToForecast]:
    """By the name of their place."""
    problems: Any = [problem] if is_one_place(problem) else getattr(problem, "places", problem)
    plans = [plan_of(each, settings) for each in problems]
    places = [each.data.place for each in plans]
    if not places or len(set(places)) < len(places):
        raise InputError("Give a problem for each place, and each one's data a `place` of its own.")
    if vintages is not None and not isinstance(vintages, Vintages):
        vintages = Vintages(vintages)
    common = Ties.of(problem) if isinstance(problem, Problem) and problem.is_joint else Ties()
    return {
        x.data.place: PlaceToForecast(x, vintages.of(x.data) if vintages else None, common)
        for x in plans
    }


def published(cases: Mapping[str, PlaceToForecast]) -> list[dt.date]:
    """The dates of the vintages, if any were given."""
    revisions = next(iter(cases.values())).revisions
    return revisions.dates if revisions else []


def hub_for(
    cases: Mapping[str, PlaceToForecast], hub: str | File | Hub | None, target: str | None
) -> Hub | None:
    """The hub's target, once it is clear that these data can be meant by it."""
    if hub is None:
        if target is not None:
            raise InputError("--target needs --hub, the hub's tasks.json.")
        return None
    hub, plans = hub if isinstance(hub, Hub) else Hub(hub, target), [x.plan for x in cases.values()]
    if not any(map(hub.code_of, cases)):
        raise InputError(hub.lacks(next(iter(cases))))
    ours = disease_in(plans[0].problem.sources)
    if ours and hub.disease not in (None, ours):
        raise InputError(
            f"The hub's {hub.target} is of {hub.disease}, but the data's file is named for {ours}. "
            "Give other --cases, or another --hub or --target."
        )
    names = [*dict.fromkeys(name for plan in plans for name in plan.behind)]
    if (name := hub.series_among(names)) is None:
        raise InputError(
            f"The hub's {hub.target} is not among the series that are forecast: "
            f"{', '.join(names)}. Choose another --target, or name the column with --column."
        )
    for plan in (x for x in plans if name in x.behind):
        if not hub.is_count and np.nanmax(plan.data.reports(name).values) > 100:
            raise InputError(f"The hub's {hub.target} is no count, but the data's {name} are.")
        days = plan.data.reports(name).end[-4:]
        own = plan.data.date_of(days[-1])
        if (np.diff(days) == 7).all() and own.weekday() != hub.weekday:
            raise InputError(
                f"The data's weeks end on {own:%A}, and the hub's on another day. If their dates "
                "are the weeks' first days, say so with --column start=HEADING."
            )
    return hub
