"""The page of a projection: what each scenario leads to, and which is worth its cost."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.summaries import parts
from epijax.model.trajectory import REPORTED, REPRODUCTION_NUMBER
from epijax.projection.appraisal import chance_best
from epijax.projection.result import Projection
from epijax.report.bands import band_caption, of_whole, plot_bands, plot_groups, reproduction_charts
from epijax.report.document import Block, Chart, Report, ReportTable
from epijax.report.paths import economic_outputs, epidemic_outputs
from epijax.report.phrases import (
    amount,
    date_interval,
    interval,
    meaning,
    when,
    without_noise,
)
from epijax.report.quantities import Wording
from epijax.report.style import DATA, group_colours, panels, styled, tick_label, title, with_legend
from epijax.sensitivity.regression import FEWEST_DRAWS

_MOST_IN_LEAD = 2
_MOST_PANELS = 9
_MOST_VALUES = 12  # of information
_MOST_POINTS = 500
_UNSEEN = ("susceptible", "exposed", "recovered")


@dataclasses.dataclass(frozen=True)
class Question:
    """What a study asks of its scenarios. `cost`, `effect` and `benefit` name outcomes."""

    against: str
    levels: Sequence[float]
    units: Mapping[str, str]
    outcomes: Mapping[str, Any]
    cost: str | None = None
    effect: str | None = None
    benefit: str | None = None
    panels: Sequence[str] = ()

    @property
    def level(self) -> float:
        return max(self.levels)

    def unit(self, outcome: str | None) -> str:
        return self.units.get(outcome or "", "")

    def stated(
        self, outcome: str, values: Sequence[float], *, in_table: bool, dated: Model | None = None
    ) -> str:
        """A median and its interval: a share in per cent, and a time by the `dated` calendar."""
        key, level = self.outcomes[outcome], None if in_table else self.level
        key, unit = key if isinstance(key, str) else "", self.unit(outcome)
        if dated and dated.start_date and (parts(key)[0] or "").startswith("day_of_"):
            return date_interval(dated, values, level)
        quantity = Wording("", unit) if unit else Wording.of(key)
        scale = 1 if unit else quantity.scale
        centre, lower, upper = (scale * value for value in values)
        return interval(centre, lower, upper, quantity.unit, level)


def appraisal_of(ahead: Projection, question: Question) -> dict[str, pd.DataFrame]:
    """The tables that the question calls for, by the name of their file."""
    tables = {}
    if len(ahead.scenarios) > 1 and question.cost and question.effect:
        tables["cost-effectiveness"] = ahead.cost_effectiveness(question.cost, question.effect)
    if len(ahead.scenarios) > 1 and question.benefit:
        tables["chance-best"] = ahead.chance_best(question.benefit).to_frame("chance")
        if len(ahead.draws) - ahead.failed >= FEWEST_DRAWS:
            tables["value-of-information"] = ahead.value_of_information(question.benefit).to_frame(
                "value"
            )
    return tables


def projection_report(
    heading: str,
    ahead: Projection,
    question: Question,
    bands: pd.DataFrame,
    appraisal: Mapping[str, pd.DataFrame],
    warnings: Sequence[str] = (),
) -> Report:
    blocks = [
        *_outcome_blocks(ahead, question),
        *_appraisal_blocks(ahead, question, appraisal),
        *_path_blocks(ahead, question, bands),
        _definitions(question),
    ]
    notes = ahead.notes
    if (failed := bands.attrs["failed"]) > ahead.failed:
        warnings = [*warnings, f"The paths leave out {failed:,} draws that have no solution."]
    if bands.attrs["draws"] + failed < len(ahead.draws):
        notes.append(f"The paths' bands are over the first {bands.attrs['draws']:,} draws.")
    return Report(
        heading, _lead(ahead, question, appraisal), blocks, [*warnings, *ahead.warnings], notes
    )


def _lead(ahead: Projection, question: Question, appraisal: Mapping[str, pd.DataFrame]) -> str:
    """Of the first outcome, and of any cost and benefit."""
    base, first, level = question.against, ahead.outcomes[0], question.level
    model, own = ahead._model, ahead.summary(levels=level)
    end = when(model, ahead.trajectories[base].times[-1])

    def stated(name: str) -> str:
        values = _ends(own.loc[(base, name)])
        return f"{_words(name)} {question.stated(name, values, in_table=False, dated=model)}"

    if len(ahead.scenarios) == 1:
        return f"By {end}: {'; '.join(map(stated, ahead.outcomes[:_MOST_IN_LEAD]))}."
    changes = _differences(ahead, base, level)
    names = list(dict.fromkeys(filter(None, [first, question.cost])))
    others = [name for name in ahead.scenarios if name != base]
    if question.benefit:
        others.sort(key=lambda name: -own.loc[(name, question.benefit), "mean"])
    sentences = [f"Under “{base}”, by {end}: {stated(first)}."]
    for scenario in others[:_MOST_IN_LEAD]:
        each = [_change(changes.loc[(scenario, name)], name, question) for name in names]
        sentences.append(f"{_opening(scenario)} {' and '.join(each)}.")
    if question.benefit:
        best = own.xs(question.benefit, level="outcome")["mean"].idxmax()
        chance = _chance(appraisal["chance-best"].loc[best, "chance"])
        sure = f" on average, and is the best in {chance} of the draws" * (len(ahead.draws) > 1)
        sentences.insert(0, f"{_opening(best)} has the most {_words(question.benefit)}{sure}.")
    return " ".join(sentences)


def _opening(scenario: str) -> str:
    return f"“{scenario[:1].upper()}{scenario[1:]}”"


def _change(row: pd.Series, name: str, question: Question) -> str:
    median, lower, upper = _ends(row)
    if lower == upper == 0:
        return f"leaves {_words(name)} unchanged"
    values = (median, lower, upper) if median >= 0 else (-median, -upper, -lower)
    size = question.stated(name, values, in_table=False).replace("% (", " percentage points (", 1)
    return f"{'raises' if median >= 0 else 'lowers'} {_words(name)} by {size}"


def _ends(row: pd.Series) -> list[float]:
    """The median and the interval of a summary at one level."""
    return row.drop("mean").tolist()


def _differences(ahead: Projection, base: str, level: float) -> pd.DataFrame:
    sizes = ahead.summary().loc[base, "mean"]
    table = ahead.summary(base, levels=level)
    scale = sizes[table.index.get_level_values("outcome")].to_numpy()[:, None]
    return pd.DataFrame(without_noise(table.to_numpy(), scale), table.index, table.columns)


def _outcome_blocks(ahead: Projection, question: Question) -> Iterator[Block]:
    level, base = question.level, question.against
    caption = f"The median, with its {100 * level:g}% interval." if len(ahead.draws) > 1 else ""

    def table(summary: pd.DataFrame, dated: Model | None = None) -> pd.DataFrame:
        cells = {
            key: question.stated(key[1], _ends(row), in_table=True, dated=dated)
            for key, row in summary.iterrows()
        }
        wide = pd.Series(cells).unstack(level=0).loc[ahead.outcomes, summary.index.unique(0)]
        wide = wide.rename(index=title)
        wide = (
            wide.T.rename_axis("scenario")
            if len(wide) < len(wide.columns)
            else wide.rename_axis(" ")
        )
        return wide.reset_index()

    yield ReportTable(
        "Outcomes", table(ahead.summary(levels=level), ahead._model), caption, headline=True
    )
    if len(ahead.scenarios) > 1:
        changes = _differences(ahead, base, level)
        paired = "Each draw runs through every scenario, so differences are surer than totals."
        yield ReportTable(
            f"Differences from “{base}”",
            table(changes),
            f"{caption} {paired}" * bool(caption),
            True,
        )


def _appraisal_blocks(
    ahead: Projection, question: Question, appraisal: Mapping[str, pd.DataFrame]
) -> Iterator[Block]:
    count = len(ahead.draws)
    if (steps := appraisal.get("cost-effectiveness")) is not None:
        yield ReportTable(
            "Cost for each unit gained",
            _increments(ahead, question, steps),
            "Means over the draws, cheapest first. A dominated scenario costs more and achieves "
            "less than another, or than a mix of two others.",
            headline=True,
        )
        if count > 1:
            yield Chart(
                "Cost against effect",
                _plot_plane(ahead, question),
                f"Each dot is a draw, relative to “{question.against}”.",
            )
    if (chances := appraisal.get("chance-best")) is not None and count > 1:
        table = chances["chance"].map(_chance).rename("chance of being best")
        certain = "One is best in every draw, so knowing more would not change the choice."
        yield ReportTable(
            f"Which has the most {_words(question.benefit or '')}",
            table.reset_index(),
            certain * bool(chances["chance"].max() == 1),
            headline=True,
        )
    if (values := appraisal.get("value-of-information")) is not None and values["value"].any():
        yield _information(ahead._model, values["value"], question)


def _increments(ahead: Projection, question: Question, steps: pd.DataFrame) -> pd.DataFrame:
    cost, effect, table = question.cost or "", question.effect or "", {}
    errors = ahead.differences(question.against).groupby("scenario")[[cost, effect]].std().fillna(0)
    for column, name in (("cost", cost), ("effect", effect)):
        error = errors[name].replace(0, np.nan).min()
        changes = steps[column] - steps.loc[question.against, column]
        changes = without_noise(changes, steps[column].abs().max())
        table[f"{_words(name)}, against “{question.against}”"] = [
            amount(x, error, question.unit(name)) for x in changes
        ]
    table["cost for each unit gained"] = [
        row["dominance"]
        or (
            "the cheapest"
            if pd.isna(row["against"])
            else f"{amount(ratio, abs(ratio) / 10, question.unit(cost))} over “{row['against']}”"
        )
        for (_, row), ratio in zip(steps.iterrows(), steps["cost_per_unit"], strict=True)
    ]
    return pd.DataFrame(table, steps.index).reset_index()


def _information(model: Model, values: pd.Series, question: Question) -> ReportTable:
    whole, unit = values["all"], question.unit(question.benefit)
    caption = (
        f"How much {_words(question.benefit or '')} would be gained, on average, by learning a "
        "value exactly before choosing. No study of it is worth more."
    )
    leading = values.drop("all").sort_values(ascending=False)[:_MOST_VALUES]
    leading = leading[leading > whole / 50]  # chance alone gives less
    table = pd.DataFrame(
        {
            "knowing": ["everything", *leading.index],
            "which is": ["", *(meaning(model, label) for label in leading.index)],
            "is worth": [amount(x, whole / 5, unit) for x in (whole, *leading)],
        }
    )
    return ReportTable("What it would pay to know", table, caption, headline=True)


def plot_projection(ahead: Projection) -> Figure:
    """What the outcomes read, and the usual outputs, under each scenario."""
    names = _panels(ahead, ahead._runner.outputs, ())
    bands = ahead.bands(names)
    return plot_bands(bands, _distinct(bands, names), marks=_marks(ahead)[0])


def _panels(ahead: Projection, present: Collection[str], chosen: Sequence[str]) -> list[str]:
    apart = {*declarations(ahead._model), REPRODUCTION_NUMBER}
    measured = [x for x in ahead._measured if x not in apart]
    usual = [x for x in epidemic_outputs(present, ahead._model) if x not in (*apart, *_UNSEEN)]
    usual += [x for x in present if x.startswith(REPORTED)] + economic_outputs(present)[:1]
    names = [*dict.fromkeys([*measured, *(chosen or usual)])]
    return names if chosen else names[: max(_MOST_PANELS, len(measured))]


def _path_blocks(ahead: Projection, question: Question, bands: pd.DataFrame) -> Iterator[Block]:
    model, caption = ahead._model, band_caption(bands)
    present = dict.fromkeys(split_element(x)[0] for x in bands["output"].unique())
    settings = [x for x in present if x in declarations(model) and _differs(bands, x)]
    names = _panels(ahead, _distinct(bands, present), question.panels)
    measured = [x for x in ahead._measured if x in names]
    if missing := [x for x in names if x not in {*present, *bands["output"].unique()}]:
        bands = pd.concat([bands, ahead.bands(missing, levels=question.levels)], ignore_index=True)
    marks, said = _marks(ahead)
    names = [x for x in names if x in set(bands["output"].unique())]  # which have a total
    if names:
        yield Chart(
            "What follows", plot_bands(bands, names, marks=marks), f"{caption} {said}".strip()
        )
    if measured and len(ahead.scenarios) > 1:
        changes = ahead.bands(measured, levels=question.levels, against=question.against)
        colours = dict(zip(ahead.scenarios, group_colours(len(ahead.scenarios)), strict=True))
        figure = plot_bands(changes, measured, marks=marks, colours=colours)
        yield Chart(f"The difference from “{question.against}” over time", figure, caption)
    by_group = {name: plot_groups(bands, name) for name in settings}
    if plain := [name for name in settings if by_group[name] is None]:
        figure = plot_bands(bands, plain, marks=marks)
        for axes, name in zip(figure.axes, plain, strict=True):
            heading = f"{name.removesuffix('_')}: {meaning(model, name)}"
            axes.set_title(heading, loc="left", fontsize=10)
        yield Chart("What the scenarios change", figure)
    for name, groups in by_group.items():
        if groups:
            yield Chart(
                f"What the scenarios change: {name}", groups, f"{name}: {meaning(model, name)}."
            )
    for name in (measured or names)[:1]:
        if groups := plot_groups(bands, name):
            yield Chart(f"{title(name)} by group", groups)
        if "place" in bands and (places := plot_groups(bands, name, "place")):
            yield Chart(f"{title(name)} by place", places)
    yield from reproduction_charts(bands)


def _marks(ahead: Projection) -> tuple[list[Any], str]:
    model, times = ahead._model, ahead._milestones
    said = [f"{what}, {when(model, time)}" for what, time in times.items()]
    marks = [model.date_of(time) if model.start_date else time for time in times.values()]
    return marks, f"Upright lines: {'; '.join(said)}." if said else ""


def _differs(bands: pd.DataFrame, name: str) -> bool:
    rows = of_whole(bands)
    rows = rows[rows["output"].map(lambda x: split_element(x)[0] == name)]
    first, *others = (own["median"].to_numpy() for _, own in rows.groupby("scenario"))
    return any(not np.array_equal(first, each) for each in others)


def _distinct(bands: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Without the reports that are just the true counts."""

    def repeats(name: str) -> bool:
        own, true = (
            bands["mean"][bands["output"] == x] for x in (name, name.removeprefix(REPORTED))
        )
        return len(own) == len(true) and np.allclose(own, true)

    return [name for name in names if not (name.startswith(REPORTED) and repeats(name))]


