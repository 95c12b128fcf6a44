"""Haw et al. (2022), for the UK. The optima are those that the authors saved with their code."""

from typing import Any

import numpy as np

from epijax.datasets.published.sectors import load_sectors
from epijax.models.daedalus.model import REOPENED, Daedalus
from epijax.policy.controls import Control
from epijax.policy.optimise import optimise
from epijax.policy.result import Policy
from epijax.report.document import Chart
from epijax.report.paths import plot_paths
from epijax.reproduce.claims import Claim, Reproduction
from epijax.runtime.errors import ComputationError, InputError
from epijax.solve.simulation import simulate

_TITLE = "Haw et al. (2022)"
_END = 426
_TWO_MONTHLY, _MONTHLY = (306, 367), (275, 306, 336, 367, 398)
CASES: dict[str, tuple[dict[str, Any], tuple[int, ...], str]] = {
    "A2": ({"school_floor": 0}, _TWO_MONTHLY, "865,258.7"),
    "B1": ({"beds": 12_000}, _TWO_MONTHLY, "831,378.3"),
    "B2": ({}, _TWO_MONTHLY, "853,782.1"),
    "B3": ({"beds": 24_000}, _TWO_MONTHLY, "862,545.0"),
    "B2_73": ({"delta": 0.73}, _TWO_MONTHLY, "847,825.4"),
    "B2_6x1": ({}, _MONTHLY, "854,625.9"),
}
"""The settings of each, the days of its later choices, and the authors' GDP."""
_FIXED = {"fully open": "889", "in lockdown": "660", "in lockdown with schools open": "670"}
_OVER_THE_CAP = (
    "Solved tightly, the authors' policies pass the cap on beds by 0.03%, so a true optimum is up "
    "to 0.003% lower."
)
_DEATHS = (
    "The model has 10,508 deaths by September 2020, far fewer than the UK had. The authors fitted "
    "only the beds."
)


def reproduce() -> Reproduction:
    fixed = [f"GDP {name}, GBP billion" for name in _FIXED]
    optimal = [f"{name}: GDP of the optimum, GBP million" for name in CASES]
    published = [*_FIXED.values(), *(gdp for *_, gdp in CASES.values())]
    try:
        tables = load_sectors("uk")
    except InputError as error:
        skipped = [Claim(x, y, None) for x, y in zip(fixed + optimal, published, strict=True)]
        note = f"All were skipped, and the trajectory is of a synthetic economy. {error}"
        return Reproduction(_TITLE, skipped, [], simulate(Daedalus()), [note])

    model = Daedalus().set(tables="uk")
    best = {name: optimum(model.set(**x), breaks) for name, (x, breaks, _) in CASES.items()}
    schools = np.isin(tables.names, tables.roles["school"]) * float(model.school_floor)
    levels = [1 + 0 * schools, tables.lockdown_level, np.maximum(tables.lockdown_level, schools)]
    claims = [
        Claim(name, gdp, 6 * tables.value_added @ level / 1e3, independent=False)
        for name, gdp, level in zip(fixed, _FIXED.values(), levels, strict=True)
    ]
    claims += [
        Claim(name, gdp, -policy.objective, _OVER_THE_CAP)
        for name, gdp, policy in zip(optimal, published[len(fixed) :], best.values(), strict=True)
    ]
    runs = {f"{best[x].limits[0].limit:,.0f} beds": best[x].trajectory for x in ("B1", "B2", "B3")}
    chart = Chart("optimal closures with schools open", plot_paths(runs, ["hospital", "gdp"]))
    return Reproduction(
        _TITLE, claims, [chart], best["B2"].trajectory, [_DEATHS, *tables.notes], tables.sources
    )


def optimum(model: Daedalus, breaks: tuple[int, ...] = _TWO_MONTHLY) -> Policy:
    """The most GDP within the beds and the supplies, with R at most 1 at the end."""
    best = optimise(
        model,
        Control("open", start=REOPENED, breaks=breaks, bounds=("least_open", "most_open")),
        {f"sum(during(gdp, {REOPENED}, {_END}))": -1},
        at_most={
            f"max(during(total(hospital), {REOPENED}))": "beds",
            "final(reproduction_number)": 1,
        },
        at_least={f"each(sum(during(surplus, {REOPENED}, {_END})))": 0},
        starts=2,
    )
    if not best.converged:
        raise ComputationError(best.warnings[0])
    return best
