"""Any problem as a NumPyro model."""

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

from epijax.inference.engine.objective import Objective
from epijax.inference.observation.error_laws import Points
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.priors import Prior, Priors
from epijax.inference.parameters.sites import Site, numbered
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.types import Scalar


class NumPyroModel(eqx.Module):
    """Calling it draws the parameters, observes the data, and returns the epijax model."""

    objective: Objective
    """With a likelihood for every term, and a prior for every value."""
    bounded: tuple[tuple[bool, bool], ...] = eqx.field(static=True)
    """Whether each site has a lower and an upper bound."""

    def __call__(self, *, observed: bool = True) -> Model:
        """With `observed=False` the data are drawn too, as `numpyro.infer.Predictive` needs."""
        values: dict[str, Any] = {}
        for prior, ends in self.in_order():
            law = _PriorDistribution(prior, ends, _level(prior, values))
            values[prior.site.name] = numpyro.sample(prior.site.name, law)
        objective, vector = self.objective, self._joined(values)
        points = self.data_names, objective.terms, objective.predict(vector)
        for name, term, mean in zip(*points, strict=True):
            law = _ReportsDistribution(term, mean, term.noise(vector))
            numpyro.sample(name, law, obs=term.observed if observed else None)
        return objective.model_at(vector)

    @property
    def priors(self) -> tuple[Prior, ...]:
        return self.objective.priors

    @property
    def sites(self) -> list[Site]:
        return [prior.site for prior in self.priors]

    @property
    def data_names(self) -> list[str]:
        taken = [site.name for site in self.sites]
        return numbered(taken + [t.label for t in self.objective.terms])[len(taken) :]

    def by_name(self, vectors: Any) -> dict[str, Any]:
        """Vectors along the last axis, as the values of the sites."""
        return {site.name: site.read(vectors) for site in self.sites}

    def in_order(self) -> list[tuple[Prior, tuple[bool, bool]]]:
        """Each prior with its ends. A walk that reverts comes after its level."""
        pairs = zip(self.priors, self.bounded, strict=True)
        return sorted(pairs, key=lambda pair: bool(pair[0].steps and pair[0].steps.level))

    def from_prior(self, key: PRNGKeyArray) -> Array:
        """A vector that is drawn from the priors alone."""
        values: dict[str, Any] = {}
        keys = jax.random.split(key, len(self.priors))
        for (prior, _), own in zip(self.in_order(), keys, strict=True):
            values[prior.site.name] = prior.draw(own, _level(prior, values))
        return self._joined(values)

    def _joined(self, values: dict[str, Any]) -> Array:
        return jnp.concatenate([jnp.ravel(values[site.name]) for site in self.sites])


def numpyro_model(problem: Problem, *, priors: Priors | None = None) -> NumPyroModel:
    """The model that `sample` explores, for use with any of NumPyro's own tools.

    Call it inside a NumPyro model of your own to add parameters or data: it returns the epijax
    model with the drawn values in place. `priors` are as for `sample`.
    """
    objective = with_priors(problem, priors).objective
    finite = np.array([np.isfinite(prior.bounds).all(axis=1) for prior in objective.priors])
    return NumPyroModel(objective, tuple((bool(lower), bool(upper)) for lower, upper in finite))


def with_priors(problem: Problem, priors: Priors | None) -> Problem:
    """The problem with its own priors, these in their place, and defaults for the rest."""
    if problem.priors is not None and not priors:
        return problem
    return problem.replace(priors={**(problem.priors or {}), **(priors or {})})


def random_keys(rng: np.random.Generator, count: int) -> UInt32[np.ndarray, "count 2"]:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def _level(prior: Prior, values: dict[str, Any]) -> Array | None:
    site = prior.steps and prior.steps.level
    return jnp.ravel(values[site.name]) if site else None


class _PriorDistribution(dist.Distribution):
    pytree_data_fields = ("prior", "level")
    pytree_aux_fields = ("ends",)

    def __init__(self, prior: Prior, ends: tuple[bool, bool], level: Array | None) -> None:
        self.prior, self.ends, self.level = prior, ends, level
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
        return jax.vmap(lambda own: self.prior.draw(own, self.level))(keys).reshape(
            self.shape(sample_shape)
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        lower, upper = self.prior.bounds
        batch = jnp.shape(value)[: jnp.ndim(value) - len(self.event_shape)]
        values = jnp.reshape(value, (*batch, -1))
        each = jnp.vectorize(lambda x: self.prior.log_density(x, self.level), signature="(n)->()")
        density = each(values)
        return jnp.where(jnp.all((lower <= values) & (values <= upper), -1), density, -jnp.inf)


class _ReportsDistribution(dist.Distribution):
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
        losses = self.term.weights * self.term.losses(self.expected, self.spread, value)
        return jnp.where(jnp.isnan(self.expected).any(), -jnp.inf, -losses.sum(axis=-1))
