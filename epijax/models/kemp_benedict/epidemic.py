"""An SEIR model that follows each day's cohort through incubation and illness."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.model.types import Scalar
from epijax.models.kemp_benedict.parameters import Parameters

# The share of those on each day of a stage who leave it that day.
ONSET_HAZARD = np.array([0.025, 0.1, 0.2, 0.3, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 1])
ENDING_HAZARD = np.ravel(
    [
        [0.00, 0.00, 0.00, 0.05, 0.05, 0.06, 0.06, 0.06],
        [0.07, 0.07, 0.08, 0.08, 0.09, 0.08, 0.09, 0.10],
        [0.11, 0.12, 0.13, 0.15, 0.18, 0.22, 0.29, 0.06],
        [0.07, 0.07, 0.08, 0.08, 0.09, 0.10, 0.11, 1.00],
    ]
)


class Totals(NamedTuple):
    infective: Scalar
    susceptible: Scalar
    living: Scalar


class Epidemic(NamedTuple):
    susceptible: Scalar
    exposed: Float[Array, " day_in_stage"]
    infective: Float[Array, " day_in_stage"]
    recovered: Scalar
    deceased: Scalar
    cases: Scalar
    """Visible cases so far."""
    yesterday: Totals
    had_peaked: Scalar


class Flows(NamedTuple):
    infections: Scalar
    onsets: Scalar
    deaths: Scalar
    recoveries: Scalar


def seeded(p: Parameters) -> Epidemic:
    nobody, susceptible = jnp.zeros(()), p.population - p.seed_exposed
    return Epidemic(
        susceptible=susceptible,
        exposed=jnp.zeros(ONSET_HAZARD.size).at[0].set(p.seed_exposed),
        infective=jnp.zeros(ENDING_HAZARD.size),
        recovered=nobody,
        deceased=nobody,
        cases=nobody,
        yesterday=Totals(nobody, susceptible, p.population),
        had_peaked=jnp.zeros(()),
    )


def totals(p: Parameters, now: Epidemic) -> Totals:
    return Totals(now.infective.sum(), now.susceptible, p.population - now.deceased)


def prevalence(p: Parameters, now: Epidemic) -> Scalar:
    infective, _, living = totals(p, now)
    return infective / living


def has_peaked(now: Epidemic) -> Scalar:
    """1 from the first day with fewer infective people than the day before, else 0."""
    return jnp.where(now.infective.sum() < now.yesterday.infective, 1.0, now.had_peaked)


def isolated_share(p: Parameters) -> Scalar:
    # `maximum` would halve the gradient of isolation at zero, where policy searches start.
    visible = p.visible_isolation * p.visible_share
    return jnp.where(p.isolation >= visible, p.isolation, visible)


def transmission(p: Parameters) -> Scalar:
    return p.basic_reproduction / p.infective_period * (1 - p.distancing) * (1 - isolated_share(p))


def flows(p: Parameters, now: Epidemic, without_bed: Scalar) -> Flows:
    """The people who change stage during the day."""
    infective, susceptible, living = now.yesterday
    # Where many are infective few are susceptible, so uneven prevalence slows the spread.
    mixing = 1 - p.inhomogeneity**2 * infective / jnp.maximum(susceptible, 1e-9)
    risk = transmission(p) * infective / living * jnp.maximum(mixing, 0)
    endings = jnp.sum(ENDING_HAZARD * now.infective)
    deaths = mortality(p, without_bed) * endings
    return Flows(
        infections=now.susceptible * jnp.minimum(risk, 1),
        onsets=jnp.sum(ONSET_HAZARD * now.exposed),
        deaths=deaths,
        recoveries=endings - deaths,
    )


def mortality(p: Parameters, without_bed: ArrayLike) -> Scalar:
    """The share of infections that end in death."""
    normal = p.visible_share * p.case_fatality
    return jnp.minimum(normal * (1 + (p.overflow_mortality - 1) * without_bed), 1)


def next_day(p: Parameters, now: Epidemic, moved: Flows) -> Epidemic:
    return Epidemic(
        susceptible=now.susceptible - moved.infections,
        exposed=_aged(now.exposed, ONSET_HAZARD, moved.infections),
        infective=_aged(now.infective, ENDING_HAZARD, moved.onsets),
        recovered=now.recovered + moved.recoveries,
        deceased=now.deceased + moved.deaths,
        cases=now.cases + p.visible_share * moved.onsets,
        yesterday=totals(p, now),
        had_peaked=has_peaked(now),
    )


def _aged(cohorts: Array, hazard: np.ndarray, entrants: Scalar) -> Array:
    return jnp.concatenate([entrants[None], (1 - hazard[:-1]) * cohorts[:-1]])
