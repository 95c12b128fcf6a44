"""`python -m benchmarks.forecast_settings` chooses the `[forecast]` settings of the study `italy`.

It backtests four regions and four other countries, and never Italy as a whole. Each setting in
turn moves along its candidates for as long as the score improves. It needs the published data.
"""

import functools

import numpy as np

from epijax import backtest
from epijax.runtime.setup import keep_compilations
from epijax.studies.building import build_data
from epijax.studies.run.backtest import origins_of
from epijax.studies.run.forecast import forecasting_problem
from epijax.studies.study import load_study

STUDY = load_study("italy")
REGIONS = [("region", name) for name in ("Lombardia", "Lazio", "Veneto", "Campania")]
COUNTRIES = [("country", name) for name in ("DEU", "FRA", "GBR", "POL")]
LEAST_COVERAGE = 0.87
LEAST_GAIN = 0.003

# Each key of [forecast], with the value that the search starts from and its ordered candidates.
FOR_DEATHS = {
    "reversion.b": (0.4, [0.15, 0.4, 0.7, 1.0]),
    "momentum.mu": (0.25, [0.0, 0.25, 0.5]),
    "delays.deceased": (7, [0, 3, 7, 11]),
    "shares.cases": (0.2, [0.1, 0.2, 0.4]),
    "drift.b": (0.3, [0.2, 0.3, 0.45, 0.65]),
    "drift.mu": (0.14, [0.1, 0.14, 0.2]),
    "reporting.cases": (0.06, [0.02, 0.06, 0.12]),
    "lag": (7, [0, 7, 14, 21]),
    "weeks": (12, [12, 16]),
}
# Only the regions count these two series, which are added once the rest is settled.
FOR_THE_REST = {
    "delays.infected": (10, [5, 10, 15]),
    "delays.recovered": (10, [5, 10, 15]),
    "reporting.infected": (0.2, [0.1, 0.2]),
    "reporting.recovered": (0.2, [0.1, 0.2]),
}


@functools.cache
def data_of(place):
    return build_data(STUDY.changed({("data", place[0]): place[1]}))


def scores(settings, place):
    """The relative WIS and the 90% coverage of each series."""
    changes = {("forecast", *key.split(".")): value for key, value in settings.items()}
    study = STUDY.changed(changes)
    problem, resolved = forecasting_problem(study, data_of(place))
    origins = origins_of(study.backtest, problem.data)
    table = backtest(problem, origins=origins, settings=resolved).to_frame()
    return table.xs("all", level="horizon")[["relative_wis", "coverage_90"]]


def trial(settings, places, series, label):
    """The geometric mean of the relative WIS, plus any shortfall of coverage."""
    wis, coverage = np.stack([scores(settings, place).loc[series] for place in places]).T
    mean = np.exp(np.log(wis).mean())
    each = " ".join(f"{x:.2f}" for x in wis[0])
    print(f"| {label} | {mean:.3f} | {coverage.mean():.1%} | {each} |", flush=True)
    return mean + max(LEAST_COVERAGE - coverage.mean(), 0)


def search(fixed, choices, places, series):
    settings = fixed | {key: first for key, (first, _) in choices.items()}
    best = trial(settings, places, series, "start")
    for key, (first, candidates) in choices.items():
        at = candidates.index(first)
        for side in (candidates[at + 1 :], candidates[:at][::-1]):
            for value in side if settings[key] == first else []:
                score = trial(settings | {key: value}, places, series, f"{key} = {value}")
                if score > best - LEAST_GAIN:
                    break
                best, settings[key] = score, value
    return settings


if __name__ == "__main__":
    keep_compilations()
    print("| trial | relative WIS | 90% coverage | deaths by place |\n|---|---|---|---|")
    two, four = ["deceased", "cases"], ["deceased", "cases", "infected", "recovered"]
    chosen = search({"series": two}, FOR_DEATHS, REGIONS + COUNTRIES, ["deceased"])
    print(search(chosen | {"series": four}, FOR_THE_REST, REGIONS, four))
