"""The page of a comparison of models."""

import pandas as pd
from matplotlib.figure import Figure

from epijax.datasets.text import listing
from epijax.report import style
from epijax.report.document import Chart, Report, ReportTable
from epijax.report.phrases import interval

_CLEAR = 2  # standard errors
_SLIGHT = {"aic": 2, "loo": 8}  # differences that say little, however precise
_HEADINGS = {
    "aic": "AIC",
    "loo": "LOO deviance",
    "standard_error": "its standard error",
    "parameters": "effective parameters",
}


def comparison_report(table: pd.DataFrame) -> Report:
    criterion, others = str(table.columns[0]), table[1:]
    reach = (_CLEAR * others["standard_error"]).clip(lower=_SLIGHT[criterion])
    close = list(others.index[others["difference"] < reach])
    name, second = _HEADINGS[criterion], others.iloc[0]
    verdict = f"The data do not clearly set it apart from {listing([f'“{x}”' for x in close])}."
    verdict = verdict if close else "The data clearly favour it."
    ranking = {
        "model": table.index,
        f"behind the best in {name} (95% interval)": [
            "",
            *(_behind(row, None) for _, row in others.iterrows()),
        ],
        "verdict": [
            "best",
            *("not clearly worse" if x in close else "worse" for x in others.index),
        ],
    }
    scores = table.drop(columns="warning").round(1).rename(columns=_HEADINGS).reset_index()
    caption = "Each difference from the best, with two standard errors either way."
    return Report(
        title="Models compared",
        lead=(
            f"Of {len(table)} models, “{table.index[0]}” predicts the data best. {verdict} The "
            f"next, “{second.name}”, is behind by {_behind(second, 0.95)} in {name}, where under "
            f"{_SLIGHT[criterion]} says little."
        ),
        blocks=[
            ReportTable("Ranking", pd.DataFrame(ranking), headline=True),
            Chart("Behind the best", _plot_differences(table), caption),
        ],
        diagnostics=[ReportTable("Scores", scores, "Lower is better.", headline=True)],
        warnings=[f"{name}: {text}" for name, text in table["warning"].items() if text],
    )


def _behind(row: pd.Series, level: float | None) -> str:
    gap, reach = row["difference"], _CLEAR * row["standard_error"]
    return interval(gap, gap - reach, gap + reach, level=level)


@style.styled
def _plot_differences(table: pd.DataFrame) -> Figure:
    figure, (axes,) = style.panels(1, height=0.9 + 0.3 * len(table))
    rows = range(len(table))
    axes.axvline(0, color=style.DATA, lw=0.8)
    gaps, reach = table["difference"], _CLEAR * table["standard_error"]
    axes.hlines(rows[1:], (gaps - reach)[1:], (gaps + reach)[1:], color="C0", gid="95% interval")
    axes.plot(gaps, rows, "o", gid="difference")
    axes.set_yticks(rows)
    axes.yaxis.set_major_formatter(style.GroupNames(list(table.index)))
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{_HEADINGS[table.columns[0]]}, less the best")
    return figure
