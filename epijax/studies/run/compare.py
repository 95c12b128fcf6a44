"""`compare`, of results in memory or in folders."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from epijax.inference.comparison import Criterion, akaike, leave_one_out, ranked
from epijax.inference.fit.result import Fit
from epijax.inference.sample.posterior import Posterior
from epijax.runtime.errors import InputError
from epijax.studies.outcome import Outcome
from epijax.studies.results import Result, load_result

Comparable = Fit | Posterior | Result | str | Path


def compare(results: Mapping[str, Comparable]) -> pd.DataFrame:
    """Rank posteriors by leave-one-out cross-validation, or fits by AIC.

    Args:
        results: By name: fits, posteriors, or their folders. All must score the same reports.

    Returns:
        A row for each, the best first. `loo` or `aic` is a deviance, so lower is better. Then come
        its `difference` from the best, the `standard_error` of that, the effective number of
        `parameters`, and a `warning` if there is a reason to doubt the row.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError('compare takes two results or more by name, as in {"two": a, "three": b}.')
    criteria = {}
    for name, result in results.items():
        try:
            criteria[name] = _criterion(result)
        except InputError as error:
            raise InputError(f"{name} cannot be compared. {error}") from None
    return ranked(criteria)


def run_compare(folders: Sequence[Path], out: Path) -> Outcome:
    from epijax.report.compare import comparison_report

    paths = [folder.resolve() for folder in folders]
    if len(set(paths)) < max(len(paths), 2):
        raise InputError("Name two result folders or more, each once.")
    if out.resolve() in paths:
        raise InputError(f"The comparison would replace {out}. Choose another --out.")
    is_clear = len({path.name for path in paths}) == len(paths)
    table = compare(
        {y.name if is_clear else str(x): x for x, y in zip(folders, paths, strict=True)}
    )
    found = {"criterion": table.columns[0], "best": table.index[0]}
    found |= {"ranking": table.reset_index().to_dict("records")}
    return Outcome(None, found, {"comparison": table.reset_index()}, comparison_report(table))


def _criterion(result: Any) -> Criterion:
    if isinstance(result, str | Path):
        result = load_result(result)
    if isinstance(result, Result):
        verb = result.summary.get("verb")
        if verb not in ("fit", "sample"):
            raise InputError(f"It is a result of `{verb}`, and not of `fit` or `sample`.")
        return _of_stored_fit(result) if verb == "fit" else leave_one_out(result.posterior())
    if isinstance(result, Posterior):
        return leave_one_out(result)
    if not isinstance(result, Fit):
        raise InputError(f"It must be a fit, a posterior or a folder, not {type(result).__name__}.")
    weights = [target.weight for target in result.problem.targets]
    doubts = _doubts(result.converged, result.warnings, weights)
    return akaike(result.reports, result.log_likelihood, result.aic, doubts)


def _of_stored_fit(result: Result) -> Criterion:
    """Places that were fitted apart add up."""
    summary, reports = result.summary, result.tables.get("fitted")
    if reports is None or "log_likelihood" not in reports:
        raise InputError("It was stored without its likelihood, by epijax 0.1. Fit again.")
    fits = [summary] if "aic" in summary else summary["places"].values()
    log_likelihood, aic = (sum(each[key] for each in fits) for key in ("log_likelihood", "aic"))
    weights = [target["weight"] for target in summary["study"]["fit"]["targets"]]
    doubts = _doubts(summary["converged"], summary["warnings"], weights)
    return akaike(reports, log_likelihood, aic, doubts)


def _doubts(converged: bool, warnings: Sequence[str], weights: Sequence[float]) -> list[str]:
    """Those of a fit that bear on its AIC."""
    doubts = {
        "The fit did not converge.": not converged,
        "Its targets have weights, so it is not at the greatest likelihood.": set(weights) - {1},
        "Its residuals are autocorrelated, so AIC overrates further parameters.": any(
            "autocorrelated (" in each for each in warnings
        ),
    }
    return [text for text, holds in doubts.items() if holds]
