"""A problem's loss as a function of one flat vector, in a form that passes through `jit`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.inference.likelihoods import Changes, Points
from epijax.inference.targets import Term
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.types import Scalar
from epijax.solve.simulation import simulate

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Probe = Callable[[Vector], tuple[Scalar, Vector]]
"""From a step to the loss there, and what the predictions' departure from a straight line adds to
the gradient."""


class Nuisance(NamedTuple):
    """Where a term's own parameters lie in the vector."""

    spread: int | None
    weekday: int | None


class Objective(eqx.Module):
    """The vector holds the model's free values, then each term's spread and weekday effects."""

    model: Model
    selection: Selection
    terms: tuple[Term, ...]
    roughness: Float[Array, "step n"]
    """Rows that turn the vector into the standardised steps of its random walks."""
    nuisances: tuple[Nuisance, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    def model_at(self, vector: Vector) -> Model:
        return self.selection.write(self.model, vector)

    def predict(self, vector: Vector) -> list[Points]:
        """Each term's expected values. They are NaN if the model cannot be solved."""
        trajectory = simulate(self.model_at(vector), outputs=self.outputs)
        poison = jnp.where(trajectory.ok, 0.0, jnp.nan)
        effects = [None if at is None else vector[at : at + 6] for _, at in self.nuisances]
        return [t.predict(trajectory, e) + poison for t, e in zip(self.terms, effects, strict=True)]

    def spreads(self, vector: Vector) -> list[Scalar]:
        return [
            jnp.ones(())
            if at is None
            else vector[at : at + 2]
            if t.error.has_memory
            else vector[at]
            for t, (at, _) in zip(self.terms, self.nuisances, strict=True)
        ]

    def loss(self, vector: Vector) -> Scalar:
        return self.score(self.predict(vector), vector)

    def score(self, means: list[Points], vector: Vector) -> Scalar:
        """The loss of given predictions."""
        total = jnp.sum((self.roughness @ vector) ** 2) / 2
        for term, mean, spread in zip(self.terms, means, self.spreads(vector), strict=True):
            total += jnp.sum(term.weights * term.error.loss(mean, term.observed, spread))
        return total

    def sensitivities(self, vector: Vector) -> tuple[list[Points], Float[Array, "n point"]]:
        """The predictions, and the exact Jacobian of all of them joined end to end."""

        def along(direction: Vector) -> tuple[list[Points], Points]:
            means, changes = jax.jvp(self.predict, (vector,), (direction,))
            return means, jnp.concatenate(changes)

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(vector)))

    def decorrelated(self, jacobian: Changes, means: list[Points], vector: Vector) -> Changes:
        """The Jacobian in the form that each error model's information applies to."""
        parts = jnp.split(jacobian, np.cumsum([mean.size for mean in means[:-1]], dtype=int), 1)
        each = zip(self.terms, parts, means, self.spreads(vector), strict=True)
        return jnp.hstack([term.error.decorrelate(*arguments) for term, *arguments in each])

    def linearise(self, vector: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The loss, its gradient and its Gauss-Newton curvature."""
        return self.expand(vector)[:3]

    def expand(self, vector: Vector) -> tuple[Scalar, Vector, Matrix, Probe]:
        """`linearise`, with a probe that measures how the predictions bend away from it."""
        means, jacobian = self.sensitivities(vector)
        loss, (slopes, direct) = jax.value_and_grad(self.score, argnums=(0, 1))(means, vector)
        weights = [
            term.weights * term.error.curvature(mean, term.observed, spread)
            for term, mean, spread in zip(self.terms, means, self.spreads(vector), strict=True)
        ]
        changes = self.decorrelated(jacobian, means, vector)
        weighted = changes * jnp.concatenate(weights)
        gradient = jacobian @ jnp.concatenate(slopes) + direct

        def probe(step: Vector) -> tuple[Scalar, Vector]:
            reached = self.predict(vector + step)
            surprise = jnp.concatenate(reached) - jnp.concatenate(means) - step @ jacobian
            bend = weighted @ self.decorrelated(surprise[None], means, vector)[0]
            return self.score(reached, vector + step), bend

        return loss, gradient, weighted @ changes.T + self.direct_information(means, vector), probe

    def direct_information(self, means: list[Points], vector: Vector) -> Matrix:
        """The curvature that does not pass through the predictions: of walks and spreads."""
        information = self.roughness.T @ self.roughness
        each = zip(self.terms, means, self.spreads(vector), self.nuisances, strict=True)
        for term, mean, spread, (at, _) in each:
            if at is not None:
                own = slice(at, at + spread.size)
                total = jnp.tensordot(term.weights, term.error.spread_information(mean, spread), 1)
                information = information.at[own, own].add(total)
        return information
