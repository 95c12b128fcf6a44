"""The equations."""

import datetime as dt
from collections.abc import Mapping
from math import inf
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.dynamics import ContinuousModel
from epijax.model.forward import ForwardLooking
from epijax.model.parameters import parameter
from epijax.model.types import Scalar, Values
from epijax.models.giuli_maugeri.scenarios import START, m1, m2

NORMAL_HOURS = 1 / 3


class Compartments(NamedTuple):
    susceptible: Scalar
    exposed: Scalar
    infected: Scalar
    recovered: Scalar
    deceased: Scalar


def _people(default: float, description: str) -> Any:
    return parameter(default, description, unit="people", bounds=(0, inf))


def _daily_rate(default: float, description: str, **more: Any) -> Any:
    return parameter(default, description, unit="per day", bounds=(0, 1), **more)


class _Seird(ContinuousModel):
    population: Scalar = parameter(59_641_488, "inhabitants", unit="people", bounds=(1, inf))
    initial_exposed: Scalar = _people(0, "exposed on the first day")
    initial_infected: Scalar = _people(221, "infected on the first day")
    initial_recovered: Scalar = _people(1, "recovered on the first day")
    initial_deceased: Scalar = _people(7, "deceased on the first day")

    b: Scalar = parameter(0.456, "transmission", unit="per day", bounds=(0, 5), typical=(0.05, 0.6))
    epsilon: Scalar = _daily_rate(1 / 3, "end of incubation")
    gamma: Scalar = _daily_rate(0.1, "recovery", typical=(0.02, 0.3))
    mu: Scalar = _daily_rate(0.02, "death of the infected", typical=(0, 0.02))

    eta: Scalar = parameter(0, "containment of contacts", bounds=(0, 1))
    kappa1: Scalar = parameter(0.8, "linear effect of containment", bounds=(0, 1), symbol="kappa")
    kappa2: Scalar = parameter(0, "quadratic effect of containment", bounds=(0, 1))
    chi: Scalar | None = parameter(None, "restriction of work; eta if unset", bounds=(0, 1))
    alpha: Scalar = parameter(0, "jobs lost to full restriction", bounds=(0, 1))

    def initial(self) -> Compartments:
        touched = (
            self.initial_exposed,
            self.initial_infected,
            self.initial_recovered,
            self.initial_deceased,
        )
        return Compartments(self.population - sum(touched), *touched)

    def vector_field(self, t: Scalar, state: Compartments) -> Compartments:
        susceptible, exposed, infected, _, _ = state
        infections = self._transmission() * (1 / self.population) * susceptible * infected
        onsets = self.epsilon * exposed
        recoveries = self.gamma * infected
        deaths = self.mu * infected
        return Compartments(
            -infections, infections - onsets, onsets - recoveries - deaths, recoveries, deaths
        )

    def outputs(self, t: Scalar, state: Compartments) -> Values:
        susceptible, exposed, infected, recovered, deceased = state
        chi = self.eta if self.chi is None else self.chi
        healthy = (susceptible + exposed + recovered) / (self.population - deceased)
        reproduction = self._transmission() / (self.gamma + self.mu + 1e-300)
        return state._asdict() | {
            "cases": infected + recovered + deceased,
            "living": self.population - deceased,
            "employment": healthy * (1 - self.alpha * chi**2),
            "reproduction_number": reproduction * susceptible / self.population,
        }

    def _transmission(self) -> Scalar:
        contacts = 1 - self.kappa1 * self.eta - self.kappa2 * self.eta**2
        return self.b * jnp.where(contacts < 0, 0, contacts)  # quicker than `maximum`


