"""Beds, the patients who need them, and those who find none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc

from epijax.model.types import Scalar
from epijax.models.kemp_benedict.parameters import Parameters


class Wards(NamedTuple):
    normal_care: Scalar
    """Other patients, as a multiple of normal occupancy."""
    load: Scalar
    """The epidemic's patients, as a multiple of normal occupancy."""
    without_bed: Scalar
    """The share of them who find no bed."""


def wards(p: Parameters, prevalence: Scalar, beds: Scalar) -> Wards:
    """The hospitals on a day with this many infective people and beds per person."""
    patients = p.hospitalised_share * prevalence * (p.visible_share if p.corrected_load else 1)
    normal_care = 1 - p.postponed_care
    spare_beds = (1 - p.normal_occupancy * normal_care) * beds
    load = patients / (p.normal_occupancy * beds)
    return Wards(normal_care, load, _overflow(patients, spare_beds, p.inhomogeneity))


def _overflow(patients: Scalar, spare_beds: Scalar, variation: Scalar) -> Scalar:
    """The expected excess of patients over beds, when prevalence is normal across places."""
    anyone = patients > 1e-13
    variation = jnp.maximum(variation, 1e-9)
    z = (spare_beds / jnp.where(anyone, patients, 1) - 1) / variation
    density, tail = jnp.exp(-(z**2) / 2) / jnp.sqrt(2 * jnp.pi), erfc(z / jnp.sqrt(2)) / 2
    return jnp.where(anyone, variation * (density - z * tail), 0)
