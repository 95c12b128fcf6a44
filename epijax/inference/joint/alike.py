"""Giving the objectives of different places one structure, so that one program serves them all."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from epijax.inference.engine.objective import Objective
from epijax.inference.observation import terms
from epijax.model.base import Model
from epijax.model.lookup import schedules, with_rates
from epijax.model.schedules import Series

T = TypeVar("T")


def alike(objectives: Sequence[Objective]) -> list[Objective]:
    """The same losses, with terms and daily series padded, and without dates that play no part."""
    by_target = [terms.alike(each) for each in zip(*(x.terms for x in objectives), strict=True)]
    models = _padded([each.model for each in objectives])
    by_date = list({each.model.start_date: each for each in objectives}.values())
    if len(by_date) > 1 and not any(map(_reads_dates, by_date[:2])):
        models = [dataclasses.replace(model, start_date=None) for model in models]
    parts = zip(objectives, models, zip(*by_target, strict=True), strict=True)
    return [dataclasses.replace(each, model=model, terms=own) for each, model, own in parts]


def median(trees: Sequence[T]) -> T:
    """Of each number in pytrees that differ little, such as default priors scaled to the data."""
    structure: Any = jax.tree.structure(trees[0])
    same = [tree for tree in trees if structure == jax.tree.structure(tree)]
    return jax.tree.map(lambda *x: np.median(x, axis=0).astype(np.asarray(x[0]).dtype), *same)


def _padded(models: list[Model]) -> list[Model]:
    """A series holds its last value anyway, so repeating that changes nothing."""
    series = [{k: x for k, x in schedules(m).items() if type(x) is Series} for m in models]
    longest = max((len(x.values) for each in series for x in each.values()), default=0)

    def padded(short: Any) -> Series:
        rows = np.minimum(np.arange(longest), len(short.values) - 1)
        return dataclasses.replace(short, values=np.asarray(short.values)[rows])

    if all(len({len(each[k].values) for each in series if k in each}) == 1 for k in series[0]):
        return models
    pairs = zip(models, series, strict=True)
    return [with_rates(model, {k: padded(x) for k, x in each.items()}) for model, each in pairs]  # type: ignore[misc]


def _reads_dates(objective: Objective) -> bool:
    """Whether the predictions are made differently, or not at all, without a calendar."""

    def program(model: Model) -> tuple[str, list[bytes]]:
        vector = np.zeros(objective.selection.size)
        traced = jax.make_jaxpr(lambda x: objective.run(objective.selection.write(x, vector)))(
            model
        )
        return str(traced), [np.asarray(each).tobytes() for each in traced.consts]

    if any(term.measure == "quarterly" for term in objective.terms):
        return True
    try:
        undated = program(dataclasses.replace(objective.model, start_date=None))
    except Exception:  # whatever a user's equations raise when they miss their date
        return True
    return undated != program(objective.model)
