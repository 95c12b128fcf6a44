"""The page of a joint fit: all the places together first, and then each of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.inference.fit.joint import POOL, SHARED, JointFit
from epijax.inference.fit.joint_calibration import JointCalibration
from epijax.inference.joint import totals
from epijax.inference.observation.reporting import Drifting
from epijax.model.schedules import Schedule, daily_values
from epijax.report import style
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable
from epijax.report.fit import economy_blocks
from epijax.report.places import MOST_PANELS, MOST_PLACES, draw_reports, plot_by_place, plot_forest

_SHORT = 3  # elements, up to which each has a panel in the forest plot


def joint_report(title: str, result: JointCalibration) -> Report:
    best, problem = result.best, result.best.problem
    roles = [("Shared", problem.shared), ("Pooled", problem.pooled)]
    lead = f"{len(problem.names)} places fitted together, with {len(best.optimum.point):,} values."
    lead += "".join(f" {role}: {', '.join(names)}." for role, names in roles if names)
    economy = []
    if result.whole:
        economy = [*economy_blocks(result.trajectory, result.economy, problem.data[0].quarterly)]
    blocks = [*whole_blocks(best), *economy, *place_blocks(best)]
    return Report(title, lead, blocks, result.warnings, joint_notes(result))


def joint_notes(result: JointCalibration) -> list[str]:
    problem = result.best.problem
    # The accounts are used for the whole, so it does not matter that they are no place's own.
    read = [
        [x for x in data.notes if not x.startswith("The accounts are")] for data in problem.data
    ]
    return [*result.notes, *problem.notes, *problem.gathered(read)]


def whole_blocks(best: JointFit) -> Iterator[Block]:
    together = totals.summed(totals.reports(best.problem, best.predictions))
    if len(together):
        yield Chart("All places together", plot_together(together))
        yield ReportTable("Errors of the sum", errors_of(together), headline=True)
    if len(surveys := totals.surveys(best.optimum, best.covariances)):
        table = surveys[surveys["place"] == SHARED].drop(columns="place").set_index("survey")
        yield ReportTable(
            "Surveys of the whole, %", (100 * table).round(2).reset_index(), headline=True
        )
    if len(shared := best.to_frame().query(f"place == '{SHARED}'")):
        table = shared.droplevel("place").drop(columns="on_bound").reset_index()
        yield ReportTable(
            "Shared values", table, "Intervals are 95%.", headline=len(table) <= MOST_ROWS
        )
    if len(pools := best.pools.reset_index()):
        caption = (
            "The centre is the value in a typical place. The sd is that between places, on the "
            "scale shown, with its 95% interval. On a log scale, 0.1 is about 10%."
        )
        yield ReportTable("Pools", pools, caption, headline=len(pools) <= MOST_ROWS)
    if paths := drifting(best):
        caption = "A thin line for each place, and a thick one for a pool's mean."
        yield Chart("Values over time", plot_drift(best, paths), caption)


def place_blocks(best: JointFit) -> Iterator[Block]:
    table, count = totals.reports(best.problem, best.predictions), len(best.problem.names)
    caption = f"The first {MOST_PLACES} of {count} places." if count > MOST_PLACES else ""
    for label, rows in table.groupby("target", sort=False):
        yield Chart(f"{style.title(str(label))}, by place", plot_by_place(rows), caption)
    if panels := forest_panels(best):
        caption += " Estimates with 95% intervals. The grey line and band are those of the centre."
        yield Chart("The places compared", plot_forest(panels, best.problem.names, POOL), caption)


def errors_of(together: pd.DataFrame) -> pd.DataFrame:
    """How well the sum of the fits follows the sum of the data, for each target."""
    rows, when = [], "date" if "date" in together else "time"
    for label, own in together.groupby("target", sort=False):
        seen = own[own["observed"] != 0]
        data, fit = (own.loc[own[column].idxmax()] for column in ("observed", "fitted"))
        row = {
            "target": label,
            "median error, %": 100 * (seen["fitted"] / seen["observed"] - 1).abs().median(),
        }
        row |= {"peak": data["observed"], "on": str(data[when]).removesuffix(" 00:00:00")}
        rows.append(
            row
            | {"fitted peak": fit["fitted"], "fitted on": str(fit[when]).removesuffix(" 00:00:00")}
        )
    return pd.DataFrame(rows).round(1)


def forest_panels(best: JointFit) -> dict[str, pd.DataFrame]:
    """What the surveys would find in each place, and then each value that is not shared."""
    problem, table, panels = best.problem, best.to_frame(), {}
    if len(surveys := totals.surveys(best.optimum, best.covariances)):
        for label, rows in surveys.groupby("survey", sort=False):
            shares = 100 * rows.set_index("place")[["estimate", "lower", "upper"]]
            panels[f"{label}, %"] = shares.rename(index={SHARED: POOL})
    for name, site in problem.sites.items():
        for label in (
            []
            if name in problem.shared
            else site.labels[: 1 if len(site.labels) > _SHORT else None]
        ):
            panels[label] = table.xs(label, level="parameter")
    return dict([*panels.items()][:MOST_PANELS])


def drifting(best: JointFit) -> dict[str, list[np.ndarray]]:
    """The path in each place of each estimate that changes over time. A pool's mean comes last."""
    problem, paths = best.problem, dict[str, list[np.ndarray]]()
    mean, pooled = best.means, [name.partition("[")[0] for name in problem.pooled]
    for place, vector in zip(
        [*problem.places, problem.places[0]], [*best.vectors, mean], strict=True
    ):
        objective, found = place.objective, {}
        model, times = objective.model_at(vector), np.asarray(objective.terms[0].grid)
        for entry in objective.selection.entries:
            if isinstance(held := getattr(model, entry.address.field), Schedule):
                found[entry.address.field] = daily_values(held, times)
        for term in objective.terms:
            for source in (
                term.reporting.share,
                term.reporting.delay and term.reporting.delay.source,
            ):
                if isinstance(source, Drifting):
                    found[source.site.name] = np.asarray(source.joins) @ source.site.read(vector)
        for name, path in found.items():
            if path.shape == times.shape and (vector is not mean or name in pooled):
                paths.setdefault(name, []).append(np.asarray(path))
    return paths


