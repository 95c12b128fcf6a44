"""The reproduction number behind a forecast. Its logarithm is linearised, as the counts' are."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.inference.engine.objective import Objective, Vector
from epijax.model.box import Transform
from epijax.model.trajectory import REPRODUCTION_NUMBER
from epijax.runtime.programs import program
from epijax.solve.simulation import simulate


class Mixture(NamedTuple):
    """A normal approximation of the model's values for each process of the drift."""

    objective: Objective
    transform: Transform
    weights: Float[np.ndarray, " process"]
    points: Sequence[Float[np.ndarray, " n"]]
    covariances: Sequence[Float[np.ndarray, "n n"]]

    def log_reproduction(self) -> Float[np.ndarray, "2 time"]:
        """Its mean and standard deviation in each of the model's periods."""
        moments = []
        for point, covariance in zip(self.points, self.covariances, strict=True):
            slopes, logs = jax.device_get(_linearised(self.objective, self.transform, point))
            moments.append([logs, np.sqrt(np.sum((slopes @ covariance) * slopes, axis=1))])
        return np.tensordot(self.weights, moments, 1)


@program()
def _linearised(objective: Objective, transform: Transform, point: Vector) -> tuple[Array, Array]:
    def logs(point: Vector) -> tuple[Array, Array]:
        run = simulate(objective.model_at(transform.values(point)), outputs=[REPRODUCTION_NUMBER])
        return (found := jnp.log(jnp.maximum(run[REPRODUCTION_NUMBER], 1e-300))), found

    return jax.jacfwd(logs, has_aux=True)(point)
