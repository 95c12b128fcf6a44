"""What draws of the parameters predict: data as they might have been."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from epijax.inference.engine.objective import Vector
from epijax.inference.sample.model import NumPyroModel, random_keys
from epijax.inference.sample.storage import dataset, group_coordinate
from epijax.runtime.parallel import map_devices

_REPLICATES = 1000


def predictive_groups(
    model: NumPyroModel, vectors: Float[np.ndarray, "chain draw n"], seed: int
) -> dict[str, xr.Dataset]:
    """ArviZ's groups for the checks. Data are replicated for evenly spaced draws of each chain."""
    rng, chains = np.random.default_rng([seed, 1]), len(vectors)
    kept = np.unique(np.linspace(0, vectors.shape[1] - 1, -(-_REPLICATES // chains)).astype(int))
    prior = map_devices(_from_prior, random_keys(rng, chains * len(kept)), model, hot=False)
    terms = dict(zip(model.data_names, model.objective.terms, strict=True))
    dates = {f"{name} date": term.dates(model.objective.model) for name, term in terms.items()}
    for name, term in terms.items():
        if term.groups:
            dates[group_coordinate(name)] = (
                f"{name} date",
                np.array(term.groups)[np.asarray(term.group)],
            )  # type: ignore[assignment]

    def replicated(vectors: np.ndarray, draws: Sequence[int] | np.ndarray) -> list[xr.Dataset]:
        flat = vectors.reshape(-1, vectors.shape[-1])
        coords = {"chain": range(len(flat) // len(draws)), "draw": draws} | dates
        return [
            xr.Dataset(
                {
                    name: (("chain", "draw", f"{name} date"), x.reshape(-1, len(draws), x.shape[1]))
                    for name, x in zip(terms, part, strict=True)
                },
                coords,
            )
            for part in _replicas(model, flat, rng)
        ]

    observed = {name: (f"{name} date", np.asarray(term.observed)) for name, term in terms.items()}
    names = ("posterior_predictive", "posterior_expected", "posterior_residuals")
    return dict(zip(names, replicated(vectors[:, kept], kept), strict=True)) | {
        "prior": dataset(model.by_name(prior[None]), model.sites),
        "prior_predictive": replicated(prior, range(len(prior)))[0],
        "observed_data": xr.Dataset(observed, dates),
    }


def compile_replicas(model: NumPyroModel, chains: int) -> None:
    """For `meanwhile`."""
    size = sum(prior.bounds.shape[1] for prior in model.priors)
    _replicas(model, np.ones((chains * -(-_REPLICATES // chains), size)), np.random.default_rng(0))


def _replicas(model: NumPyroModel, vectors: np.ndarray, rng: np.random.Generator) -> Any:
    return map_devices(_replicate, (vectors, random_keys(rng, len(vectors))), model)


def _from_prior(key: PRNGKeyArray, model: NumPyroModel) -> Vector:
    return model.from_prior(key)


def _replicate(draw: tuple[Vector, PRNGKeyArray], model: NumPyroModel) -> tuple[Any, ...]:
    """New data, expected values and residuals, each by term. They are NaN if the model fails."""
    (vector, key), objective = draw, model.objective
    means, keys = objective.predict(vector), jax.random.split(key, len(objective.terms))
    data, residuals = [], []
    for term, mean, own in zip(objective.terms, means, keys, strict=True):
        scale = term.noise(vector)
        solved = jnp.isfinite(mean)
        data.append(
            jnp.where(solved, term.error.draw(own, jnp.where(solved, mean, 1), scale), np.nan)
        )
        residuals.append(term.residuals(mean, scale))
    return data, means, residuals
