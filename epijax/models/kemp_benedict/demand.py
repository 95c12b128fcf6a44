"""What firms and households want to spend."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from epijax.model.types import Scalar
from epijax.models.kemp_benedict.epidemic import isolated_share
from epijax.models.kemp_benedict.parameters import BySector, Parameters


class Spending(NamedTuple):
    """Final demand, sales taxes and imports included."""

    core: Scalar
    social: Scalar
    hospital: Scalar
    care: Scalar
    """What hospitals deliver, which in an epidemic is more than they are paid for."""
    investment: Scalar
    public: Scalar


def investment_rates(p: Parameters, utilisation: BySector, has_peaked: Scalar) -> BySector:
    """Gross investment per unit of capital. After the peak, firms overlook idle capacity."""
    gap = utilisation - p.normal_utilisation
    wanted = p.trend_growth + p.investment_response * jnp.where(gap > 0, 1, 1 - has_peaked) * gap
    floor, ceiling = -p.failing_share * p.depreciation, p.investment_ceiling * p.trend_growth
    return p.depreciation + jnp.minimum(ceiling, jnp.maximum(floor, wanted))


def hospital_care(
    p: Parameters, wages: Scalar, normal_care: ArrayLike, load: ArrayLike
) -> tuple[Scalar, Scalar]:
    """The care that hospitals deliver, and what households pay for it."""
    usual = p.hospital_share * (1 - p.wage_tax) * wages
    return usual * (normal_care + load), usual * (normal_care + p.cost_recovery * load)


def disposable_wages(p: Parameters, wages: Scalar, benefits: ArrayLike, bills: Scalar) -> Scalar:
    return (1 - p.wage_tax) * wages + benefits - bills


def consumption(p: Parameters, disposable: Scalar, profit: Scalar) -> tuple[Scalar, Scalar]:
    """Core and social spending out of wages and distributed profit, with nothing in the way."""
    essentials = p.essential_share * disposable
    free = profit + disposable - essentials
    return essentials + p.marginal_core_share * free, (1 - p.marginal_core_share) * free


def openness(p: Parameters, prevalence: Scalar) -> Scalar:
    """The share of social spending that distancing, isolation and illness leave."""
    at_home = jnp.maximum(isolated_share(p), p.visible_share) * prevalence
    return 1 - jnp.maximum(p.distancing_impact * p.distancing, at_home)
