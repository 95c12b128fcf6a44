"""The paper's three runs. Day 1 is 24 February 2020."""

import datetime as dt
from typing import Any

from epijax.datasets.observations import Dated
from epijax.model.schedules import Piecewise, Series, Window

START = dt.date(2020, 2, 24)
LAG = 33
"""Days from a change in the Containment and Health Index to its effect on contacts."""


def _days(*dates: str) -> list[int]:
    return [1 + (dt.date.fromisoformat(date) - START).days for date in dates]


def _series(index: Dated, lag: int = 0) -> Series:
    return Series(index.values, start=1 + (index.start - START).days, lag=lag)


def m1() -> dict[str, Any]:
    """One lockdown of 100 days."""
    return {"kappa1": 0.8, "eta": Window(0.8, start=61, end=161), "alpha": 0.5}


def table_3() -> dict[str, Any]:
    """The published rates of m2, which need no data."""
    waves = _days("2020-07-22", "2021-02-20", "2021-07-13", "2021-10-23")
    return {
        "kappa1": Piecewise([0.3114, 0.9978, 0.1441, 0.4152, 0.0005], waves),
        "kappa2": Piecewise([0.9855, 0.0423, 0.9945, 0.7544, 0.8744], waves),
        "mu": Piecewise([0.00812, 0.00091, 0.00053, 0.00026, 0.00038], waves),
        "alpha": Piecewise([0, 0.65, 0.20, 0.15, 0.05], breaks=[2, 129, 221, 403]),
    }


def m2() -> dict[str, Any]:
    """Italy's actual policy, with the published rates."""
    from epijax.datasets import italy

    policy = italy().policy
    return table_3() | {
        "eta": _series(policy["containment"], LAG),
        "chi": _series(policy["modified_stringency"]),
    }
