"""Lu (2024)."""

import numpy as np
from matplotlib.figure import Figure

from epijax.model.trajectory import Trajectory
from epijax.models.lu import Lu
from epijax.report.document import Chart
from epijax.report.paths import plot_paths
from epijax.report.style import panels, styled, title
from epijax.reproduce.claims import Claim, Reproduction
from epijax.solve.simulation import simulate
from epijax.solve.steady.state import SteadyState, steady_state

_TITLE = "Lu (2024)"
# For each output: a unit, the factor to that unit, and the published value.
_STEADY_STATE = {
    "susceptible": (", %", 100, "0.0075"),
    "exposed": (", per billion", 1e9, "97.473"),
    "recovered": ("", 1, "0.9981"),
    "capital": ("", 1, "87,805"),
    "output": ("", 1, "60.1406"),
    "consumption": ("", 1, "47.2669"),
}
_WELFARE = "-211.6533"
COLUMNS = (
    *("susceptible", "exposed", "recovered", "unhealthy"),
    *("employment", "capital", "output", "consumption"),
)
TABLE_1 = {
    "theta": "-+-+-+++",
    "gamma": "+-+-++++",
    "beta": "-+-+----",
    "a": "--+-----",
    "sigma": "-+-+----",
    "v": "--+-++++",
}
_PLOTTED = ("unhealthy", "employment", "capital", "output", "consumption", "welfare")
_CONSTANT = (
    "The published welfare is met only without the constant of the printed utility function, so "
    "the output `welfare` leaves it out."
)
_RECOVERY = "The paper says only that recovery takes over 1,000 days. The measure is ours."
_NOTES = [
    "The vaccination rate v = 0.5 is a yearly coverage that the paper uses as a daily rate.",
    "The paper does not print the consumption Euler equation; it follows from its households' "
    "problem.",
]


def reproduce() -> Reproduction:
    steady = steady_state(Lu(), derivatives=list(TABLE_1))
    run = simulate(Lu.scenario("lockdown"))
    charts = [
        Chart("figure 2: the steady state against theta", _long_run()),
        Chart("figure 3: a lockdown of 54 days", plot_paths({"": run}, _PLOTTED, days=slice(201))),
        Chart(
            "beyond figure 3: the slow recovery",
            plot_paths({"lockdown": run}, ["capital_deviation", "consumption_deviation"]),
        ),
    ]
    claims = [*_steady_claims(steady), *_sign_claims(steady), *_transition_claims(run)]
    return Reproduction(_TITLE, claims, charts, run, _NOTES)


def _steady_claims(steady: SteadyState) -> list[Claim]:
    return [
        *(
            Claim(f"Steady state: {name}{unit}", text, factor * steady[name])
            for name, (unit, factor, text) in _STEADY_STATE.items()
        ),
        Claim("Steady state: welfare", _WELFARE, steady["welfare"], _CONSTANT, independent=False),
        Claim(
            "Welfare under the printed utility",
            _WELFARE,
            steady["welfare_with_constant"],
            _CONSTANT,
        ),
    ]


def _sign_claims(steady: SteadyState) -> list[Claim]:
    claims = []
    for parameter, signs in TABLE_1.items():
        slopes = [float(steady.derivatives[name][parameter]) for name in COLUMNS]
        agreeing = sum(
            s > 0 if sign == "+" else s < 0 for s, sign in zip(slopes, signs, strict=True)
        )
        claims.append(Claim(f"Table 1, {parameter}: signs that agree", str(len(signs)), agreeing))
    return claims


def _transition_claims(run: Trajectory) -> list[Claim]:
    def change(name: str, day: int) -> float:
        return 100 * float(run[name][day] / run[name][0] - 1)

    gap = -np.asarray(run["capital_deviation"])
    halved = np.flatnonzero(gap >= gap.max() / 2)[-1] + 1
    consumption = 100 * run["consumption_deviation"][0]
    return [
        Claim(
            "Lockdown: unhealthy on day 54, % change", "< 0", change("unhealthy", 54), words="falls"
        ),
        Claim("Lockdown: consumption on day 0, % change", "< 0", consumption, words="falls"),
        Claim("Lockdown: day by which half the lost capital is back", "> 1,000", halved, _RECOVERY),
    ]


@styled
def _long_run() -> Figure:
    thetas = np.linspace(0.1, 1, 19)
    # With the same request as for Table 1, no second program is compiled.
    states = [steady_state(Lu(theta=theta), derivatives=list(TABLE_1)) for theta in thetas]
    figure, all_axes = panels(len(_PLOTTED), height=2.3)
    for axes, name in zip(all_axes, _PLOTTED, strict=True):
        axes.plot(thetas, [float(state[name]) for state in states])
        axes.set(title=title(name), xlabel="theta")
    return figure
