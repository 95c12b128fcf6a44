"""What draws of the parameters predict: data as they might have been, and bands of any output."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from epijax.inference.engine.blocks import Block, CommonTerms
from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.observation.error_laws import Autocorrelated, Points
from epijax.inference.observation.terms import Term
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
_MOST_LIKELIHOODS = 2**24
_REPLICATED = ("posterior_predictive", "posterior_expected", "posterior_residuals")


def report_names(problem: Problem) -> list[list[str]]:
    """Of each place's targets, and last of those on the total: `Lazio: weekly cases`."""
    taken, labels = list(problem.sites), [target.label for target in problem.targets]
    own = numbered(taken + labels)[len(taken) :]
    if not problem.is_joint:
        return [own, []]
    by_place = [[f"{place}: {x}".replace("/", "-") for x in own] for place in problem.names]
    return [*by_place, numbered([f"total: {target.label}" for target in problem.total_targets])]


def prior_draws(
    variables: Sequence[Variable], rng: np.random.Generator, count: int
) -> Float[np.ndarray, "count n"]:
    return map_devices(from_prior, random_keys(rng, count), variables, room=_REPLICATES, hot=False)


def predictive_groups(
    problem: Problem,
    variables: Sequence[Variable],
    draws: Float[np.ndarray, "chain draw n"],
    seed: int,
    *,
    is_prior: bool,
) -> Groups:
    """ArviZ's groups for the checks. Data are replicated for evenly spaced draws of each chain.

    The likelihood is of every draw, or of those same ones if all would be too many numbers.
    """
    rng, chains, reports = np.random.default_rng([seed, 1]), len(draws), problem.reports()
    kept = np.unique(np.linspace(0, draws.shape[1] - 1, -(-_REPLICATES // chains)).astype(int))
    is_small = draws[..., 0].size * len(reports) <= _MOST_LIKELIHOODS
    scored = np.arange(draws.shape[1]) if is_small and not is_prior else kept
    rows = (np.arange(chains)[:, None] * len(scored) + np.searchsorted(scored, kept)).ravel()
    prior = np.concatenate(draws[:, kept]) if is_prior else prior_draws(variables, rng, len(rows))
    parts: dict[str, dict[str, Any]] = {
        x: {} for x in (*_REPLICATED, "prior_predictive", "observed_data")
    }
    dates: dict[str, Any] = {}
    likelihoods, sums = [], []
    *by_place, _ = report_names(problem)
    each = zip(problem.places, _blocks(problem), problem.space.entries, by_place, strict=True)
    for place, block, entries, names in each:
        vectors = np.concatenate(draws[:, scored])[:, entries]
        judged = _judged(block, vectors)
        means, residuals = jax.tree.map(lambda x: x[rows], (judged.means, judged.residuals))
        data = from_priors = _replicas(block, vectors[rows], means, rng)
        if not is_prior:
            vectors = prior[:, entries]
            from_priors = _replicas(block, vectors, _judged(block, vectors).means, rng)
        for at, (name, term) in enumerate(zip(names, place.objective.terms, strict=True)):
            dims, size = ("chain", "draw", f"{name} date"), term.observed.size
            dates[dims[2]] = term.dates(place.model)
            if term.groups:
                dates[group_coordinate(name)] = dims[2], term.group_labels
            for group, values in zip(_REPLICATED, (data, means, residuals), strict=True):
                parts[group][name] = dims, values[at][:, :size].reshape(chains, len(kept), size)
            parts["prior_predictive"][name] = dims, from_priors[at][None, :, :size]
            parts["observed_data"][name] = dims[2], np.asarray(term.observed)
            likelihoods.append(judged.log_likelihoods[at][:, :size])
        sums.append(judged.sums)
    axes: dict[str, Any] = {x: {"chain": range(chains), "draw": kept} for x in _REPLICATED}
    axes |= {"prior_predictive": {"chain": [0], "draw": range(len(prior))}, "observed_data": {}}
    groups = {group: xr.Dataset(arrays, axes[group] | dates) for group, arrays in parts.items()}
    groups["prior"] = named_draws(variables, prior[None])
    if is_prior:
        return groups
    if problem.total is not None:
        likelihoods.append(map_devices(_of_total, sum(sums), problem.joint_objective.common))
    values = np.hstack(likelihoods).reshape(chains, len(scored), -1)
    return groups | {"log_likelihood": _likelihood_group(problem, values, scored, groups)}


def _likelihood_group(
    problem: Problem, values: np.ndarray, draws: np.ndarray, groups: Groups
) -> xr.Dataset:
    """One variable, so that ArviZ need not be told which. That of a sole target is named for it."""
    reports, (first, *others) = problem.reports(), groups["observed_data"].values()
    name, dim, coordinates = first.name, first.dims[0], dict(first.coords)
    if others or problem.total is not None:
        name, dim, coordinates = "reports", "report", {}
    coordinates |= {"chain": range(len(values)), "draw": draws}
    coordinates |= {
        key: (dim, x.to_numpy(None if x.dtype.kind in "fM" else str)) for key, x in reports.items()
    }
    terms = [term for place in problem.places for term in place.objective.terms]
    terms += problem.joint_objective.sums[0]
    facts = {
        "weighted": int(any(np.any(np.asarray(term.weights) != 1) for term in terms)),
        "autocorrelated": int(any(isinstance(term.error, Autocorrelated) for term in terms)),
    }
    return xr.Dataset({name: (("chain", "draw", dim), values)}, coordinates, facts)


def named_draws(variables: Sequence[Variable], draws: np.ndarray, **attributes: Any) -> xr.Dataset:
    arrays = {variable.site.name: variable.read(draws) for variable in variables}
    return dataset(arrays, [variable.site for variable in variables], **attributes)


def predictive_calls(problem: Problem, variables: Sequence[Variable]) -> list[Callable[[], object]]:
    """For `meanwhile`: a call of each program that `predictive_groups` needs."""
    block, vectors = _blocks(problem)[0], np.ones((1, len(problem.space.order)))
    means = [np.ones((1, *term.observed.shape)) for term in block.objective.terms]
    rng = np.random.default_rng(0)
    return [
        lambda: prior_draws(variables, rng, 1),
        lambda: _judged(block, vectors),
        lambda: _replicas(block, vectors, means, rng),
    ]


class _Judged(NamedTuple):
    """Each list is by term. All is NaN if the model fails. `sums` are its part of the total."""

    means: list[Any]
    residuals: list[Any]
    log_likelihoods: list[Any]
    sums: Any


def _blocks(problem: Problem) -> list[Block]:
    bare = [dataclasses.replace(each, priors=()) for each in problem.objectives]
    return [*map(Block, bare, problem.joint_objective.sums)]


def _judged(block: Block, vectors: Float[np.ndarray, "draw n"]) -> _Judged:
    return map_devices(_judge, vectors, block, room=_REPLICATES)


def _judge(vector: Vector, block: Block) -> _Judged:
    terms, means = block.objective.terms, block.whole.predict(vector)
    each = [(term, mean, term.noise(vector)) for term, mean in zip(terms, means, strict=False)]
    return _Judged(
        means[: len(terms)],
        [term.residuals(*at) for term, *at in each],
        [term.log_likelihoods(*at) for term, *at in each],
        jnp.concatenate([jnp.zeros(0), *means[len(terms) :]]),
    )


def _of_total(sums: Points, common: CommonTerms) -> Points:
    return common.judge_sums(sums)[1]


def _replicas(block: Block, vectors: np.ndarray, means: Any, rng: np.random.Generator) -> Any:
    draws = vectors, means, random_keys(rng, len(vectors))
    return map_devices(_replicate, draws, block.objective.terms, room=_REPLICATES, hot=False)


def _replicate(draw: tuple[Vector, list[Points], PRNGKeyArray], terms: Sequence[Term]) -> Any:
    vector, means, key = draw
    data = []
    for term, mean, own in zip(terms, means, jax.random.split(key, len(terms)), strict=True):
        solved = jnp.isfinite(mean)
        drawn = term.error.draw(own, jnp.where(solved, mean, 1), term.noise(vector))
        data.append(jnp.where(solved, drawn, np.nan))
    return data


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
