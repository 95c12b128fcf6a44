"""How a policy stands to its limits: as a whole, and by element and period."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.datasets.text import listing
from epijax.model.base import Model
from epijax.policy.limits import ByRow
from epijax.policy.points import Rows
from epijax.policy.problem import PolicyProblem, Score


class LimitOutcome(NamedTuple):
    """How a policy stands to a limit, in the limit's own unit, where it comes nearest."""

    name: str
    limit: float
    reached: float
    violation: float
    shadow_price: float
    """The fall in the objective for each unit by which the limit is relaxed throughout."""


def limit_outcomes(
    problem: PolicyProblem, score: Score, multipliers: Float[np.ndarray, " row"]
) -> list[LimitOutcome]:
    prices, outcomes = _prices(problem, multipliers), []
    for block, reached, element in zip(
        problem.nlp.blocks, score.reached, score.nearest, strict=True
    ):
        limit = block.limit
        level = float(np.broadcast_to(limit.level, block.shape).flat[element])
        violation, price = max(limit.sign * (reached - level), 0.0), float(prices[block.span].sum())
        outcomes.append(LimitOutcome(limit.name, level, reached, violation, price))
    return outcomes


def shadow_prices(
    problem: PolicyProblem, score: Score, multipliers: Float[np.ndarray, " row"]
) -> pd.DataFrame:
    """A period lasts from one choice of any control until the next."""
    model, prices, rows = problem.model, _prices(problem, multipliers), []
    firsts = {day for x in problem.controls if x.has_periods for day in x.days(model)}
    firsts_of_all = np.array(sorted({model.first_day, *firsts}))
    for block, values in zip(problem.nlp.blocks, score.limited, strict=True):
        limit, groups = block.limit, block.groups(model)
        levels = np.broadcast_to(limit.level, block.shape).ravel()
        days = np.full(len(values), model.first_day) + (0 if block.days is None else block.days)
        periods = firsts_of_all.searchsorted(days, "right")
        for is_in in (periods == each for each in np.unique(periods)):
            reached = limit.sign * (limit.sign * values[is_in]).max(axis=0)
            price = block.table(prices)[is_in].sum(axis=0)
            time = None if block.days is None else days[is_in].min()
            columns = zip(groups, levels, reached, price, strict=True)
            rows += [(limit.name, group, time, *numbers) for group, *numbers in columns]
    names = ["limit", "group", "time", "level", "reached", "shadow_price"]
    return timed(pd.DataFrame(rows, columns=names), model)


def clashing(problem: PolicyProblem, rows: Rows) -> list[str]:
    """The limits that have some of these rows, each with their groups and days."""
    model, names = problem.model, []
    is_named = np.isin(np.arange(len(problem.nlp.gauge.level)), rows % len(problem.nlp.gauge.level))
    for block in problem.nlp.blocks:
        times, elements = np.nonzero(block.table(is_named))
        where = []
        if block.width > 1:
            groups = block.groups(model)
            where.append(f"for {listing([groups[x] for x in np.unique(elements)])}")
        if block.days is not None and len(days := np.unique(block.days[times]) + model.first_day):
            where.append(
                f"at {model.time_unit}{'s' * (len(days) > 1)} {listing([*map(str, days)], 6)}"
            )
        names += [" ".join([block.limit.name, *where])] * bool(len(elements))
    if is_named[sum(block.span.stop - block.span.start for block in problem.nlp.blocks) :].any():
        names.append("the order of the chosen times and thresholds")
    return names


def timed(frame: pd.DataFrame, model: Model) -> pd.DataFrame:
    """With any column `time` under the name of the model's unit, and its date beside it."""
    if "time" not in frame:
        return frame
    if model.start_date:
        dates = [x if pd.isna(x) else model.date_of(x) for x in frame["time"]]
        frame.insert([*frame].index("time") + 1, "date", pd.Series(dates, dtype=object))
    return frame.astype({"time": "Int64"}).rename(columns={"time": model.time_unit})


def _prices(problem: PolicyProblem, multipliers: Float[np.ndarray, " row"]) -> ByRow:
    nlp = problem.nlp
    return nlp.gauge.prices(multipliers.reshape(len(nlp.cases), -1).sum(axis=0))
