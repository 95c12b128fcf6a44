"""Haw et al. (2022): an epidemic among the workers of each sector, and four ages besides."""

import datetime as dt
import re
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.datasets.published.sectors import AGES, ROLES, SectorTables, load_sectors
from epijax.model.axes import Axes
from epijax.model.dynamics import ContinuousModel
from epijax.model.parameters import converted_option, declarations, parameter
from epijax.model.schedules import Piecewise, Window
from epijax.model.types import Scalar, Values
from epijax.models.daedalus.synthetic import SECTORS, synthetic_economy
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.programs import program

ByGroup = Float[Array, " group"]
BySector = Float[Array, " sector"]

R0 = 2.75
SEEDED, LOCKED_DOWN, REOPENED = -61.3373, 87.6062, 245
"""Day 1 is 1 January 2020."""

_ADULTS = AGES.index("20-64")
_STATES = ("susceptible", "exposed", "asymptomatic", "symptomatic", "hospital", "deceased")
_LEEWAY = 1e-6  # a control needs a range
_NOBODY = 1e-9  # people, in a sector that is wholly closed


def _table(name: str, description: str, axes: Any, unit: str = "", most: float = inf) -> Any:
    bounds = (-inf if name == "net_use" else 0, most)
    default = lambda: getattr(synthetic_economy(), name)  # noqa: E731
    return parameter(default, description, unit=unit, bounds=bounds, axes=axes)


def _duration(default: float, description: str) -> Any:
    return parameter(default, description, unit="days", bounds=(0.5, 100))


def _role(name: str, description: str) -> Any:
    def labels(given: Any) -> tuple[str, ...]:
        return (given,) if isinstance(given, str) else tuple(map(str, given))

    return converted_option(synthetic_economy().roles[name], description, labels)


