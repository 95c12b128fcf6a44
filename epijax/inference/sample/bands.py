"""Credible bands: any output of the model, the economy included, under many draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.problem import Problem
from epijax.model.trajectory import Trajectory, in_usual_order
from epijax.runtime.errors import ComputationError
from epijax.runtime.parallel import map_devices
from epijax.solve.simulation import simulate

BAND_DRAWS = 400
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def credible_bands(
    problem: Problem, vectors: Float[np.ndarray, "draw n"], outputs: Sequence[str] | None
) -> pd.DataFrame:
    names = None if outputs is None else (outputs,) if isinstance(outputs, str) else tuple(outputs)
    runs: Trajectory = map_devices(_Runner(names), vectors, problem.objective)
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
