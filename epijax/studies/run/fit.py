"""`epijax fit` for one place: the summary, tables and report."""

from typing import Any

import pandas as pd

from epijax.inference.fit.multistart import Fit
from epijax.inference.fit.profiles import Profile, profile
from epijax.model.parameters import field_name
from epijax.model.trajectory import Trajectory
from epijax.report import fit_charts, fit_tables
from epijax.report.document import Chart, Report, Table
from epijax.report.paths import economic_outputs, plot_paths
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.studies.outcome import Outcome
from epijax.studies.problems import Calibration, calibrate
from epijax.studies.schema.fitting import Reference
from epijax.studies.study import Study, required
from epijax.studies.synthetic import synthetic_outbreak

_MOST_ROWS = 40  # of estimates in the terminal
_MOST_CORRELATIONS = 16


def run_fit(study: Study) -> Outcome:
    result = calibrate(study)
    best, data = result.best, result.best.problem.data
    profiles = _profiles(best, required(study.fit, "fit").profiles)
    growth, growth_errors = fit_tables.growth_rates(result.final.trajectory, data.quarterly)
    place = f": {data.place}" if data.place not in study.title else ""
    report = Report(
        title=study.title + place,
        lead=f"Loss {best.loss:.8g} from {data.start} to {data.end}; {best.agreeing} of "
        f"{len(best.losses)} starts agree."
        + (f" The best lag is {result.lag} days." if result.lags else ""),
        blocks=[
            *_fit_blocks(best, _reference(study, best), list(study.inputs)),
            *_search_blocks(result),
            *_uncertainty_blocks(best, profiles),
            *_economy_blocks(result, growth, fitted=bool(growth_errors)),
        ],
        warnings=warnings(result),
        notes=[*data.notes, *best.problem.notes],
    )
    tables = {
        "trajectory": result.final.trajectory.to_frame(),
        "estimates": estimates(result),
        "correlations": fit_tables.correlations(best),
    }
    extra: dict[str, Any] = (
        {"profiles": {each.name: each.interval for each in profiles}} if profiles else {}
    )
    if growth_errors:
        extra["quarterly_rmse"] = growth_errors
    found = findings(study, result) | extra
    failure = None if found["converged"] else "The fit did not converge."
    return Outcome(study, found, tables, report, data.sources, failure=failure)


def findings(study: Study, result: Calibration) -> dict[str, Any]:
    """A fit's entries in the summary."""
    best, data = result.best, result.best.problem.data
    fits = [each for each in (best, result.economy) if each]
    errors = [f.problem.objective.selection.split(f.uncertainty.standard_errors) for f in fits]
    found = {
        "loss": best.loss,
        "converged": all(each.converged for each in fits),
        "breaks": best.problem.breaks,
        "parameters": {name: values for f in fits for name, values in f.parameters.items()},
        "standard_errors": {name: values for each in errors for name, values in each.items()},
        "on_bound": [label for each in fits for label in each.on_bound],
        "starts": len(best.losses),
        "starts_agreeing": best.agreeing,
        "rmse": fit_tables.rmse_by_segment(best).drop(columns="from").to_dict("list"),
        "place": data.place,
        "population": data.population,
        "start": data.start,
        "end": data.end,
        "lag": result.lag if result.lags else study.data and study.data.lag,
    }
    if result.lags:
        found["loss_by_lag"] = result.lags
    if result.breaks and len(result.breaks.criteria) > 1:
        found["bic_by_segments"] = result.breaks.criteria
    if result.economy:
        found["economy_loss"] = result.economy.loss
    return found


def estimates(result: Calibration) -> pd.DataFrame:
    return pd.concat(
        [each.to_frame() for each in (result.best, result.economy) if each]
    ).reset_index()


def warnings(result: Calibration) -> list[str]:
    found = result.best.warnings + result.final.model.cautions(result.final.trajectory.to_frame())
    return found + [
        f"Economy: {text}" for text in (result.economy.warnings if result.economy else [])
    ]


