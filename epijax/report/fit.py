"""The charts, tables and page of a fit, for one place or many."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import jax
import numpy as np
import pandas as pd

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.uncertainty import judge
from epijax.inference.parameters.segments import as_break
from epijax.model.parameters import field_name
from epijax.model.quarters import previous_quarter, quarterly_growth, quarters
from epijax.model.schedules import Piecewise
from epijax.model.trajectory import Trajectory
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable, with_place
from epijax.report.fit_charts import (
    drifting,
    plot_fit,
    plot_lags,
    plot_places,
    plot_profiles,
    plot_reporting,
)
from epijax.report.paths import economic_outputs, plot_parameters, plot_paths
from epijax.solve.simulation import simulate

ACCOUNTS = ("hours", "output", "consumption", "investment")
_MOST_CORRELATIONS = 16
_MOST_PLACES = 40  # that are drawn


class ReferenceValues(Protocol):
    """Published or true values to show beside the estimates, and their errors by segment."""

    label: str
    values: dict[str, list[float]]
    rmse: dict[str, list[float]]


def fit_report(
    title: str,
    result: Calibration,
    profiles: Sequence[Profile],
    reference: ReferenceValues | None,
    inputs: Sequence[str],
) -> Report:
    """The first of the `inputs` is drawn beside the rates."""
    best, data = result.best, result.best.problem.data
    return Report(
        title=with_place(title, data.place),
        lead=f"Loss {best.loss:.8g} {data.span}; {best.agreeing} of "
        f"{len(best.losses)} starts agree. "
        f"Log-likelihood {best.log_likelihood:.2f}, AIC {best.aic:.2f}."
        + (f" The best lag is {result.lag} days." if result.lags else ""),
        blocks=[
            *_estimate_blocks(best, reference, inputs),
            *_search_blocks(result),
            *_uncertainty_blocks(best, profiles),
            *economy_blocks(result.final.trajectory, result.economy, data.quarterly),
        ],
        warnings=result.warnings,
        notes=result.notes,
    )


def places_report(
    title: str, fits: Mapping[str, Fit], estimates: pd.DataFrame, failures: Mapping[str, str]
) -> Report:
    count = len({*fits, *failures})
    wide = estimates.pivot_table("estimate", "place", "parameter", sort=False).reset_index()
    return Report(
        title=f"{title}: {count} places",
        lead=f"{count - len(failures)} of {count} places were fitted. The summary holds the "
        "warnings and notes of each.",
        blocks=[
            ReportTable("Comparison", comparison(fits), headline=True),
            Chart("Data and fit", plot_places(dict([*fits.items()][:_MOST_PLACES]))),
            ReportTable("Estimates", wide),
        ],
        warnings=[f"{name}: {reason}" for name, reason in failures.items()],
    )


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
    fields = [entry.address.field for entry in best.problem.objective.selection.entries]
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


def economy_blocks(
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
    for entry in best.problem.objective.selection.entries:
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
    """Correlations between the estimates that are not on a bound."""
    labels = best.problem.space.labels
    table = pd.DataFrame(best.uncertainty.correlation, index=labels, columns=labels)
    return table.dropna(how="all").dropna(how="all", axis=1).rename_axis("parameter").reset_index()


def rmse_by_segment(best: Fit) -> pd.DataFrame:
    """The root mean square error of each target in each segment, in the data's own unit."""
    model = best.model
    edges = [as_break(model, model.first_day), *best.problem.breaks]
    firsts = np.array(edges, "M8[D]" if model.start_date else float)
    columns = {}
    for term, mean in zip(best.problem.objective.terms, best.uncertainty.predictions, strict=True):
        segment = np.searchsorted(firsts, term.dates(best.model), side="right") - 1
        squares = pd.Series((np.asarray(term.observed) - mean) ** 2)
        columns[term.label] = np.sqrt(squares.groupby(segment).mean())
    table = pd.DataFrame(columns).reindex(range(len(firsts)))
    table.insert(0, "from", firsts.astype(str))
    return table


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


def comparison(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """One row for each place."""
    return pd.DataFrame([_row(place, best) for place, best in fits.items()])


def _row(place: str, best: Fit) -> dict[str, object]:
    errors = {
        f"RMSE {term.label}": float(((mean - term.observed) ** 2).mean() ** 0.5)
        for term, mean in zip(
            best.problem.objective.terms, best.uncertainty.predictions, strict=True
        )
    }
    return {
        "place": place,
        "population": best.problem.data.population,
        "loss": best.loss,
        **errors,
        "starts agreeing": best.agreeing,
        "on a bound": len(best.on_bound),
        "converged": best.converged,
        "log-likelihood": best.log_likelihood,
        "AIC": best.aic,
    }
