"""A model, which of its values are free, and what they are scored against."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.alignment import align, early_cases, missing_seed
from epijax.inference.descent import evaluate
from epijax.inference.objective import Nuisance, Objective
from epijax.inference.targets import Target, Term, bind
from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.quarters import growth_outputs
from epijax.model.schedules import Piecewise, Schedule, daily_values
from epijax.model.selection import Bounds, Selection
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown
from epijax.solve.simulation import output_names

_SPREAD_BOUNDS, _TYPICAL_SPREAD = (1e-3, 10.0), (0.3, 1.0)
_MEMORY_BOUNDS, _TYPICAL_MEMORY = (0.1, 365.0), (3.0, 30.0)
_WEEKDAY_BOUNDS, _TYPICAL_WEEKDAY = (-5.0, 5.0), (-0.1, 0.1)


class Problem:
    """What `fit`, `profile`, `sample` and `backtest` work on.

    The model is put on the data's calendar, and takes its `population` and its `initial_X`
    parameters from them unless they are free.

    Args:
        model: Any model.
        free: The parameters to estimate. All the values of a schedule are free; `mu[2]` frees one.
        data: The observations.
        targets: What to score. By default, the squared errors of `infected` and `deceased` as
            shares of the population.
        breaks: The first days of segments 2, 3 and so on, on which the `varying` are constant.
        varying: The free parameters that have segments. By default those that are piecewise
            already, or if none is, all but the initial conditions.
        bounds: Narrower bounds than the model's, by name.
        walks: Penalises a schedule as a random walk whose steps have this standard deviation.
    """

    def __init__(
        self,
        model: Model,
        *,
        free: Sequence[str],
        data: Observations,
        targets: Sequence[Target] | None = None,
        breaks: Sequence[dt.date | str] | None = None,
        varying: Sequence[str] | None = None,
        bounds: Bounds | None = None,
        walks: Mapping[str, float] | None = None,
    ) -> None:
        self.data = data
        self.free = [free] if isinstance(free, str) else list(free)
        self.targets = list(targets or _default_targets(data))
        self.notes: list[str] = []
        """What was assumed or left out, in words for the user."""
        self._bounds, self._walks = dict(bounds or {}), dict(walks or {})

        model = align(model, data, keep=self.free)
        self.varying = _varying(model, self.free, varying)
        if breaks is not None:
            model = _segmented(model, self.varying, breaks)
        seed = missing_seed(model, data)
        if seed and not any(name.startswith("initial_") for name in self.free):
            self.free.append(seed)
            model = model.set(**{seed: early_cases(data)})
            self.notes.append(f"The data give no infected on {data.start}, so {seed} is fitted.")
        self.model = model
        self.objective, self.space = self._compile()

    @property
    def breaks(self) -> list[dt.date]:
        """The first days of segments 2, 3 and so on."""
        held = [getattr(self.model, Address.parse(self.model, name).field) for name in self.varying]
        days = {float(day) for x in held if isinstance(x, Piecewise) for day in np.array(x.breaks)}
        inside = [day for day in days if self.model.first_day < day <= self.model.last_day]
        return [self.model.date_of(day) for day in sorted(inside)]

    def loss(self, model: Model | None = None) -> float:
        """The loss at the problem's present values, or at those of a model of the same shape."""
        vector = self.space.present.copy()
        objective = self.objective
        if model is not None:
            objective = eqx.tree_at(lambda o: o.model, objective, model)
            vector[: objective.selection.size] = objective.selection.read(model)
        return float(evaluate(objective, vector[None])[0])

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some of its arguments changed."""
        arguments: dict[str, Any] = {
            "model": self.model,
            "free": self.free,
            "data": self.data,
            "targets": self.targets,
            "varying": None if "free" in changes else self.varying,
            "bounds": self._bounds,
            "walks": self._walks,
        }
        problem = Problem(**(arguments | changes))
        if not changes.keys() & {"data", "targets", "free"}:
            problem.notes = self.notes
        return problem

    def _compile(self) -> tuple[Objective, Box]:
        model, selection = self.model, Selection(self.model, self.free)
        terms = []
        for target in self.targets:
            term, notes = bind(target, model, self.data)
            terms.append(term)
            self.notes += notes
        labels, nuisances, bounds, typical = _nuisances(terms, selection.size)
        space = Box.of(model, selection, self._bounds).extended(labels, bounds, typical)
        if (points := sum(term.observed.size for term in terms)) < len(space.labels):
            raise InputError(
                f"{points} observations cannot determine {len(space.labels)} values. Widen the "
                "window, or use fewer segments or free parameters."
            )
        roughness = as_floats(_roughness(selection, self._walks, len(space.labels)))
        outputs = _needed_outputs(model, self.targets)
        return Objective(model, selection, tuple(terms), roughness, nuisances, outputs), space


def _default_targets(data: Observations) -> list[Target]:
    usual = [Target("infected"), Target("deceased")]
    return [target for target in usual if target.is_in(data)] or usual


def _varying(model: Model, free: list[str], chosen: Sequence[str] | None) -> list[str]:
    if chosen is not None:
        for name in set(chosen) - set(free):
            raise unknown("free parameter", name, free)
        return list(chosen)
    plain = [name for name in free if name.isidentifier()]
    held = {name: getattr(model, Address.parse(model, name).field) for name in plain}
    return [name for name in plain if isinstance(held[name], Piecewise)] or [
        name for name in plain if not name.startswith("initial_") and name != "population"
    ]


def _segmented(model: Model, varying: list[str], breaks: Sequence[dt.date | str]) -> Model:
    """The model with the varying parameters constant between breaks, near their present values."""
    try:
        days = [model.day_of(date) for date in breaks]
    except ValueError as error:
        raise InputError(f"Breaks must be dates like 2020-07-22: {error}.") from None
    for date, day in zip(breaks, days, strict=True):
        if not model.first_day < day <= model.last_day:
            raise InputError(
                f"The break {date} must lie after the first day, {model.start_date}, and no later "
                f"than the last, {model.date_of(model.last_day)}. Change --breaks or the window."
            )
    if days and not varying:
        raise InputError("No free parameter can vary by segment. Remove the breaks.")
    edges = np.array([model.first_day, *days, model.last_day])
    middles = (edges[:-1] + edges[1:]) // 2
    for name in varying:
        held = getattr(model, Address.parse(model, name).field)
        if not isinstance(held, Schedule) and np.shape(held) != ():
            raise InputError(f"{name} is not a single number, so it cannot vary by segment.")
        model = model.set(**{name: Piecewise(daily_values(held, middles), days)})
    return model


def _nuisances(
    terms: list[Term], offset: int
) -> tuple[list[str], tuple[Nuisance, ...], np.ndarray, np.ndarray]:
    """The labels, places, bounds and typical ranges of the terms' own parameters."""
    labels: list[str] = []
    places, ranges = [], []
    for term in terms:
        spread = weekday = None
        if term.error.has_spread:
            spread = offset + len(labels)
            labels.append(f"{term.target.label} spread")
            ranges.append((_SPREAD_BOUNDS, _TYPICAL_SPREAD))
        if term.error.has_memory:
            labels.append(f"{term.target.label} memory")
            ranges.append((_MEMORY_BOUNDS, _TYPICAL_MEMORY))
        if term.target.weekday:
            weekday = offset + len(labels)
            labels += [f"{term.target.label} weekday[{day}]" for day in range(6)]
            ranges += [(_WEEKDAY_BOUNDS, _TYPICAL_WEEKDAY)] * 6
        places.append(Nuisance(spread, weekday))
    bounds, typical = np.reshape(ranges, (-1, 2, 2)).transpose(1, 2, 0)
    return labels, tuple(places), bounds, typical


def _roughness(selection: Selection, walks: dict[str, float], size: int) -> np.ndarray:
    spans = {entry.name: entry.span for entry in selection.entries}
    rows = [np.empty((0, size))]
    for name, step in walks.items():
        if name not in spans:
            raise unknown("free parameter", name, spans)
        if not step > 0:
            raise InputError(f"The step of the random walk in {name} must be above 0.")
        rows.append(np.diff(np.eye(size)[spans[name]], axis=0) / step)
    return np.concatenate(rows)


def _needed_outputs(model: Model, targets: list[Target]) -> tuple[str, ...]:
    names = [target.output for target in targets]
    for target in targets:
        if target.form == "quarterly":
            names += growth_outputs(target.output, output_names(model))
    return tuple(dict.fromkeys(names))
