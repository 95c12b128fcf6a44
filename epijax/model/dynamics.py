"""Models that run forward: a step at a time, or by differential equations."""

import abc
import dataclasses
from typing import Any

from epijax.model.base import Model
from epijax.model.parameters import converted_option, option
from epijax.model.solvers import as_solver
from epijax.model.types import Scalar


class DailyModel(Model):
    """A model that moves a day at a time, or a week or a year if that is its `time_unit`."""

    @abc.abstractmethod
    def step(self, t: Scalar, state: Any) -> Any:
        """The state on day t + 1."""


class ContinuousModel(Model):
    """A model given by differential equations."""

    _: dataclasses.KW_ONLY
    solver: Any = converted_option(
        "adaptive", "adaptive, euler, or one of diffrax's, such as kvaerno5 if stiff", as_solver
    )
    rtol: float = option(1e-9, "relative tolerance of the adaptive solver", bounds=(1e-14, 0.1))
    # Almost nil, because an epidemic grows from a seed that is tiny beside the other states.
    atol: float = option(1e-16, "absolute tolerance of the adaptive solver", bounds=(1e-300, 1e6))
    steps_a_day: int = option(
        2000, "attempted steps after which a day has stalled", bounds=(1, 1e9)
    )

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: Any) -> Any:
        """The state's rate of change per unit of time."""
