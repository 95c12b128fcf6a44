"""Reasons to doubt a run that succeeded: fewer people than none, or more than there are."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.flows.model import has_flows
from epijax.model.parameters import declarations, dims_of
from epijax.model.trajectory import Trajectory

# Births, or being infected twice, can take the others past the first day's population.
_AT_ONE_TIME = {"exposed", "infected", "infectious", "hospitalised", "icu", "deceased"}
_PEOPLE = {*_AT_ONE_TIME, "susceptible", "recovered", "vaccinated", "cases", "admissions"}
_ALSO = {"susceptibles", "removed", "dead", "deaths", "hospitalized"}
_LETTERS = {"s", "e", "i", "r", "d"}
_ROUNDING = 1e-6  # of a path's greatest size


class RunWarning(UserWarning):
    """How `simulate` tells of its `doubts`, and `sweep` of rounding. Results list theirs."""


def cautions(model: Model, run: Trajectory) -> list[str]:
    """Everything that a reader should be told of a run, the model's own words included."""
    return doubts(model, run) + model.cautions(run.to_numpy())


def doubts(model: Model, run: Trajectory) -> list[str]:
    return [*_impossible(model, run), *filter(None, (x.caution() for x in run._statuses))]


def _impossible(model: Model, run: Trajectory) -> list[str]:
    """The first such path, since the others follow from it."""
    outputs, people = run.outputs, _population(model)
    paths = {name: np.asarray(outputs[name]) for name in _compartments(model, outputs, people)}
    found = [each for name, path in paths.items() for each in _faults(model, name, path, people)]
    if not found:
        return []
    step, _, what, extreme = min(found)
    time = float(run.times[step])
    when = f"{'on' if model.time_unit == 'day' else 'in'} {model.time_unit} {time:g}"
    when += f" ({model.date_of(time)})" if model.start_date else ""
    return [
        f"{what} {when} and {extreme}, which is impossible. Check the equations, and that no rate "
        f"is too fast for steps of a {model.time_unit}."
    ]


def infected_outputs(model: Model, run: Trajectory) -> list[str]:
    """Those that count the infected, as far as the model declares them or their names show."""
    declared = [name for name in getattr(model, "infected_states", ()) if name in run]
    usual = [x for x in run.outputs if x.lower() in ("infected", "infectious", "i")]
    return ["infected"] if "infected" in run else declared or usual[:1]


def counts_people(name: str) -> bool:
    return name.lower() in _PEOPLE | _ALSO


def _faults(
    model: Model, name: str, path: np.ndarray, people: float | None
) -> Iterator[tuple[int, int, str, str]]:
    """Each with the step at which it begins, and its rank among those of that step."""
    table = path.reshape(len(path), -1)
    if table.min() < 0 and (below := table < -_ROUNDING * np.abs(table).max()).any():
        step, element = np.argwhere(below)[0]
        label = element_names(name, dims_of(model, name, path.shape[1:]))[element]
        yield step, 0, f"{label} is negative", f"falls to {_number(table[:, element].min())}"
    if people and name.lower() in _AT_ONE_TIME:
        total = table.sum(axis=1)
        for step in np.flatnonzero(total > (1 + _ROUNDING) * people)[:1]:
            text = f"{name} passes the population of {_number(people)}"
            yield step, 1, text, f"reaches {_number(total.max())}"


def _compartments(model: Model, outputs: Mapping[str, Any], people: float | None) -> list[str]:
    """Those that are named as such, and any that starts as most of the population."""
    names = {name.lower() for name in outputs}
    letters = _LETTERS if {"s", "i"} <= names else set()
    infected = () if has_flows(model) else getattr(model, "infected_states", ())

    def is_most(name: str) -> bool:
        if people is None or people <= 1:
            return False
        return 0.5 < np.asarray(outputs[name])[0].sum() / people <= 1

    return [
        name
        for name in outputs
        if counts_people(name) or name.lower() in letters or name in infected or is_most(name)
    ]


def _population(model: Model) -> float | None:
    held = model.population if "population" in declarations(model) else None  # type: ignore[attr-defined]
    return float(np.sum(np.asarray(held))) if hasattr(held, "shape") else None


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
