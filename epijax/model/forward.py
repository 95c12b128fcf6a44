"""Models with forward-looking choices."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.base import MAX_DAYS, Model, stand_ins
from epijax.model.parameters import option
from epijax.model.types import Scalar, Values
from epijax.runtime.errors import unknown

EFFORT = 1000


def effort_option() -> Any:
    return option(EFFORT, "steps after which the search for a path gives up", bounds=(1, 1e9))


class Known(dict[str, Any]):
    """What a model's methods may read in a period. A wrong name gets a suggestion."""

    def __missing__(self, name: str) -> Any:
        raise unknown("quantity of a period", name, self)


def _entries(known: Known) -> tuple[Any, Any]:
    return [(jax.tree_util.DictKey(name), x) for name, x in known.items()], tuple(known)


jax.tree_util.register_pytree_with_keys(
    Known, _entries, lambda names, values: Known(zip(names, values, strict=True))
)


def floats(values: Mapping[str, ArrayLike]) -> Values:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


class ForwardLooking(Model):
    """An economy with perfect foresight, to inherit beside `DailyModel` or `ContinuousModel`.

    The dynamics run first. Some of their outputs drive the economy, whose `unknowns` are then
    found for all days at once. It is at rest before the first day and after the last.

    On its own it is a block that `couple` joins to any epidemic.
    """

    _: dataclasses.KW_ONLY
    tail: int = option(0, "days solved beyond the last, drivers at rest", bounds=(0, MAX_DAYS))
    solver_steps: int = effort_option()

    unknowns: ClassVar[tuple[str, ...]]
    economy_period: ClassVar[int] = 1
    """The days in one period of the economy, over which drivers and parameters are averaged."""
    rate_inputs: ClassVar[tuple[str, ...]] = ()
    """The drivers that are per unit of time, which `couple` converts from the epidemic's unit."""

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

    def initial_unknowns(self) -> Mapping[str, ArrayLike]:
        """Those unknowns of the day before the first that are not at rest, such as capital."""
        return {}

    def tail_steps(self) -> Float[np.ndarray, " period"]:
        """The lengths in days of the periods that are solved beyond the last day."""
        return np.full(math.ceil(self.tail / self.economy_period), float(self.economy_period))

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        rest: Any = self.rest()
        drivers = {name: value for name, value in rest.items() if name not in self.unknowns}
        return drivers | self.economy(dict(rest), dict(rest))

    def _equations(self, t: Scalar) -> dict[str, Any]:
        def period(name: str) -> Known:
            return Known(stand_ins({**self.rest(), "step": 1.0}, t, name))

        outputs = dict(self.economy(period("yesterday"), period("today")))
        days = (Known(period(name) | stand_ins(outputs, t, name)) for name in ("today", "tomorrow"))
        return super()._equations(t) | {
            "rest": dict(self.rest()),
            "initial_unknowns": dict(self.initial_unknowns()),
            "economy": outputs,
            "equations": dict(self.equations(*days)),
            "periods": (self.economy_period, self.tail_steps()),
        }
