"""A joint fit with the whole that its places add up to, and the fit of that whole's economy."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from epijax.inference.fit.joint import JointFit
from epijax.inference.fit.multistart import Fit
from epijax.inference.joint.whole import Whole
from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.solve.simulation import simulate


@dataclasses.dataclass(frozen=True, eq=False)
class JointCalibration:
    """`whole` is None if the places do not add up to one model, and `notes` then say why."""

    best: JointFit
    whole: Whole | None = None
    economy: Fit | None = None
    notes: Sequence[str] = ()

    @functools.cached_property
    def model(self) -> Model:
        """The whole, at the estimates."""
        return self.model_at(self.best.vectors)

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        return simulate(self.model)

    @property
    def warnings(self) -> list[str]:
        economy = self.economy.warnings if self.economy else []
        return self.best.warnings + [f"Economy: {text}" for text in economy]

    def model_at(self, vectors: np.ndarray) -> Model:
        """The whole, for a vector of each place."""
        assert self.whole is not None
        model = self.whole(self.best.models_at(vectors))
        if self.economy is None:
            return model
        return self.economy.problem.objective.selection.write(model, self.economy.vector)
