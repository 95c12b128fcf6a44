"""The paper's model: those households in an SIR epidemic, calibrated to an attack rate."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.equilibrium import EquilibriumModel
from epijax.model.parameters import parameter
from epijax.model.types import Scalar, Values, are_plain
from epijax.models.eichenbaum.households import (
    IFR,
    NORMAL_CONSUMPTION,
    NORMAL_HOURS,
    REMOVAL,
    WEEKS,
    Households,
)
from epijax.runtime.errors import InputError

_STOCKS = ("susceptible", "infected", "recovered", "deceased")
_CROWDED = {"kappa": 0.9}
_CURE, _VACCINE = {"cure": 1 / WEEKS}, {"vaccine": 1 / WEEKS}
_MAX_STEPS = 100
_TOLERANCE = 1e-13


class Eichenbaum(Households, EquilibriumModel):
    """SIR with households who avoid infection, in weeks (Eichenbaum, Rebelo and Trabandt 2021)."""

    ifr: Scalar = parameter(
        IFR, "infection fatality ratio", bounds=(0, 0.2), typical=(0.002, 0.015)
    )
    attack_rate: Scalar = parameter(
        0.6, "share ever infected if nobody reacted", bounds=(0.01, 0.99), typical=(0.5, 0.7)
    )
    initial_infected: Scalar = parameter(
        0.001, "share infected in the first week", bounds=(1e-9, 0.5), typical=(1e-4, 0.005)
    )
    kappa: Scalar = parameter(
        0, "rise of the death rate with the square of the infected", bounds=(0, 10), typical=(0, 1)
    )

    days: int = 250
    horizon: int = 250

    time_unit = "week"
    scenarios: ClassVar = {
        "basic": {},
        "medical": _CROWDED,
        "treatment": _CURE,
        "vaccine": _VACCINE,
        "benchmark": _CROWDED | _CURE | _VACCINE,
    }

    def __check_init__(self) -> None:
        seed, attack_rate = self.initial_infected, self.attack_rate
        if are_plain(seed, attack_rate) and float(seed) >= float(attack_rate):
            raise InputError(
                f"attack_rate = {attack_rate:g} must be above initial_infected = {seed:g}."
            )

    def initial(self) -> Mapping[str, ArrayLike]:
        seed = self.initial_infected
        return {"susceptible": 1 - seed, "infected": seed, "recovered": 0.0, "deceased": 0.0}

    def terminal(self, stocks: Values) -> Mapping[str, ArrayLike]:
        choices = self._afterwards(REMOVAL * (1 - self.ifr), REMOVAL * self.ifr)
        # As in the authors' code, only those who have seen no cure by then stay ill.
        harm = (1 - self.cure) ** self.periods * (choices["value_r"] - choices["value_i"])
        return choices | {"value_i": choices["value_r"] - harm}

    def step(self, t: Scalar, today: Values) -> Mapping[str, ArrayLike]:
        s, i, r, d = (today[name] for name in _STOCKS)
        risk, recovery, death = self._chances(today)
        return {
            "susceptible": s - risk * s,
            "infected": i + risk * s - (recovery + death) * i,
            "recovered": r + recovery * i,
            "deceased": d + death * i,
        }

    def outputs(self, t: Scalar, today: Values) -> Values:
        return {name: today[name] for name in _STOCKS} | self._aggregates(today)

    def calibration(self) -> Values:
        """The paper's pi, and their sum in normal times: the `transmission` of the plain SIR."""
        b = _transmission(self.attack_rate, self.initial_infected, self.periods)
        return {
            "transmission": b,
            "pi1": self.share_consumption * b / NORMAL_CONSUMPTION**2,
            "pi2": self.share_work * b / NORMAL_HOURS**2,
            "pi3": (1 - self.share_consumption - self.share_work) * b,
        }

    def _people(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        return today["susceptible"], today["infected"], today["recovered"]

    def _chances(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        infected = today["infected"]
        risk = today["transmission"] * self._contacts(today) * infected
        return risk, REMOVAL * (1 - self.ifr), REMOVAL * self.ifr + self.kappa * infected**2


def _transmission(attack_rate: Scalar, seed: Scalar, weeks: int) -> Scalar:
    """The rate at which the plain SIR model has removed `attack_rate` by the end."""

    def excess(b: Scalar) -> Scalar:
        def week(_: Any, stocks: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            s, i = stocks
            infections = jnp.minimum(b * i, 1) * s
            return s - infections, i + infections - REMOVAL * i

        return 1 - sum(jax.lax.fori_loop(0, weeks, week, (1 - seed, seed))) - attack_rate

    # The final-size relation of the epidemic in continuous time is close.
    guess = REMOVAL * jnp.log((1 - seed) / (1 - attack_rate)) / attack_rate
    return jax.lax.custom_root(excess, guess, _rising_root, lambda slope, y: y / slope(1.0))


def _rising_root(function: Any, guess: Scalar) -> Scalar:
    """The positive root by Newton's method, kept within a bracket. NaN if there is none."""

    def improve(search: Any) -> Any:
        x, low, high, _, steps = search
        miss, slope = jax.jvp(function, (x,), (jnp.ones(()),))
        low, high = jnp.where(miss < 0, x, low), jnp.where(miss < 0, high, x)
        newton, limit = x - miss / slope, jnp.minimum(high, 2 * x)
        x = jnp.where((low <= newton) & (newton <= limit), newton, (low + limit) / 2)
        return x, low, high, jnp.abs(miss), steps + 1

    start = (guess, 0.0, jnp.inf, jnp.inf, 0)
    root, _, _, miss, _ = jax.lax.while_loop(
        lambda search: (search[3] > _TOLERANCE) & (search[4] < _MAX_STEPS), improve, start
    )
    return jnp.where(miss <= _TOLERANCE, root, jnp.nan)
