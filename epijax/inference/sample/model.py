"""Any problem as a NumPyro model."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray, UInt32
from numpyro.distributions import constraints

from epijax.inference.alignment import early_cases
from epijax.inference.likelihoods import ErrorModel, Points, Squares
from epijax.inference.objective import Objective, Vector
from epijax.inference.priors import (
    Family,
    Law,
    Prior,
    Priors,
    Site,
    check_names,
    choose_prior,
    log_normal,
    sites_of,
)
from epijax.inference.problem import Problem
from epijax.inference.targets import Term
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.types import Scalar, as_floats


class NumPyroModel(eqx.Module):
    """Calling it draws the parameters, observes the data, and returns the epijax model."""

    objective: Objective
    """With a likelihood for every term, and no penalties: the walks are among the priors."""
    priors: tuple[Prior, ...]
    bounded: tuple[tuple[bool, bool], ...] = eqx.field(static=True)
    """Whether each site has a lower and an upper bound."""

    def __call__(self, *, observed: bool = True) -> Model:
        """With `observed=False` the data are drawn too, as `numpyro.infer.Predictive` needs."""
        each = zip(self.priors, self.bounded, strict=True)
        values = [numpyro.sample(p.site.name, _Parameter(p, ends)) for p, ends in each]
        vector = jnp.concatenate([jnp.ravel(value) for value in values])
        objective = self.objective
        points = objective.terms, objective.predict(vector), objective.spreads(vector)
        for name, term, mean, spread in zip(self.data_names, *points, strict=True):
            numpyro.sample(name, _Data(term, mean, spread), obs=term.observed if observed else None)
        return objective.model_at(vector)

    @property
    def sites(self) -> list[Site]:
        return [prior.site for prior in self.priors]

    @property
    def data_names(self) -> list[str]:
        taken = [site.name for site in self.sites]
        return _numbered(taken + [t.target.label for t in self.objective.terms])[len(taken) :]

    def by_name(self, vectors: Any) -> dict[str, Any]:
        """Vectors along the last axis, as the values of the sites."""
        batch = vectors.shape[:-1]
        return {s.name: vectors[..., s.span].reshape(batch + s.shape) for s in self.sites}

    def log_prior(self, vector: Vector) -> Scalar:
        return jnp.sum(jnp.stack([p.log_density(vector[p.site.span]) for p in self.priors]))


def numpyro_model(problem: Problem, *, priors: Priors | None = None) -> NumPyroModel:
    """The model that `sample` explores, for use with any of NumPyro's own tools.

    Call it inside a NumPyro model of your own to add parameters or data: it returns the epijax
    model with the drawn values in place. `priors` are as for `sample`.
    """
    objective, space = with_likelihoods(problem)
    sites = sites_of(space.labels, [entry.name for entry in objective.selection.entries])
    check_names(priors or {}, sites, space.labels)
    given = _special_defaults(problem, space, sites) | dict(priors or {})
    roughness = np.asarray(problem.objective.roughness)
    chosen = []
    for site in sites:
        steepest = roughness[:, site.span].max(initial=0)
        chosen.append(choose_prior(site, space, given, 1 / steepest if steepest else None))
    finite = np.array([np.isfinite(prior.bounds).all(axis=1) for prior in chosen])
    bounded = tuple((bool(lower), bool(upper)) for lower, upper in finite)
    return NumPyroModel(objective, tuple(chosen), bounded)


def random_keys(rng: np.random.Generator, count: int) -> UInt32[np.ndarray, "count 2"]:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


class Normal(ErrorModel):
    """Squared errors as a likelihood, with `spread` as their unknown standard deviation."""

    squares: ErrorModel

    is_likelihood = has_spread = True

    def residual(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.squares.residual(mean, observed, spread) / spread

    def loss(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return jnp.log(spread) + super().loss(mean, observed, spread)

    def information(self, mean: Points, observed: Points, spread: Scalar) -> Points:
        return self.squares.information(mean, observed, spread) / spread**2

    def spread_information(self, mean: Points, spread: Scalar) -> Points:
        return jnp.full_like(mean, 2 / spread**2)

    def draw(self, key: PRNGKeyArray, mean: Points, spread: Scalar) -> Points:
        return self.squares.draw(key, mean, spread)


def with_likelihoods(problem: Problem) -> tuple[Objective, Box]:
    """The problem with a spread for each term of squared errors, at the end of the vector.

    Such a term's weight would only rescale its spread, so it is dropped.
    """
    objective, space = problem.objective, problem.space
    terms, nuisances = list(objective.terms), list(objective.nuisances)
    labels, units = list(space.labels), []
    for index, term in enumerate(objective.terms):
        if term.error.is_likelihood:
            continue
        plain, observed = isinstance(term.error, Squares), np.asarray(term.observed)
        error = Normal(Squares(as_floats(1)) if plain else term.error)
        weights = as_floats(np.ones(observed.size))
        terms[index] = dataclasses.replace(term, error=error, weights=weights)
        nuisances[index] = nuisances[index]._replace(spread=len(labels))
        labels.append(f"{term.target.label} spread")
        units.append((np.sqrt(np.mean(observed**2)) or 1) if plain else 1)
    added = labels[len(space.labels) :]
    space = space.extended(added, np.outer([1e-9, 100], units), np.outer([0.1, 0.5], units))
    space = space._replace(labels=_numbered(labels))
    roughness = as_floats(np.empty((0, len(labels))))
    changed = dataclasses.replace(
        objective, terms=tuple(terms), nuisances=tuple(nuisances), roughness=roughness
    )
    return changed, space


def _numbered(labels: list[str]) -> list[str]:
    """Two targets may measure the same output, but sites need different names."""
    counts = [labels[:index].count(label) for index, label in enumerate(labels)]
    return [f"{n + 1}: {label}" if n else label for label, n in zip(labels, counts, strict=True)]


def _special_defaults(problem: Problem, space: Box, sites: list[Site]) -> dict[str, Law]:
    """The error models' priors, and those of initial counts that the model leaves at 0."""
    laws: dict[str, Law] = {}
    for site in sites:
        own = site.offset < problem.objective.selection.size
        unbounded = np.all([0, np.inf] == space.bounds[:, site.span].T)
        if own and site.name.startswith("initial_") and unbounded:
            if not space.present[site.span].any():
                laws[site.name] = log_normal(early_cases(problem.data), 2.0)
        elif not own and site.name.endswith("weekday"):
            laws[site.name] = Family(dist.Normal, 0, 0.5)
        elif not own and site.name.endswith("memory"):
            # A light tail: to errors that last for years, a constant miss is as good as none.
            laws[site.name] = Family(dist.Gamma, 2, 0.15)
        elif not own:
            added = site.offset >= len(problem.space.labels)
            laws[site.name] = log_normal(space.present[site.offset] if added else 0.3, 2.0)
    return laws


