"""Any problem as a NumPyro model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from epijax.inference.engine.blocks import Block
from epijax.inference.observation.error_laws import Points
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.priors import Priors
from epijax.inference.problem import Problem
from epijax.inference.sample.predictive import report_names
from epijax.inference.sample.variables import Variable, in_order, variables_of
from epijax.model.types import Scalar


class NumPyroModel:
    """Calling it draws the parameters, observes the data, and returns the epijax model.

    Attributes:
        problem: With a likelihood for every term, and a prior for every value.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.variables = problem, variables_of(problem.space)
        self.priors = problem.space.priors[0]

    def __call__(self, *, observed: bool = True) -> Any:
        """With `observed=False` the data are drawn too, as `numpyro.infer.Predictive` needs."""
        problem, draw = self.problem, jnp.zeros(sum(each.index.size for each in self.variables))
        for variable in in_order(self.variables):
            values = numpyro.sample(variable.site.name, _PriorDistribution(variable, draw))
            draw = draw.at[variable.index.ravel()].set(jnp.ravel(values))

        def observe(name: str, term: Term, mean: Points, vector: Array) -> None:
            law = _ReportsDistribution(term, mean, term.noise(vector))
            numpyro.sample(name, law, obs=term.observed if observed else None)

        *names, of_total = report_names(problem)
        models, parts, vectors = [], [], draw[problem.space.entries]
        each = zip(problem.places, problem.joint_objective.sums, names, vectors, strict=True)
        for place, sums, own, vector in each:
            means = Block(place.objective, sums).whole.predict(vector)
            for name, term, mean in zip(own, place.objective.terms, means, strict=False):
                observe(name, term, mean, vector)
            models.append(place.objective.model_at(vector))
            parts.append(means[len(own) :])
        for name, term, *means in zip(of_total, sums, *parts, strict=True):
            observe(name, term, jnp.sum(jnp.stack(means), axis=0), vector)
        return models if problem.is_joint else models[0]


def numpyro_model(problem: Problem, *, priors: Priors | None = None) -> NumPyroModel:
    """The posterior that `sample` explores, for use with any of NumPyro's own tools.

    Call it inside a NumPyro model of your own to add parameters or data: it returns the epijax
    model with the drawn values in place, or a list of each place's. `priors` are as for `sample`.
    """
    return NumPyroModel(problem.with_priors(priors))


class _PriorDistribution(dist.Distribution):
    pytree_data_fields = ("variable", "draw")
    pytree_aux_fields = ("ends",)

    def __init__(self, variable: Variable, draw: Array) -> None:
        self.variable, self.draw = variable, draw
        self.ends = float(variable.bounds.min()), float(variable.bounds.max())
        super().__init__(event_shape=variable.site.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        lower, upper = self.ends
        each = {
            (True, True): constraints.interval(lower, upper),
            (True, False): constraints.greater_than(lower),
            (False, True): constraints.less_than(upper),
            (False, False): constraints.real,
        }[math.isfinite(lower), math.isfinite(upper)]
        return constraints.independent(each, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        draws = jax.vmap(lambda own: self.variable.law.sample(own, self.draw))(keys)
        return jnp.clip(draws, *self.variable.bounds).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        (lower, upper), law = self.variable.bounds, self.variable.law
        batch = jnp.shape(value)[: jnp.ndim(value) - len(self.event_shape)]
        values = jnp.reshape(value, (*batch, *lower.shape))
        density = jnp.vectorize(lambda x: law.log_density(x, self.draw), signature="(r,n)->()")
        inside = jnp.all((lower <= values) & (values <= upper), (-2, -1))
        return jnp.where(inside, density(values), -jnp.inf)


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
