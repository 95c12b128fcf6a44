"""`python -m benchmarks.forecast_hub FOLDER` scores forecasts against the European hub's ensemble.

FOLDER holds the hub's files that docs/forecasting.md lists. A pass over its 16 countries and 37
origins takes a few minutes, so this is not among the benchmarks that run by default.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epijax
from epijax.datasets.published.hubs import Anomalies, ModelOutput
from epijax.datasets.published.vintages import Vintages
from epijax.inference.forecast.scores import MEDIAN
from epijax.inference.forecast.scoring import over_places
from epijax.inference.forecast.weeks import WEEK, outcomes
from epijax.runtime.setup import keep_compilations
from epijax.studies.model_files import model_class
from epijax.studies.run.forecast import problems_of
from epijax.studies.study import load_study

GUIDE = model_class(f"{Path(__file__).parents[1]}/examples/sir_economy.py:SirEconomy")
RISE, FROM = 1.5, 500


class GuideWithCases(GUIDE):
    def outputs(self, t, state):
        return super().outputs(t, state) | {"cases": self.population - state["susceptible"]}


class Hub:
    def __init__(self, folder, countries):
        truth = [folder / "truth-daily.csv.gz", folder / "populations.csv"]
        study = load_study("italy", {("data", "cases"): truth, ("data", "country"): countries})
        self.italy = list(problems_of(study)[0].values())
        targets = [epijax.Target(name, error="scaled") for name in ("deceased", "cases")]
        free = ["beta", "gamma", "mu"]
        self.guide = [
            epijax.Problem(GuideWithCases(), free=free, data=each.data, targets=targets)
            for each in self.italy
        ]
        self.files = {
            "vintages": Vintages(folder / "truth-as-published.csv.gz"),
            "against": ModelOutput(folder / "EuroCOVIDhub-ensemble.csv.gz", "against"),
            "anomalies": Anomalies(folder / "anomalies.csv", "anomalies"),
        }

    def backtest(self, model, together=False):
        """By place, and the processor time of an origin after the first place's."""
        settings = epijax.load_forecast_settings("italy") if model == "italy" else None
        problems, tested, times = getattr(self, model), {}, []
        for some in [problems] if together else [[each] for each in problems]:
            began = time.process_time()
            tested |= (own := epijax.backtest(some, settings=settings, **self.files))
            count = sum(len(each.forecasts) for each in own.values())
            times.append((time.process_time() - began) / count)
        return tested, np.mean(times[1:] or times)


def scores_of(tested):
    return pd.concat([each.scores.assign(place=place) for place, each in tested.items()])


def row(label, scores):
    table = over_places(scores).xs("all", level="place")
    cells = [
        f"{x.wis_ratio:.3f} | {x.log_wis_ratio:.3f} | {x.coverage_90:.1%}"
        for x in table.loc[["deceased", "cases"]].itertuples()
    ]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def falls_after_a_rise(tested):
    """By week ahead, whether the median is below the last week's cases, as they were published."""
    falls = []
    for made in (made for each in tested.values() for made in each.forecasts):
        before, last = outcomes(made.data, [made.dates[0] - x * WEEK for x in (2, 1)])["cases"]
        if before > FROM and last >= RISE * before:
            falls.append(made.quantiles["cases"][:, MEDIAN] < last)
    return np.array(falls)


def report(label, tested, seconds):
    scores, falls = scores_of(tested), falls_after_a_rise(tested)
    row(label, scores)
    for part, inside in halves(scores).items():
        row(f"... {part}", scores[inside])
    failures = sum(len(each.failures) for each in tested.values())
    return (
        f"{label}: after {len(falls)} rises by half the median falls in {falls.mean():.0%} "
        f"({falls[:, 0].mean():.0%} one week ahead). An origin takes {seconds:.2f} s of processor "
        f"time, and {failures} failed."
    )


def halves(scores):
    """Every second country, and the earlier and later origins."""
    is_odd = scores["place"].isin(sorted(set(scores["place"]))[::2])
    dates = sorted(set(scores["forecast_date"]))
    is_early = scores["forecast_date"] < (middle := dates[len(dates) // 2])
    return {
        "odd countries": is_odd,
        "even countries": ~is_odd,
        f"before {middle}": is_early,
        f"from {middle}": ~is_early,
    }


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.forecast_hub")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--countries", default="all", metavar="A,B")
    given = parser.parse_args()
    keep_compilations()
    hub = Hub(given.folder, given.countries)
    print("| | deaths | on logs | 90% cover | cases | on logs | 90% cover |\n" + "|---" * 7 + "|")
    remarks = [
        report("italy, each country alone", *hub.backtest("italy")),
        report("italy, together", *hub.backtest("italy", together=True)),
        report("the guide's model, alone", *hub.backtest("guide")),
    ]
    print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
