"""What the sectors produce. The core sector supplies all three, up to its capacity."""

import jax.numpy as jnp

from epijax.model.types import Scalar
from epijax.models.kemp_benedict.demand import Spending
from epijax.models.kemp_benedict.parameters import CORE, HOSPITAL, SOCIAL, BySector, Parameters


def capacity(p: Parameters, capital: BySector) -> BySector:
    """Gross output at full utilisation."""
    return p.capital_productivity * capital / (1 - p.core_input)


def gross_output(p: Parameters, spending: Spending) -> BySector:
    core = (_served_first(p, spending) + _served_last(p, spending)) / (1 - p.core_input[CORE])
    return jnp.stack([core, _social_output(p, spending), spending.care])


def demand_met(p: Parameters, spending: Spending, capital: BySector) -> Scalar:
    """The share of core consumption and investment that the core sector can supply."""
    left = p.capital_productivity * capital[CORE] - _served_first(p, spending)
    return jnp.clip(left / _served_last(p, spending), 0, 1)


def imports(p: Parameters, spending: Spending) -> Scalar:
    return p.import_share * _core_goods(p, spending)


def _social_output(p: Parameters, spending: Spending) -> Scalar:
    return (1 - p.social_sales_tax) * spending.social


def _core_goods(p: Parameters, spending: Spending) -> Scalar:
    return (1 - p.core_sales_tax) * spending.core + spending.investment


def _served_first(p: Parameters, spending: Spending) -> Scalar:
    """Core output for the other sectors and the government."""
    for_social = p.core_input[SOCIAL] * _social_output(p, spending)
    return for_social + p.core_input[HOSPITAL] * spending.care + spending.public


def _served_last(p: Parameters, spending: Spending) -> Scalar:
    return (1 - p.import_share) * _core_goods(p, spending)