def _reference(study: Study, best: Fit) -> Reference | None:
    """The published or true values, if they belong to this very problem."""
    synthetic = study.data and study.data.synthetic
    reference = synthetic_outbreak().truth if synthetic else required(study.fit, "fit").reference
    if reference is None:
        return None
    problem, sizes = best.problem, {name: len(values) for name, values in best.parameters.items()}
    same = (reference.place, reference.start, reference.breaks) == (
        problem.data.place,
        problem.data.start,
        problem.breaks,
    )
    fits = all(sizes.get(name) == len(values) for name, values in reference.values.items())
    return reference if same and fits else None


def _fit_blocks(best: Fit, reference: Reference | None, inputs: list[str]) -> list[Table | Chart]:
    others: dict[str, Trajectory] = {}
    errors, caption = fit_tables.rmse_by_segment(best), ""
    if reference:
        model = best.model.set(**reference.values)
        others[f"{reference.label} values"] = simulate(model)
        caption = f"The {reference.label} values give a loss of {best.problem.loss(model):.8g}."
        errors = errors.assign(**{f"{n}, {reference.label}": v for n, v in reference.rmse.items()})
    values = fit_tables.estimates(best, {reference.label: reference.values} if reference else {})
    fields = [entry.address.field for entry in best.problem.objective.selection.entries]
    fields += [field_name(best.model, name) for name in inputs[:1]]
    rates = [name for name in dict.fromkeys(fields) if name in best.trajectory]
    brief = len(values) <= _MOST_ROWS
    return [
        Chart("Data and fit", fit_charts.plot_fit(best, others)),
        *([Chart("Rates over time", fit_charts.plot_rates(best, rates, others))] if rates else []),
        Table("Estimates", values, caption, headline=brief),
        Table("Root mean square error by segment", errors, headline=brief),
    ]


def _search_blocks(result: Calibration) -> list[Table | Chart]:
    blocks: list[Table | Chart] = []
    if result.lags and result.lag is not None:
        figure = fit_charts.plot_curve(result.lags, result.lag, x="lag in days", y="loss")
        blocks.append(
            Chart(
                "Loss against lag",
                figure,
                "A flat curve means that the data say little about the lag.",
            )
        )
    if result.breaks and len(result.breaks.criteria) > 1:
        rows = [(k, each.loss, result.breaks.criteria[k]) for k, each in result.breaks.fits.items()]
        caption = "The lowest BIC is chosen. It counts autocorrelated days as fewer observations."
        table = pd.DataFrame(rows, columns=["segments", "loss", "BIC"])
        blocks.append(Table("Number of segments", table, caption, headline=True))
    return blocks


def _uncertainty_blocks(best: Fit, profiles: list[Profile]) -> list[Table | Chart]:
    blocks: list[Table | Chart] = []
    if 1 < len(table := fit_tables.correlations(best)) <= _MOST_CORRELATIONS:
        blocks.append(Table("Correlations of the estimates", table.round(2)))
    if profiles:
        caption = (
            "The others are refitted at each value. The 95% interval lies under the dashed line."
        )
        rows = [(each.name, *each.interval) for each in profiles]
        blocks.append(Chart("Profile likelihoods", fit_charts.plot_profiles(profiles), caption))
        table = pd.DataFrame(rows, columns=["parameter", "lower", "upper"])
        blocks.append(Table("95% profile intervals", table, headline=True))
    return blocks


def _economy_blocks(
    result: Calibration, growth: pd.DataFrame, *, fitted: bool
) -> list[Table | Chart]:
    blocks: list[Table | Chart] = []
    trajectory = result.final.trajectory
    if result.economy:
        blocks.append(Chart("National accounts and fit", fit_charts.plot_fit(result.economy)))
        blocks.append(
            Table(
                "Estimates for the economy", fit_tables.estimates(result.economy, {}), headline=True
            )
        )
    if outputs := economic_outputs(trajectory)[:3]:
        blocks.append(Chart("The economy that follows", plot_paths({"fit": trajectory}, outputs)))
    if len(growth):
        blocks.append(Table("Growth on the quarter before, %", growth, headline=fitted))
    return blocks


def _profiles(best: Fit, names: list[str]) -> list[Profile]:
    """`all`, or a parameter's name, stands for each of its values."""
    labels = best.problem.space.labels
    wanted = [
        label
        for name in names
        for label in [x for x in labels if name in ("all", x, x.partition("[")[0])] or [name]
    ]
    return [profile(best, label) for label in track(wanted, "Profiling", len(wanted))]
