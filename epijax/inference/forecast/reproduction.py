"""The reproduction number behind a forecast. Its logarithm is linearised, as the counts' are."""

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


class Approximation(NamedTuple):
    """A normal one, of the model's values on a scale."""

    objective: Objective
    scale: Transform
    point: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n n"]

    def log_reproduction(self) -> Float[np.ndarray, "2 time"]:
        """Its mean and standard deviation in each of the model's periods."""
        slopes, logs = jax.device_get(_linearised(self.objective, self.scale, self.point))
        return np.array([logs, np.sqrt(np.sum((slopes @ self.covariance) * slopes, axis=1))])


@program()
def _linearised(objective: Objective, transform: Transform, point: Vector) -> tuple[Array, Array]:
    def logs(point: Vector) -> tuple[Array, Array]:
        run = simulate(objective.model_at(transform.values(point)), outputs=[REPRODUCTION_NUMBER])
        return (found := jnp.log(jnp.maximum(run[REPRODUCTION_NUMBER], 1e-300))), found

    return jax.jacfwd(logs, has_aux=True)(point)
