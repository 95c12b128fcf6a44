"""Kemp-Benedict (2020). Only figures in the paper's text are compared."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from epijax.model.trajectory import Trajectory
from epijax.models.kemp_benedict.epidemic import mortality
from epijax.models.kemp_benedict.model import KempBenedict
from epijax.models.kemp_benedict.scenarios import REOPENING
from epijax.report.document import Chart
from epijax.report.paths import plot_paths
from epijax.reproduce.claims import Claim, Reproduction
from epijax.solve.simulation import simulate

Runs = Mapping[str, Trajectory]
_LATER = 300
_U10, _U100, _TRACING = "macro-sd75-u10", "macro-sd75-u100", "macro-ii90-u10"
_SWITCH = "macro-sd75-ii90-u10"

_CLOSURE = (
    "The paper's equation 28 for distributed profit has no steady state as printed, and its "
    "initial state is not given. This model closes the accounts in its own way, and no "
    "parameter was tuned to the published results."
)
_PROFIT = (
    "The paper does not define the profit rate, nor date 'several months' (here day 300). The "
    "figure also depends on how the accounts are closed."
)
_MORTALITY = "This is arithmetic on the inputs, once a factor missing from equation 20 is restored."
_ISOLATION = (
    "As in the author's code, visible cases are not isolated in this run. Equation 4 as printed "
    "always isolates them, which gives 97 thousand."
)
_TIMING = "Social spending falls with distancing, which takes the paper's month to phase in."


def reproduce() -> Reproduction:
    runs = {name: simulate(KempBenedict.scenario(name)) for name in KempBenedict.scenarios}
    economic = [*_gdp_claims(runs), *_profit_claims(runs)]
    claims = _epidemic_claims(runs) + [dataclasses.replace(c, independent=False) for c in economic]
    note = (
        "Several readings of the economy were compared with the published figures before one was "
        "chosen, so their agreement is not independent validation."
    )
    return Reproduction("Kemp-Benedict (2020)", claims, _charts(runs), runs[_U10], [note])


def _epidemic_claims(runs: Runs) -> list[Claim]:
    model, deaths = KempBenedict(), runs["sd75"]["deceased"][-1]
    normal, overflowing = (100 * mortality(model, share) for share in (0, 1))
    return [
        Claim("SD75: deaths, thousands", "109", deaths / 1e3, _ISOLATION),
        Claim(
            "SD75: day of most deaths",
            f"< {model.day_of('2020-05-04')}",
            runs["sd75"]["daily_deaths"].argmax(),
            words="before 4 May",
        ),
        Claim("Mortality with a bed, %", "0.74", normal, _MORTALITY, independent=False),
        Claim("Mortality without a bed, %", "1.48", overflowing, _MORTALITY, independent=False),
        Claim(
            "SD75: deaths avoided by new beds, %",
            "< 1",
            100 * abs(1 - runs[_U10]["deceased"][-1] / deaths),
            words="small",
        ),
    ]


def _gdp_claims(runs: Runs) -> list[Claim]:
    gdp = {name: _percent(runs[name], "output") for name in (_TRACING, _U10, _U100, _SWITCH)}
    gain = gdp[_U100].min() - gdp[_U10].min()
    return [
        Claim("II90 U10: largest GDP change, %", "< 1", abs(gdp[_TRACING]).max(), words="minimal"),
        Claim("SD75 U10: GDP trough, %", "-5", gdp[_U10].min(), _CLOSURE),
        Claim("SD75 U100: GDP trough, %", "-4", gdp[_U100].min(), _CLOSURE),
        Claim("GDP gained by full benefits, points", "1", gain, _CLOSURE),
        Claim(
            "SD75 II90 U10: GDP a week after reopening, %",
            "> -1",
            gdp[_SWITCH][REOPENING + 7],
            words="rapid recovery",
        ),
    ]


def _profit_claims(runs: Runs) -> list[Claim]:
    claims = []
    for name, label, trough, later in [
        (_U10, "U10", "-9.5", "-5.2"),
        (_U100, "U100", "-7.8", "-2.7"),
    ]:
        profit = _percent(runs[name], "profit_rate")
        cover = runs[name]["household_saving"].sum() / runs[name]["benefits_paid"].sum()
        claims += [
            Claim(f"SD75 {label}: profit rate trough, %", trough, profit.min(), _PROFIT),
            Claim(f"SD75 {label}: profit rate later, %", later, profit[_LATER], _PROFIT),
            Claim(f"SD75 {label}: saving over benefits, cumulative", "> 1", cover, words="exceeds"),
        ]
    slump = np.argmax(_percent(runs[_U10], "output") < -1e-6)
    wait = _percent(runs[_U10], "profit_rate").argmin() - slump
    timing = "SD75 U10: days from slump to profit trough"
    return [*claims, Claim(timing, "< 10", wait, _TIMING, words="a few days")]


def _percent(run: Trajectory, name: str) -> np.ndarray:
    return 100 * np.asarray(run[f"{name}_deviation"])


def _charts(runs: Runs) -> list[Chart]:
    def plot(names: list[str], outputs: list[str]) -> Figure:
        return plot_paths({name: runs[name] for name in names}, outputs)

    health = ["deceased", "daily_deaths", "daily_cases"]
    economy = ["output_deviation", "profit_rate_deviation"]
    spring = plot(["baseline", "iv", "ii90", "sd75"], health)
    for axes, name in zip(spring.axes, health, strict=True):
        axes.set_ylim(0, 2 * float(runs["sd75"][name].max()))
    return [
        Chart("figures 1 to 3: the epidemic", spring, "The uncontrolled runs leave the scale."),
        Chart("figure 4: distancing ends without tracing", plot(["sd75", "sd75-end"], health)),
        Chart("figure 5: the economy", plot([_TRACING, _U10, _U100], economy)),
        Chart("figure 6: tracing replaces distancing", plot([_U10, _SWITCH], economy)),
    ]
