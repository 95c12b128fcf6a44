"""Eichenbaum, Rebelo and Trabandt (2021)."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from epijax.model.trajectory import Trajectory
from epijax.models.eichenbaum.households import REMOVAL, WEEKS
from epijax.models.eichenbaum.model import Eichenbaum
from epijax.policy.controls import Control
from epijax.policy.optimise import optimise
from epijax.report.document import Chart
from epijax.report.paths import plot_paths
from epijax.reproduce.claims import Claim, Reproduction, Verdict
from epijax.runtime.errors import ComputationError
from epijax.solve.simulation import simulate

_TITLE = "Eichenbaum, Rebelo and Trabandt (2021)"
_QUANTITIES = {
    "peak": "peak infected, %",
    "week": "week of the peak",
    "deaths": "deaths, %",
    "ever": "ever infected, %",
    "year": "consumption in year 1, %",
    "trough": "trough of consumption and hours, %",
    "R0": "reproduction number",
    "tax0": "tax in week 0, %",
    "top": "highest tax, %",
    "top_week": "week of the highest tax",
}
_PLAIN_SIR = "peak=6.8 week=31 deaths=0.3 year=-0.7 trough=-1.5 R0=1.50"
_VARIANTS = {
    "basic": "peak=5.23 week=33 deaths=0.27 ever=54 year=-4.66 trough=-9.8 R0=1.45",
    "medical": "peak=4.71 deaths=0.40 year=-6.83",
    "treatment": "peak=5.3 deaths=0.27",
    "vaccine": "peak=5.3 week=33 deaths=0.27",
    "benchmark": "peak=4.7 deaths=0.40 year=-7",
}
_OPTIMAL = {
    "basic": "peak=3.2 deaths=0.21 year=-17 tax0=4.5 top=72 top_week=37",
    "medical": "peak=2.2 deaths=0.22 top=110 top_week=33",
    "treatment": "peak=3.2 deaths=0.21",
    "vaccine": "peak=3.3 week=42 deaths=0.24 year=-17",
    "benchmark": "peak=2.5 week=44 deaths=0.26 year=-22 tax0=43 top=76 top_week=32",
}
_TABLE_1: dict[str, tuple[dict[str, float], str]] = {
    "attack rate 0.5": ({"attack_rate": 0.5}, "year=-3.42 peak=3.20 deaths=0.21"),
    "attack rate 0.7": ({"attack_rate": 0.7}, "year=-5.21 peak=8.15 deaths=0.31"),
    "phi 0.7": ({"phi": 0.7}, "year=-4.61 peak=4.85 deaths=0.26"),
    "shares 1/12": (
        {"share_consumption": 1 / 12, "share_work": 1 / 12},
        "year=-2.77 peak=6.15 deaths=0.287",
    ),
    "shares 1/3": (
        {"share_consumption": 1 / 3, "share_work": 1 / 3},
        "year=-7.24 peak=3.25 deaths=0.218",
    ),
    "IFR 0.01": ({"ifr": 0.01}, "year=-8.25 peak=4.74 deaths=0.51"),
    "discount 0.94": ({"annual_discount": 0.94}, "year=-3.37 peak=5.42 deaths=0.27"),
}
_CUT_OFF = "The two agree if digits are cut off and not rounded, as they are throughout Table 1."
_CALIBRATED = "This is the attack rate to which transmission is calibrated, times the IFR."
_REASONS = {
    ("Plain SIR", "deaths"): _CALIBRATED,
    ("Vaccine", "peak"): "The text gives 5.3 for the basic model too, where Table 1 has 5.23.",
    ("Basic, optimal tax", "tax0"): "An independent solution with IPOPT also gives 4.32.",
}
_NOTES = ["The figures are those of the working paper of 10 April 2020 (NBER 26882)."]
_PLOTTED = ("infected", "susceptible", "deceased", "consumption_deviation")


def reproduce() -> Reproduction:
    plain = simulate(Eichenbaum().set(share_consumption=0, share_work=0))
    runs = {name: simulate(Eichenbaum.scenario(name)) for name in _VARIANTS}
    optimal = {name: _optimal(Eichenbaum.scenario(name)) for name in _OPTIMAL}
    claims = [*_claims("Plain SIR", _PLAIN_SIR, plain)]
    for name, published in _VARIANTS.items():
        claims += _claims(name.capitalize(), published, runs[name])
    for change, (settings, published) in _TABLE_1.items():
        claims += _claims(f"Table 1, {change}", published, simulate(Eichenbaum().set(**settings)))
    for name, published in _OPTIMAL.items():
        claims += _claims(f"{name.capitalize()}, optimal tax", published, optimal[name])
    compared = {"households react": runs["basic"], "plain SIR": plain}
    charts = [Chart("the basic model", plot_paths(compared, _PLOTTED, days=slice(150)))]
    for name in ("basic", "benchmark"):
        compared = {"optimal tax": optimal[name], "no tax": runs[name]}
        figure = plot_paths(compared, ["tax", "infected", *_PLOTTED[2:]], days=slice(150))
        charts.append(Chart(f"optimal containment in the {name} model", figure))
    return Reproduction(_TITLE, claims, charts, runs["basic"], _NOTES)


def _optimal(model: Eichenbaum) -> Trajectory:
    tax = Control("tax", every=1, bounds=(-0.5, 2))
    best = optimise(model, tax, {"first(welfare)": -1}, starts=1)
    if not best.converged:
        raise ComputationError("The search for the optimal tax did not converge.")
    return best.trajectory


def _claims(case: str, published: str, run: Trajectory) -> Iterator[Claim]:
    found = _figures(run)
    for key, text in (pair.split("=") for pair in published.split()):
        reason, scale = _REASONS.get((case, key), ""), 10 ** len(text.partition(".")[2])
        claim = Claim(f"{case}: {_QUANTITIES[key]}", text, found[key], reason)
        is_cut_off = int(found[key] * scale) == round(float(text) * scale)
        if is_cut_off and claim.verdict != Verdict.REPRODUCED:
            claim = dataclasses.replace(claim, reason=_CUT_OFF)
        yield dataclasses.replace(claim, independent=reason != _CALIBRATED)


def _figures(run: Trajectory) -> Mapping[str, float]:
    paths = run.to_numpy()
    infected, susceptible = paths["infected"], paths["susceptible"]
    consumption, tax = paths["consumption_deviation"], paths.get("tax", np.zeros(1))
    return {
        "peak": 100 * infected.max(),
        "week": float(infected.argmax()),
        "deaths": 100 * paths["deceased"][-1],
        "ever": 100 * (1 - susceptible[-1]),
        "year": 100 * consumption[:WEEKS].mean(),
        "trough": 100 * consumption.min(),
        "R0": (susceptible[0] - susceptible[1]) / infected[0] / REMOVAL,
        "tax0": 100 * tax[0],
        "top": 100 * tax.max(),
        "top_week": float(tax.argmax()),
    }
