"""The charts, tables and page of a fit, for one place or many."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.result import Fit
from epijax.inference.fit.uncertainty import judge
from epijax.inference.parameters.segments import as_break
from epijax.inference.parameters.space import POOL, SHARED
from epijax.model.parameters import field_name
from epijax.model.quarters import previous_quarter, quarterly_growth, quarters
from epijax.model.schedules import Piecewise
from epijax.model.trajectory import Trajectory
from epijax.report import style
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable, with_place
from epijax.report.fit_charts import drifting, plot_fit, plot_lags, plot_profiles, plot_reporting
from epijax.report.paths import economic_outputs, plot_parameters, plot_paths
from epijax.report.places import (
    MOST_PANELS,
    MOST_PLACES,
    drifts,
    plot_by_place,
    plot_drifts,
    plot_forest,
    plot_together,
    summed,
)
from epijax.solve.simulation import simulate

ACCOUNTS = ("hours", "output", "consumption", "investment")
_MOST_CORRELATIONS = 16
_SHORT = 3  # elements, up to which each has a panel in the forest plot


class ReferenceValues(Protocol):
    """Published or true values to show beside the estimates, and their errors by segment."""

    label: str
    values: dict[str, list[float]]
    rmse: dict[str, list[float]]


def fit_report(
    title: str,
    results: Mapping[str, Calibration],
    failures: Mapping[str, str],
    reference: ReferenceValues | None = None,
    inputs: Sequence[str] = (),
) -> Report:
    """`results` has the fit of each place by its name, or else the one fit of all, without a name.

    The first of the `inputs` is drawn beside one place's rates.
    """
    if (result := results.get("")) is None:
        count = len({*results, *failures})
        lead = (
            f"{count - len(failures)} of {count} places were fitted. The summary holds the "
            "warnings and notes of each."
        )
        blocks = [
            ReportTable("Comparison", comparison(results), headline=True),
            *_place_blocks(results),
        ]
        warnings = [f"{name}: {reason}" for name, reason in failures.items()]
        return Report(f"{title}: {count} places", lead, blocks, warnings)
    best, problem, data = result.best, result.best.problem, result.best.problem.places[0].data
    if problem.is_joint:
        roles = [("Shared", problem.shared), ("Pooled", problem.pooled)]
        lead = f"{len(problem.names)} places fitted together, with {len(best.vector):,} values."
        lead += "".join(f" {role}: {', '.join(names)}." for role, names in roles if names)
        blocks = [*_common_blocks(best), *_place_blocks(results)]
        blocks.append(ReportTable("Comparison", comparison(results)))
    else:
        title, blocks = with_place(title, data.place), [*_estimate_blocks(best, reference, inputs)]
        lead = (
            f"Loss {best.loss:.8g} {data.span}; {best.agreeing} of {len(best.losses)} starts agree."
        )
    lead += f" Log-likelihood {best.log_likelihood:.2f}, AIC {best.aic:.2f}."
    lead += f" The best lag is {result.lag} days." if result.lags else ""
    blocks += [*_search_blocks(result), *_uncertainty_blocks(best, result.profiles)]
    if result.trajectory is not None:
        blocks += _economy_blocks(result.trajectory, result.economy, data.quarterly)
    return Report(title, lead, blocks, result.warnings, result.notes)


def _common_blocks(best: Fit) -> Iterator[Block]:
    if len(together := summed(best.reports)):
        yield Chart("All places together", plot_together(together))
        yield ReportTable("Errors of the sum", errors_of_sum(best), headline=True)
    if len(best.surveys):
        table = best.surveys.query(f"place == '{SHARED}'").drop(columns="place").set_index("survey")
        yield ReportTable(
            "Surveys of the whole, %", (100 * table).round(2).reset_index(), headline=True
        )
    if len(shared := best.to_frame().query(f"place == '{SHARED}'")):
        table = shared.droplevel("place").drop(columns="on_bound").reset_index()
        yield ReportTable("Shared values", table, "Intervals are 95%.", len(table) <= MOST_ROWS)
    if len(pools := best.pools.reset_index()):
        caption = (
            "The centre is the value in a typical place. The sd is that between places, on the "
            "scale shown, with its 95% interval. On a log scale, 0.1 is about 10%."
        )
        yield ReportTable("Pools", pools, caption, headline=len(pools) <= MOST_ROWS)
    if paths := drifts(best):
        caption = "A thin line for each place, and a thick one for a pool's mean."
        yield Chart("Values over time", plot_drifts(paths), caption)


def _place_blocks(results: Mapping[str, Calibration]) -> Iterator[Block]:
    reports = _by_place(results, lambda result: result.best.reports)
    names, table = list(reports["place"].unique()), _by_place(results, Calibration.to_frame)
    caption = f"The first {MOST_PLACES} of {len(names)} places. " * (len(names) > MOST_PLACES)
    for label, rows in reports.groupby("target", sort=False):
        yield Chart(f"{style.title(str(label))}, by place", plot_by_place(rows), caption)
    best, panels = next(iter(results.values())).best, {}
    for label, rows in best.surveys.groupby("survey", sort=False) if len(best.surveys) else ():
        shares = 100 * rows.set_index("place")[["estimate", "lower", "upper"]]
        panels[f"{label}, %"] = shares.rename(index={SHARED: POOL})
    for site in (x for x in best.problem.sites.values() if x.name not in best.problem.shared):
        for label in site.labels[: 1 if len(site.labels) > _SHORT else None]:
            panels[label] = table[table["parameter"] == label].set_index("place")
    if panels:
        caption += "Estimates with 95% intervals. A grey line and band are those of the centre."
        figure = plot_forest(dict([*panels.items()][:MOST_PANELS]), names)
        yield Chart("The places compared", figure, caption)
    if "" not in results:
        wide = table.pivot_table("estimate", "place", "parameter", sort=False)
        yield ReportTable("Estimates", wide.reset_index())
        rows = [
            (name, x.name, *x.interval) for name, each in results.items() for x in each.profiles
        ]
        if rows:
            columns = ["place", "parameter", "lower", "upper"]
            yield ReportTable("95% profile intervals", pd.DataFrame(rows, columns=columns))


def _by_place(
    results: Mapping[str, Calibration], table: Callable[[Calibration], pd.DataFrame]
) -> pd.DataFrame:
    frames = [table(x).assign(place=name) if name else table(x) for name, x in results.items()]
    return pd.concat(frames, ignore_index=True)


def _estimate_blocks(
    best: Fit, reference: ReferenceValues | None, inputs: Sequence[str]
) -> Iterator[Block]:
    others, predicted, errors, caption = {}, {}, rmse_by_segment(best), ""
    if reference:
        model = best.model.set(**reference.values)
        label, (loss, means) = f"{reference.label} values", judge(best.problem, model)
        others[label], predicted[label] = simulate(model, times=best.problem.objective.times), means
        caption = f"The {label} give a loss of {loss:.8g}."
        errors = errors.assign(**{f"{n}, {reference.label}": v for n, v in reference.rmse.items()})
    yield Chart("Data and fit", plot_fit(best, predicted))
    fields = [entry.address.field for entry in best.problem.selection.entries]
    fields += [field_name(best.model, name) for name in inputs[:1]]
    if rates := [name for name in dict.fromkeys(fields) if name in best.trajectory]:
        runs = {"fit": best.trajectory, **others}
        yield Chart("Rates over time", plot_parameters(best.model, runs, rates))
    if drifting(best):
        yield Chart("Reporting over time", plot_reporting(best), "The bands are 95% intervals.")
    values = estimates(best, {reference.label: reference.values} if reference else {})
    yield ReportTable("Estimates", values, caption, headline=len(values) <= MOST_ROWS)
    yield ReportTable(
        "Root mean square error by segment", errors, headline=len(values) <= MOST_ROWS
    )


def _search_blocks(result: Calibration) -> Iterator[Block]:
    if result.lags and result.lag is not None:
        caption = "A flat curve means that the data say little about the lag."
        yield Chart("Loss against lag", plot_lags(result.lags, result.lag), caption)
    if result.breaks and len(result.breaks.criteria) > 1:
        rows = [(k, each.loss, result.breaks.criteria[k]) for k, each in result.breaks.fits.items()]
        caption = "The lowest BIC is chosen. It counts autocorrelated days as fewer observations."
        table = pd.DataFrame(rows, columns=["segments", "loss", "BIC"])
        yield ReportTable("Number of segments", table, caption, headline=True)


def _uncertainty_blocks(best: Fit, profiles: Sequence[Profile]) -> Iterator[Block]:
    if 1 < len(table := correlations(best)) <= _MOST_CORRELATIONS:
        yield ReportTable("Correlations of the estimates", table.round(2))
    if profiles:
        caption = (
            "The others are refitted at each value. The 95% interval lies under the dashed line."
        )
        yield Chart("Profile likelihoods", plot_profiles(profiles), caption)
        rows = [(each.name, *each.interval) for each in profiles]
        table = pd.DataFrame(rows, columns=["parameter", "lower", "upper"])
        yield ReportTable("95% profile intervals", table, headline=True)


def _economy_blocks(
    run: Trajectory, economy: Fit | None, accounts: Mapping[str, Mapping[str, float]]
) -> Iterator[Block]:
    if economy:
        yield Chart("National accounts and fit", plot_fit(economy))
        yield ReportTable("Estimates for the economy", estimates(economy, {}), headline=True)
    if outputs := economic_outputs(run.outputs)[:3]:
        yield Chart("The economy that follows", plot_paths({"fit": run}, outputs))
    growth, errors = growth_rates(run, accounts)
    if len(growth):
        yield ReportTable("Growth on the quarter before, %", growth, headline=bool(errors))


def estimates(best: Fit, others: Mapping[str, Mapping[str, Sequence[float]]]) -> pd.DataFrame:
    """One row for each estimate, with the values of the same name in `others` beside it."""
    table, model = best.to_frame().reset_index(), best.model
    since: dict[int, str] = {}
    for entry in best.problem.selection.entries:
        held = getattr(model, entry.address.field)
        if isinstance(held, Piecewise) and entry.address[1:3] == ("values", None):
            days = np.maximum([model.first_day, *np.asarray(held.breaks)], model.first_day)
            firsts = np.repeat([str(as_break(model, x)) for x in days], entry.size // len(days))
            since |= dict(enumerate(firsts.tolist(), entry.offset))
        for label, values in others.items():
            if entry.name in values:
                table.loc[entry.offset : entry.offset + entry.size - 1, label] = values[entry.name]
    if since:
        table.insert(1, "from", [since.get(row, "") for row in table.index])
    table["note"] = np.where(table.pop("on_bound"), "on a bound", "")
    return table.drop(columns=["lower", "upper"]).rename(columns={"standard_error": "s.e."})


def correlations(best: Fit) -> pd.DataFrame:
    """Between the estimates that are not on a bound. Of several places, between the common ones."""
    space, uncertainty = best.problem.space, best.uncertainty
    at = space.means[space.common] if best.problem.is_joint else space.entries[0]
    at = at[np.isfinite(uncertainty.standard_errors[at])]
    labels = pd.Index(np.array(space.labels)[at], name="parameter")
    return pd.DataFrame(uncertainty.correlation_of(at), labels, labels.rename(None)).reset_index()


def rmse_by_segment(best: Fit) -> pd.DataFrame:
    """The root mean square error of each target in each segment, in the data's own unit."""
    reports, model = best.reports, best.problem.places[0].model
    edges = [as_break(model, model.first_day), *best.problem.breaks]
    firsts = np.array(edges, "M8[D]" if model.start_date else float)
    times = reports["date" if model.start_date else "time"].to_numpy().astype(firsts.dtype)
    segments = np.searchsorted(firsts[1:], times, side="right")
    table = _rmse(reports, segments).reindex(range(len(firsts)))
    table.insert(0, "from", firsts.astype(str))
    return table


