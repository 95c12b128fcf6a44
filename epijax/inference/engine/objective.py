"""One place's loss as a function of its vector x, in a form that passes through `jit`.

    loss(x) = sum over reports of weight * error law(prediction(x), report) + priors(x)

Its Gauss-Newton curvature is J W J', with J the Jacobian of the predictions and W each report's
information, plus the curvature of the priors and spreads.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.inference.initial_state import Remainder
from epijax.inference.observation.error_laws import Changes, Points
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.priors import Prior, prior_curvature, prior_loss
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.trajectory import Trajectory
from epijax.model.types import Scalar
from epijax.solve.simulation import simulate

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Sensitivities = tuple[list[Points], Changes]
Probe = Callable[[Vector], tuple[Scalar, Vector]]
"""From a step to the loss there, and what the predictions' departure from a straight line adds to
the gradient."""


class Objective(eqx.Module):
    """The vector holds the model's free values, and then the others at their named sites.

    Attributes:
        priors: Of every site; or in a fit without priors, of the random walks alone.
        times: When the model is read, if not once in each of its periods.
        remainder: An initial state that follows from the others.
    """

    model: Model
    selection: Selection
    terms: tuple[Term, ...]
    priors: tuple[Prior, ...]
    outputs: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"] | None = None
    remainder: Remainder | None = None

    def model_at(self, vector: Vector | np.ndarray) -> Model:
        model = self.selection.write(self.model, vector)
        return model if self.remainder is None else self.remainder.write(model)

    def run(self, model: Model) -> Trajectory:
        """The outputs that the terms read."""
        return simulate(model, outputs=self.outputs, times=self.times)

    def predict(self, vector: Vector) -> list[Points]:
        """Each term's expected values. They are NaN if the model cannot be solved."""
        trajectory = self.run(self.model_at(vector))
        poison = jnp.where(trajectory.ok, 0.0, jnp.nan)
        return [term.predict(trajectory, vector) + poison for term in self.terms]

    def loss(self, vector: Vector) -> Scalar:
        return self.score(self.predict(vector), vector)

    def score(self, means: list[Points], vector: Vector) -> Scalar:
        """The loss of given predictions."""
        total = prior_loss(self.priors, vector)
        for term, mean in zip(self.terms, means, strict=True):
            total += jnp.sum(term.weights * term.losses(mean, term.noise(vector)))
        return total

    def sensitivities(self, vector: Vector) -> Sensitivities:
        """The predictions, and the exact Jacobian of all of them joined end to end."""

        def along(direction: Vector) -> tuple[list[Points], Points]:
            means, changes = jax.jvp(self.predict, (vector,), (direction,))
            return means, jnp.concatenate(changes)

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(vector)))

    def decorrelated(self, jacobian: Changes, means: list[Points], vector: Vector) -> Changes:
        """The Jacobian in the form that each error law's information applies to."""
        parts = jnp.split(jacobian, np.cumsum([mean.size for mean in means[:-1]], dtype=int), 1)
        each = zip(self.terms, parts, means, strict=True)
        return jnp.hstack(
            [t.error.decorrelate(part, mean, t.noise(vector)) for t, part, mean in each]
        )

    def informative(self, jacobian: Changes, means: list[Points], vector: Vector) -> Changes:
        """`decorrelated`, with the shifts of the means that the error laws' parameters mimic."""
        changes, first = self.decorrelated(jacobian, means, vector), 0
        for term, mean in zip(self.terms, means, strict=True):
            at, entries = term.estimated_spread
            if at and (shifts := term.spread_shifts(mean, term.noise(vector))) is not None:
                changes = changes.at[np.array(entries), first : first + mean.size].add(shifts[at,])
            first += mean.size
        return changes

    def linearise(
        self, vector: Vector, known: Sensitivities | None = None
    ) -> tuple[Scalar, Vector, Matrix]:
        """The loss, its gradient and its Gauss-Newton curvature, from any `known` sensitivities."""
        return self.expand(vector, known)[:3]

    def expand(
        self, vector: Vector, known: Sensitivities | None = None
    ) -> tuple[Scalar, Vector, Matrix, Probe]:
        """`linearise`, with a probe that measures how the predictions bend away from it."""
        means, jacobian = known or self.sensitivities(vector)
        loss, (slopes, direct) = jax.value_and_grad(self.score, argnums=(0, 1))(means, vector)
        pairs = zip(self.terms, means, strict=True)
        weights = [term.curvature(mean, term.noise(vector)) for term, mean in pairs]
        changes = self.informative(jacobian, means, vector)
        weighted = changes * jnp.concatenate(weights)
        gradient = jacobian @ jnp.concatenate(slopes) + direct

        def probe(step: Vector) -> tuple[Scalar, Vector]:
            reached = self.predict(vector + step)
            departure = jnp.concatenate(reached) - jnp.concatenate(means) - step @ jacobian
            bend = weighted @ self.decorrelated(departure[None], means, vector)[0]
            return self.score(reached, vector + step), bend

        return loss, gradient, weighted @ changes.T + self.direct_information(means, vector), probe

    def direct_information(self, means: list[Points], vector: Vector) -> Matrix:
        """The curvature that does not pass through the predictions: of priors and spreads."""
        information = prior_curvature(self.priors, vector)
        for term, mean in zip(self.terms, means, strict=True):
            at, entries = term.estimated_spread
            if at:
                total = term.spread_curvature(mean, term.noise(vector))[np.ix_(at, at)]
                information = information.at[np.ix_(entries, entries)].add(total)
        return information
