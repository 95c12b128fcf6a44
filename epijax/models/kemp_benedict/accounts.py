"""Who earns what from a day's production, and who saves."""

from typing import NamedTuple

from epijax.model.types import Scalar
from epijax.models.kemp_benedict.demand import Spending
from epijax.models.kemp_benedict.parameters import HOSPITAL, BySector, Parameters
from epijax.models.kemp_benedict.production import imports


class Income(NamedTuple):
    gdp: Scalar
    """Value added in the three sectors, so without public wages."""
    sector_wages: BySector
    public_wages: Scalar
    production_taxes: Scalar

    @property
    def wages(self) -> Scalar:
        return self.sector_wages.sum() + self.public_wages

    @property
    def profit(self) -> Scalar:
        return self.gdp - self.sector_wages.sum() - self.production_taxes


class Saving(NamedTuple):
    """These add up to investment."""

    households: Scalar
    government: Scalar
    firms: Scalar
    abroad: Scalar


def income(p: Parameters, spending: Spending, output: BySector) -> Income:
    revenue = output.at[HOSPITAL].set(spending.hospital)
    value_added = revenue - p.core_input * output
    return Income(
        gdp=value_added.sum(),
        sector_wages=p.sector_wage_share * (1 - p.core_input) * revenue,
        public_wages=p.public_wage_ratio * spending.public,
        production_taxes=(p.production_tax * value_added).sum(),
    )


def saving(
    p: Parameters, spending: Spending, earned: Income, benefits: Scalar, distributed: Scalar
) -> Saving:
    received = (1 - p.wage_tax) * earned.wages + benefits + distributed
    sales_taxes = p.core_sales_tax * spending.core + p.social_sales_tax * spending.social
    taxes = p.wage_tax * earned.wages + sales_taxes + earned.production_taxes
    return Saving(
        households=received - spending.core - spending.social - spending.hospital,
        government=taxes - spending.public - earned.public_wages - benefits,
        firms=earned.profit - distributed,
        abroad=imports(p, spending),
    )
