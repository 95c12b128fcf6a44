"""The tables of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epijax.inference.fit.multistart import Fit
from epijax.model.quarters import previous_quarter, quarterly_growth, quarters
from epijax.model.schedules import Piecewise
from epijax.model.trajectory import Trajectory

ACCOUNTS = ("hours", "output", "consumption", "investment")


def estimates(best: Fit, others: Mapping[str, Mapping[str, Sequence[float]]]) -> pd.DataFrame:
    """One row for each estimate, with the values of the same name in `others` beside it."""
    table, model = best.to_frame().reset_index(), best.model
    since: dict[int, str] = {}
    for entry in best.problem.objective.selection.entries:
        held = getattr(model, entry.address.field)
        if isinstance(held, Piecewise) and entry.address[1:] == ("values", None):
            days = np.maximum([model.first_day, *np.asarray(held.breaks)], model.first_day)
            since |= {entry.offset + i: str(model.date_of(day)) for i, day in enumerate(days)}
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
    firsts = np.array([best.model.start_date, *best.problem.breaks], "M8[D]")
    columns = {}
    for term, mean in zip(best.problem.objective.terms, best.uncertainty.predictions, strict=True):
        segment = np.searchsorted(firsts, term.dates(best.model), side="right") - 1
        squares = pd.Series((np.asarray(term.observed) - mean) ** 2)
        columns[term.target.label] = np.sqrt(squares.groupby(segment).mean())
    table = pd.DataFrame(columns).reindex(range(len(firsts)))
    table.insert(0, "from", firsts.astype(str))
    return table


def growth_rates(
    trajectory: Trajectory, accounts: Mapping[str, Mapping[str, float]]
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Quarterly growth in per cent, with the accounts' under it, and the RMSE between the two."""
    names = [name for name in ACCOUNTS if f"{name}_deviation" in trajectory]
    periods = quarters(trajectory.start_date, len(trajectory.days)) if trajectory.start_date else []
    rows, errors = {}, {}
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
        f"RMSE {term.target.label}": float(((mean - term.observed) ** 2).mean() ** 0.5)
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
    }
