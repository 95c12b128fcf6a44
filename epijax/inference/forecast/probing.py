"""What a forecast finds out by trying the model: which rate drifts, and which series leads.

Each rate is nudged from the middle of its typical range, so that no data have a say.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.inference.initial_state import SEEDS, is_share
from epijax.inference.observation.target import Target
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import split_element
from epijax.model.base import Model, is_schedule
from epijax.model.box import Box
from epijax.model.calendar import DAYS_IN
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.parameters import declarations
from epijax.model.selection import Selection
from epijax.solve.equations import explained
from epijax.solve.simulation import simulate

_DAYS, _NUDGE = 28, 0.05
_SOON = 7  # days


class Probe:
    """How the series of these targets answer to each of the rates."""

    def __init__(self, model: Model, rates: Sequence[str], targets: Mapping[str, Target]) -> None:
        fixed = [x for x in declarations(model) if is_schedule(getattr(model, x))]
        seeds = [name for name in SEEDS if name in declarations(model)]
        self._model = dataclasses.replace(model.at(model.first_day), start_date=None)
        self._selection = Selection(self._model, [*dict.fromkeys([*rates, *fixed, *seeds])])
        self._box, self._targets = Box.of(self._model, self._selection), targets
        self._middle = self._box.from_unit(np.full(self._selection.size, 0.5))
        for name in (x for x in seeds if not is_share(model, x)):
            self._middle[self._places(name)] = 1.0
        self._answers = {x: self._logs(x, 1) - self._logs(x, -1) for x in rates}

    def transmission(self) -> dict[str, Walk]:
        """A walk of the rate that speeds the epidemic most, or failing that slows it most.

        It is so loose that the prior on growth decides where it goes.
        """
        effects = {x: np.sum(y[:, -1] - y[:, y.shape[1] // 2]) for x, y in self._answers.items()}
        strongest = max(map(abs, effects.values()))
        name = max(effects, key=lambda x: (effects[x] > strongest / 10, abs(effects[x])))
        at, box = self._places(name), self._box
        has_scale = np.isfinite(box.bounds[:, at]).any() or box.log[at].all()
        return {name: Walk(0.6 * (1 if has_scale else float(np.ptp(box.typical[:, at])) / 2))}

    def days_behind(self, rate: str) -> dict[str, float]:
        """Roughly how much later each series answers than the soonest, with its stated delay."""
        periods = max(round(_SOON / DAYS_IN[self._model.time_unit]), 2)
        early = np.abs(self._answers[rate][:, :periods]).mean(axis=1)
        behind = _SOON * (1 - early / (early.max() or 1))
        return {
            x: days + _mean_delay(y)
            for (x, y), days in zip(self._targets.items(), behind, strict=True)
        }

    def _places(self, name: str) -> Any:
        return self._selection.places(self._model, name)

    def _logs(self, name: str, sign: int) -> Float[np.ndarray, "series period"]:
        vector, at = self._middle.copy(), self._places(name)
        vector[at] = self._box.from_unit(np.full(len(vector), 0.5 + sign * _NUDGE))[at]
        outputs = [split_element(target.output)[0] for target in self._targets.values()]
        periods = max(round(_DAYS / DAYS_IN[self._model.time_unit]), 4)
        run = simulate(self._selection.write(self._model, vector), days=periods, outputs=outputs)
        paths = np.array([run.total(output) for output in outputs])
        is_level = [[target.form == "level"] for target in self._targets.values()]
        return np.log(np.abs(np.where(is_level, paths[:, 1:], np.diff(paths))) + 1e-300)


def _mean_delay(target: Target) -> float:
    """One that is estimated is taken as a week."""
    if isinstance(target.delay, tuple):
        return float(np.arange(len(target.delay)) @ target.delay)
    return target.delay if isinstance(target.delay, int | float) else _SOON


def reads_the_clock(model: Model) -> bool:
    """Whether the equations use the day number, which a restart would shift."""
    if not isinstance(model, DailyModel | ContinuousModel):
        return True

    def equations(day: jax.Array) -> Any:
        plain: Any = with_triggers(model.at(0), dict.fromkeys(triggers(model), jnp.zeros(())))
        state = plain._first_state()
        move = "step" if isinstance(plain, DailyModel) else "vector_field"
        return explained(plain, move, day, state), explained(plain, "outputs", day, state)

    try:  # vmap refuses `out_axes=None` for a result that depends on its input
        jax.eval_shape(jax.vmap(equations, out_axes=None), np.zeros(2))
    except ValueError:
        return True
    return False
