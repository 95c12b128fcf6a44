"""Putting a model on the data's calendar, with the data's population and first day."""

from collections.abc import Collection
from typing import TypeVar

import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.model.base import Model, is_schedule
from epijax.model.parameters import declarations
from epijax.runtime.errors import InputError

M = TypeVar("M", bound=Model)

_COUNTED = ("infected", "recovered", "deceased")


def align(model: M, data: Observations, *, keep: Collection[str] = ()) -> M:
    """The model, running until the data end.

    It takes `population` from the data, and each parameter `initial_X` from the first value of
    the series X, except those named in `keep`. A model that has such parameters, or no calendar,
    starts with the data; its schedules keep their dates. Any other keeps its own first day.
    """
    declared = declarations(model)
    settings = first_values(model, data)
    if model.start_date is not None and settings:
        earlier = (model.start_date - data.start).days
        model = jax.tree.map(
            lambda x: x.shifted(earlier) if is_schedule(x) else x, model, is_leaf=is_schedule
        )
    start = data.start if settings else model.start_date or data.start
    if data.end <= start:
        raise InputError(f"The data end on {data.end}, before the model starts on {start}.")
    if "population" in declared and data.population is not None:
        counted = sum(_first(data, name) for name in _COUNTED)
        largest = max(np.nan_to_num(data.series.get(name, 0)).max() for name in _COUNTED[::2])
        if max(counted, largest) > data.population:
            raise InputError(
                f"The data count {max(counted, largest):,.0f} people in a population of "
                f"{data.population:,.0f}. Check --population."
            )
        settings["population"] = data.population
    settings = {name: value for name, value in settings.items() if name not in keep}
    return model.set(start_date=start, days=(data.end - start).days + 1, **settings)


def first_values(model: Model, data: Observations) -> dict[str, float]:
    """The model's `initial_X` parameters that the data's first day sets."""
    declared, names = declarations(model), (*_COUNTED, *data.series)
    return {f"initial_{x}": _first(data, x) for x in names if f"initial_{x}" in declared}


def missing_seed(model: Model, data: Observations) -> str | None:
    """The parameter to fit when the first day has no infected, so that nothing would happen."""
    declared = declarations(model)
    seeds = [name for name in ("initial_exposed", "initial_infected") if name in declared]
    if "initial_infected" not in seeds or any(np.any(getattr(model, name)) for name in seeds):
        return None
    return seeds[0] if "infected" in data.series else seeds[-1]


def early_cases(data: Observations) -> float:
    """The size of the outbreak in its first ten days: the scale on which to look for a seed."""
    early = data.series.get("infected", data.series.get("cases", np.zeros(1)))[:10]
    early = early[np.isfinite(early)]
    return max(float(np.ptp(early)) if early.size else 0.0, 1.0)


def _first(data: Observations, name: str) -> float:
    values = data.series.get(name, np.zeros(1))
    return float(next(iter(values[np.isfinite(values)]), 0))
