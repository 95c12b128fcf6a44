"""Choosing between scenarios: stated prices, dominance, and the value of information."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.model.summaries import Measure, label
from epijax.runtime.errors import InputError
from epijax.sensitivity.regression import conditional_mean

ByDraw = Float[np.ndarray, "scenario draw"]

DOMINATED, EXTENDED = "dominated", "dominated by a mix"


class Prices(NamedTuple):
    """Each outcome as a weighted sum of measures, each given with an outcome that uses it."""

    measures: dict[Measure, str]
    weights: Float[np.ndarray, "measure outcome"]

    @classmethod
    def of(cls, outcomes: Mapping[str, Any]) -> "Prices":
        """An outcome is a measure, or measures and other outcomes with a price for each."""

        def terms(name: str, within: tuple[str, ...]) -> dict[Measure, float]:
            if name in within:
                raise InputError(f"The outcomes {' and '.join(within)} are made of each other.")
            given, found = outcomes[name], dict[Measure, float]()
            if not given:
                raise InputError(f"The outcome '{name}' is empty. Give it a measure, or prices.")
            for key, price in given.items() if isinstance(given, Mapping) else [(given, 1)]:
                if isinstance(price, str | bool) or np.ndim(price) or not _is_finite(price):
                    raise InputError(
                        f"The price of {label(key)} in '{name}' is {price!r}. Give a finite number."
                    )
                is_outcome = isinstance(given, Mapping) and key in outcomes and key != name
                for each, weight in (
                    terms(key, (*within, name)) if is_outcome else {key: 1}
                ).items():
                    found[each] = found.get(each, 0) + float(price) * weight
            return found

        each = {name: terms(name, ()) for name in outcomes}
        measures = {key: name for name in each for key in each[name]}
        return cls(measures, np.array([[x.get(key, 0) for x in each.values()] for key in measures]))


def chance_best(benefit: ByDraw) -> Float[np.ndarray, " scenario"]:
    """Scenarios that tie in a draw share it."""
    is_best = benefit == benefit.max(axis=0)
    return (is_best / is_best.sum(axis=0)).mean(axis=1)


def perfect_information(benefit: ByDraw) -> float:
    """E max(benefit) - max E(benefit), as the mean regret of the best choice on average."""
    return float(np.mean(benefit.max(axis=0) - benefit[benefit.mean(axis=1).argmax()]))


def partial_information(benefit: ByDraw, parameter: Float[np.ndarray, " draw"]) -> float:
    """The same, of each scenario's expected gain given one parameter."""
    gains = benefit - benefit[benefit.mean(axis=1).argmax()]
    expected = conditional_mean(parameter, gains.T).fitted.T
    return min(perfect_information(expected), perfect_information(benefit))


def increments(cost: pd.Series, effect: pd.Series) -> pd.DataFrame:
    """From the cheapest scenario up, each against the last before it that is not dominated."""
    table = pd.DataFrame({"cost": cost, "effect": effect})
    table = table.sort_values(["cost", "effect"], ascending=[True, False], kind="stable")
    costs, effects = table.to_numpy().T
    status, frontier = [""] * len(table), [0]

    def ratio(before: int, after: int) -> float:
        return (costs[after] - costs[before]) / (effects[after] - effects[before])

    for at in range(1, len(table)):
        if effects[at] <= effects[:at].max():
            same = (costs[:at] == costs[at]) & (effects[:at] == effects[at])
            status[at] = f"the same as {table.index[same.argmax()]}" if same.any() else DOMINATED
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], at):
            status[frontier.pop()] = EXTENDED
        frontier.append(at)
    steps = pd.DataFrame(
        {
            "against": table.index[frontier[:-1]],
            "added_cost": np.diff(costs[frontier]),
            "added_effect": np.diff(effects[frontier]),
            "cost_per_unit": np.diff(costs[frontier]) / np.diff(effects[frontier]),
        },
        table.index[frontier[1:]],
    )
    return table.join(steps).assign(dominance=status)


def _is_finite(price: Any) -> bool:
    try:
        return math.isfinite(price)
    except TypeError:
        return False
