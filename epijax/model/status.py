"""How a run ended. Compiled code cannot raise an error, so it carries one of these."""

import enum

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, Real

_SAME_PATH = 0.005


class StatusCode(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    STALLED = 2
    NO_EQUILIBRIUM = 3
    BAD_TIMES = 4
    GAVE_UP = 5
    BAD_FLOW = 6


class Status(eqx.Module):
    """How a run ended and, if badly, on which day and in which output or equation."""

    outcome: Int[Array, ""]
    day: Real[Array, ""]
    culprit: Int[Array, ""]
    residual: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    unit: str = eqx.field(static=True, default="day")
    advice: str = eqx.field(static=True, default="")
    """What the solver that was used says of a failure."""
    rival: Float[Array, ""] | None = None
    """How far another equilibrium that was found lies from this one."""

    def caution(self) -> str:
        if self.rival is None or not float(self.rival) > _SAME_PATH:
            return ""
        return (
            "There is more than one equilibrium: two routes found paths that differ by up to "
            f"{float(self.rival):.0%} of an unknown's size. This is the one that people reach by "
            "revising their plans gradually. To find another, give a `guess` near it."
        )

    def message(self) -> str:
        if int(self.outcome) == StatusCode.OK:
            return ""
        name = self.names[int(self.culprit)]
        when = f"{'on' if self.unit == 'day' else 'in'} {self.unit} {float(self.day):g}"
        miss = f"off by {float(self.residual):.3g}" if np.isfinite(self.residual) else "undefined"
        return {
            StatusCode.BAD_FLOW: name.replace("{when}", when),
            StatusCode.NOT_FINITE: f"'{name}' is not a finite number {when}. Check the "
            f"parameters{self.advice or '.'}",
            StatusCode.STALLED: f"The adaptive solver stalled {when}: the equations are stiff "
            "or undefined there, or a trigger switches without end. Check the "
            f"parameters{self.advice or '.'}",
            StatusCode.BAD_TIMES: f"The times must be in order, from the model's first {self.unit} "
            f"until {self.unit} {float(self.day):g}{self.advice or '.'}",
            StatusCode.NO_EQUILIBRIUM: f"No equilibrium was found: the equation '{name}' is "
            f"{miss} {when}, after line search and homotopy. Check the parameters and the size "
            "of the shock then, or the first guess.",
            StatusCode.GAVE_UP: "No equilibrium was found within the option solver_steps: the "
            f"equation '{name}' is still {miss} {when}. Raise that option, or give a better guess.",
        }[StatusCode(int(self.outcome))]
