"""The result of a simulation."""

import datetime as dt
import enum
from collections.abc import Collection
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from epijax.model.types import Paths
from epijax.runtime.errors import ComputationError, InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

EPIDEMIC = ("susceptible", "exposed", "infected", "recovered", "deceased")
ECONOMIC = (
    *("output", "consumption", "investment", "capital", "hours"),
    *("employment", "wage", "utilisation", "wage_share"),
)


def in_usual_order(names: Collection[str]) -> list[str]:
    """The epidemic, the economy, its deviations, and the rest."""
    usual = [*EPIDEMIC, *ECONOMIC, *(f"{name}_deviation" for name in ECONOMIC)]
    return [name for name in dict.fromkeys([*usual, *names]) if name in names]


class Outcome(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    STALLED = 2
    NO_EQUILIBRIUM = 3


class Status(eqx.Module):
    """How a run ended and, if badly, on which day and in which output or equation."""

    outcome: Int[Array, ""]
    day: Int[Array, ""]
    culprit: Int[Array, ""]
    residual: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)

    def message(self) -> str:
        name, day = self.names[int(self.culprit)], int(self.day)
        miss = f"off by {float(self.residual):.3g}" if np.isfinite(self.residual) else "undefined"
        return {
            Outcome.OK: "",
            Outcome.NOT_FINITE: f"'{name}' is not a finite number on day {day}. Check the "
            "parameters; a rate may be too fast for one step a day.",
            Outcome.STALLED: f"The adaptive solver stalled on day {day}: the equations are stiff "
            "or undefined there, or a trigger switches without end. Check the parameters.",
            Outcome.NO_EQUILIBRIUM: f"The economy has no solution: the equation '{name}' is "
            f"{miss} on day {day}, after line search and homotopy. Check "
            "the parameters and the size of the shock on that day.",
        }[Outcome(int(self.outcome))]


class Trajectory(eqx.Module):
    """Daily outputs by name: `trajectory["infected"]`.

    It also holds the daily value of each parameter that is a schedule or a trigger.
    """

    outputs: Paths
    _switched: dict[str, tuple[Float[Array, " day"], Float[Array, " day"]]]
    _statuses: tuple[Status, ...]
    first_day: int = eqx.field(static=True)
    start_date: dt.date | None = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "*batch day"]:
        if name not in self.outputs:
            raise unknown("output", name, self.outputs)
        return self.outputs[name]

    def __contains__(self, name: str) -> bool:
        return name in self.outputs

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded. Under `jit` or `vmap`, failures show only here."""
        first, *others = (status.outcome == Outcome.OK for status in self._statuses)
        return first & others[0] if others else first

    @property
    def days(self) -> Int[np.ndarray, " day"]:
        return self.first_day + np.arange(next(iter(self.outputs.values())).shape[-1])

    @property
    def dates(self) -> np.ndarray | None:
        """Calendar dates, if the model has them."""
        if self.start_date is None:
            return None
        return np.datetime64(self.start_date) + (self.days - self.first_day)

    def check(self) -> None:
        """Raise a `ComputationError` that says what went wrong, if anything did."""
        for status in self._statuses:
            if message := status.message():
                raise ComputationError(message)

    def switch_times(self, name: str) -> Float[np.ndarray, " switch"]:
        """When the trigger in parameter `name` turned on, off, on, and so forth."""
        if name not in self._switched:
            raise unknown("trigger", name, self._switched)
        times = np.sort(np.concatenate([np.unique(t) for t in self._switched[name]]))
        return times[times > self.first_day - 1]

    def days_on(self, name: str) -> Float[Array, ""]:
        """How long the trigger in parameter `name` was on. The gradient follows its switches."""
        if name not in self._switched:
            raise unknown("trigger", name, self._switched)
        on, off = self._switched[name]
        began = jnp.where(on[1:] < off[1:], on[1:], on[:-1])
        ended = jnp.sum(jnp.where(off[1:] > off[:-1], off[1:] - began, 0))
        return ended + jnp.where(on[-1] > off[-1], self.days[-1] - on[-1], 0)

    def to_frame(self) -> "pd.DataFrame":
        """One row a day: day, date, the epidemic, the economy, its deviations, and the rest."""
        import pandas as pd

        if next(iter(self.outputs.values())).ndim > 1:
            raise InputError("This is a batch of runs. Select one with jax.tree.map first.")
        calendar = {} if self.dates is None else {"date": pd.to_datetime(self.dates)}
        columns = {name: np.asarray(self.outputs[name]) for name in in_usual_order(self.outputs)}
        return pd.DataFrame({"day": self.days} | calendar | columns)
