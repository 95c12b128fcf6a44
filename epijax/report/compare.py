"""The page of a comparison of models."""

import pandas as pd
from matplotlib.figure import Figure

from epijax.datasets.text import listing
from epijax.report import style
from epijax.report.document import Chart, Report, ReportTable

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
    verdict = f"The data do not clearly set it apart from {listing(close)}."
    verdict = verdict if close else f"The others are over {_CLEAR} standard errors behind."
    shown = table.drop(columns="warning").round(1).rename(columns=_HEADINGS).reset_index()
    caption = "Each difference from the best, with two standard errors either way."
    return Report(
        title="Models compared",
        lead=f"By {_HEADINGS[criterion]}, {table.index[0]} predicts best. {verdict}",
        blocks=[
            ReportTable("Ranking", shown, "Lower is better.", headline=True),
            Chart("Behind the best", _plot_differences(table), caption),
        ],
        warnings=[f"{name}: {text}" for name, text in table["warning"].items() if text],
    )


@style.styled
def _plot_differences(table: pd.DataFrame) -> Figure:
    figure, (axes,) = style.panels(1, height=0.9 + 0.3 * len(table))
    rows = range(len(table))
    axes.axvline(0, color=style.DATA, lw=0.8)
    axes.errorbar(table["difference"], rows, xerr=_CLEAR * table["standard_error"], fmt="o")
    axes.set_yticks(rows, list(table.index))
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{_HEADINGS[table.columns[0]]}, less the best")
    return figure
