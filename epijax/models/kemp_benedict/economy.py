"""The economy through time: its balanced start, one day's activity, and what carries over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.model.types import Scalar, Values
from epijax.models.kemp_benedict import accounts, demand, production
from epijax.models.kemp_benedict.demand import Spending
from epijax.models.kemp_benedict.parameters import CORE, SECTORS, YEAR, BySector, Parameters


class Conditions(NamedTuple):
    """What the epidemic and the response to it impose on the economy."""

    openness: Scalar
    normal_care: Scalar
    hospital_load: Scalar
    has_peaked: Scalar

    @classmethod
    def undisturbed(cls) -> "Conditions":
        return cls(jnp.ones(()), jnp.ones(()), jnp.zeros(()), jnp.zeros(()))


class Origin(NamedTuple):
    """The levels of the first day that later days refer to."""

    capital: BySector
    sector_wages: BySector
    essentials: Scalar


class Economy(NamedTuple):
    capital: BySector
    last_utilisation: BySector
    expected_wages: Scalar
    distributed_profit: Scalar
    benefits_paid: Scalar
    trend: Scalar


class Activity(NamedTuple):
    spending: Spending
    investment_rates: BySector
    demand_met: Scalar
    output: BySector
    income: accounts.Income


def balanced_start(p: Parameters) -> tuple[Economy, Origin]:
    """Steady growth from the initial GDP, with expected wages equal to those paid."""
    capital = p.initial_gdp / (p.normal_utilisation * p.capital_productivity)
    investment = (p.trend_growth + p.depreciation) * capital

    def implied(incomes: Float[Array, " 2"]) -> tuple[Array, tuple[BySector, BySector, Scalar]]:
        wages, profit = incomes
        care, bills = demand.hospital_care(p, wages, normal_care=1, load=0)
        disposable = demand.disposable_wages(p, wages, 0, bills)
        core, social = demand.consumption(p, disposable, profit)
        spending = Spending(core, social, bills, care, investment, p.initial_public_purchases)
        output = production.gross_output(p, spending)
        income = accounts.income(p, spending, output)
        gaps = jnp.stack([income.wages - wages, income.gdp - p.initial_gdp])
        return gaps, (output, income.sector_wages, p.essential_share * disposable)

    # Both gaps are linear in the incomes, so Cramer's rule closes them.
    (u, v), _ = implied(jnp.zeros(2))
    ((a, b), (c, d)), _ = jax.jacfwd(implied, has_aux=True)(jnp.zeros(2))
    incomes = jnp.stack([b * v - d * u, c * u - a * v]) / (a * d - b * c)
    _, (output, sector_wages, essentials) = implied(incomes)
    utilisation = jnp.full(len(SECTORS), p.normal_utilisation)
    capital = output / (utilisation * production.capacity(p, jnp.ones(len(SECTORS))))
    economy = Economy(capital, utilisation, incomes[0], incomes[1], jnp.zeros(()), jnp.ones(()))
    return economy, Origin(capital, sector_wages, essentials)


def activity(p: Parameters, now: Economy, origin: Origin, given: Conditions) -> Activity:
    """Demand determines output, unless the core sector runs out of capacity."""
    rates = demand.investment_rates(p, now.last_utilisation, given.has_peaked)
    care, bills = demand.hospital_care(
        p, now.expected_wages, given.normal_care, given.hospital_load
    )
    disposable = demand.disposable_wages(p, now.expected_wages, now.benefits_paid, bills)
    core, social = demand.consumption(p, disposable, now.distributed_profit)
    wanted = Spending(
        core=jnp.maximum(core, origin.essentials),
        social=given.openness * jnp.maximum(social, 0),
        hospital=bills,
        care=care,
        investment=jnp.sum(rates * now.capital),
        public=p.initial_public_purchases * now.trend,
    )
    met = production.demand_met(p, wanted, now.capital)
    spending = wanted._replace(core=met * wanted.core, investment=met * wanted.investment)
    output = production.gross_output(p, spending)
    return Activity(spending, met * rates, met, output, accounts.income(p, spending, output))


def next_day(p: Parameters, now: Economy, origin: Origin, today: Activity) -> Economy:
    growth = 1 + (today.investment_rates - p.depreciation) / YEAR
    payout = now.distributed_profit
    if p.profit_closure == "expected":
        payout += (1 - p.wage_tax) * (now.expected_wages - today.income.wages)
    lost_wages = jnp.maximum(origin.sector_wages * now.trend - today.income.sector_wages, 0)
    return Economy(
        capital=growth * now.capital,
        last_utilisation=today.output / production.capacity(p, now.capital),
        expected_wages=growth[CORE] * today.income.wages,
        distributed_profit=growth[CORE] * jnp.maximum(payout, 0),
        benefits_paid=p.benefits * lost_wages.sum(),
        trend=now.trend * (1 + p.trend_growth / YEAR),
    )


def aggregates(p: Parameters, now: Economy, today: Activity) -> Values:
    """The outputs that are compared with the baseline."""
    spending, income, capital = today.spending, today.income, now.capital.sum()
    return {
        "output": income.gdp,
        "consumption": spending.core + spending.social + spending.hospital,
        "investment": spending.investment,
        "capital": capital,
        "utilisation": jnp.sum((1 - p.core_input) * today.output)
        / (p.capital_productivity * capital),
        "wage_share": income.wages / income.gdp,
        "wage_bill": income.wages,
        "distributed_profit": now.distributed_profit,
        "profit_rate": (income.profit - income.public_wages) / capital,
        "firms_profit_rate": income.profit / capital,
    } | {f"{name}_output": today.output[sector] for sector, name in enumerate(SECTORS)}


def balances(p: Parameters, now: Economy, today: Activity) -> Values:
    """The outputs that are nil or fixed in the baseline."""
    spending, income = today.spending, today.income
    saving = accounts.saving(p, spending, income, now.benefits_paid, now.distributed_profit)
    return {
        "benefits_paid": now.benefits_paid,
        "public_wages": income.public_wages,
        "household_saving": saving.households,
        "public_saving": saving.government,
        "accounts_residual": sum(saving) - spending.investment,
        "core_demand_met": today.demand_met,
    }
