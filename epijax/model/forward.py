"""Models with forward-looking choices."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.base import MAX_DAYS, Model
from epijax.model.parameters import option
from epijax.model.types import Scalar, Values


class ForwardLooking(Model):
    """An economy with perfect foresight, to inherit beside `DailyModel` or `ContinuousModel`.

    The dynamics run first. Some of their outputs drive the economy, whose `unknowns` are then
    found for all days at once. It is at rest before the first day and after the last.
    """

    _: dataclasses.KW_ONLY
    tail: int = option(0, "days solved beyond the last, drivers at rest", bounds=(0, MAX_DAYS))

    unknowns: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def rest(self) -> Mapping[str, ArrayLike]:
        """The steady state: every unknown, and every output that drives the economy."""

    @abc.abstractmethod
    def economy(self, yesterday: Values, today: Values) -> Values:
        """One day's economic outputs, from yesterday's unknowns and today's with the drivers."""

    @abc.abstractmethod
    def equations(self, today: Values, tomorrow: Values) -> Values:
        """Named residuals, as many as there are unknowns, that are zero on the solution.

        Each day holds its unknowns, drivers and economic outputs, and `step`: the days until
        the next period.
        """

    def tail_steps(self) -> Float[np.ndarray, " period"]:
        """The lengths in days of the periods that are solved beyond the last day."""
        return np.ones(self.tail)

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        rest: Any = self.rest()
        drivers = {name: value for name, value in rest.items() if name not in self.unknowns}
        return drivers | self.economy(rest, rest)