@style.styled
def plot_together(together: pd.DataFrame) -> Figure:
    """Each target's sum over the places, and under it the same on a log scale."""
    targets = dict([*together.groupby("target", sort=False)])
    figure, all_axes = style.panels(2 * len(targets), columns=len(targets), height=2.3)
    for number, (axes, (label, rows)) in enumerate(
        zip(all_axes, 2 * [*targets.items()], strict=True)
    ):
        axes.set_title(style.title(str(label)))
        draw_reports(axes, rows)
        if "date" in rows:
            style.date_axis(axes)
        if number >= len(targets) and (positive := rows["observed"][rows["observed"] > 0]).size:
            style.log_axis(axes, positive.min() / 2, positive.max() * 2)
    return style.with_legend(figure)


@style.styled
def plot_drift(best: JointFit, paths: dict[str, list[np.ndarray]]) -> Figure:
    figure, all_axes = style.panels(len(paths))
    places = best.problem.places
    for axes, (name, lines) in zip(all_axes, paths.items(), strict=True):
        for number, path in enumerate(lines):
            place = places[number % len(places)]
            times: Any = np.asarray(place.objective.terms[0].grid)
            if place.model.start_date:
                times = np.array([place.model.date_of(time) for time in times], "M8[D]")
            is_mean = number == len(places)
            axes.plot(
                times,
                path,
                color="k" if is_mean else "C0",
                lw=1.8 if is_mean else 0.6,
                alpha=1 if is_mean else 0.5,
            )
        axes.set_title(name)
        if places[0].model.start_date:
            style.date_axis(axes)
    return figure


def plot_joint(best: JointFit) -> Figure:
    """The first target's data against the fit, in each place."""
    table = totals.reports(best.problem, best.predictions)
    return plot_by_place(table[table["target"] == table["target"][0]])
