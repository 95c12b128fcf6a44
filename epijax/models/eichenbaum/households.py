"""The households, who shop and work less when that may infect them.

Choices end in the type that makes them: susceptible, infected or recovered.
"""

import abc
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.base import Model
from epijax.model.forward import ForwardLooking
from epijax.model.parameters import parameter
from epijax.model.types import Scalar, Values, are_plain
from epijax.runtime.errors import InputError

WEEKS = 52
NORMAL_HOURS = 28.0
NORMAL_CONSUMPTION = 58_000 / WEEKS
WAGE = NORMAL_CONSUMPTION / NORMAL_HOURS
THETA = 1 / NORMAL_HOURS**2
IFR = 0.005
REMOVAL = 7 / 18
"""The weekly chance that an infection ends, one way or the other."""


def _share(default: float, description: str) -> Any:
    return parameter(default, description, bounds=(0, 1), typical=(1 / 12, 1 / 3))


def _discovery(description: str, symbol: str) -> Any:
    return parameter(
        0, description, unit="per week", bounds=(0, 1), typical=(0, 0.04), symbol=symbol
    )


class Households(Model):
    """Their equations, whatever the epidemic. They read its shares of people and weekly chances."""

    phi: Scalar = parameter(
        0.8, "productivity of the infected", bounds=(0.01, 1), typical=(0.7, 0.9)
    )
    cure: Scalar = _discovery("chance that a cure is found", "dc")
    vaccine: Scalar = _discovery("chance that a vaccine is found", "dv")
    share_consumption: Scalar = _share(1 / 6, "share of infections from shopping, in normal times")
    share_work: Scalar = _share(1 / 6, "share of infections at work, in normal times")
    annual_discount: Scalar = parameter(
        0.96, "discount factor for a year", bounds=(0.5, 0.999), typical=(0.94, 0.98)
    )
    tax: Scalar = parameter(
        0,
        "containment: a rebated tax on consumption",
        bounds=(-0.9, 10),
        typical=(0, 1),
        symbol="mu",
    )

    def __check_init__(self) -> None:
        shares = (self.share_consumption, self.share_work)
        if are_plain(*shares) and (total := sum(map(float, shares))) > 1 + 1e-12:
            raise InputError(f"share_consumption and share_work add up to {total:g}, above 1.")

    def equations(self, today: Values, tomorrow: Values) -> Values:
        s, i, r = self._people(today)
        c_s, c_i, c_r = self._consumption(today)
        n_s, n_i, n_r = _by_type(today, "hours")
        u_s, u_i, u_r = _by_type(today, "value")
        next_s, next_i, next_r = _by_type(tomorrow, "value")
        risk, recovery, death = self._chances(today)
        beta, price = self._beta(), 1 + self.tax

        spared = (1 - self.vaccine) * next_s + self.vaccine * next_r
        uncured = (1 - recovery - death) * next_i + recovery * next_r
        outlook_s = (1 - risk) * spared + risk * next_i
        outlook_i = (1 - self.cure) * uncured + self.cure * next_r
        # What one more contact costs, and with it one more unit of consumption or hour of work.
        fear = beta * (spared - next_i) * risk / self._contacts(today)
        shopping = fear * self.share_consumption * c_i / NORMAL_CONSUMPTION**2
        working = fear * self.share_work * n_i / NORMAL_HOURS**2
        surplus = self.tax * (s * c_s + i * c_i + r * c_r) - today["rebate"] * (s + i + r)
        return {
            "government budget": surplus / NORMAL_CONSUMPTION,
            "hours of the susceptible": (WAGE * (1 / c_s - shopping) / price - working) / THETA
            - n_s,
            "hours of the infected": self.phi * WAGE / (price * c_i) / THETA - n_i,
            "hours of the recovered": WAGE / (price * c_r) / THETA - n_r,
            "value of the susceptible": _utility(c_s, n_s) + beta * outlook_s - u_s,
            "value of the infected": _utility(c_i, n_i) + beta * outlook_i - u_i,
            "value of the recovered": _utility(c_r, n_r) + beta * next_r - u_r,
        }

    def baseline(self, t: Scalar) -> Mapping[str, ArrayLike]:
        welfare = _utility(NORMAL_CONSUMPTION, NORMAL_HOURS) / (1 - self._beta())
        return {"consumption": NORMAL_CONSUMPTION, "hours": NORMAL_HOURS, "welfare": welfare}

    @abc.abstractmethod
    def _people(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        """The susceptible, the infected and the recovered, as shares of the first population."""

    @abc.abstractmethod
    def _chances(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        """The weekly chances of infection, and for the infected of recovery and of death."""

    def _earning_hours(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        n_s, n_i, n_r = _by_type(today, "hours")
        return n_s, self.phi * n_i, n_r

    def _consumption(self, today: Values) -> list[Scalar]:
        """Each type spends its wages and the rebate."""
        return [(WAGE * n + today["rebate"]) / (1 + self.tax) for n in self._earning_hours(today)]

    def _contacts(self, today: Values) -> Scalar:
        """Meetings between the susceptible and the infected, as a share of normal."""
        c_s, c_i, _ = self._consumption(today)
        shopping = c_s * c_i / NORMAL_CONSUMPTION**2
        working = today["hours_s"] * today["hours_i"] / NORMAL_HOURS**2
        return 1 + self.share_consumption * (shopping - 1) + self.share_work * (working - 1)

    def _aggregates(self, today: Values) -> Values:
        people = jnp.stack(self._people(today))
        return {
            "consumption": people @ jnp.stack(self._consumption(today)),
            "hours": people @ jnp.stack(self._earning_hours(today)),
            "welfare": people @ jnp.stack(_by_type(today, "value")),
        }

    def _afterwards(self, recovery: Any, death: Any) -> dict[str, Any]:
        """The choices when there is no risk of infection and no tax."""
        beta, ill_consumption = self._beta(), self.phi * NORMAL_CONSUMPTION
        healthy = _utility(NORMAL_CONSUMPTION, NORMAL_HOURS) / (1 - beta)
        cured = (1 - self.cure) * recovery + self.cure
        still_ill = (1 - self.cure) * (1 - recovery - death)
        ill = (_utility(ill_consumption, NORMAL_HOURS) + beta * cured * healthy) / (
            1 - beta * still_ill
        )
        return {
            **dict.fromkeys(("hours_s", "hours_i", "hours_r"), NORMAL_HOURS),
            "rebate": 0.0,
            "value_s": healthy,
            "value_i": ill,
            "value_r": healthy,
        }

    def _beta(self) -> Scalar:
        return self.annual_discount ** (1 / WEEKS)


class EichenbaumEconomy(Households, ForwardLooking):
    """The households alone. Their output `contacts`, 1 in normal times, scales transmission.

    They read the shares who are infected, recovered and deceased, and count all others as
    susceptible. `infection_risk` is that of one susceptible person at the present contacts.
    """

    time_unit = "week"
    unknowns = ("hours_s", "hours_i", "hours_r", "rebate", "value_s", "value_i", "value_r")
    rate_inputs = ("infection_risk", "recovery_rate", "death_rate")

    def rest(self) -> Mapping[str, ArrayLike]:
        recovery, death = REMOVAL * (1 - IFR), REMOVAL * IFR
        nil = ("infected_share", "recovered_share", "deceased_share", "infection_risk")
        inputs = dict.fromkeys(nil, 0.0) | {"recovery_rate": recovery, "death_rate": death}
        return self._afterwards(recovery, death) | inputs

    def economy(self, yesterday: Values, today: Values) -> Values:
        return self._aggregates(today) | {"contacts": self._contacts(today)}

    def _people(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        infected, recovered = today["infected_share"], today["recovered_share"]
        return 1 - infected - recovered - today["deceased_share"], infected, recovered

    def _chances(self, today: Values) -> tuple[Scalar, Scalar, Scalar]:
        # An illness that is over within the week lasts one week, and is as often fatal.
        ends = jnp.maximum(today["recovery_rate"] + today["death_rate"], 1)
        return today["infection_risk"], today["recovery_rate"] / ends, today["death_rate"] / ends


def _by_type(period: Values, choice: str) -> list[Scalar]:
    return [period[f"{choice}_{kind}"] for kind in "sir"]


def _utility(consumption: Any, hours: Any) -> Scalar:
    return jnp.log(consumption) - THETA * hours**2 / 2
