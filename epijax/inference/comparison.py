"""Models ranked by how well they would predict a report that they had not seen.

Both criteria are deviances, and sums over the reports y_i, so that lower is better:

    AIC = -2 sum_i log p(y_i | estimates) + 2 (effective number of parameters)
    LOO = -2 sum_i log p(y_i | all reports but y_i)

LOO is by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017). The standard error
of a difference is that of a sum of the reports' paired differences.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from epijax.inference.sample.diagnostics import import_arviz
from epijax.inference.sample.posterior import PRIOR, Posterior
from epijax.inference.sample.storage import as_arviz
from epijax.runtime.errors import InputError

_UNRELIABLE = 0.7  # Pareto's k


class Criterion(NamedTuple):
    """One model's.

    Attributes:
        name: `aic` or `loo`.
        reports: The rows of `Problem.reports`, with each one's part of the `deviance`.
        parameters: Their effective number.
    """

    name: str
    reports: pd.DataFrame
    parameters: float
    warnings: Sequence[str]


def akaike(
    reports: pd.DataFrame, log_likelihood: float, aic: float, doubts: Sequence[str]
) -> Criterion:
    """`reports` are a fit's. What they lack of the log-likelihood is that of the places' total."""
    rest = log_likelihood - reports["log_likelihood"].sum()
    if abs(rest) > 1e-9 * reports["log_likelihood"].abs().sum():
        reports = pd.concat([reports, reports[:1].assign(observed=np.inf, log_likelihood=rest)])
    parameters = aic / 2 + log_likelihood
    deviance = 2 * (parameters / len(reports) - reports["log_likelihood"])
    return Criterion("aic", reports.assign(deviance=deviance), parameters, doubts)


def leave_one_out(posterior: Posterior) -> Criterion:
    if posterior.method == PRIOR:
        raise InputError("Its draws are of the priors alone. Sample without 'prior'.")
    if (group := posterior._groups.get("log_likelihood")) is None:
        raise InputError("It was stored without its likelihood, by epijax 0.1. Sample again.")
    (values,) = group.values()
    columns = ("place", "target", "date", "time", "group", "observed")
    reports = pd.DataFrame({x: values[x].to_numpy() for x in columns if x in values.coords})
    logs = values.to_numpy()
    # A report that no draw bears on has nothing to smooth.
    elpd, k, varies = logs[0, 0].copy(), np.zeros(len(reports)), np.ptp(logs, axis=(0, 1)) > 1e-9
    if varies.any():
        draws = posterior._draws.sel(draw=group["draw"])
        elpd[varies], k[varies] = _smoothed(draws, logs[..., varies])
    within = np.logaddexp.reduce(np.concatenate(logs), axis=0) - np.log(logs[..., 0].size)
    doubts = [*posterior.faults, *_too_influential(reports, k, logs[..., 0].size)]
    if posterior.method != "nuts":
        doubts.append("The draws are of an approximation, and so is their LOO. Use NUTS.")
    if group.attrs["weighted"]:
        doubts.append("A target has a weight, which LOO does not allow for.")
    if group.attrs["autocorrelated"]:
        doubts.append(
            "With autocorrelated errors, each report is predicted from the one before, and is not "
            "wholly left out."
        )
    return Criterion("loo", reports.assign(deviance=-2 * elpd), np.sum(within - elpd), doubts)


def _smoothed(draws: xr.Dataset, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each report's expected log predictive density, and its Pareto k."""
    likelihood = xr.Dataset({"reports": (("chain", "draw", "report"), logs)})
    groups = as_arviz({"posterior": draws, "log_likelihood": likelihood})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ours name the report
        found = import_arviz().loo(groups, pointwise=True)
    return np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i), np.asarray(
        found.pareto_k
    )


def _too_influential(reports: pd.DataFrame, k: np.ndarray, draws: int) -> list[str]:
    limit = min(_UNRELIABLE, 1 - 1 / np.log10(draws))
    if not (count := np.sum(~(k <= limit))):
        return []
    worst = reports.iloc[k.argmax()]
    when = worst["date"].date() if "date" in worst else f"time {worst['time']:g}"
    which = ", ".join(filter(None, [worst["place"], worst["target"], worst["group"], str(when)]))
    return [
        f"LOO is unreliable for {count} of {len(k)} reports, whose Pareto k is above {limit:.2g} "
        f"({k.max():.2f} for {which}), and probably flatters the model. They sway the posterior "
        "too much: check them, or use an error law with heavier tails."
    ]


def ranked(criteria: Mapping[str, Criterion]) -> pd.DataFrame:
    """The table that `compare` returns."""
    if len(kinds := {each.name: name for name, each in criteria.items()}) > 1:
        raise InputError(
            f"{kinds['aic']} is a fit and {kinds['loo']} a posterior, and AIC cannot be set "
            "against LOO. Compare fits, or posteriors."
        )
    deviances = _paired({name: each.reports for name, each in criteria.items()})
    totals = deviances.sum(skipna=False).sort_values(kind="stable")
    differences = deviances.sub(deviances[totals.index[0]], axis=0)
    columns = {
        next(iter(kinds)): totals,
        "difference": totals - totals.iloc[0],
        "standard_error": differences.std(ddof=0) * np.sqrt(len(deviances)),
        "parameters": {name: each.parameters for name, each in criteria.items()},
        "warning": {name: " ".join(each.warnings) for name, each in criteria.items()},
    }
    return pd.DataFrame(columns).loc[totals.index].rename_axis("model")


def _paired(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The deviances, a row for each report. Places and targets may differ in name and order."""

    def in_order(reports: pd.DataFrame) -> pd.DataFrame:
        when = pd.to_datetime(reports["date"]) if "date" in reports else reports["time"]
        return reports.assign(when=when).sort_values(["observed", "when"], ignore_index=True)

    ordered = {name: in_order(reports) for name, reports in tables.items()}
    (first, ours), *others = ordered.items()
    for name, theirs in others:
        if len(theirs) != len(ours) or not np.allclose(
            theirs["observed"], ours["observed"], 1e-9, 0
        ):
            raise InputError(
                f"{first} and {name} do not score the same reports ({_described(ours)}, against "
                f"{_described(theirs)}), so their likelihoods cannot be compared. Give both the "
                "same data, window and form of targets."
            )
    return pd.DataFrame({name: reports["deviance"] for name, reports in ordered.items()})


def _described(reports: pd.DataFrame) -> str:
    total = reports["observed"][np.isfinite(reports["observed"])].sum()
    targets = " and ".join(sorted(set(reports["target"])))
    return f"{len(reports):,} of {targets} that sum to {total:,.10g}"
