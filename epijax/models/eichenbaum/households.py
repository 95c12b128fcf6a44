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
        c_s, c_i, c_r = today["consumption_s"], today["consumption_i"], today["consumption_r"]
        n_s, n_i, n_r = today["hours_s"], today["hours_i"], today["hours_r"]
        rebate, price, beta = today["rebate"], 1 + self.tax, self._beta()
        risk, recovery, death = self._chances(today)

        spared = (1 - self.vaccine) * tomorrow["value_s"] + self.vaccine * tomorrow["value_r"]
        uncured = (1 - recovery - death) * tomorrow["value_i"] + recovery * tomorrow["value_r"]
        outlook_s = (1 - risk) * spared + risk * tomorrow["value_i"]
        outlook_i = (1 - self.cure) * uncured + self.cure * tomorrow["value_r"]
        # What one more contact costs, and with it one more unit of consumption or hour of work.
        fear = beta * (spared - tomorrow["value_i"]) * risk / self._contacts(today)
        shopping = fear * self.share_consumption * c_i / NORMAL_CONSUMPTION**2
        working = fear * self.share_work * n_i / NORMAL_HOURS**2
        return {
            "budget of the susceptible": (price * c_s - WAGE * n_s - rebate) / NORMAL_CONSUMPTION,
            "budget of the infected": (price * c_i - self.phi * WAGE * n_i - rebate)
            / NORMAL_CONSUMPTION,
            "budget of the recovered": (price * c_r - WAGE * n_r - rebate) / NORMAL_CONSUMPTION,
            "budget of the government": (
                self.tax * (s * c_s + i * c_i + r * c_r) - rebate * (s + i + r)
            )
            / NORMAL_CONSUMPTION,
            "hours of the susceptible": (
                WAGE * (1 / c_s - shopping) / price - working - THETA * n_s
            )
            * NORMAL_HOURS,
            "hours of the infected": (self.phi * WAGE / (price * c_i) - THETA * n_i) * NORMAL_HOURS,
            "hours of the recovered": (WAGE / (price * c_r) - THETA * n_r) * NORMAL_HOURS,
            "value of the susceptible": _utility(c_s, n_s) + beta * outlook_s - today["value_s"],
            "value of the infected": _utility(c_i, n_i) + beta * outlook_i - today["value_i"],
            "value of the recovered": _utility(c_r, n_r)
            + beta * tomorrow["value_r"]
            - today["value_r"],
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

    def _contacts(self, today: Values) -> Scalar:
        """Meetings between the susceptible and the infected, as a share of normal."""
        shopping = today["consumption_s"] * today["consumption_i"] / NORMAL_CONSUMPTION**2
        working = today["hours_s"] * today["hours_i"] / NORMAL_HOURS**2
        return 1 + self.share_consumption * (shopping - 1) + self.share_work * (working - 1)

    def _aggregates(self, today: Values) -> Values:
        s, i, r = self._people(today)

        def total(name: str, weight: Any = 1) -> Scalar:
            return s * today[f"{name}_s"] + weight * i * today[f"{name}_i"] + r * today[f"{name}_r"]

        return {
            "consumption": total("consumption"),
            "hours": total("hours", self.phi),
            "welfare": total("value"),
        }

    def _afterwards(self, recovery: Any, death: Any) -> dict[str, Any]:
        """The choices when there is no risk of infection and no tax."""
        beta, ill_consumption = self._beta(), self.phi * NORMAL_CONSUMPTION
        healthy = _utility(NORMAL_CONSUMPTION, NORMAL_HOURS) / (1 - beta)
        cured, still_ill = (
            (1 - self.cure) * recovery + self.cure,
            (1 - self.cure) * (1 - recovery - death),
        )
        ill = (_utility(ill_consumption, NORMAL_HOURS) + beta * cured * healthy) / (
            1 - beta * still_ill
        )
        return {
            "consumption_s": NORMAL_CONSUMPTION,
            "consumption_i": ill_consumption,
            "consumption_r": NORMAL_CONSUMPTION,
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
    unknowns = (
        *(f"{choice}_{kind}" for choice in ("consumption", "hours", "value") for kind in "sir"),
        "rebate",
    )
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


def _utility(consumption: Any, hours: Any) -> Scalar:
    return jnp.log(consumption) - THETA * hours**2 / 2
