"""An epidemic and an economy that were written apart, as one model. `couple` makes the class."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.equilibrium import TwoWay
from epijax.model.forward import ForwardLooking, Known, floats
from epijax.model.parameters import declarations
from epijax.model.summaries import path_of
from epijax.model.trajectory import Trajectory
from epijax.model.types import Scalar, Values


class Join(NamedTuple):
    """How the blocks meet."""

    economy: type[ForwardLooking]
    rename: Mapping[str, str]
    """From the economy's own names to those that they have in the joined model."""
    feedback: tuple[str, ...]
    """The epidemic's parameters that take the economy's outputs."""
    shares: tuple[str, ...]
    """Inputs of the economy, `X_share`, that are worked out from the epidemic's outputs."""
    scale: float
    """The economy's unit of time, in the epidemic's."""

    def inward(self, values: Values) -> Known:
        """A period's quantities in the economy's own names and unit of time."""
        own = {new: old for old, new in self.rename.items()}
        known = Known({own.get(name, name): value for name, value in values.items()})
        known.update({n: known[n] * self.scale for n in self.economy.rate_inputs if n in known})
        return Known(known, step=known["step"] / self.scale) if "step" in known else known

    def outward(self, values: Mapping[str, Any]) -> dict[str, Any]:
        rates = {n: values[n] / self.scale for n in self.economy.rate_inputs if n in values}
        return {self.rename.get(name, name): x for name, x in {**values, **rates}.items()}


class Coupled(ForwardLooking):
    """Inherits the epidemic, holds the parameters of both, and hands on to the economy."""

    join: ClassVar[Join]

    def __check_init__(self) -> None:
        self.join.economy(**vars(self._economy()))

    def outputs(self, t: Scalar, state: Any) -> Values:
        outputs = dict(super().outputs(t, state))
        if not self.join.shares:
            return outputs
        day = Trajectory.of(self, {name: x[None] for name, x in floats(outputs).items()})
        return outputs | {name: path_of(name, self, day)[0] for name in self.join.shares}

    def rest(self) -> Mapping[str, ArrayLike]:
        return self.join.outward(self._economy().rest())

    def initial_unknowns(self) -> Mapping[str, ArrayLike]:
        return self.join.outward(self._economy().initial_unknowns())

    def economy(self, yesterday: Values, today: Values) -> Values:
        days = self.join.inward(yesterday), self.join.inward(today)
        return self.join.outward(self._economy().economy(*days))

    def equations(self, today: Values, tomorrow: Values) -> Values:
        return self._economy().equations(self.join.inward(today), self.join.inward(tomorrow))

    def tail_steps(self) -> Float[np.ndarray, " period"]:
        return self._economy().tail_steps() * self.join.scale

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        economy = self._economy().baseline(t / self.join.scale)
        return {**super(ForwardLooking, self).baseline(t), **self.join.outward(economy)}

    def _economy(self) -> ForwardLooking:
        """The economy with today's parameters. They may be traced, and so are not checked."""
        block = object.__new__(self.join.economy)
        for name in declarations(block):
            vars(block)[name] = getattr(self, self.join.rename.get(name, name))
        return block


class CoupledBothWays(Coupled, TwoWay):
    """The same, where some outputs of the economy are parameters of the epidemic."""