class _Parameter(dist.Distribution):
    pytree_data_fields = ("prior",)
    pytree_aux_fields = ("ends",)

    def __init__(self, prior: Prior, ends: tuple[bool, bool]) -> None:
        self.prior, self.ends = prior, ends
        super().__init__(event_shape=prior.site.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        lower, upper = self.prior.bounds.min(), self.prior.bounds.max()
        each = {
            (True, True): constraints.interval(lower, upper),
            (True, False): constraints.greater_than(lower),
            (False, True): constraints.less_than(upper),
            (False, False): constraints.real,
        }[self.ends]
        return constraints.independent(each, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self.prior.draw)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        lower, upper = self.prior.bounds
        values = jnp.asarray(value) if self.event_shape else jnp.asarray(value)[..., None]
        density = jnp.vectorize(lambda x: self.prior.log_density(x), signature="(n)->()")(values)
        return jnp.where(jnp.all((lower <= values) & (values <= upper), -1), density, -jnp.inf)


class _Data(dist.Distribution):
    pytree_data_fields = ("term", "expected", "spread")
    support = constraints.real_vector

    def __init__(self, term: Term, expected: Points, spread: Scalar) -> None:
        self.term, self.expected, self.spread = term, expected, spread
        super().__init__(event_shape=expected.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        draws = jax.vmap(lambda own: self.term.error.draw(own, self.expected, self.spread))(keys)
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Up to a constant. A model that cannot be solved gives the data no chance."""
        losses = self.term.weights * self.term.error.loss(self.expected, value, self.spread)
        return jnp.where(jnp.isnan(self.expected).any(), -jnp.inf, -losses.sum(axis=-1))
