"""What draws of the parameters predict: data as they might have been, and bands of any output."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.parameters.sites import numbered
from epijax.inference.problem import Problem
from epijax.inference.sample.storage import Groups, dataset, group_coordinate
from epijax.inference.sample.variables import Variable, from_prior
from epijax.model.trajectory import Trajectory, in_usual_order
from epijax.runtime.errors import ComputationError
from epijax.runtime.parallel import map_devices, random_keys
from epijax.solve.simulation import simulate

BAND_DRAWS = 400
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}

_REPLICATES = 1000
_REPLICATED = ("posterior_predictive", "posterior_expected", "posterior_residuals")


def report_names(problem: Problem) -> list[list[str]]:
    """Of each place's targets, and last of those on the total: `Lazio: weekly cases`."""
    taken, labels = list(problem.sites), [target.label for target in problem.targets]
    own = numbered(taken + labels)[len(taken) :]
    if not problem.is_joint:
        return [own, []]
    by_place = [[f"{place}: {x}".replace("/", "-") for x in own] for place in problem.names]
    return [*by_place, numbered([f"total: {target.label}" for target in problem.total_targets])]


def predictive_groups(
    problem: Problem,
    variables: Sequence[Variable],
    draws: Float[np.ndarray, "chain draw n"],
    seed: int,
) -> Groups:
    """ArviZ's groups for the checks. Data are replicated for evenly spaced draws of each chain."""
    rng, chains = np.random.default_rng([seed, 1]), len(draws)
    kept = np.unique(np.linspace(0, draws.shape[1] - 1, -(-_REPLICATES // chains)).astype(int))
    prior = map_devices(from_prior, random_keys(rng, chains * len(kept)), variables, hot=False)
    parts: dict[str, dict[str, Any]] = {
        x: {} for x in (*_REPLICATED, "prior_predictive", "observed_data")
    }
    dates: dict[str, Any] = {}
    *by_place, _ = report_names(problem)
    each = zip(problem.places, problem.objectives, problem.space.entries, by_place, strict=True)
    for place, objective, entries, names in each:
        replicas = _replicas(objective, np.concatenate(draws[:, kept])[:, entries], rng)
        from_priors = _replicas(objective, prior[:, entries], rng)[0]
        for at, (name, term) in enumerate(zip(names, place.objective.terms, strict=True)):
            dims, size = ("chain", "draw", f"{name} date"), term.observed.size
            dates[dims[2]] = term.dates(place.model)
            if term.groups:
                dates[group_coordinate(name)] = dims[2], term.group_labels
            for group, values in zip(_REPLICATED, replicas, strict=True):
                parts[group][name] = dims, values[at][:, :size].reshape(chains, len(kept), size)
            parts["prior_predictive"][name] = dims, from_priors[at][None, :, :size]
            parts["observed_data"][name] = dims[2], np.asarray(term.observed)
    rows: dict[str, Any] = {x: {"chain": range(chains), "draw": kept} for x in _REPLICATED}
    rows |= {"prior_predictive": {"chain": [0], "draw": range(len(prior))}, "observed_data": {}}
    groups = {group: xr.Dataset(arrays, rows[group] | dates) for group, arrays in parts.items()}
    return groups | {"prior": named_draws(variables, prior[None])}


def named_draws(variables: Sequence[Variable], draws: np.ndarray, **attributes: Any) -> xr.Dataset:
    arrays = {variable.site.name: variable.read(draws) for variable in variables}
    return dataset(arrays, [variable.site for variable in variables], **attributes)


def compile_replicas(problem: Problem, chains: int) -> None:
    """For `meanwhile`."""
    vectors = np.ones((chains * -(-_REPLICATES // chains), len(problem.space.order)))
    _replicas(problem.objectives[0], vectors, np.random.default_rng(0))


def _replicas(objective: Objective, vectors: np.ndarray, rng: np.random.Generator) -> Any:
    likelihood = dataclasses.replace(objective, priors=())
    return map_devices(_replicate, (vectors, random_keys(rng, len(vectors))), likelihood)


def _replicate(draw: tuple[Vector, PRNGKeyArray], objective: Objective) -> tuple[Any, ...]:
    """New data, expected values and residuals, each by term. They are NaN if the model fails."""
    vector, key = draw
    means, keys = objective.predict(vector), jax.random.split(key, len(objective.terms))
    data, residuals = [], []
    for term, mean, own in zip(objective.terms, means, keys, strict=True):
        noise, solved = term.noise(vector), jnp.isfinite(mean)
        data.append(
            jnp.where(solved, term.error.draw(own, jnp.where(solved, mean, 1), noise), np.nan)
        )
        residuals.append(term.residuals(mean, noise))
    return data, means, residuals


def credible_bands(
    objective: Objective, vectors: Float[np.ndarray, "draw n"], outputs: Sequence[str] | None
) -> pd.DataFrame:
    """Of the objective's model, the economy included."""
    bare = dataclasses.replace(objective, terms=(), priors=(), times=None)
    names = None if outputs is None else (outputs,) if isinstance(outputs, str) else tuple(outputs)
    runs: Trajectory = map_devices(_Runner(names), vectors, bare)
    solved = np.asarray(runs.ok)
    if not solved.any():
        message = "The model fails at every draw."
        try:
            jax.tree.map(lambda x: x[0], runs).check()
        except ComputationError as error:
            message += f" At the first: {error}"
        raise ComputationError(message)
    calendar: dict[str, Any] = {runs.time_unit: runs.days}
    if runs.dates is not None:
        calendar["date"] = pd.to_datetime(runs.dates)
    frames = []
    for name in names or in_usual_order(runs.outputs):
        for label, paths in runs.columns(name).items():
            quantiles = np.quantile(paths := paths[solved], [*QUANTILES.values()], axis=0)
            levels = {"mean": paths.mean(axis=0), **dict(zip(QUANTILES, quantiles, strict=True))}
            frames.append(pd.DataFrame({"output": label, **calendar, **levels}))
    bands = pd.concat(frames, ignore_index=True)
    bands.attrs["failed"] = int((~solved).sum())
    return bands


@dataclasses.dataclass(frozen=True)
class _Runner:
    outputs: tuple[str, ...] | None

    def __call__(self, vector: Vector, objective: Objective) -> Trajectory:
        return simulate(objective.model_at(vector), outputs=self.outputs)
