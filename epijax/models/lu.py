"""Lu (2024): SEIR with vaccination in a Ramsey economy."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.dynamics import ContinuousModel
from epijax.model.forward import ForwardLooking
from epijax.model.parameters import parameter
from epijax.model.schedules import Window
from epijax.model.types import Scalar, Values, are_plain
from epijax.runtime.errors import InputError

_DEATH_RATE = 0.0001958 / 7
# Capital takes centuries to settle, so the periods after the last day grow to span 2,800 years.
_STRETCHED_STEPS = 1.03 ** np.arange(350)
_DEVIATING = ("output", "consumption", "investment", "capital", "employment", "wage")


class Shares(NamedTuple):
    """The recovered are the rest."""

    susceptible: Scalar
    exposed: Scalar
    infected: Scalar


def _rate(default: float, description: str, least: float = 0, most: float = 10) -> Any:
    typical = (default / 2, default * 2)
    return parameter(default, description, unit="per day", bounds=(least, most), typical=typical)


def _openness() -> Any:
    return parameter(1, "share of the economy open", bounds=(0, 1), typical=(0.5, 1))


def _births() -> Any:
    return _rate(_DEATH_RATE + 0.003515 / 365, "births", least=1e-9, most=0.01)


def _deaths() -> Any:
    return _rate(_DEATH_RATE, "deaths from all causes", most=0.01)


def _lockdown() -> dict[str, Any]:
    return {"theta": Window(0.9, start=0, end=54, otherwise=1)}


class _Seir(ContinuousModel):
    theta: Scalar = _openness()
    beta: Scalar = _rate(2.5 / 18, "transmission")
    a: Scalar = _rate(1 / 5.2, "end of incubation")
    gamma: Scalar = _rate(1 / 18, "recovery")
    sigma: Scalar = _rate(1e-4, "relapse")
    v: Scalar = _rate(0.5, "vaccination")
    b: Scalar = _births()
    d: Scalar = _deaths()
    imported: Scalar = parameter(
        0,
        "share of the uninfected who are infected on the first day",
        bounds=(0, 0.5),
        typical=(0, 0.05),
    )

    def initial(self) -> Shares:
        s, e, i = self._endemic()
        return Shares((1 - self.imported) * s, (1 - self.imported) * e, i + self.imported * (1 - i))

    def _endemic(self) -> Shares:
        """The steady state."""
        contact, onset = self.beta * self.theta, self.a + self.b
        outflow = self.gamma + self.sigma + self.b
        inflow = contact * ((self.a - self.sigma) * self.b / onset + self.sigma)
        infected = _positive_root(
            outflow * contact, outflow * (self.b + self.v) - inflow, self.sigma * self.v
        )
        susceptible = self.b / (self.b + self.v + contact * infected)
        return Shares(susceptible, contact * infected * susceptible / onset, infected)

    def vector_field(self, t: Scalar, state: Shares) -> Shares:
        s, e, i = state
        infections = self.beta * self.theta * i * s
        return Shares(
            self.b * (1 - s) - self.v * s - infections,
            infections - (self.a + self.b) * e,
            self.a * e + self.sigma * (1 - s - e - i) - (self.gamma + self.b) * i,
        )

    def outputs(self, t: Scalar, state: Shares) -> Values:
        s, e, i = state
        derived = {"recovered": 1 - s - e - i, "unhealthy": e + i, "employment": 1 - i}
        return state._asdict() | derived


class LuEconomy(ForwardLooking):
    """The Ramsey economy alone. Its input is `employment`, the share of people who can work."""

    theta: Scalar = _openness()
    b: Scalar = _births()
    d: Scalar = _deaths()
    alpha: Scalar = parameter(0.64, "labour share", bounds=(0.05, 0.99), typical=(0.5, 0.8))
    A: Scalar = parameter(1, "productivity", bounds=(1e-6, 1e6), typical=(0.5, 2))
    epsilon: Scalar = parameter(2, "relative risk aversion", bounds=(0.1, 20), typical=(1, 5))
    rho_bar: Scalar = _rate(0.04 / 365, "time preference", most=0.01)
    delta: Scalar = _rate(0.05 / 365, "depreciation", most=0.01)
    capital_gap: Scalar = parameter(
        0,
        "first day's capital over its steady state, less 1",
        bounds=(-0.95, 10),
        typical=(-0.2, 0.2),
    )

    tail: int = 365

    unknowns = ("next_capital", "consumption", "welfare")

    def __check_init__(self) -> None:
        rates = (self.rho_bar, self.b, self.d)
        if are_plain(*rates):
            rho_bar, b, d = map(float, rates)
            if rho_bar <= b - d:
                raise InputError(
                    f"rho_bar = {rho_bar:g} must be above population growth, b - d = {b - d:g}, "
                    "or welfare is infinite."
                )

    def rest(self) -> Mapping[str, ArrayLike]:
        labour = self._normal_employment()
        rental = self._rho() + self._dilution()
        capital = labour * ((1 - self.alpha) * self.theta * self.A / rental) ** (1 / self.alpha)
        consumption = self._output(capital, labour) - self._dilution() * capital
        return {
            "next_capital": capital,
            "consumption": consumption,
            "welfare": self._utility(consumption) / self._rho(),
            "employment": labour,
        }

    def initial_unknowns(self) -> Mapping[str, ArrayLike]:
        return {"next_capital": (1 + self.capital_gap) * self.rest()["next_capital"]}

    def economy(self, yesterday: Values, today: Values) -> Values:
        capital, labour = yesterday["next_capital"], today["employment"]
        output = self._output(capital, labour)
        constant = jnp.where(self._is_logarithmic(), 0, -1 / self._power())
        return {
            "output": output,
            "consumption": today["consumption"],
            "investment": output - today["consumption"],
            "capital": capital,
            "wage": self.alpha * output / labour,
            "welfare": today["welfare"],
            "welfare_with_constant": today["welfare"] + constant / self._rho(),
        }

    def equations(self, today: Values, tomorrow: Values) -> Values:
        """The differential equations by the trapezoidal rule, with today's rates at both ends."""
        start, end = self._motion(today), self._motion(tomorrow)
        gap = {
            name: tomorrow[name] - today[name] - today["step"] * (start[name] + end[name]) / 2
            for name in start
        }
        consumption = today["consumption"]
        return {
            "capital accumulation": gap["capital"] / today["capital"],
            "consumption Euler": gap["consumption"] / consumption,
            "welfare": gap["welfare"] * self._rho() / consumption ** (1 - self.epsilon),
        }

    def tail_steps(self) -> Float[np.ndarray, " period"]:
        return np.concatenate([np.ones(self.tail), _STRETCHED_STEPS])

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        steady = super().baseline(t)
        return {name: steady[name] for name in _DEVIATING}

    def _normal_employment(self) -> Scalar:
        return jnp.ones(())

    def _motion(self, now: Values) -> Values:
        k, c = now["capital"], now["consumption"]
        y = self._output(k, now["employment"])
        interest = (1 - self.alpha) * y / k - self._dilution()
        return {
            "capital": y - c - self._dilution() * k,
            "consumption": c * (interest - self._rho()) / self.epsilon,
            "welfare": self._rho() * now["welfare"] - self._utility(c),
        }

    def _output(self, capital: Scalar, labour: Scalar) -> Scalar:
        return self.theta * self.A * capital * (labour / capital) ** self.alpha

    def _dilution(self) -> Scalar:
        return self.delta + self.b - self.d

    def _rho(self) -> Scalar:
        return self.rho_bar - self.b + self.d

    def _is_logarithmic(self) -> Scalar:
        return jnp.abs(1 - self.epsilon) < 1e-9

    def _power(self) -> Scalar:
        return jnp.where(self._is_logarithmic(), 1.0, 1 - self.epsilon)

    def _utility(self, c: Scalar) -> Scalar:
        """Without the constant of the printed utility function, as in the published welfare."""
        return jnp.where(self._is_logarithmic(), jnp.log(c), c ** self._power() / self._power())


class Lu(LuEconomy, _Seir):
    """SEIR with vaccination in a Ramsey economy (Lu 2024)."""

    days: int = 5001

    scenarios: ClassVar = {"steady-state": {}, "lockdown": _lockdown}

    def _normal_employment(self) -> Scalar:
        return 1 - self._endemic().infected


def _positive_root(a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    """The larger root of a x^2 + b x = c for a, c >= 0, without cancellation or 0 / 0."""
    total = jnp.abs(b) + jnp.sqrt(b**2 + 4 * a * c)
    return jnp.where(b > 0, 2 * c, total) / jnp.where(b > 0, total, 2 * a)
