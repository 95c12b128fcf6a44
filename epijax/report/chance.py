"""Runs by chance: their bands and sample paths, their final sizes, and how many die out."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.projection.bands import WHOLE, band_table
from epijax.projection.outbreaks import DIED_OUT, LEFT, PEAK, SIZE, Outbreaks
from epijax.report.bands import draw_band
from epijax.report.document import Block, Chart, Report, ReportTable
from epijax.report.paths import economic_outputs, epidemic_outputs, path_panels, shown
from epijax.report.phrases import count_interval, interval
from epijax.report.style import (
    COLOURS,
    DATA,
    panels,
    styled,
    tick_label,
    title,
    with_legend,
)

SAMPLES = 12
LEVELS = (0.5, 0.95)
_BINS = 60


def with_chance(
    report: Report,
    found: Mapping[str, Outbreaks],
    models: Mapping[str, Model],
    equations: Mapping[str, Trajectory],
) -> Report:
    """A report of the equations' runs, with those by chance before them."""
    table = pd.DataFrame(
        {label: pd.Series(_in_words(each, models[label])) for label, each in found.items()}
    )
    count = len(next(iter(found.values())).outcomes)
    caption = f"Over {count:,} runs: the median, and the range that holds 95% of them."
    blocks: list[Block] = [
        ReportTable("Outcomes by chance", table.rename_axis("").reset_index(), caption, True)
    ]
    for label, each in found.items():
        caption = (
            f"The median and the 50% and 95% bands of {each.paths._runs:,} runs, the first "
            f"{min(SAMPLES, count)} of them, and dashed, the equations."
        )
        heading = "Runs by chance" + f": {label}" * (len(found) > 1)
        blocks.append(
            Chart(heading, plot_runs(each.paths, models[label], equations[label]), caption)
        )
    if sized := {label: each for label, each in found.items() if each.threshold}:
        caption = "The infections of each run up to its last day, without the first cases."
        blocks.append(Chart("Final sizes", _plot_sizes(sized), caption))
    leads = [_lead(x, f" of “{label}”" * (len(found) > 1)) for label, x in [*sized.items()][:3]]
    lead = " ".join([*leads, "The rest is from the equations.", report.lead])
    return dataclasses.replace(report, lead=lead, blocks=[*blocks, *report.blocks])


def bands_of(runs: Trajectory, names: Sequence[str]) -> pd.DataFrame:
    paths = {(WHOLE, name): np.asarray(runs.total(name)) for name in names}
    return band_table(paths, np.ones(runs._runs, bool), runs, LEVELS).drop(columns="place")


@styled
def plot_runs(
    runs: Trajectory, model: Model | None = None, equations: Trajectory | None = None
) -> Figure:
    """Each output's total: its bands, and the first few runs."""
    names = epidemic_outputs(runs.outputs, model) + economic_outputs(runs.outputs)
    bands, times = bands_of(runs, names), runs.times if runs.dates is None else runs.dates
    figure, by_name = path_panels(names, dated=runs.dates is not None, unit=runs.time_unit)
    for name, axes in by_name.items():
        for number, path in enumerate(shown(name, runs.total(name)[:SAMPLES])):
            label = None if number else "single runs"
            axes.plot(times, path, color=DATA, lw=0.5, gid=f"run {number}", label=label)
        draw_band(axes, bands[bands["output"] == name], name, COLOURS[0], "median")
        if equations is not None:
            path = shown(name, equations.total(name))
            axes.plot(times, path, "--", color=COLOURS[1], label="equations")
    return with_legend(figure)


@styled
def _plot_sizes(found: Mapping[str, Outbreaks]) -> Figure:
    figure, all_axes = panels(len(found), columns=2)
    for axes, (label, each) in zip(all_axes, found.items(), strict=True):
        sizes = each.outcomes[SIZE].to_numpy()
        width = max(np.ceil((np.ptp(sizes) + 1) / _BINS), 1)
        counts, edges = np.histogram(
            sizes, np.arange(sizes.min() - 0.5, sizes.max() + width, width)
        )
        axes.bar(edges[:-1] + width / 2, 100 * counts / len(sizes), 0.9 * width, gid=label)
        axes.set(title=f"{label}: % of runs" if len(found) > 1 else "% of runs", xlabel=SIZE)
        axes.xaxis.set_major_formatter(tick_label)
    return figure


def _lead(found: Outbreaks, whose: str) -> str:
    table = found.outcomes
    text = (
        f"Of {len(table):,} runs{whose}, {_share(table[DIED_OUT])} die out before "
        f"{found.threshold:,} infections."
    )
    if len(rest := table.loc[~table[DIED_OUT], SIZE]):
        text += f" The others come to {_spread(rest, 'infections', 0.95)}."
    return text


def _in_words(found: Outbreaks, model: Model) -> dict[str, str]:
    table, texts = found.outcomes, {}
    if found.threshold:
        texts["Die out early"] = _share(table[DIED_OUT])
        texts["Nobody infected at the end"] = _share(table[LEFT] == 0)
        texts |= {title(name): _spread(table[name]) for name in (SIZE, PEAK)}
    for name in epidemic_outputs(found.paths.outputs, model):
        texts[f"{title(name)} at the end"] = _spread(table[f"final({name})"])
    return texts


def _share(happened: pd.Series) -> str:
    """With Wilson's interval, for the error that comes of having only so many runs."""
    from scipy.stats import binomtest  # which takes long to import

    lower, upper = binomtest(int(happened.sum()), len(happened)).proportion_ci(method="wilson")
    return f"{happened.mean():.1%} (95%: {lower:.1%} to {upper:.1%})"


def _spread(values: pd.Series, unit: str = "", level: float | None = None) -> str:
    median, lower, upper = np.quantile(values, [0.5, 0.025, 0.975], method="inverted_cdf")
    return (interval if (values % 1).any() else count_interval)(median, lower, upper, unit, level)
