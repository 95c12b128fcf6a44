"""The charts, tables and page of a backtest."""

import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure

from epijax.inference.forecast.results import Forecast
from epijax.inference.forecast.scoring import Backtest, Backtests
from epijax.inference.problem import gathered
from epijax.report.document import Block, Chart, Report, ReportTable, with_place
from epijax.report.forecast import BANDS, days, draw_fan, draw_outcomes, gathered_notes, noun
from epijax.report.phrases import date_in_words, rounded
from epijax.report.style import GUIDE, date_axis, panels, styled, title, with_legend
from epijax.runtime.errors import Diagnostic

_HEADROOM = 2  # times the largest outcome, so that one wide band does not flatten the rest
_HEADINGS = {
    "horizon": "weeks ahead",
    "wis": "WIS",
    "baseline_wis": "baseline WIS",
    "relative_wis": "relative WIS",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
    "relative_log_wis": "on logs",
    "wis_ratio": "to other model",
    "log_wis_ratio": "to other, on logs",
}
_CAPTION = (
    "The error is the weighted interval score (WIS), in the unit of the series: it grows with a "
    "miss, and with an interval's width. A relative WIS below 1 beats the flat baseline. Coverage "
    "is how often an interval held what happened. On logs, counts are scored as log(1 + count)."
)


def backtest_report(
    subject: str,
    tested: Backtest | Backtests,
    failures: Mapping[str, str],
    notes: Mapping[str, Sequence[str]],
) -> Report:
    scores, each = tested.to_frame(), tested if isinstance(tested, Backtests) else {"": tested}
    series, overall = next(iter(each.values())).series, scores.xs("all", level=1)
    blocks: list[Block]
    if isinstance(tested, Backtest):
        heading, origins = (
            with_place(f"{subject}: backtest", tested.data.place, " for "),
            tested.origins,
        )
        first, last = map(date_in_words, (origins[0], origins[-1]))
        span = f"made on {len(origins)} dates from {first} to {last}"
        span = span if len(origins) > 1 else f"made on {first}"
        blocks = [
            Chart("Forecasts and outcomes", plot_backtest(tested), BANDS),
            ReportTable("Scores by weeks ahead", _score_table(scores.loc[series]), _CAPTION, True),
            ReportTable("Scores by series", _score_table(overall), headline=len(overall) > 1),
        ]
    else:
        heading, span = f"{subject}: backtests for {len(tested)} places", f"in {len(tested)} places"
        caption = f"{_CAPTION} Over places, each ratio is the geometric mean."
        blocks = [
            ReportTable("Scores by series", _score_table(overall), caption, headline=True),
            Chart("Scores by place", plot_backtests(tested), "Left of the line is better."),
        ]
        for name in overall.index:
            blocks.append(ReportTable(f"{title(name)} by place", _score_table(scores.loc[name])))
    reasons = {x: [f"{date}: {text}" for date, text in each[x].failures.items()] for x in each}
    warnings = [f"{place}: {text}" for place, text in failures.items()] + gathered(reasons)
    warnings += _doubts([made for own in each.values() for made in own.forecasts])
    lead = f"Forecasts of {noun(series)} {span} {_verdict(overall.loc[series])}"
    return Report(heading, lead, blocks, warnings, gathered_notes(notes))


@styled
def plot_backtest(tested: Backtest) -> Figure:
    """Every forecast over what came to pass, and underneath each origin's mean score."""
    figure, (upper, lower) = panels(2, columns=1, height=2.9)
    made = [each for each in tested.forecasts if tested.series in each.quantiles]
    highest = draw_outcomes(upper, made[0], tested.series, tested.data, slice(None))
    for each in made:
        draw_fan(upper, each, tested.series)
    upper.set_ylim(0, min(upper.get_ylim()[1], _HEADROOM * highest or 1))

    scores = tested.scores[tested.scores["series"] == tested.series]
    labels = {"wis": "", "baseline_wis": "flat baseline", "against_wis": "other model"}
    for column in scores.columns.intersection(list(labels)):
        means = scores.groupby("forecast_date")[column].mean()
        lower.plot(
            days(list(means.index)),
            means,
            "o-",
            ms=3,
            label=labels[column],
            gid=labels[column] or "forecast",
        )
    lower.set(
        title="Error (WIS) by the date of the forecast", xlim=upper.get_xlim(), ylim=(0, None)
    )
    date_axis(lower)
    return with_legend(figure)


@styled
def plot_backtests(tested: Backtests) -> Figure:
    """Each place's score over that of the other model, or else of the baseline."""
    scores = tested.to_frame()
    is_against = "wis_ratio" in scores
    ratios = ["wis_ratio", "log_wis_ratio"] if is_against else ["relative_wis", "relative_log_wis"]
    names = [name for name in scores.index.unique("series") if "[" not in name]
    figure, all_axes = panels(len(names), height=1.2 + 0.2 * len(tested))
    for axes, name in zip(all_axes, names, strict=True):
        own = scores.loc[name].iloc[::-1]
        for column, label in zip(ratios, ("on counts", "on logs"), strict=True):
            axes.plot(own[column], range(len(own)), "o", ms=4, label=label)
        axes.axvline(1, color=GUIDE, lw=0.8)
        axes.set_yticks(range(len(own)), list(own.index))
        other = "other model" if is_against else "baseline"
        axes.set(title=title(name), xlabel=f"WIS over the {other}'s")
    return with_legend(figure)


def _doubts(forecasts: Sequence[Forecast]) -> Iterator[str]:
    if doubted := [each for each in forecasts if each.warnings]:
        last = max(doubted, key=lambda each: each.origin)
        where = with_place(f"of {last.origin}", last.data.place, " for ")
        yield Diagnostic(
            f"{len(doubted):,} of the {len(forecasts):,} forecasts came with a warning, and are "
            f"scored all the same. That {where} says: {last.warnings[0]}"
        )


def _verdict(scores: pd.Series) -> str:
    count, wide = scores["forecasts"], scores["coverage_90"]
    text = (
        f"had {_compared(scores['relative_wis'])} a baseline that expects no change. The 90% "
        f"intervals held what happened in {wide * count:,.0f} of {count:,.0f} forecasts "
        f"({wide:.0%}), and the 50% intervals in {scores['coverage_50']:.0%}."
    )
    if scores.get("shared"):
        text += (
            f" On {scores['shared']:,.0f} shared targets they had {_compared(scores['wis_ratio'])} "
            f"the other model, and on logs {_compared(scores['log_wis_ratio'])} it."
        )
    return text


def _compared(ratio: float) -> str:
    """A ratio of scores, up to the name of what it is taken over."""
    if not math.isfinite(ratio):
        return "an error that cannot be set against the nil of"
    if ratio >= 2:
        return f"{ratio:,.1f} times the error of"
    if abs(ratio - 1) < 0.005:
        return "the same error as"
    return f"{abs(ratio - 1):.0%} {'less' if ratio < 1 else 'more'} error than"


def _score_table(scores: pd.DataFrame) -> pd.DataFrame:
    table = scores.drop(columns="shared", errors="ignore")
    for name in table.filter(regex="^relative|ratio$"):
        table[name] = table[name].map(lambda x: "" if math.isnan(x) else f"{x:.2f}")
    for name in table.filter(regex="^coverage"):
        table[name] = table[name].map("{:.0%}".format)
    for name in ("wis", "baseline_wis"):
        table[name] = table[name].map(lambda x: rounded([x], x / 10)[0])
    return table.reset_index().rename(columns=_HEADINGS)
