"""What would change a policy at the margin: the limits that bind, and the assumptions."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from epijax.policy.result import Policy
from epijax.report.document import ReportTable
from epijax.report.phrases import without_noise

_MOST_SHOWN = 10
_NEAR_BOUND = ", of the way to its bound"


def bottlenecks(policy: Policy) -> Iterator[ReportTable]:
    """Where a limit with several groups or periods binds, if any does."""
    table = policy.shadow_prices()
    by_limit = table.groupby("limit", sort=False)["shadow_price"]
    is_priced = without_noise(table["shadow_price"], by_limit.transform("max")) > 0
    table = table[is_priced & (by_limit.transform("size") > 1)]
    if not len(table):
        return
    dearest = table.sort_values("shadow_price", ascending=False).groupby("limit").head(_MOST_SHOWN)
    shown = dearest.sort_values("limit", kind="stable").drop(columns=["level", "reached"])
    unit = policy.model.time_unit
    when = shown["date"] if "date" in shown else f"{unit} " + shown[unit].astype(str)
    columns = {
        "limit": shown["limit"],
        "group": shown["group"],
        "period from": when.astype(str).where(shown[unit].notna(), ""),
        "shadow price": shown["shadow_price"],
    }
    caption = (
        "The shadow price is the fall in the objective for each unit by which the limit is relaxed "
        "there alone. shadow_prices.csv has every group and period."
    )
    filled = {name: column for name, column in columns.items() if (column != "").any()}
    yield ReportTable("Where the limits bind", pd.DataFrame(filled), caption, headline=True)


def _signed(value: float) -> str:
    return f"{float(f'{value:.3g}'):+,.0f}" if 100 <= abs(value) < 1e12 else f"{value:+.3g}"


def influences_table(table: pd.DataFrame, doubts: Sequence[str]) -> ReportTable:
    shown = table.head(_MOST_SHOWN)
    most = without_noise(shown["most"], 1)
    columns = {
        "a rise of 1% in": shown["parameter"] + np.where(shown["near_bound"], _NEAR_BOUND, ""),
        "changes the objective by": [_signed(x) for x in shown["objective"]],
        "moves the mean choice by": [f"{x:.3%} of its range" for x in shown["move"]],
        "and moves most": np.where(most, shown["choice"] + [f", by {x:+.2g}" for x in most], ""),
    }
    caption = "These are derivatives of the optimum, so they hold while the same limits bind."
    caption = " ".join([caption, *doubts, "sensitivity.csv has them all."])
    return ReportTable("What moves the policy most", pd.DataFrame(columns), caption, headline=True)
