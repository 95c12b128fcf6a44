"""Whether draws can be trusted, by the rules of Vehtari et al. (2021)."""

import functools
import importlib
import tempfile
import warnings
from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

MAX_RHAT = 1.01
MIN_ESS = 400
_MIN_EFFICIENCY = 0.1
_RARE = 0.01


@functools.cache
def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, which we support
        try:
            return importlib.import_module("arviz")
        except OSError:  # 0.23 notes the day of that in the user's cache, which may be read-only
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return importlib.import_module("arviz")


def mixing(draws: Float[np.ndarray, "chain draw n"]) -> dict[str, Float[np.ndarray, " n"]]:
    """Rank-normalised split R-hat, and the effective sample sizes of the bulk and the tails."""
    arviz = import_arviz()
    if len(draws) == 1:  # ArviZ compares no fewer than two chains
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    data = xr.Dataset({"x": (("chain", "draw", "n"), draws)})
    with np.errstate(invalid="ignore", divide="ignore"):
        found = {
            "r_hat": arviz.rhat(data),
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        }
    return {name: np.asarray(values["x"]) for name, values in found.items()}


def faults(table: pd.DataFrame, divergences: int) -> list[str]:
    """Why a run of NUTS is not to be used. `table` holds `mixing` by parameter."""
    found = []
    rhat = table["r_hat"].fillna(np.inf)
    if rhat.max() >= MAX_RHAT:
        found.append(
            f"The chains disagree: R-hat is {rhat.max():.3f} for {rhat.idxmax()}, and should be "
            f"below {MAX_RHAT}. Take more draws, or narrow its prior."
        )
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if ess.min() <= MIN_ESS:
        found.append(
            f"The draws of {ess.idxmin()} are worth only {ess.min():.0f} independent ones, and "
            f"should be worth more than {MIN_ESS}. Take more draws."
        )
    if divergences:
        found.append(
            f"{divergences} transition(s) diverged, so part of the posterior may be missing. "
            "Narrow the priors, or set 'acceptance' very near 1."
        )
    return found


def efficiency(log_weights: Float[np.ndarray, "..."]) -> float:
    """The effective share of an approximation's draws, if they were weighted to be exact."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def cautions(statistics: Mapping[str, np.ndarray]) -> list[str]:
    """What a reader should know, though it does not void the run."""
    found = []
    if "log_weight" in statistics:
        share = efficiency(statistics["log_weight"])
        verdict = "rough" if share < _MIN_EFFICIENCY else "close"
        found.append(
            f"This is an approximation, and a {verdict} one: its importance-sampling efficiency "
            f"is {share:.1%}. Use NUTS for figures to publish."
        )
    if failed := statistics["failed_solve"].sum():
        found.append(
            f"The model could not be solved at {failed} proposed point(s). They were rejected, so "
            "the posterior holds only values at which it can."
        )
    if (cut := np.mean(statistics.get("reached_max_treedepth", 0))) > _RARE:
        found.append(
            f"{cut:.0%} of the trajectories were cut short at their greatest length, which makes "
            "sampling slow. The posterior is strongly curved; narrower priors would help."
        )
    return found
