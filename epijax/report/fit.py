"""The charts, tables and page of a fit, for one place or many."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.result import Fit
from epijax.inference.fit.uncertainty import judge
from epijax.inference.parameters.pooling import BETWEEN, MEAN
from epijax.inference.parameters.segments import as_break
from epijax.inference.parameters.space import POOL, SHARED
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.parameters import field_name
from epijax.model.quarters import previous_quarter, quarterly_growth, quarters
from epijax.model.schedules import Piecewise
from epijax.model.trajectory import Trajectory
from epijax.report import style
from epijax.report.course import course, course_blocks, slump
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable, with_place
from epijax.report.fit_charts import (
    drifting,
    has_few_series,
    plot_fit,
    plot_lags,
    plot_profiles,
    plot_reporting,
    plot_residuals,
)
from epijax.report.paths import economic_outputs, plot_parameters, plot_paths
from epijax.report.phrases import amount, interval, meaning, when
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
from epijax.runtime.errors import Diagnostic
from epijax.solve.simulation import simulate

ACCOUNTS = ("hours", "output", "consumption", "investment")
_MOST_CORRELATIONS = 16
_SHORT = 3  # elements, up to which each has a panel in the forest plot
_OF_REPORTS = {
    "share": "share that is reported",
    "delay": "mean delay of the reports, in {unit}s",
    "spread": "scatter of the reports around the model",
    "weekend": "reports on the lowest day, relative to the highest",
    "lowest day": "weekday with the fewest reports (Monday is 0)",
    "weekday": "log of a weekday's effect on the reports",
}


class ReferenceValues(Protocol):
    """Published or true values to show beside the estimates, and their errors by segment."""

    label: str
    values: dict[str, list[float]]
    rmse: dict[str, list[float]]


def fit_report(
    title: str,
    results: Mapping[str, Calibration],
    failures: Mapping[str, str],
    bands: pd.DataFrame,
    panels: Sequence[str] = (),
    reference: ReferenceValues | None = None,
    inputs: Sequence[str] = (),
) -> Report:
    """`results` has the fit of each place by its name, or else the one fit of all, without a name.

    The first of the `inputs` is drawn beside one place's rates.
    """
    outputs = scored_outputs(next(iter(results.values())).best.problem)
    paths = list(course_blocks(bands, outputs, panels))
    if (result := results.get("")) is None:
        return _report_apart(
            title, results, failures, course(bands, outputs, "the places together have"), paths
        )
    best, problem, data = result.best, result.best.problem, result.best.problem.places[0].data
    blocks: list[Block]
    if problem.is_joint:
        lead = [course(bands, outputs, f"the model of {len(problem.names)} places has")]
        blocks = [*paths, *_common_blocks(best), *_place_blocks(results)]
        checks = [*_sum_checks(best), ReportTable("Comparison", _shown_comparison(results))]
    else:
        title, lead = with_place(title, data.place), [course(bands, outputs)]
        chart, *rest, errors = _estimate_blocks(best, reference, inputs)
        blocks, checks = [chart, *paths, *rest], [errors]
        checks += [Chart("Residuals", plot_residuals(best))] if has_few_series(best) else []
    lead[0] = lead[0] or f"The model was fitted to the data {data.span}."
    if not all(each.converged for each in result.fits):
        lead.insert(0, "The fit did not converge, so do not rely on these figures.")
    lead += [f"The best lag is {result.lag} days."] * bool(result.lags)
    if result.profiles:
        blocks.append(_profile_table(results))
    if result.trajectory is not None:
        lead += [slump(result.model, result.trajectory)] if result.economy else []
        blocks += _economy_blocks(result.trajectory, result.economy, data.quarterly, panels)
    checks = [*_search_blocks(result), *checks, *_uncertainty_blocks(best, result.profiles)]
    return Report(title, " ".join(lead).strip(), blocks, result.warnings, result.notes, checks)


def scored_outputs(problem: Problem) -> list[str]:
    return [*dict.fromkeys(term.output for term in problem.places[0].objective.terms)]


def _report_apart(
    title: str,
    results: Mapping[str, Calibration],
    failures: Mapping[str, str],
    finding: str,
    paths: Sequence[Block],
) -> Report:
    count = len({*results, *failures})
    lead = f"{finding} Each of the {count} places was fitted alone."
    if failures:
        lead = (
            f"{len(failures)} of {count} places failed or did not converge, so do not rely on the "
            f"totals, which cover {len(results)}. {finding}"
        )
    first, last = (_warning_tables(results, diagnostic=x) for x in (False, True))
    return Report(
        f"{title}: {count} places",
        lead.strip(),
        [*first, *paths, *_place_blocks(results)],
        [f"{name}: {reason}" for name, reason in failures.items()],
        diagnostics=[ReportTable("Comparison", _shown_comparison(results), headline=True), *last],
    )


def _warning_tables(results: Mapping[str, Calibration], *, diagnostic: bool) -> list[Block]:
    places: dict[str, list[str]] = {}
    for name, result in results.items():
        for text in (x for x in result.warnings if isinstance(x, Diagnostic) == diagnostic):
            places.setdefault(text, []).append(name)
    rows = [("all" if len(x) == len(results) else ", ".join(x), text) for text, x in places.items()]
    table = pd.DataFrame(rows, columns=["places", "warning"])
    return [ReportTable("Warnings by place", table)] if rows else []


def _common_blocks(best: Fit) -> Iterator[Block]:
    problem, model = best.problem, best.models[0]
    if len(together := summed(best.reports)):
        yield Chart("All places together", plot_together(together, model.time_unit))
    if len(best.surveys):
        rows = best.surveys.query(f"place == '{SHARED}'").set_index("survey").drop(columns="place")
        rows = 100 * rows
        table = pd.DataFrame(
            {"observed": [amount(x, x / 10) for x in rows["observed"]], "model": in_words(rows)},
            rows.index,
        )
        caption = "The model's share has its 95% interval."
        yield ReportTable("Surveys of the whole, %", table.reset_index(), caption, headline=True)
    if len(shared := best.to_frame().query(f"place == '{SHARED}'")):
        table = estimate_table(problem, model, shared.droplevel("place"))
        yield ReportTable("Shared values", table, headline=len(table) <= MOST_ROWS)
    if len(pools := best.pools):
        caption = (
            "The centre is the value in a typical place. The sd is that between places, on the "
            "scale shown. On a log scale, 0.1 is about 10%."
        )
        sds = pools[["sd", "sd_lower", "sd_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
        table = pd.DataFrame(
            {
                "meaning": [_meaning(model, x) for x in pools.index],
                "centre": [amount(x, abs(x) / 10) for x in pools["centre"]],
                "scale": pools["scale"],
                "sd (95% interval)": in_words(sds),
            }
        )
        yield ReportTable("Pools", table.reset_index(), caption, len(pools) <= MOST_ROWS)
    if paths := {with_meaning(model, name): x for name, x in drifts(best).items()}:
        caption = "A thin line for each place, and a thick one for a pool's mean."
        yield Chart("Values over time", plot_drifts(paths, model.time_unit), caption)


def _sum_checks(best: Fit) -> Iterator[Block]:
    if len(summed(best.reports)):
        table = errors_of_sum(best)
        peaks = table[["peak", "fitted peak"]].map(amount)
        yield ReportTable("Errors of the sum", table.assign(**dict(peaks.items())), headline=True)


def _place_blocks(results: Mapping[str, Calibration]) -> Iterator[Block]:
    reports = _by_place(results, lambda result: result.best.reports)
    names, table = list(reports["place"].unique()), _by_place(results, Calibration.to_frame)
    best, panels = next(iter(results.values())).best, {}
    model = best.models[0]
    caption = f"The first {MOST_PLACES} of {len(names)} places. " * (len(names) > MOST_PLACES)
    for label, rows in reports.groupby("target", sort=False):
        figure = plot_by_place(rows, model.time_unit)
        yield Chart(f"{style.title(str(label))}, by place", figure, caption)
    for label, rows in best.surveys.groupby("survey", sort=False) if len(best.surveys) else ():
        shares = 100 * rows.set_index("place")[["estimate", "lower", "upper"]]
        panels[f"{label}, %"] = shares.rename(index={SHARED: POOL})
    for site in (x for x in best.problem.sites.values() if x.name not in best.problem.shared):
        for label in site.labels[: 1 if len(site.labels) > _SHORT else None]:
            rows = table[table["parameter"] == label]
            panels[with_meaning(model, label)] = rows.set_index("place")
    if panels:
        caption += "Estimates with 95% intervals."
        caption += " A grey line and band are those of the centre." * ("" in results)
        figure = plot_forest(dict([*panels.items()][:MOST_PANELS]), names)
        yield Chart("The places compared", figure, caption)
    if "" not in results:
        each = {
            name: estimate_table(x.best.problem, x.model, x.to_frame().set_index("parameter"))
            for name, x in results.items()
        }
        rows = pd.concat(each, names=["place", None]).reset_index("place")
        yield ReportTable("Estimates", rows)
        if any(x.profiles for x in results.values()):
            yield _profile_table(results)


def _profile_table(results: Mapping[str, Calibration]) -> ReportTable:
    rows = [
        (name, x.name, _meaning(each.best.models[0], x.name), _ends(*x.interval))
        for name, each in results.items()
        for x in each.profiles
    ]
    table = pd.DataFrame(rows, columns=["place", "parameter", "meaning", "interval"])
    is_one = "" in results
    return ReportTable("95% profile intervals", table.iloc[:, int(is_one) :], headline=is_one)


def _ends(lower: float, upper: float) -> str:
    ends = (amount(x, (upper - lower) / 4) if np.isfinite(x) else "open" for x in (lower, upper))
    return " to ".join(ends)


def _by_place(
    results: Mapping[str, Calibration], table: Callable[[Calibration], pd.DataFrame]
) -> pd.DataFrame:
    frames = [table(x).assign(place=name) if name else table(x) for name, x in results.items()]
    return pd.concat(frames, ignore_index=True)


def _estimate_blocks(
    best: Fit, reference: ReferenceValues | None, inputs: Sequence[str]
) -> Iterator[Block]:
    """The data against the fit come first, and the errors last."""
    others, predicted, errors, caption = {}, {}, rmse_by_segment(best), ""
    if reference:
        model = best.model.set(**reference.values)
        label, (loss, means) = f"{reference.label} values", judge(best.problem, model)
        others[label], predicted[label] = simulate(model, times=best.problem.objective.times), means
        caption = f"The {label} give a loss of {loss:.5g}, against the fit's {best.loss:.5g}."
        errors = errors.assign(**{f"{n}, {reference.label}": v for n, v in reference.rmse.items()})
    yield Chart("Data and fit", plot_fit(best, predicted, residuals=False))
    fields = [entry.address.field for entry in best.problem.selection.entries]
    fields += [field_name(best.model, name) for name in inputs[:1]]
    if rates := [name for name in dict.fromkeys(fields) if name in best.trajectory]:
        runs = {"fit": best.trajectory, **others}
        yield Chart("Rates over time", plot_parameters(best.model, runs, rates))
    if drifting(best):
        yield Chart("Reporting over time", plot_reporting(best), "The bands are 95% intervals.")
    values = estimates(best, {reference.label: reference.values} if reference else {})
    is_short = len(values) <= MOST_ROWS
    yield ReportTable("Estimates", values, headline=is_short)
    if not best.model.start_date:
        errors["from"] = [when(best.model, float(x)) for x in errors["from"]]
    errors = errors.map(lambda x: x if isinstance(x, str) else amount(x, x / 10))
    yield ReportTable("Root mean square error by segment", errors, caption, is_short)


def _search_blocks(result: Calibration) -> Iterator[Block]:
    best, problem = result.best, result.best.problem
    facts = {"loss": f"{best.loss:.8g}", "log-likelihood": f"{best.log_likelihood:,.1f}"}
    facts |= {"AIC": f"{best.aic:,.1f}", "values": f"{len(best.vector):,}"}
    if problem.is_joint:
        roles = {"shared": problem.shared, "pooled": problem.pooled}
        facts |= {role: ", ".join(names) for role, names in roles.items() if names}
    else:
        facts["starts agreeing"] = f"{best.agreeing} of {len(best.losses)}"
        facts["data"] = problem.data.span
    yield ReportTable("The search", pd.DataFrame([facts]), headline=True)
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


def _economy_blocks(
    run: Trajectory,
    economy: Fit | None,
    accounts: Mapping[str, Mapping[str, float]],
    panels: Sequence[str],
) -> Iterator[Block]:
    if economy:
        yield Chart("National accounts and fit", plot_fit(economy, residuals=False))
        yield ReportTable("Estimates for the economy", estimates(economy, {}), headline=True)
    if not panels and (outputs := economic_outputs(run.outputs)[:3]):
        yield Chart(
            "The economy that follows", plot_paths({"fit": run}, outputs), "At the best values."
        )
    growth, errors = growth_rates(run, accounts)
    if len(growth):
        yield ReportTable("Growth on the quarter before, %", growth, headline=bool(errors))


def estimates(best: Fit, others: Mapping[str, Mapping[str, Sequence[float]]]) -> pd.DataFrame:
    """One row for each estimate, with the values of the same name in `others` beside it."""
    frame = best.to_frame()
    table = estimate_table(best.problem, best.model, frame)
    for label, values in others.items():
        column = np.full(len(frame), np.nan)
        for entry in (x for x in best.problem.selection.entries if x.name in values):
            column[entry.offset : entry.offset + entry.size] = values[entry.name]
        table[label] = [amount(x) for x in column]
    return table


def estimate_table(problem: Problem, model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` have an `estimate`, `lower` and `upper` by label, and perhaps `on_bound`."""
    since: dict[str, str] = {}
    for entry in problem.places[0].selection.entries:
        held = getattr(model, entry.address.field)
        if isinstance(held, Piecewise) and entry.address[1:3] == ("values", None):
            days = np.maximum([model.first_day, *np.asarray(held.breaks)], model.first_day)
            firsts = np.repeat([when(model, x) for x in days], entry.size // len(days))
            since |= dict(zip(problem.sites[entry.name].labels, firsts.tolist(), strict=False))
        elif isinstance(held, Piecewise) and (at := re.fullmatch(r"\w+\[(\d+)]", entry.name)):
            days = np.maximum([model.first_day, *np.asarray(held.breaks)], model.first_day)
            since[entry.name] = when(model, days[int(at[1])]) if held.values.ndim == 1 else ""
    columns = {
        "meaning": [_meaning(model, label) for label in rows.index],
        "from": [since.get(label.replace(MEAN, ""), "") for label in rows.index],
        "estimate (95% interval)": in_words(rows),
    }
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    return pd.DataFrame({"parameter": rows.index, **columns})


def in_words(rows: pd.DataFrame) -> list[str]:
    """Each `estimate` with its `lower` and `upper` end."""

    def one(row: Any) -> str:
        if getattr(row, "on_bound", False):
            return f"{amount(row.estimate)}, on a bound"
        return interval(row.estimate, row.lower, row.upper, level=None)

    return [one(row) for row in rows.itertuples()]


def _meaning(model: Model, label: str) -> str:
    """The meaning of any estimate: a parameter, a pool's, or one of the reports'."""
    name = re.sub(r"\[.*?]", "", label)
    if name.endswith(BETWEEN):
        return "standard deviation between places, on the pool's scale"
    if name.endswith(MEAN) and (own := _meaning(model, name.removesuffix(MEAN))):
        return f"{own}, in a typical place"
    roles = (text for role, text in _OF_REPORTS.items() if name.endswith(f" {role}"))
    return meaning(model, name) or next(roles, "").format(unit=model.time_unit)


def with_meaning(model: Model, label: str) -> str:
    """As the title of a panel."""
    return f"{label}\n{_meaning(model, label)}".strip()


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
    rows, time = [], "date" if "date" in best.reports else "time"
    for label, own in summed(best.reports).groupby("target", sort=False):
        seen = own[own["observed"] != 0]
        error = 100 * (seen["fitted"] / seen["observed"] - 1).abs().median()
        data, fit = (own.loc[own[column].idxmax()] for column in ("observed", "fitted"))
        dates = [str(peak[time]).removesuffix(" 00:00:00") for peak in (data, fit)]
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


def _shown_comparison(results: Mapping[str, Calibration]) -> pd.DataFrame:
    table = comparison(results).round({"log-likelihood": 1, "AIC": 1})
    errors = table.filter(like="RMSE ").map(lambda x: float(f"{x:.3g}"))
    return table.assign(**dict(errors.items()))
