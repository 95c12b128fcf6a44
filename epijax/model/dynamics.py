"""Models that run forward, by a daily step or a vector field, and the solvers of the latter.

diffrax is imported only when one of its solvers is used.
"""

import abc
import dataclasses
from typing import Any

from epijax.model.base import Model
from epijax.model.parameters import converted_option, option
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError, unknown

OWN = ("adaptive", "euler")
_EXPLICIT = "Tsit5 Dopri5 Dopri8 Bosh3 Heun Midpoint Ralston ReversibleHeun"
_IMPLICIT = "Kvaerno3 Kvaerno4 Kvaerno5 KenCarp3 KenCarp4 KenCarp5 Sil3 ImplicitEuler"
DIFFRAX = {name.lower(): name for name in f"{_EXPLICIT} {_IMPLICIT}".split()}
"""Its classes for ordinary differential equations with an error estimate, by our name for each."""
NAMES = (*OWN, *DIFFRAX)
IMPLICIT = tuple(_IMPLICIT.lower().split())


def as_solver(given: Any) -> Any:
    """A name if there is one, as a result folder can keep that, or else a diffrax solver."""
    if isinstance(given, str):
        if given.lower() not in NAMES:
            raise unknown("value of solver", given, NAMES)
        return given.lower()
    import diffrax

    if isinstance(given, type) and issubclass(given, diffrax.AbstractSolver):
        raise InputError(f"solver takes an instance: write {given.__name__}(), with brackets.")
    if not isinstance(given, diffrax.AbstractSolver):
        raise unknown("value of solver", str(given), NAMES)
    name = type(given).__name__
    is_theirs = type(given) is getattr(diffrax, name, None)
    if is_theirs and name.lower() in NAMES and given == type(given)():
        return name.lower()
    for_noise = name.endswith(("Milstein", "EulerHeun")) or isinstance(
        given, diffrax.AbstractSRK | diffrax.AbstractFosterLangevinSRK
    )
    if for_noise or not isinstance(given, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{name} cannot solve ordinary differential equations with error control. Choose "
            f"from: {', '.join(NAMES)}."
        )
    return given


class DailyModel(Model):
    """A model that moves a day at a time, or a week or a year if that is its `time_unit`."""

    @abc.abstractmethod
    def step(self, t: Scalar, state: Any) -> Any:
        """The state on day t + 1."""

    def _equations(self, t: Scalar) -> dict[str, Any]:
        step, limits = self.step(t, self._any_state(t)), self.constrain(self._any_state(t))
        return super()._equations(t) | {"step": step, "constrain": limits}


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

    def _equations(self, t: Scalar) -> dict[str, Any]:
        rates, limits = self.vector_field(t, self._any_state(t)), self.constrain(self._any_state(t))
        return super()._equations(t) | {"vector_field": rates, "constrain": limits}