class GiuliMaugeriEconomy(ForwardLooking):
    """The two-household growth model alone. Its input is `employment`, as a share of normal."""

    phi: Scalar = parameter(0.64, "labour share", bounds=(0.01, 0.99))
    delta: Scalar = _daily_rate(2.74e-4, "depreciation", typical=(1e-4, 5e-4))
    beta: Scalar = parameter(1 / (1 + 0.0404 / 365), "daily discount factor", bounds=(0.5, 1))
    theta: Scalar = parameter(3, "curvature of the disutility of work", bounds=(0.1, 20))
    lambda_: Scalar = parameter(
        0.8, "share of rule-of-thumb households", bounds=(0, 0.99), symbol="lambda"
    )
    capital_gap: Scalar = parameter(
        0,
        "first day's capital over its steady state, less 1",
        bounds=(-0.95, 10),
        typical=(-0.2, 0.2),
    )

    unknowns = ("next_capital", "optimiser_consumption", "optimiser_hours")

    def rest(self) -> Mapping[str, ArrayLike]:
        capital = NORMAL_HOURS * ((1 - self.phi) / (self._rho() + self.delta)) ** (1 / self.phi)
        wage = self.phi * (capital / NORMAL_HOURS) ** (1 - self.phi)
        return {
            "next_capital": capital,
            "optimiser_consumption": wage * NORMAL_HOURS * (1 + self._capital_income()),
            "optimiser_hours": NORMAL_HOURS,
            "employment": 1.0,
        }

    def initial_unknowns(self) -> Mapping[str, ArrayLike]:
        return {"next_capital": (1 + self.capital_gap) * self.rest()["next_capital"]}

    def economy(self, yesterday: Values, today: Values) -> Values:
        n, capital, share = today["employment"], yesterday["next_capital"], self.lambda_
        thumb_hours = self._hours_at_effort(self._effort(NORMAL_HOURS) / n)
        hours_per_worker = (1 - share) * today["optimiser_hours"] + share * thumb_hours
        hours = n * hours_per_worker
        output = capital * (hours / capital) ** self.phi
        wage = self.phi * output / hours
        consumption = (1 - share) * today["optimiser_consumption"] + share * wage * n * thumb_hours
        return {
            "output": output,
            "consumption": consumption,
            "investment": output - consumption,
            "capital": capital,
            "hours": hours,
            "hours_per_worker": hours_per_worker,
            "wage": wage,
            "interest_rate": (1 - self.phi) * output / capital - self.delta,
        }

    def equations(self, today: Values, tomorrow: Values) -> Values:
        consumption, hours = today["optimiser_consumption"], today["optimiser_hours"]
        _, psi = self.disutility_weights()
        step, capital = today["step"], today["capital"]
        saved = capital + step * (today["investment"] - self.delta * capital)
        growth = tomorrow["optimiser_consumption"] / consumption
        return {
            "labour supply": psi * consumption * self._effort(hours) / hours / today["wage"] - 1,
            "capital accumulation": saved / today["next_capital"] - 1,
            "consumption Euler": step * (self.beta * (1 + tomorrow["interest_rate"]) - 1)
            - (growth - 1),
        }

    def disutility_weights(self) -> tuple[Scalar, Scalar]:
        """psi of rule-of-thumb households and of optimisers, so that both work normal hours."""
        psi = 1 / self._effort(NORMAL_HOURS)
        return psi, psi / (1 + self._capital_income())

    def _rho(self) -> Scalar:
        return 1 / self.beta - 1

    def _capital_income(self) -> Scalar:
        """An optimiser's net income from capital over that from work, in the steady state."""
        rho = self._rho()
        return rho * (1 - self.phi) / (self.phi * (1 - self.lambda_) * (rho + self.delta))

    def _curvature(self) -> Scalar:
        """theta - 1, kept off zero, where the disutility of work becomes a logarithm."""
        return self.theta - 1 + jnp.where(jnp.abs(self.theta - 1) < 1e-9, 2e-9, 0)

    def _effort(self, hours: ArrayLike) -> Scalar:
        """The paper's G: the disutility of working these hours."""
        return jnp.expm1(-self._curvature() * jnp.log1p(-jnp.asarray(hours))) / self._curvature()

    def _hours_at_effort(self, effort: Scalar) -> Scalar:
        return -jnp.expm1(-jnp.log1p(self._curvature() * effort) / self._curvature())


class GiuliMaugeri(GiuliMaugeriEconomy, _Seird):
    """SEIRD with a two-household growth model, for Italy (Giuli and Maugeri 2023)."""

    days: int = 732
    start_date: dt.date | None = START
    solver: str = "euler"

    first_day = 1
    lead = 1
    scenarios: ClassVar = {"m0": {}, "m1": m1, "m2": m2}