def _axes(sectors: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    return {"sector": sectors, "age": AGES, "group": (*sectors, *AGES)}


class Daedalus(ContinuousModel):
    """Closures of an economy's sectors, within hospital beds and supplies (Haw et al. 2022)."""

    open: BySector = parameter(
        1, "share of a sector open after the lockdown", bounds=(0, 2), symbol="x", axes="sector"
    )
    beds: Scalar = parameter(18_000, "hospital beds for the epidemic", bounds=(0, inf))
    school_floor: Scalar = parameter(0.8, "least share of schools kept open", bounds=(0, 1))
    floor: Scalar = parameter(0.8, "least opening, over the lockdown's", bounds=(0, 1))

    beta: Scalar = parameter(0.0831464836, "transmission in a contact", bounds=(0, 1))
    delta: Scalar = parameter(
        0.72, "transmission left by care after the lockdown", bounds=(0, 2), typical=(0.6, 0.8)
    )
    lockdown_delta: Scalar = parameter(
        0.565, "transmission left by care in the lockdown", bounds=(0, 2)
    )
    lockdown: Scalar = parameter(
        lambda: Window(1, LOCKED_DOWN, REOPENED), "1 in the lockdown", bounds=(0, 1)
    )
    reopened: Scalar = parameter(
        lambda: Piecewise([0, 1], [REOPENED]), "1 after the lockdown", bounds=(0, 1)
    )
    seeding: Scalar = parameter(
        lambda: Piecewise([0, 1e-7], [SEEDED]), "infections in each group from outside",
        unit="a day", bounds=(0, inf),
    )  # fmt: skip

    symptomatic_share: Scalar = parameter(0.6, "share of infections with symptoms", bounds=(0, 1))
    asymptomatic_weight: Scalar = parameter(0.58, "infectiousness without symptoms", bounds=(0, 1))
    latent_days: Scalar = _duration(4.6, "from infection to being infectious")
    asymptomatic_days: Scalar = _duration(2.1, "infectious without symptoms")
    symptomatic_days: Scalar = _duration(4, "infectious with symptoms")
    days_to_hospital: Scalar = _duration(4.5, "from symptoms to admission")
    hospital_days: Scalar = _duration(11.1, "in hospital")

    workers: BySector = _table("workers", "workers when fully open", "sector", "people")
    value_added: BySector = _table("value_added", "value added when open", "sector", "a month")
    net_use: Array = _table("net_use", "intermediate use less output", ("sector",) * 2, "a month")
    lockdown_level: BySector = _table("lockdown_level", "share open in lockdown", "sector", most=2)
    home_working: BySector = _table("home_working", "share working from home", "sector", most=1)
    colleagues: BySector = _table("colleagues", "contacts with colleagues", "sector", "a day")
    customers: BySector = _table("customers", "contacts with customers", "sector", "a day")
    travel: BySector = _table("travel", "contacts on the way to work", "sector", "a day")
    others: Array = _table("others", "those who work in no sector", "age", "people")
    community: Array = _table("community", "contacts at home and about", ("age",) * 2, "a day")
    leisure: Array = _table("leisure", "contacts at leisure", "age", "a day")
    school: Array = _table("school", "contacts at school", "age", "a day")
    hospitalised: Array = _table("hospitalised", "share of the ill admitted", "age", most=1)
    fatality: Array = _table("fatality", "share of the admitted who die", "age", most=1)

    tables: str = converted_option("synthetic", "uk, synthetic, synthetic:120, or a folder", str)
    leisure_sectors: tuple[str, ...] = _role("leisure", "those whose opening brings leisure")
    school_sectors: tuple[str, ...] = _role("school", "those whose opening brings school")
    essential_sectors: tuple[str, ...] = _role("essential", "those kept at the lockdown's level")
    _read: tuple[str, tuple[str, ...]] = eqx.field(default=("synthetic", ()), static=True)
    """The tables that are in place, and what was assumed in reading them."""

    axes = Axes(_axes(synthetic_economy().names))
    start_date = dt.date(2019, 10, 30)
    days = 489
    first_day = -62
    infected_states: ClassVar = ("exposed", "asymptomatic", "symptomatic")
    output_axes: ClassVar = dict.fromkeys((*_STATES, "infected", "recovered"), "group") | {
        "opening": "sector",
        "surplus": "sector",
    }
    scenarios: ClassVar = {
        "synthetic": {},
        "uk": {"tables": "uk"},
        "lockdown": lambda: {
            "lockdown": Piecewise([0, 1], [LOCKED_DOWN]),
            "reopened": Piecewise([0, 0], [REOPENED]),
        },
    }

    def __check_init__(self) -> None:
        if self.tables != self._read[0]:
            raise InputError(f"Tables are read by set: Daedalus().set(tables='{self.tables}').")
        for role in ROLES:
            for name in set(getattr(self, f"{role}_sectors")) - {*self.axes["sector"]}:
                raise unknown(f"sector in {role}_sectors", name, self.axes["sector"])

    def set(self, **changes: Any) -> Self:
        """As `Model.set`. New `tables` come first, and bring the `beta` at which R0 is 2.75."""
        if "tables" not in changes:
            return super().set(**changes)
        source = str(changes.pop("tables"))
        tables = _load(source)
        kept = {name: getattr(self, name) for name in declarations(self) if name != "open"}
        fields = {name: x for name, x in tables._asdict().items() if name in kept}
        fields |= {f"{role}_sectors": tables.roles[role] for role in ROLES}
        fields |= {"axes": _axes(tables.names), "tables": source}
        model = type(self)(**kept | fields, _read=(source, tuple(tables.notes)))
        radius = np.abs(np.linalg.eigvals(np.asarray(_unchecked_spread(model)))).max()
        return model.set(**{"beta": float(model.beta) * R0 / radius} | changes)

    @property
    def least_open(self) -> Float[np.ndarray, " sector"]:
        """The lower bound of a policy."""
        floor, school_floor = np.asarray(self.floor), np.asarray(self.school_floor)
        least = np.minimum(self.lockdown_level, 1) * np.where(self._is("essential"), 1, floor)
        least = np.maximum(least, self._is("school") * school_floor)
        return np.minimum(least, self.most_open - _LEEWAY)

    @property
    def most_open(self) -> Float[np.ndarray, " sector"]:
        """Its upper bound."""
        return np.maximum(self.lockdown_level, 1)

    def initial(self) -> Values:
        people = self._people()
        return dict.fromkeys(_STATES, jnp.zeros_like(people)) | {"susceptible": people}

    def new_infections(self, t: Scalar, state: Values) -> ByGroup:
        infectious = self.asymptomatic_weight * state["asymptomatic"] + state["symptomatic"]
        return state["susceptible"] * (self._force(infectious) + self.seeding / self._people())

    def vector_field(self, t: Scalar, state: Values) -> Values:
        new, onset = self.new_infections(t, state), state["exposed"] / self.latent_days
        admission, recovery = self._leaving_symptoms()
        leaving = state["hospital"] / self.hospital_days
        return {
            "susceptible": -new,
            "exposed": new - onset,
            "asymptomatic": (1 - self.symptomatic_share) * onset
            - state["asymptomatic"] / self.asymptomatic_days,
            "symptomatic": self.symptomatic_share * onset
            - (admission + recovery) * state["symptomatic"],
            "hospital": admission * state["symptomatic"] - leaving,
            "deceased": self._by_group(self.fatality) * leaving,
        }

    def on_switch(self, before: Self, state: Values) -> Values:
        """Workers go home or come back, with the mix of states of the group that they leave."""
        sectors, people = len(self.workers), before._people()
        hired = self.workers * (self._opening() - before._opening())
        stocks = jnp.stack([state[name] for name in _STATES], axis=1)
        mix, hired = stocks / people[:, None], hired[:, None]
        arriving = hired * jnp.where(hired > 0, mix[sectors + _ADULTS], mix[:sectors])
        stocks += jnp.concatenate([arriving, -jnp.outer(_is_adult(), arriving.sum(axis=0))])
        return dict(zip(_STATES, stocks.T, strict=True))

    def outputs(self, t: Scalar, state: Values) -> Values:
        """`gdp`, `gdp_lost` and `surplus` are a day's share of their calendar month's."""
        opening, month = self._opening(), self._month(t)
        needed = jnp.where(
            self._is("essential"),
            self.lockdown_level,
            self.floor * jnp.minimum(self.lockdown_level, 1),
        )
        return state | {
            "infected": state["exposed"] + state["asymptomatic"] + state["symptomatic"],
            "recovered": jnp.maximum(self._people() - sum(state.values()), 0),
            "opening": opening,
            "gdp": self.value_added @ opening / month,
            "gdp_lost": self.value_added @ (1 - opening) / month,
            "surplus": (jnp.minimum(self.net_use @ needed, 0) - self.net_use @ opening) / month,
        }

    def baseline(self, t: Scalar) -> Values:
        return {"gdp": self.value_added.sum() / self._month(t)}

    def cautions(self, outputs: Mapping[str, Float[np.ndarray, " day"]]) -> list[str]:
        made_up = "This economy is synthetic: its numbers are made up. The UK's are tables=uk."
        return [made_up] * self.tables.startswith("synthetic") + [*self._read[1]]

    def _next_generation(self, t: Scalar, state: Values) -> Float[Array, "group group"]:
        """In closed form, which spares the inverse of a matrix of three times the size."""
        share = self.symptomatic_share
        days = (1 - share) * self.asymptomatic_weight * self.asymptomatic_days
        days += share / sum(self._leaving_symptoms())
        forces = jax.vmap(self._force, out_axes=1)(jnp.diag(days))
        return state["susceptible"][:, None] * forces

    def _force(self, infectious: ByGroup) -> ByGroup:
        """The contact matrix times the prevalence. It is a diagonal plus a few outer products."""
        sectors, people, opening = len(self.workers), self._people(), self._opening()
        after_outbreak = self.lockdown + self.reopened
        on_site = 1 - after_outbreak * self.home_working
        leisure, school = (self._mean_opening(role) for role in ("leisure", "school"))

        def by_age(counts: ByGroup) -> Array:
            return counts[sectors:] + counts[:sectors].sum() * _is_adult()

        everyone = self.workers.sum() + self.others.sum()
        prevalence = infectious.sum() / everyone
        commuting = (on_site * opening) @ infectious[:sectors] / everyone
        about = self.community @ (by_age(infectious) / by_age(people))
        about += leisure * self.leisure * prevalence
        at_work = on_site * (opening * self.customers * prevalence + self.travel * commuting)
        own = jnp.append(opening * self.colleagues * on_site**2, school * self.school) / people
        met = jnp.append(at_work + about[_ADULTS], about) + own * infectious
        care = 1 - after_outbreak + self.lockdown * self.lockdown_delta + self.reopened * self.delta
        return self.beta * care * met

    def _opening(self) -> BySector:
        usual = 1 - self.lockdown - self.reopened
        return usual + self.lockdown * self.lockdown_level + self.reopened * self.open

    def _people(self) -> ByGroup:
        at_work = self.workers * self._opening()
        sent_home = (self.workers - at_work).sum()
        return jnp.append(jnp.maximum(at_work, _NOBODY), self.others + sent_home * _is_adult())

    def _mean_opening(self, role: str) -> Scalar:
        """With no sector in a role, its contacts go on whatever the policy."""
        if not self._is(role).any():
            return jnp.ones(())
        workers = self.workers * self._is(role)
        return workers @ self._opening() / workers.sum()

    def _leaving_symptoms(self) -> tuple[ByGroup, ByGroup]:
        share = self._by_group(self.hospitalised)
        return share / self.days_to_hospital, (1 - share) / self.symptomatic_days

    def _by_group(self, by_age: Array) -> ByGroup:
        return jnp.append(jnp.full(len(self.workers), by_age[_ADULTS]), by_age)

    def _is(self, role: str) -> np.ndarray:
        return np.isin(self.axes["sector"], getattr(self, f"{role}_sectors"))

    def _month(self, t: Scalar) -> Scalar:
        """The days in the month of day t."""
        months = (np.datetime64(self.start_date) + np.arange(self.days)).astype("M8[M]")
        lengths = jnp.asarray(((months + 1).astype("M8[D]") - months).astype(float))
        return lengths[jnp.clip(t - self.first_day, 0, self.days - 1).astype(int)]


def _is_adult() -> np.ndarray:
    return np.arange(len(AGES)) == _ADULTS


@program(options={"xla_backend_optimization_level": 0})  # it runs once
def _unchecked_spread(model: Daedalus) -> Float[Array, "group group"]:
    """The next-generation matrix before the epidemic."""
    first = model.at(model.first_day - 1)
    return first._next_generation(jnp.zeros(()), first.initial())


def _load(source: str) -> SectorTables:
    if not (synthetic := re.fullmatch(r"synthetic(?::(\d+))?", source)):
        return load_sectors(source if source == "uk" else Path(source))
    if not 4 <= (sectors := int(synthetic[1] or SECTORS)) <= 2_000:
        raise InputError(f"A synthetic economy has 4 to 2,000 sectors, not {sectors:,}.")
    return synthetic_economy(sectors)
