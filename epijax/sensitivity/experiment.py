"""A sweep as independent parts, each of which can be run anywhere and at any time."""

import dataclasses
import functools
import importlib.metadata

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.model.base import Model
from epijax.model.box import Box, Ranges
from epijax.runtime.fingerprints import digest
from epijax.runtime.programs import program
from epijax.sensitivity.designs import Design, Given, Sobol
from epijax.sensitivity.distributions import Distributed
from epijax.sensitivity.evaluation import Evaluator
from epijax.sensitivity.sequences import SobolSequence

Results = Float[np.ndarray, "run column"]


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A part is a range of the design's groups, with at most `part_size` runs."""

    model: Model
    factors: Box
    design: Design
    evaluator: Evaluator
    names: list[str]
    part_size: int

    @functools.cached_property
    def keys(self) -> list[tuple[str, float]]:
        """The outcome and the time of each number that a run gives. A summary has no time."""
        first, lengths = self.model.first_day, self.evaluator.lengths or [0] * len(self.names)
        each = zip(self.names, lengths, strict=True)
        return [(name, t) for name, n in each for t in range(first, first + n) or [np.nan]]

    @property
    def outcomes(self) -> list[str]:
        """A name for each of those numbers."""
        unit = self.model.time_unit
        return [name if np.isnan(t) else f"{name} ({unit} {t})" for name, t in self.keys]

    @property
    def parts(self) -> list[range]:
        groups, step = self.design.groups, self.part_size // self.design.group
        return [range(start, min(start + step, groups)) for start in range(0, groups, step)]

    @property
    def columns(self) -> list[str]:
        """The names of what each run gives."""
        varied = self.factors.labels if self.evaluator.derivatives else []
        return self.outcomes + [f"d({y})/d({x})" for y in self.outcomes for x in varied]

    def model_at(self, point: Float[np.ndarray, " factor"]) -> Model:
        return self.evaluator.selection.write(self.model, point)

    def points(self, part: range) -> Float[np.ndarray, "run factor"]:
        points = self.design.points(part)
        return points if isinstance(self.design, Given) else self.factors.from_unit(points)

    def run(self, part: range) -> Results:
        if not isinstance(self.design, Sobol) or isinstance(self.factors, Distributed):
            return self.evaluate(self.points(part))
        # Making these points on the host and moving them would take half as long as the runs.
        box = self.factors
        logs = tuple(box.log.tolist())
        sequence = self.design.sequence.stretch(part.start, self.part_size)
        points = _SobolPoints(sequence, box.warped(box.typical), box.typical, logs)
        rows = np.arange(len(part), dtype=np.uint32)
        return self.evaluator.at(rows, self.model, self.part_size, points)

    def evaluate(self, points: Float[np.ndarray, "run factor"]) -> Results:
        return self.evaluator.at(points, self.model, self.part_size)

    def fingerprint(self) -> str:
        """Equal only for sweeps with equal results. It covers the equations as they compile."""
        design, factors = self.design, self.factors
        own = self.model.fingerprint()  # first, since it drops any trace of older equations
        equations = own, _evaluate.fingerprint(self.evaluator, factors.present, self.model)
        settings = (design.name, design.runs, design.seed, self.part_size, self.evaluator.precision)
        version = importlib.metadata.version("epijax")
        described = repr((equations, settings, factors.labels, self.columns, version))
        drawn = getattr(design, "rows", None), [*getattr(factors, "quantiles", {}).values()]
        return digest(described, factors.typical, factors.log, self.model, drawn)


class _SobolPoints(eqx.Module):
    """`Experiment.points`, a row at a time and on the device."""

    sequence: SobolSequence
    warped: Ranges
    typical: Ranges
    log: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, row: Array) -> Float[Array, " factor"]:
        values = self.sequence.row(row) * (self.warped[1] - self.warped[0]) + self.warped[0]
        if any(self.log):
            values = jnp.where(np.array(self.log), jnp.exp(values), values)
        return jnp.clip(values, *self.typical)


@program(static=(0,))
def _evaluate(evaluator: Evaluator, point: Float[Array, " factor"], model: Model) -> Array:
    return evaluator(point, model)
