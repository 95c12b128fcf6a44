"""The page of a joint posterior."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.inference.fit.joint import POOL
from epijax.inference.sample.joint import MEAN, JointPosterior
from epijax.report import style
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable
from epijax.report.places import MOST_PANELS, plot_forest, small_multiples


def joint_posterior_report(title: str, posterior: JointPosterior, bands: pd.DataFrame) -> Report:
    problem, table = posterior.problem, posterior.to_frame()
    by_place = [name in problem.sites and name not in problem.shared for name in posterior.samples]
    is_own = np.repeat(by_place, [x[0, 0].size for x in posterior.samples.values()])
    blocks: list[Block] = []
    if len(common := table[~is_own].reset_index()):
        blocks.append(
            ReportTable("Shared values and pools", common, headline=len(common) <= MOST_ROWS)
        )
    for output, rows in bands.groupby("output", sort=False):
        caption = "The median, with the 90% band. These are events, before any share or delay."
        blocks.append(Chart(f"{style.title(str(output))}, by place", plot_bands(rows), caption))
    if is_own.any():
        caption = "Medians with 90% intervals. The grey line and band are those of a pool's mean."
        blocks.append(Chart("The places compared", plot_joint_posterior(posterior), caption))
    blocks.append(ReportTable("Predictive checks", posterior.checks().reset_index()))
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    lead = (
        f"{chains * draws:,} draws for {len(problem.names)} places together, by {posterior.method}."
    )
    warnings = posterior.warnings
    if failed := bands.attrs["failed"]:
        warnings.append(f"The bands leave out {failed} runs at which the model has no solution.")
    notes = [*problem.notes, *problem.gathered([data.notes for data in problem.data])]
    return Report(title, lead, blocks, warnings, notes)


def plot_joint_posterior(posterior: JointPosterior) -> Figure:
    """A forest plot of each value that is not shared; of an array, its first element."""
    problem, samples, panels = posterior.problem, posterior.samples, {}
    for name, site in problem.sites.items():
        if name in problem.shared:
            continue
        draws = np.concatenate(samples[name])
        draws = pd.DataFrame(draws.reshape(*draws.shape[:2], -1)[:, :, 0], columns=problem.names)
        if name in problem.pooled:
            draws[POOL] = samples[name + MEAN].reshape(len(draws), -1)[:, 0]
        quantiles = draws.quantile([0.5, 0.05, 0.95]).T
        panels[site.labels[0]] = quantiles.set_axis(["estimate", "lower", "upper"], axis=1)
    return plot_forest(dict([*panels.items()][:MOST_PANELS]), problem.names, POOL)


@style.styled
def plot_bands(rows: pd.DataFrame) -> Figure:
    figure, by_place = small_multiples(list(rows["place"].unique()), dated="date" in rows)
    for name, axes in by_place.items():
        own = rows[rows["place"] == name]
        times = own["date"] if "date" in own else own.iloc[:, 2]
        axes.fill_between(times, own["q05"], own["q95"], alpha=0.25, lw=0)
        axes.plot(times, own["median"], lw=1.2)
    return figure