def _rmse(reports: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """A column for each target."""
    squares = (reports["observed"] - reports["fitted"]) ** 2
    table = squares.groupby([rows, reports["target"]], sort=False).mean().unstack(sort=False) ** 0.5
    return table.rename_axis(columns=None)


def errors_of_sum(best: Fit) -> pd.DataFrame:
    """How well the sum of the places' fits follows the sum of their data, for each target."""
    rows, when = [], "date" if "date" in best.reports else "time"
    for label, own in summed(best.reports).groupby("target", sort=False):
        seen = own[own["observed"] != 0]
        error = 100 * (seen["fitted"] / seen["observed"] - 1).abs().median()
        data, fit = (own.loc[own[column].idxmax()] for column in ("observed", "fitted"))
        dates = [str(peak[when]).removesuffix(" 00:00:00") for peak in (data, fit)]
        rows.append((label, error, data["observed"], dates[0], fit["fitted"], dates[1]))
    columns = ["target", "median error, %", "peak", "on", "fitted peak", "fitted on"]
    return pd.DataFrame(rows, columns=columns).round(1)


def growth_rates(
    trajectory: Trajectory, accounts: Mapping[str, Mapping[str, float]]
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Quarterly growth in per cent, with the accounts' under it, and the RMSE between the two."""
    names = [name for name in ACCOUNTS if f"{name}_deviation" in trajectory]
    periods = quarters(trajectory.start_date, len(trajectory.days)) if trajectory.start_date else []
    rows, errors, trajectory = {}, {}, jax.device_get(trajectory)
    for name in names if periods else []:
        rows[name] = np.asarray(quarterly_growth(trajectory, name))
        levels = accounts.get(name, {})
        ratios = [levels.get(q, np.nan) / levels.get(previous_quarter(q), np.nan) for q in periods]
        if np.isfinite(ratios).any():
            rows[f"{name}, accounts"] = observed = 100 * (np.array(ratios) - 1)
            errors[name] = float(np.sqrt(np.nanmean((rows[name] - observed) ** 2)))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=periods)
    if errors:
        table["RMSE"] = pd.Series(errors)
    return table.round(2).rename_axis("").reset_index(), errors


def comparison(results: Mapping[str, Calibration]) -> pd.DataFrame:
    """One row for each place. Those that were fitted apart have a loss and an AIC of their own."""
    reports = _by_place(results, lambda result: result.best.reports)
    errors = _rmse(reports, reports["place"]).add_prefix("RMSE ")
    people = [x.data.population for each in results.values() for x in each.best.problem.places]
    pressed = _by_place(results, lambda result: result.best.to_frame().reset_index())
    fits = [result.best for name, result in results.items() if name]
    columns = {
        "population": people,
        "loss": [best.loss for best in fits],
        **dict(errors.items()),
        "starts agreeing": [best.agreeing for best in fits],
        "on a bound": pressed.groupby("place")["on_bound"].sum(),
        "converged": [best.converged for best in fits],
        "log-likelihood": reports.groupby("place")["log_likelihood"].sum(),
        "AIC": [best.aic for best in fits],
    }
    return pd.DataFrame({k: x for k, x in columns.items() if len(x)}, errors.index).reset_index()
