"""A model whose stocks and forward-looking choices are solved together."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from jaxtyping import ArrayLike

from epijax.model.base import MAX_DAYS, Model, stand_ins
from epijax.model.forward import Known, effort_option
from epijax.model.lookup import triggers
from epijax.model.parameters import option
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import InputError


class TwoWay(Model):
    """Choices look ahead and move the stocks, so that no period can be run without the others."""

    _: dataclasses.KW_ONLY
    horizon: int = option(0, "periods that are foreseen, if more than days", bounds=(0, MAX_DAYS))
    solver_steps: int = effort_option()

    def __check_init__(self) -> None:
        for name in triggers(self):
            raise InputError(
                f"{name} cannot be a trigger: the people in {type(self).__name__} plan for all "
                "that will happen, and a switch has no derivative to plan by. Use a schedule, or "
                "write a smooth rule into the equations."
            )

    @property
    def periods(self) -> int:
        """How many days, or weeks, are solved."""
        return max(self.days, self.horizon)

    def set(self, **changes: Any) -> Self:
        """Fewer `days`, as a fit to short data sets, leave the horizon where it was."""
        model = super().set(**changes)
        is_cut = model.periods < self.periods and "horizon" not in changes
        return model.set(horizon=self.periods) if is_cut else model


class EquilibriumModel(TwoWay):
    """Stocks that move on from their `initial` values, and choices that look to `terminal` ones.

    People foresee the stocks and change them, so all periods are solved at once. Stocks and
    choices are numbers or arrays, by name. `today` and `tomorrow` hold a period's stocks at its
    start, its choices, its outputs and the `calibration`.
    """

    @abc.abstractmethod
    def initial(self) -> Mapping[str, ArrayLike]:
        """The stocks in the first period, from the parameters of the period before."""

    @abc.abstractmethod
    def terminal(self, stocks: Values) -> Mapping[str, ArrayLike]:
        """Every choice in the period after the last, given the stocks that are left."""

    @abc.abstractmethod
    def step(self, t: Scalar, today: Values) -> Mapping[str, ArrayLike]:
        """The stocks in period t + 1."""

    @abc.abstractmethod
    def equations(self, today: Values, tomorrow: Values) -> Values:
        """Named residuals that are zero on the solution, one for each number among the choices.

        Each period also holds its number, `t`.
        """

    def guess(self, t: Scalar, stocks: Values) -> Mapping[str, ArrayLike]:
        """First guesses of any choices. The others are `terminal`, and the stocks follow."""
        return {}

    def calibration(self) -> Values:
        """Constants that are costly to work out, from the parameters before the first period."""
        return {}

    def _equations(self, t: Scalar) -> dict[str, Any]:
        def period(name: str) -> Known:
            return Known(stand_ins(dict(found["outputs"]) | self._any_state(t), t, name), t=t)

        found = super()._equations(t)
        return found | {
            "calibration": dict(self.calibration()),
            "terminal": dict(self.terminal(self._any_stocks(t))),
            "guess": dict(self.guess(t, self._any_stocks(t))),
            "step": dict(self.constrain(self.step(t, period("today")))),
            "equations": dict(self.equations(period("today"), period("tomorrow"))),
        }

    def _any_stocks(self, t: Scalar) -> Known:
        return Known(stand_ins({**self.calibration(), **self.initial()}, t))

    def _any_state(self, t: Scalar) -> Known:
        return Known(self._any_stocks(t) | stand_ins(dict(self.terminal(self._any_stocks(t))), t))


def is_two_way(model: Model) -> bool:
    return isinstance(model, TwoWay)
