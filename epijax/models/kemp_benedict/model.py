"""The epidemic, the hospitals and the economy, joined."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epijax.model.types import Scalar, Values, is_traced
from epijax.models.kemp_benedict import demand, economy, epidemic, hospitals
from epijax.models.kemp_benedict.economy import Activity, Conditions, Economy, Origin
from epijax.models.kemp_benedict.parameters import HOSPITAL, Parameters
from epijax.models.kemp_benedict.scenarios import SCENARIOS
from epijax.runtime.errors import InputError


class Macro(NamedTuple):
    actual: Economy
    baseline: Economy
    """The same economy with no epidemic. It is simulated, as it need not stay on its trend."""
    origin: Origin


class State(NamedTuple):
    people: epidemic.Epidemic
    macro: Macro | None


class KempBenedict(Parameters):
    """Cohort SEIR with a three-sector demand-led economy, for the US (Kemp-Benedict 2020)."""

    scenarios: ClassVar = SCENARIOS

    def __check_init__(self) -> None:
        sizes = (self.seed_exposed, self.population)
        if all(map(eqx.is_array, sizes)) and not is_traced(sizes) and np.greater(*sizes).any():
            raise InputError("seed_exposed cannot be more than the population.")

    def initial(self) -> State:
        if not self.macro:
            return State(epidemic.seeded(self), None)
        start, origin = economy.balanced_start(self)
        return State(epidemic.seeded(self), Macro(start, start, origin))

    def step(self, t: Scalar, state: State) -> State:
        people, macro = state
        wards = self._wards(state)
        flows = epidemic.flows(self, people, wards.without_bed)
        if macro is not None:
            actual, baseline = self._activities(people, macro, wards)
            macro = macro._replace(
                actual=economy.next_day(self, macro.actual, macro.origin, actual),
                baseline=economy.next_day(self, macro.baseline, macro.origin, baseline),
            )
        return State(epidemic.next_day(self, people, flows), macro)

    def outputs(self, t: Scalar, state: State) -> Values:
        people, macro = state
        wards = self._wards(state)
        flows = epidemic.flows(self, people, wards.without_bed)
        health = {
            "susceptible": people.susceptible,
            "exposed": people.exposed.sum(),
            "infected": people.infective.sum(),
            "recovered": people.recovered,
            "deceased": people.deceased,
            "cases": people.cases,
            "daily_cases": self.visible_share * flows.onsets,
            "daily_deaths": flows.deaths,
            "mortality": epidemic.mortality(self, wards.without_bed),
            "hospital_load": wards.load,
            "without_bed": wards.without_bed,
        }
        if macro is None:
            return health
        actual, baseline = self._activities(people, macro, wards)
        levels = economy.aggregates(self, macro.actual, actual)
        normal = economy.aggregates(self, macro.baseline, baseline)
        deviations = {f"{name}_deviation": _change(levels[name], normal[name]) for name in levels}
        return health | levels | deviations | economy.balances(self, macro.actual, actual)

    def cautions(self, outputs: Mapping[str, Float[np.ndarray, " day"]]) -> list[str]:
        notes = []
        rationed = np.flatnonzero(np.asarray(outputs.get("core_demand_met", ())) < 1 - 1e-9)
        if rationed.size:
            notes.append(
                f"The core sector is at full capacity and rations demand on {rationed.size} days "
                f"from day {self.first_day + rationed[0]}. The model is not meant for an "
                "overwhelmed economy, so do not rely on its economic results from then on."
            )
        if "distributed_profit" in outputs and outputs["distributed_profit"][0] < 0:
            notes.append(
                "These parameters leave no room for distributed profit in the initial GDP, so "
                "the economy does not start in balance. Lower public purchases or investment."
            )
        return notes

    def _wards(self, state: State) -> hospitals.Wards:
        people, macro = state
        beds = self.initial_beds
        if macro is not None:
            beds *= macro.actual.capital[HOSPITAL] / macro.origin.capital[HOSPITAL]
        return hospitals.wards(self, epidemic.prevalence(self, people), beds)

    def _activities(
        self, people: epidemic.Epidemic, macro: Macro, wards: hospitals.Wards
    ) -> tuple[Activity, Activity]:
        """Today in the actual economy and in the baseline."""
        openness = demand.openness(self, epidemic.prevalence(self, people))
        given = Conditions(openness, wards.normal_care, wards.load, epidemic.has_peaked(people))
        return (
            economy.activity(self, macro.actual, macro.origin, given),
            economy.activity(self, macro.baseline, macro.origin, Conditions.undisturbed()),
        )


def _change(level: Scalar, normal: Scalar) -> Scalar:
    """With neither growth nor depreciation, normal investment is nil. Its change then is too."""
    return jnp.where(normal == 0, 0, level / jnp.where(normal == 0, 1, normal) - 1)
