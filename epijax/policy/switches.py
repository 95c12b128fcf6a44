"""Gradients for rules that switch.

Outputs are daily, so what is measured of them jumps whenever a switch moves across midnight, and
its gradient misses those jumps. The search therefore follows a continuous stand-in, and then
finishes on the exact model without gradients.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from epijax.model.base import Model
from epijax.model.lookup import triggers
from epijax.model.trajectory import Trajectory
from epijax.model.triggers import Trigger
from epijax.solve.stepping import is_adaptive

_SMOOTH = 0.05


def sharp_rules(model: Model) -> dict[str, Trigger]:
    return {name: rule for name, rule in triggers(model).items() if not rule.smooth}


def smoothed(model: Model) -> Model:
    """On a daily grid, the gradual form of each rule. The adaptive solver needs none."""
    rules = {} if is_adaptive(model) else sharp_rules(model)
    gradual: dict[str, Any] = {n: dataclasses.replace(r, smooth=_SMOOTH) for n, r in rules.items()}
    return dataclasses.replace(model, **gradual) if gradual else model


def blended(model: Model, run: Trajectory) -> Trajectory:
    """The day of a located switch, shared out between the outputs before and after it."""
    outputs = run.outputs
    for name in sharp_rules(model):
        record = run._switched[name]
        latest = jnp.maximum(record.on, record.off).reshape(len(record.on), -1).max(axis=1)
        before = jnp.clip(latest - (run.days - 1), 0, 1).at[:2].set(0)
        outputs = {
            key: path + (before * (2 * jnp.roll(path, 1, 0) - jnp.roll(path, 2, 0) - path).T).T
            for key, path in outputs.items()
        }
    return run if outputs is run.outputs else dataclasses.replace(run, outputs=outputs)
