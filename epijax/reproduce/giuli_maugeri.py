"""Giuli and Maugeri (2023). The figures of its third run, m2, need the published data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

from epijax.datasets import italy
from epijax.datasets.observations import Observations
from epijax.model.quarters import quarterly_growth, quarters
from epijax.model.trajectory import Trajectory
from epijax.models.giuli_maugeri.model import GiuliMaugeri
from epijax.models.giuli_maugeri.scenarios import START, table_3
from epijax.report.document import Chart
from epijax.report.paths import largest_deviation, plot_paths
from epijax.report.style import DATA, panels, styled, title, with_legend
from epijax.reproduce.claims import Claim, Reproduction
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate

_TITLE = "Giuli and Maugeri (2023)"
_ECONOMY = ("employment", "hours", "output", "consumption", "investment")
_M0 = dict(zip(_ECONOMY, ["-31.3", "-18.3", "-12.2", "-7.1", "-26.9"], strict=True))
_M0 |= {"hours_per_worker": "18.8", "wage": "7.5"}
_M1 = {
    0.3: ["-24.3", "-13.8", "-9.1", "-5.2", "-20.6"],
    0.7: ["-48.3", "-31.1", "-21.3", "-12.8", "-46.2"],
}
_M1_SECOND_WAVE = ["-5.3", "-2.9", "-2.3", "-1.3", "-5.0"]
_RMSE_THOUSANDS = {
    "infected": ["30.8", "77.7", "87.0", "63.4", "468.9"],
    "deceased": ["9.41", "7.10", "13.72", "13.38", "12.48"],
}
_AFTER_LOCKDOWN = slice(160, None)

_MISPRINT = (
    "Table 2's discount factor is a misprint: it makes investment fall by 75% in m0. The value "
    "used here gives the printed fall, and the printed psi."
)
_FLAT = "Capital is almost flat around its trough. The cause of the gap is not known."
_WHICH_ALPHA = "The paper does not say which alpha its second-wave figures are for; 0.7 is nearest."
_VINTAGE = (
    "The published rates were fitted to a vintage of the Containment and Health Index that is not "
    "available. `epijax fit italy` fits them to the pinned one."
)
_CLOSURES = "This is almost all alpha times the square of the index at its peak, which are inputs."
_READINGS = (
    "The paper dates f and mu in a day's step at t and gives no initial exposed. Dating them t + 1 "
    "and starting with none are the readings that give its numbers. Every economic figure uses "
    "the corrected discount factor."
)
_NO_DATA = "The published data are not at hand. `epijax data` lists and fetches them."


def reproduce() -> Reproduction:
    m0, m1 = simulate(GiuliMaugeri.scenario("m0")), GiuliMaugeri.scenario("m1")
    lockdowns = {alpha: simulate(m1.set(alpha=alpha)) for alpha in (0.3, 0.5, 0.7)}
    claims = [*_m0_claims(m0), *_m1_claims(lockdowns), _break_even(m0, m1)]
    charts = [
        Chart("figure 1: no intervention (m0)", _paths({"m0": m0}, 200)),
        Chart(
            "figure 2: one lockdown (m1)",
            _paths({f"alpha = {alpha}": run for alpha, run in lockdowns.items()}, 400),
        ),
    ]
    try:
        data = italy()
    except InputError as error:
        note = f"m2 and figures 3 to 5 were skipped. {error}"
        return Reproduction(_TITLE, claims + _m2_claims(None, None), charts, m0, [note, _READINGS])
    m2 = simulate(GiuliMaugeri.scenario("m2"))
    charts += [
        Chart("figure 3: Italy's policy (m2)", _paths({"m2": m2}, 732, "eta", "chi", "infected")),
        Chart("figure 4: m2 and the data", _against_data(m2, data)),
        Chart("figure 5: growth in m2, % on the quarter before", _quarterly(m2)),
    ]
    return Reproduction(
        _TITLE, claims + _m2_claims(m2, data), charts, m0, [_READINGS], data.sources
    )


def _m0_claims(run: Trajectory) -> list[Claim]:
    model = GiuliMaugeri()
    misprinted = simulate(model.set(beta=0.9992))
    psi = model.disutility_weights()[1]
    chose_beta: dict[str, Any] = {"reason": _MISPRINT, "independent": False}
    return [
        Claim("Optimisers' disutility weight, psi", "0.8843", psi, **chose_beta),
        Claim("m0: peak infected, millions", "17.3", run["infected"].max() / 1e6),
        Claim("m0: deaths, millions", "9.7", run["deceased"][-1] / 1e6),
        Claim("m0: last day with anyone infected", "238", _last_day_infected(run)),
        Claim("m0: day from which capital grows", "149", run.days[run["capital"].argmin()], _FLAT),
        *(
            Claim(
                f"m0: {title(n).lower()}, %",
                text,
                largest_deviation(run, n),
                **(chose_beta if n == "investment" else {}),
            )
            for n, text in _M0.items()
        ),
        Claim(
            "m0 with the printed beta: investment, %",
            _M0["investment"],
            largest_deviation(misprinted, "investment"),
            _MISPRINT,
        ),
    ]


def _m1_claims(runs: Mapping[float, Trajectory]) -> list[Claim]:
    run = runs[0.7]
    claims = [
        Claim("m1: first peak, millions", "3.6", run["infected"].max() / 1e6),
        Claim("m1: second peak, millions", "2.8", run["infected"][_AFTER_LOCKDOWN].max() / 1e6),
        Claim("m1: deaths, millions", "8.8", run["deceased"][-1] / 1e6),
        Claim("m1: last day with anyone infected", "488", _last_day_infected(run)),
    ]
    for alpha, figures in _M1.items():
        for name, text in zip(_ECONOMY, figures, strict=True):
            claims.append(
                Claim(f"m1, alpha {alpha}: {name}, %", text, largest_deviation(runs[alpha], name))
            )
    for name, text in zip(_ECONOMY, _M1_SECOND_WAVE, strict=True):
        trough = largest_deviation(run, name, _AFTER_LOCKDOWN)
        free = name == "employment"  # which after the lockdown does not depend on alpha
        caveat = "" if free else _WHICH_ALPHA
        claims.append(Claim(f"m1, second wave: {name}, %", text, trough, caveat, independent=free))
    return claims


def _break_even(m0: Trajectory, m1: GiuliMaugeri) -> Claim:
    def excess(alpha: float) -> float:
        return largest_deviation(simulate(m1.set(alpha=alpha)), "output") - largest_deviation(
            m0, "output"
        )

    return Claim("alpha at which m1's recession equals m0's", "0.415", brentq(excess, 0, 1))


def _m2_claims(run: Trajectory | None, data: Observations | None) -> list[Claim]:
    reason = _VINTAGE if run else _NO_DATA
    trough = largest_deviation(run, "employment") if run else None
    claims = [
        Claim("m2: employment, %", "-50.8", trough, _CLOSURES if run else reason, independent=False)
    ]
    for name, figures in _RMSE_THOUSANDS.items():
        errors = _rmse_by_wave(run, data, name) if run and data else [None] * len(figures)
        for wave, (text, error) in enumerate(zip(figures, errors, strict=True), start=1):
            claims.append(Claim(f"m2, wave {wave}: RMSE of {name}, thousands", text, error, reason))
    return claims


def _rmse_by_wave(run: Trajectory, data: Observations, name: str) -> list[float | None]:
    errors = (np.asarray(run[name]) - data.series[name]) / 1e3
    waves = np.split(errors, np.searchsorted(run.days, table_3()["mu"].breaks))
    return [np.sqrt(np.nanmean(wave**2)) for wave in waves]


def _last_day_infected(run: Trajectory) -> int:
    return run.days[np.asarray(run["infected"]) >= 1][-1]


def _paths(runs: Mapping[str, Trajectory], days: int, *first: str) -> Figure:
    economy = [f"{name}_deviation" for name in (*_M0, "capital", "interest_rate")]
    outputs = [*(first or ("susceptible", "infected", "deceased")), *economy]
    return plot_paths(runs, outputs, days=slice(days + 1))


@styled
def _against_data(run: Trajectory, data: Observations) -> Figure:
    figure = plot_paths({"m2": run}, list(_RMSE_THOUSANDS))
    for axes, name in zip(figure.axes, _RMSE_THOUSANDS, strict=True):
        axes.plot(np.asarray(run.dates), data.series[name], "--", color=DATA, label="data")
    return with_legend(figure)


@styled
def _quarterly(run: Trajectory) -> Figure:
    figure, all_axes = panels(4, height=2.3)
    for axes, name in zip(all_axes, _ECONOMY[1:], strict=True):
        labels = [quarter[2:] for quarter in quarters(START, len(run.days))]
        axes.bar(labels, quarterly_growth(run, name))
        axes.set_title(title(name))
    return figure
