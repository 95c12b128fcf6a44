"""Flaschel, Galanis, Tavani and Veneziani (2021): SEIR with utilisation and the wage share."""

from collections.abc import Mapping
from math import inf
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from epijax.model.dynamics import ContinuousModel
from epijax.model.parameters import option, parameter
from epijax.model.triggers import Trigger
from epijax.model.types import Scalar, Values, are_plain
from epijax.runtime.errors import InputError


def _per_day(default: float, description: str, **more: Any) -> Any:
    return parameter(default, description, unit="per day", bounds=(0, 10), **more)


def _people(default: float, description: str, **more: Any) -> Any:
    return parameter(default, description, unit="as population", bounds=(0, inf), **more)


def _lockdown(**more: Any) -> dict[str, Any]:
    return {"lockdown": Trigger("infected", start=1, stop=0.01), **more}


def _lockdown_on_reproduction() -> dict[str, Any]:
    return {"lockdown": Trigger("reproduction_number", start=1, release="infected", stop=0.01)}


class Flaschel(ContinuousModel):
    """SEIR with capacity utilisation, the wage share and lockdowns (Flaschel et al. 2021)."""

    population: Scalar = parameter(100, "100 makes compartments percentages", bounds=(1e-9, inf))
    initial_exposed: Scalar = _people(0.35e-4, "exposed on day 0", typical=(1e-6, 1e-2))
    initial_infected: Scalar = _people(0, "infected on day 0")
    initial_recovered: Scalar = _people(0, "recovered on day 0")

    beta0: Scalar = parameter(
        1.27273, "transmission at utilisation 1", unit="per day", bounds=(0, 50), typical=(0.5, 3)
    )
    r0: Scalar | None = parameter(
        None, "reproduction number at u_bar; replaces beta0", bounds=(0, 50), typical=(2.5, 4)
    )
    sigma: Scalar = _per_day(1 / 7, "end of incubation", typical=(0.1, 0.5))
    gamma: Scalar = parameter(
        1 / 7, "recovery", unit="per day", bounds=(1e-3, 10), typical=(0.1, 0.2)
    )
    infectious_days: Scalar | None = parameter(
        None, "1 / gamma; replaces gamma", unit="days", bounds=(0.1, 1000), typical=(5, 10)
    )
    fatality: Scalar = parameter(
        335_141 / 19.3e6, "case-fatality ratio", bounds=(0, 1), typical=(0, 0.05)
    )
    lambda0: Scalar = parameter(1, "contacts left by distancing", bounds=(0, 1), symbol="lambda")
    lambda1: Scalar = parameter(0, "rise of lambda with utilisation", bounds=(0, 10))
    s: Scalar | None = parameter(None, "transmission goes with u^s; 1 if unset", bounds=(1, 2))

    u_bar: Scalar = parameter(
        1 / 3, "normal utilisation", bounds=(0.01, 1), symbol="u_star", typical=(0.25, 0.8)
    )
    delta: Scalar = _per_day(0.2, "pull of utilisation to normal", typical=(0.05, 0.4))
    alpha: Scalar = _per_day(0.025, "drag of 1% infected on utilisation", typical=(0.01, 0.1))
    m: Scalar | None = parameter(None, "hysteresis, from none at 1 to full at 0", bounds=(0, 1))

    eta: Scalar = _per_day(1 / 3, "autonomous growth of the wage share", typical=(0.2, 0.4))
    theta: Scalar = _per_day(0.25, "effect of utilisation on the wage share", typical=(0.1, 0.4))
    phi: Scalar = parameter(
        0.68175, "damping of the wage share", unit="per day", bounds=(0.01, 10), typical=(0.6, 0.9)
    )
    theta0: Scalar = _per_day(0.05, "with insurance, theta is theta0 u^-p", typical=(0.01, 0.1))
    p: Scalar = parameter(1.1, "strength of insurance", bounds=(0, 5), typical=(0.5, 1.5))

    lockdown: Scalar = parameter(0, "1 in a lockdown; usually a trigger", bounds=(0, 1))
    cap: Scalar = parameter(0.2, "most utilisation in lockdown, over u_bar", bounds=(1e-3, 1))
    drop: Scalar = _per_day(0.16 / 3, "drag of a lockdown of form 'drop'", typical=(0.02, 0.2))

    epidemic: str = option("seir", "the compartments", choices=("seir", "sir", "short-run"))
    lockdown_form: str = option("cap", "a cap on u, or a drop in du", choices=("cap", "drop"))
    insurance: bool = option(False, "unemployment insurance shields the wage share")
    days: int = 601
    rtol: float = option(1e-8, "relative tolerance of the adaptive solver", bounds=(1e-14, 0.1))

    scenarios: ClassVar = {
        "laissez-faire": {},
        "strong-distancing": {"lambda": 0.15},
        "distancing": {"lambda": 0.7},
        "lockdown": _lockdown,
        "lockdown-distancing": lambda: _lockdown(lambda0=0.7),
        "soft-lockdown": lambda: _lockdown(lambda0=0.7, cap=0.3),
        "lockdown-insurance": lambda: _lockdown(insurance=True),
        "lockdown-reproduction": _lockdown_on_reproduction,
        "lockdown-drop": lambda: _lockdown(lockdown_form="drop"),
        "short-run": {"epidemic": "short-run"},
    }

    def __check_init__(self) -> None:
        sizes = (self.initial_exposed, self.initial_infected, self.initial_recovered)
        if are_plain(self.population, *sizes) and sum(map(float, sizes)) > float(self.population):
            raise InputError(
                "initial_exposed, initial_infected and initial_recovered add up to more than the "
                f"population, {self.population:g}."
            )

    def set(self, **changes: Any) -> Self:
        """As `Model.set`. Giving `cap` to a model without lockdowns adopts the paper's rule."""
        never = are_plain(self.lockdown) and float(self.lockdown) == 0
        if never and "cap" in changes and "lockdown" not in changes:
            changes = _lockdown(**changes)
        return super().set(**changes)

    def initial(self) -> Values:
        exposed, infected = self.initial_exposed, self.initial_infected
        state = {"infected": exposed + infected, **self._normal_economy()}
        if self.epidemic == "short-run":
            return state
        if self.epidemic == "seir":
            state |= {"exposed": exposed, "infected": infected}
        return state | {
            "susceptible": self.population - exposed - infected - self.initial_recovered,
            "recovered": self.initial_recovered,
            "deceased": self.fatality * self.initial_recovered,
        }

    def vector_field(self, t: Scalar, state: Values) -> Values:
        u, omega, infected = state["utilisation"], state["wage_share"], state["infected"]
        infections = self._transmission(u) * self._susceptible_share(state) * infected
        onsets = self.sigma * state["exposed"] if "exposed" in state else infections
        removals = self._recovery() * infected
        rates = {
            "susceptible": -infections,
            "exposed": infections - onsets,
            "infected": onsets - removals,
            "recovered": removals,
            "deceased": self.fatality * removals,
            "utilisation": self._utilisation_growth(u, infected) * u,
            "wage_share": (self._wage_pressure(u) - self.phi * omega) * omega,
        }
        return {name: rates[name] for name in state}

    def constrain(self, state: Values) -> Values:
        u = state["utilisation"]
        return state | {"utilisation": jnp.where(self._is_capped(u), self._ceiling(), u)}

    def outputs(self, t: Scalar, state: Values) -> Values:
        simple = self._transmission(state["utilisation"]) / self._recovery()
        return state | {
            "simple_reproduction_number": simple,
            "reproduction_number": simple * self._susceptible_share(state),
        }

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        return self._normal_economy()

    def cautions(self, outputs: Mapping[str, Float[np.ndarray, " day"]]) -> list[str]:
        if np.max(outputs.get("wage_share", 0)) > 1:
            return ["The wage share exceeds 1. Lower eta or theta, or raise phi."]
        return []

    def _normal_economy(self) -> Values:
        return {"utilisation": self.u_bar, "wage_share": self._wage_pressure(self.u_bar) / self.phi}

    def _recovery(self) -> Scalar:
        return self.gamma if self.infectious_days is None else 1 / self.infectious_days

    def _susceptible_share(self, state: Values) -> ArrayLike:
        return state["susceptible"] * (1 / self.population) if "susceptible" in state else 1.0

    def _activity(self, u: Scalar) -> Scalar:
        return u if self.s is None else u**self.s

    def _transmission(self, u: Scalar) -> Scalar:
        beta0 = self.beta0
        if self.r0 is not None:
            beta0 = self.r0 * self._recovery() / self._activity(self.u_bar)
        return (self.lambda0 + self.lambda1 * u) * beta0 * self._activity(u)

    def _utilisation_growth(self, u: Scalar, infected: Scalar) -> Scalar:
        normal = self.u_bar if self.m is None else u * (self.u_bar / u) ** self.m
        growth = self.delta * (normal - u) - self.alpha * (100 / self.population) * infected
        if self.lockdown_form == "drop":
            return growth - self.lockdown * self.drop
        return jnp.where(self._is_capped(u) & (growth > 0), 0.0, growth)

    def _ceiling(self) -> Scalar:
        return self.u_bar * (1 - self.lockdown * (1 - self.cap))

    def _is_capped(self, u: Scalar) -> Bool[Array, ""]:
        # The margin keeps rounding from lifting u off the cap and dropping it back at each step.
        reached = u >= self._ceiling() * (1 - 1e-12)
        return reached & (self.lockdown > 0) & (self.lockdown_form == "cap")

    def _wage_pressure(self, u: Scalar) -> Scalar:
        return self.eta + (self.theta0 * u ** (1 - self.p) if self.insurance else self.theta * u)
