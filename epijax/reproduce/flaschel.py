"""Flaschel, Galanis, Tavani and Veneziani (2021). Most of its results are given in words."""

from collections.abc import Mapping

import numpy as np

from epijax.model.trajectory import Trajectory
from epijax.models.flaschel import Flaschel
from epijax.report.document import Chart
from epijax.report.paths import plot_paths
from epijax.reproduce.claims import Claim, Reproduction
from epijax.solve.simulation import simulate
from epijax.solve.steady.state import steady_state

_TITLE = "Flaschel et al. (2021)"
_MAIN = ("infected", "utilisation", "recovered")
_POLICIES = ("laissez-faire", "distancing", "lockdown", "lockdown-distancing")
_FIGURES = {
    "figure 1: the short-run model": (["short-run"], _MAIN[:2]),
    "figure 2: laissez-faire": (["laissez-faire"], ("susceptible", *_MAIN)),
    "figure 5: distancing": (["laissez-faire", "distancing", "strong-distancing"], _MAIN),
    "figures 7, 10 and 11: lockdowns": (
        ["lockdown", "lockdown-distancing", "soft-lockdown"],
        _MAIN,
    ),
    "figure 12, left: deaths, % of the population": (_POLICIES, ["deceased"]),
    "figures 13 to 15: the wage share": ([*_POLICIES[:3], "lockdown-insurance"], ["wage_share"]),
    "figure 16: reproduction numbers": (
        _POLICIES,
        ["simple_reproduction_number", "reproduction_number"],
    ),
}
_NOTES = [
    "The right panel of figure 12 needs the United Kingdom's case-fatality ratios, which are not "
    "shipped. Give `fatality` a series of your own. Figures 3, 4, 6, 8 and 9 show data only."
]

_BETA0 = "The printed beta0 = 1.27273 gives r(0) = 2.97. The value 3 needs beta0 = 9/7."
_HERD_IMMUNITY = (
    "Falling utilisation slows the epidemic, and under the printed equations fewer than two "
    "thirds have recovered even on day 600."
)
_WAGE_SHARE = "The printed eta, theta and phi give a share of 0.611 and a fall of 9.5 points."
_PAUSE = "With the printed parameters, infections regain the threshold in about three months."
_DOWNTURN = (
    "Lockdowns recur, each for about four months. Over 600 days they take {:.0f}% of utilisation, "
    "against {:.0f}% under laissez-faire."
)


def reproduce() -> Reproduction:
    names = dict.fromkeys(name for scenarios, _ in _FIGURES.values() for name in scenarios)
    runs = {name: simulate(Flaschel.scenario(name)) for name in names}
    charts = [
        Chart(title, plot_paths({name: runs[name] for name in scenarios}, outputs))
        for title, (scenarios, outputs) in _FIGURES.items()
    ]
    claims = [
        *_short_run_claims(),
        *_laissez_faire_claims(runs["laissez-faire"]),
        *_policy_claims(runs),
        *_wage_claims(runs),
    ]
    return Reproduction(_TITLE, claims, charts, runs["laissez-faire"], _NOTES)


def _short_run_claims() -> list[Claim]:
    model = Flaschel.scenario("short-run")
    endemic, free = steady_state(model), steady_state(model, guess={"infected": 0})
    leading, r0 = complex(endemic.eigenvalues[0]), free["reproduction_number"]
    return [
        Claim("Reproduction number at normal utilisation", "3", r0, _BETA0, independent=False),
        Claim("Largest lambda that stops the epidemic", "0.333", 1 / r0, _BETA0, "1/3"),
        Claim(
            "Short run: endemic utilisation",
            "0.112245",
            endemic["utilisation"],
            "This is gamma / beta0, a ratio of two inputs.",
            independent=False,
        ),
        Claim("Short run: endemic eigenvalue, real part", "< 0", leading.real, words="stable"),
        Claim("Short run: its imaginary part", "> 0", abs(leading.imag), words="spirals"),
        Claim(
            "Short run: largest eigenvalue with no infection",
            "> 0",
            free.eigenvalues[0].real,
            words="a saddle",
        ),
    ]


def _laissez_faire_claims(run: Trajectory) -> list[Claim]:
    first, second, *_ = _peaks(run)
    longer = simulate(Flaschel(), days=3000)
    immune = np.asarray(longer["recovered"]) >= 100 * 2 / 3
    return [
        Claim("Laissez-faire: second peak over first", "< 1", second / first, words="damped waves"),
        Claim("Laissez-faire: day of herd immunity", "300", immune.argmax(), _HERD_IMMUNITY),
    ]


def _policy_claims(runs: Mapping[str, Trajectory]) -> list[Claim]:
    def deaths(name: str) -> float:
        return float(runs[name]["deceased"][-1] / runs["laissez-faire"]["deceased"][-1])

    def loss(name: str) -> float:
        return -100 * float(runs[name]["utilisation_deviation"].mean())

    _, lifted, imposed_again, *_ = runs["lockdown"].switch_times("lockdown")
    return [
        Claim(
            "Strong distancing: ever infected, %",
            "< 0.01",
            runs["strong-distancing"]["recovered"][-1],
            words="dies out",
        ),
        Claim("Distancing: share of deaths left", "> 0.5", deaths("distancing"), words="weak"),
        Claim("Lockdown: share of deaths left", "< 0.5", deaths("lockdown"), words="far fewer"),
        Claim(
            "Lockdown and distancing: deaths over those of lockdown",
            "< 1",
            deaths("lockdown-distancing") / deaths("lockdown"),
            words="fewest",
        ),
        Claim("Lockdown: months until the next one", "4", (imposed_again - lifted) / 30.44, _PAUSE),
        Claim(
            "Mean loss of utilisation: lockdown less laissez-faire, points",
            "< 0",
            loss("lockdown") - loss("laissez-faire"),
            _DOWNTURN.format(loss("lockdown"), loss("laissez-faire")),
            words="a shorter downturn",
        ),
    ]


def _wage_claims(runs: Mapping[str, Trajectory]) -> list[Claim]:
    def fall(name: str) -> float:
        share = runs[name]["wage_share"]
        return 100 * float(share[0] - share.min())

    normal = runs["laissez-faire"]["wage_share"][0]
    return [
        Claim("Normal wage share", "0.67", normal, _WAGE_SHARE, words="roughly two thirds"),
        Claim(
            "Laissez-faire: its fall, points", "7.5", fall("laissez-faire"), _WAGE_SHARE, "7 to 8"
        ),
        Claim(
            "Its fall: lockdown less laissez-faire, points",
            "> 0",
            fall("lockdown") - fall("laissez-faire"),
            words="larger",
        ),
        Claim(
            "Its fall with insurance, points", "< 1", fall("lockdown-insurance"), words="shielded"
        ),
    ]


def _peaks(run: Trajectory) -> np.ndarray:
    infected = np.asarray(run["infected"])
    before, today, after = infected[:-2], infected[1:-1], infected[2:]
    return today[(today > before) & (today > after)]
