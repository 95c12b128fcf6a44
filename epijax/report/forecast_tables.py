"""The tables of a forecast and of a backtest."""

import pandas as pd

from epijax.inference.forecast.forecast import Forecast
from epijax.inference.forecast.scores import MEDIAN, interval

_HEADINGS = {
    "horizon": "weeks ahead",
    "wis": "WIS",
    "baseline_wis": "baseline WIS",
    "relative_wis": "relative WIS",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
}


def quantile_table(made: Forecast) -> pd.DataFrame:
    tables = []
    for signal in made.signals:
        quantiles = made.quantiles[signal.name]
        if (quantiles % 1 == 0).all():
            quantiles = quantiles.astype(int)
        (least, most), (low, high) = interval(quantiles, 90), interval(quantiles, 50)
        columns = {
            "5%": least,
            "25%": low,
            "median": quantiles[:, MEDIAN],
            "75%": high,
            "95%": most,
        }
        tables.append(pd.DataFrame({"series": signal.label, "week ending": made.dates} | columns))
    return pd.concat(tables)


def score_table(scores: pd.DataFrame) -> pd.DataFrame:
    shares = dict.fromkeys(("relative_wis", "coverage_50", "coverage_90"), 3)
    return scores.round(shares).reset_index().rename(columns=_HEADINGS)
