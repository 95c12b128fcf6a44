"""`python -m benchmarks.forecast_scores FOLDER [NAME...]` prints the scores in docs/forecasting.md.

FOLDER holds the files that docs/hubs.md lists, in `flusight/`, `hub/` and `outside/`. Each part
takes some minutes, so they are not among the benchmarks that run by default.
"""

import argparse
import datetime as dt
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import epijax
from benchmarks.measles import london
from epijax.inference.forecast.scores import covers, weighted_interval_score
from epijax.inference.forecast.scoring import over_places, summarised
from epijax.inference.forecast.weeks import outcomes
from epijax.studies.run.forecast import problems_of
from epijax.studies.study import load_study

PAUSES, LONGEST_PAUSE = 3, 42  # in each country, and in days
YEARS_FITTED, WEEKS_AHEAD = 6, 30


def problems(study, files, **places):
    settings = {("data", key): value for key, value in {"cases": files, **places}.items()}
    return [*problems_of(load_study(study, settings))[0].values()]


def backtest(study, files, places, **options):
    settings = epijax.load_forecast_settings(study)
    tested = epijax.backtest(problems(study, files, **places), settings=settings, **options)
    failed = len(tested.failures) + sum(len(each.failures) for each in tested.values())
    print(f"{len(tested)} places, {failed} failures")
    return tested


def show(label, scores):
    """Over the ensemble's: the mean score, the places' geometric mean, and the worst place."""
    (pooled,) = summarised(scores, ["series"]).itertuples()
    table = over_places(scores).droplevel("series")
    typical, places = table.loc["all"], table.drop("all")["wis_ratio"]
    print(
        f"| {label} | {pooled.wis_ratio:.3f} | {pooled.log_wis_ratio:.3f} "
        f"| {typical.wis_ratio:.3f} | {typical.log_wis_ratio:.3f} "
        f"| {places.max():.2f} ({places.idxmax()}) | {pooled.coverage_90:.1%} |",
        flush=True,
    )


def flusight(folder):
    folder = folder / "flusight"
    scores = backtest(
        "influenza",
        [folder / "target-final.csv.gz", folder / "locations.csv"],
        {"region": "all"},
        hub=folder / "tasks.json",
        target="wk inc flu hosp",
        vintages=folder / "target-as-published.csv.gz",
        against=folder / "FluSight-ensemble.csv.gz",
    ).scores.dropna(subset="against_wis")
    seasons = [(date - dt.timedelta(220)).year for date in scores["forecast_date"]]
    for year, own in scores.groupby(seasons):
        show(f"FluSight {year}-{year % 100 + 1}", own)


def europe(folder):
    folder = folder / "hub"
    scores = backtest(
        "italy",
        [folder / "truth-daily.csv.gz", folder / "populations.csv"],
        {"country": "all"},
        vintages=folder / "truth-as-published.csv.gz",
        against=folder / "EuroCOVIDhub-ensemble.csv.gz",
        anomalies=folder / "anomalies.csv",
    ).scores
    for series, own in scores.groupby("series"):
        show(f"Europe, {series}", own)


def pauses(folder):
    """Each country falls silent three times, and then reports the backlog on one day."""
    folder, rng = folder / "hub", np.random.default_rng(0)
    table = pd.read_csv(folder / "truth-daily.csv.gz")
    origins = pd.date_range("2021-03-08", periods=37, freq="14D").date.tolist()
    counts = ["cases", "deaths"]
    for _, rows in table[table["date"] > "2021-02"].groupby("location"):
        for stretch in np.array_split(rows.index[: 14 * len(origins)], PAUSES):
            length = rng.integers(7, LONGEST_PAUSE + 1)
            first = rng.integers(len(stretch) - length)
            *silent, backlog = stretch[first : first + length + 1]
            table.loc[backlog, counts] += table.loc[silent, counts].sum()
            table.loc[silent, counts] = 0
    with tempfile.TemporaryDirectory() as own:
        table.to_csv(Path(own, "truth-daily.csv.gz"), index=False)
        clean, paused = (
            backtest(
                "italy",
                [Path(each, "truth-daily.csv.gz"), folder / "populations.csv"],
                {"country": "all"},
                origins=origins,
            )
            for each in (folder, own)
        )
    ratios = {}
    for place, tested in clean.items():
        scores = [score(each.forecasts, tested.data) for each in (paused[place], tested)]
        both = pd.concat(scores, axis=1).dropna().groupby(level=0).sum()
        ratios[place] = both[0] / both[1]
    print("The score with pauses, over that without:\n", pd.DataFrame(ratios).T.describe().round(2))


def score(forecasts, data):
    found = {}
    for made in forecasts:
        for name, observed in outcomes(data, made.dates).items():
            if name in made.quantiles:
                scores = weighted_interval_score(made.quantiles[name], observed)
                found[name, made.origin] = scores.mean()
    return pd.Series(found)


def measles(folder):
    rows = []
    for year in range(1954, 1964):
        problem = london(folder / "outside", year - YEARS_FITTED)
        for label, drift in (("default", None), ("no drift", {})):
            made = epijax.forecast(
                problem,
                origin=dt.date(year, 9, 27),
                horizon=WEEKS_AHEAD,
                settings=epijax.ForecastSettings(drift=drift),
            )
            pair = made.quantiles["cases"], outcomes(problem.data, made.dates)["cases"]
            rows.append((label, weighted_interval_score(*pair).mean(), covers(*pair, 90).mean()))
    table = pd.DataFrame(rows, columns=["measles", "WIS", "90% coverage"])
    print(table.groupby("measles").mean().round(2))


def main():
    parts = {each.__name__: each for each in (flusight, europe, pauses, measles)}
    parser = argparse.ArgumentParser("python -m benchmarks.forecast_scores")
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {' '.join(parts)}")
    given = parser.parse_args()
    for name in set(given.names) - set(parts):
        parser.error(f"there is no part '{name}'. Choose from: {' '.join(parts)}")
    epijax.keep_compilations()
    print("| | mean | on logs | typical place | on logs | worst place | 90% coverage |")
    for name in given.names or parts:
        parts[name](given.folder)


if __name__ == "__main__":
    main()