def _definitions(question: Question) -> ReportTable:
    def text(given: Any) -> str:
        if isinstance(given, str):
            return given
        terms = [f"{'-' if x < 0 else '+'} {abs(x):,.12g} x {name}" for name, x in given.items()]
        return " ".join(terms).replace(" 1 x ", " ").removeprefix("+ ")

    rows = [(title(name), text(given)) for name, given in question.outcomes.items()]
    caption = "Every price here is the study's own."
    is_priced = not all(isinstance(each, str) for each in question.outcomes.values())
    return ReportTable(
        "How the outcomes are counted",
        pd.DataFrame(rows, columns=["outcome", "definition"]),
        caption * is_priced,
    )


@styled
def _plot_plane(ahead: Projection, question: Question) -> Figure:
    """The draws' costs and effects, and the chance of being best at each price for the effect."""
    cost, effect = question.cost or "", question.effect or ""
    figure, (plane, curves) = panels(2, height=3.2)
    colours = dict(zip(ahead.scenarios, group_colours(len(ahead.scenarios)), strict=True))
    changes = ahead.differences(question.against).dropna()
    for name, rows in changes.groupby("scenario", sort=False):
        rows = rows[:_MOST_POINTS]
        plane.plot(
            rows[effect], rows[cost], "o", ms=2.5, mew=0, alpha=0.5, color=colours[name], gid=name
        )
    plane.plot(0, 0, "o", color=colours[question.against], gid=question.against)
    for rule in (plane.axhline, plane.axvline):
        rule(0, color=DATA, lw=0.6)
    units = {
        name: f" ({question.unit(name)})" * bool(question.unit(name)) for name in (cost, effect)
    }
    plane.set(
        title="The draws",
        xlabel=f"Change in {_words(effect)}{units[effect]}",
        ylabel=f"Change in {_words(cost)}{units[cost]}",
    )
    means = changes.groupby("scenario")[[cost, effect]].mean().abs()
    ratios = ahead.cost_effectiveness(cost, effect)["cost_per_unit"].dropna()
    highest = ratios.max() if len(ratios) else means[cost].max() / max(means[effect].max(), 1e-300)
    prices = np.linspace(0, 2 * highest or 1, 201)
    shares = np.array([chance_best(x * ahead._of(effect) - ahead._of(cost)) for x in prices])
    for name, share in zip(ahead.scenarios, shares.T, strict=True):
        curves.plot(prices, 100 * share, color=colours[name], label=name)
    curves.set(title="Chance of being best", ylabel="%", ylim=(-2, 102))
    curves.set_xlabel(f"What a unit of {_words(effect)} is worth{units[cost]}")
    for axes in (plane, curves):
        axes.xaxis.set(major_formatter=tick_label, major_locator=ticker.MaxNLocator(5))
    return with_legend(figure)


def _chance(share: float) -> str:
    if share in (0, 1):
        return f"{share:.0%}"
    return "over 99%" if share > 0.995 else "under 1%" if share < 0.005 else f"{share:.0%}"


def _words(outcome: str) -> str:
    return outcome if parts(outcome)[0] else outcome.replace("_", " ")
