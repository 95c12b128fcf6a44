"""The report of a fit, for one place or many."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import pandas as pd

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import Profile
from epijax.model.parameters import field_name
from epijax.report.document import MOST_ROWS, Block, Chart, Report, Table, with_place
from epijax.report.fit import charts, tables
from epijax.report.paths import economic_outputs, plot_parameters, plot_paths
from epijax.solve.simulation import simulate

_MOST_CORRELATIONS = 16
_MOST_PLACES = 40  # that are drawn


class Reference(Protocol):
    """Published or true values to show beside the estimates, and their errors by segment."""

    label: str
    values: dict[str, list[float]]
    rmse: dict[str, list[float]]


def fit_report(
    title: str,
    result: Calibration,
    profiles: Sequence[Profile],
    reference: Reference | None,
    inputs: Sequence[str],
) -> Report:
    """The first of the `inputs` is drawn beside the rates."""
    best, data = result.best, result.best.problem.data
    return Report(
        title=with_place(title, data.place),
        lead=f"Loss {best.loss:.8g} from {data.start} to {data.end}; {best.agreeing} of "
        f"{len(best.losses)} starts agree."
        + (f" The best lag is {result.lag} days." if result.lags else ""),
        blocks=[
            *_estimates(best, reference, inputs),
            *_searches(result),
            *_uncertainty(best, profiles),
            *_economy(result),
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
            Table("Comparison", tables.comparison(fits), headline=True),
            Chart("Data and fit", charts.plot_places(dict([*fits.items()][:_MOST_PLACES]))),
            Table("Estimates", wide),
        ],
        warnings=[f"{name}: {reason}" for name, reason in failures.items()],
    )


def _estimates(best: Fit, reference: Reference | None, inputs: Sequence[str]) -> Iterator[Block]:
    others, errors, caption = {}, tables.rmse_by_segment(best), ""
    if reference:
        model = best.model.set(**reference.values)
        others[f"{reference.label} values"] = simulate(model)
        caption = f"The {reference.label} values give a loss of {best.problem.loss(model):.8g}."
        errors = errors.assign(**{f"{n}, {reference.label}": v for n, v in reference.rmse.items()})
    yield Chart("Data and fit", charts.plot_fit(best, others))
    fields = [entry.address.field for entry in best.problem.objective.selection.entries]
    fields += [field_name(best.model, name) for name in inputs[:1]]
    if rates := [name for name in dict.fromkeys(fields) if name in best.trajectory]:
        runs = {"fit": best.trajectory, **others}
        yield Chart("Rates over time", plot_parameters(best.model, runs, rates))
    values = tables.estimates(best, {reference.label: reference.values} if reference else {})
    yield Table("Estimates", values, caption, headline=len(values) <= MOST_ROWS)
    yield Table("Root mean square error by segment", errors, headline=len(values) <= MOST_ROWS)


def _searches(result: Calibration) -> Iterator[Block]:
    if result.lags and result.lag is not None:
        caption = "A flat curve means that the data say little about the lag."
        yield Chart("Loss against lag", charts.plot_lags(result.lags, result.lag), caption)
    if result.breaks and len(result.breaks.criteria) > 1:
        rows = [(k, each.loss, result.breaks.criteria[k]) for k, each in result.breaks.fits.items()]
        caption = "The lowest BIC is chosen. It counts autocorrelated days as fewer observations."
        table = pd.DataFrame(rows, columns=["segments", "loss", "BIC"])
        yield Table("Number of segments", table, caption, headline=True)


def _uncertainty(best: Fit, profiles: Sequence[Profile]) -> Iterator[Block]:
    if 1 < len(table := tables.correlations(best)) <= _MOST_CORRELATIONS:
        yield Table("Correlations of the estimates", table.round(2))
    if profiles:
        caption = (
            "The others are refitted at each value. The 95% interval lies under the dashed line."
        )
        yield Chart("Profile likelihoods", charts.plot_profiles(profiles), caption)
        rows = [(each.name, *each.interval) for each in profiles]
        table = pd.DataFrame(rows, columns=["parameter", "lower", "upper"])
        yield Table("95% profile intervals", table, headline=True)


def _economy(result: Calibration) -> Iterator[Block]:
    run = result.final.trajectory
    if economy := result.economy:
        yield Chart("National accounts and fit", charts.plot_fit(economy))
        yield Table("Estimates for the economy", tables.estimates(economy, {}), headline=True)
    if outputs := economic_outputs(run.outputs)[:3]:
        yield Chart("The economy that follows", plot_paths({"fit": run}, outputs))
    growth, errors = tables.growth_rates(run, result.best.problem.data.quarterly)
    if len(growth):
        yield Table("Growth on the quarter before, %", growth, headline=bool(errors))
