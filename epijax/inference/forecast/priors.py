"""Everything that a forecast estimates, as a function of independent standard normal numbers."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from epijax.inference.forecast.plan import SEEDS, Plan
from epijax.inference.objective import Vector
from epijax.model.base import Model
from epijax.model.box import Transform
from epijax.model.selection import Selection

_SEED_SPREAD = 2.0  # of the logarithm of those infected when the window opens
_INSIDE = np.array([[0.025], [0.975]])  # a typical range is taken as a 95% interval


class Prior(eqx.Module):
    """Each value is normal on a scale without bounds: its logit, its logarithm, or itself."""

    selection: Selection
    transform: Transform
    centre: Float[Array, " value"]
    loadings: Float[Array, "value n"]

    def write(self, model: Model, shocks: Vector) -> Model:
        values = self.transform.values(self.centre + self.loadings @ shocks)
        return self.selection.write(model, values)


class Walk(NamedTuple):
    """A random walk with weekly steps, joined by straight lines."""

    level: float
    """The standard deviation of the level that it starts from or reverts to."""
    step: float
    momentum: float = 0.0
    reversion: float = 0.0

    def loadings(self, days: int) -> Float[np.ndarray, "day shock"]:
        """The effect on each day of the level's shock, and then of the others."""
        weeks = np.arange((days - 1) // 7)
        age, kept = weeks[:, None] - weeks, 1 - self.reversion
        steps = np.tril(self.momentum ** np.abs(age)).astype(float)
        steps[:, 1:] *= np.sqrt(1 - self.momentum**2)
        knots = np.vstack([np.zeros(len(weeks)), np.tril(kept ** np.abs(age)) @ steps])
        if self.reversion:  # it then starts some way from its level, as on any other week
            first = kept ** np.arange(len(knots)) / np.sqrt(1 - kept**2)
            knots = np.column_stack([first, knots])
        joins = np.maximum(1 - np.abs(np.arange(days)[:, None] / 7 - np.arange(len(knots))), 0)
        return np.column_stack([np.full(days, self.level), self.step * joins @ knots])


def make_prior(plan: Plan, model: Model) -> tuple[Prior, np.ndarray]:
    """The prior for a window's model, and which of its shocks set levels rather than steps."""
    selection, settings = Selection(model, [*plan.constants, *plan.drift]), plan.settings
    # Bounds on the initial state are meant for the data's first day, and not for a later one.
    narrower = {
        name: limits
        for name, limits in plan.bounds.items()
        if not (plan.restarts and name.startswith("initial_"))
    }
    bounds, (least, most) = selection.bounds(model, narrower), selection.typical(model, narrower)
    transform = Transform(bounds)
    low, high = transform.points(least + _INSIDE * (most - least))
    centre, spread = (low + high) / 2, (high - low) / 4
    blocks, levels = [], []
    for entry in selection.entries:
        at = entry.span
        if entry.name in SEEDS:
            guess = np.clip(selection.read(model), *bounds)
            inside = (bounds[0] < guess) & (guess < bounds[1])
            centre[at] = transform.points(np.where(inside, guess, (least + most) / 2))[at]
            spread[at] = _SEED_SPREAD
        if entry.name in plan.drift:
            unit = 1 if np.isfinite(bounds[:, at]).any() else (most - least)[at][0] / 2
            shape = (x.get(entry.name, 0.0) for x in (settings.momentum, settings.reversion))
            walk = Walk(spread[at][0], unit * plan.drift[entry.name], *shape)
            blocks.append(walk.loadings(entry.size))
            levels.append(np.arange(blocks[-1].shape[1]) == 0)
        else:
            blocks.append(np.diag(spread[at]))
            levels.append(np.ones(entry.size, bool))
    arrays = jax.device_put((transform, centre, block_diag(*blocks)))
    return Prior(selection, *arrays), np.concatenate(levels)
