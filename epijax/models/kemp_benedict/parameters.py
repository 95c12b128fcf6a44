"""The parameters. Money is in millions of real dollars, and flows of it are annual rates."""

import datetime as dt
from math import inf
from typing import Any, TypeAlias

from jaxtyping import Array, Float

from epijax.model.dynamics import DailyModel
from epijax.model.parameters import option, parameter
from epijax.model.types import Scalar
from epijax.models.kemp_benedict.scenarios import START, phased_in

BySector: TypeAlias = Float[Array, " 3"]
SECTORS = ("core", "social", "hospital")
CORE, SOCIAL, HOSPITAL = range(3)
YEAR = 365


def _share(
    default: Any,
    description: str,
    symbol: str | None,
    bounds: tuple[float, float] = (0, 1),
    **more: Any,
) -> Any:
    return parameter(default, description, bounds=bounds, symbol=symbol, **more)


def _measure(level: float, description: str, symbol: str | None) -> Any:
    return _share(lambda: phased_in(level), description, symbol)


def _tax(default: Any, description: str, symbol: str) -> Any:
    return _share(default, description, symbol, (0, 0.9))


def _annual(default: float, description: str, symbol: str, bounds: tuple[float, float]) -> Any:
    return parameter(default, description, unit="per year", bounds=bounds, symbol=symbol)


def _money(default: float, description: str, symbol: str, least: float) -> Any:
    return parameter(default, description, unit="$m a year", bounds=(least, inf), symbol=symbol)


class Parameters(DailyModel):
    """Everything that the equations take as given."""

    distancing: Scalar = _measure(0, "contacts avoided", "SD")
    isolation: Scalar = _measure(0, "infective people traced and isolated", "ISO")
    visible_isolation: Scalar = _measure(0, "visible cases isolated without tracing", None)
    postponed_care: Scalar = _measure(0.33, "normal hospital care postponed", "cut")
    benefits: Scalar = _share(0.1, "lost wages replaced by benefits", "chi")

    population: Scalar = parameter(
        327_000_000, "inhabitants", unit="people", bounds=(1, inf), symbol="N0"
    )
    seed_exposed: Scalar = parameter(
        5_000, "exposed on the first day", unit="people", bounds=(0, inf), symbol="seed"
    )
    basic_reproduction: Scalar = parameter(
        2.25, "nominal reproduction number", bounds=(0, 20), symbol="R0", typical=(1.2, 4)
    )
    infective_period: Scalar = parameter(
        16, "R0 over daily transmission", unit="days", bounds=(1, 100), symbol="Ti", typical=(8, 24)
    )
    inhomogeneity: Scalar = _share(0.3, "variation of prevalence across places", "cv")
    visible_share: Scalar = _share(0.13, "cases that are visible", "fv", typical=(0.02, 0.5))
    hospitalised_share: Scalar = _share(0.38, "visible cases that need a bed", "eta")
    case_fatality: Scalar = _share(0.057, "deaths per visible case", "cfr", typical=(0.01, 0.1))
    overflow_mortality: Scalar = parameter(
        2, "multiple of mortality without a bed", bounds=(1, 20), symbol="k", typical=(1, 4)
    )
    initial_beds: Scalar = parameter(
        0.0024,
        "hospital beds",
        unit="per person",
        bounds=(1e-6, 1),
        symbol="b0",
        typical=(1e-3, 1e-2),
    )
    normal_occupancy: Scalar = _share(0.64, "beds in use without the epidemic", "o0", (0.01, 1))

    core_input: BySector = _share((0.428, 0.395, 0.335), "core input per output", "a", (0, 0.95))
    sector_wage_share: BySector = _share((0.48, 0.70, 0.81), "wages per value added", "omega")
    production_tax: BySector = _tax((0.039, 0.025, 0.019), "tax on value added", "tp")
    core_sales_tax: Scalar = _tax(0.056, "tax on core consumption", "tc")
    social_sales_tax: Scalar = _tax(0.060, "tax on social consumption", "ts")
    wage_tax: Scalar = _tax(0.277, "tax on wages", "tw")
    import_share: Scalar = _share(0.042, "core goods imported", "m", (0, 0.9))
    public_wage_ratio: Scalar = parameter(
        1.24, "public wages per public purchases", bounds=(0, 5), symbol="og"
    )
    hospital_share: Scalar = _share(0.10, "net wages spent on hospitals", "h", (0.001, 0.9))
    cost_recovery: Scalar = _share(0.25, "epidemic care paid for by households", "rh")
    essential_share: Scalar = _share(0.6, "disposable wages spent on essentials", "c0")
    marginal_core_share: Scalar = _share(0.6, "other spending on core goods", "cm", (0, 0.99))
    distancing_impact: Scalar = _share(0.5, "social spending lost to full distancing", "q")

    trend_growth: Scalar = _annual(0.02, "growth that firms expect", "gamma", (0, 0.2))
    depreciation: Scalar = _annual(0.05, "depreciation", "delta", (0, 0.5))
    investment_response: Scalar = _annual(0.025, "investment per utilisation", "alpha", (0, 1))
    capital_productivity: Scalar = _annual(0.357, "value added per capital", "kappa", (0.05, 5))
    investment_ceiling: Scalar = parameter(
        1.1, "most net investment, over trend", bounds=(0, 100), symbol="theta", typical=(1, 2)
    )
    normal_utilisation: Scalar = _share(0.85, "capacity that firms aim to use", "ud", (0.1, 1))
    failing_share: Scalar = _share(0.1, "firms that may close", "fail")
    initial_gdp: Scalar = _money(17_266_500, "GDP on the first day", "GDP0", 1)
    initial_public_purchases: Scalar = _money(1_622_000, "purchases on the first day", "G0", 0)

    macro: bool = option(False, "run the economy, whose hospital capital sets the beds")
    corrected_load: bool = option(False, "only visible cases go to hospital")
    profit_closure: str = option(
        "expected", "the saving that sets distributed profit", choices=("expected", "actual")
    )
    days: int = 549
    start_date: dt.date | None = option(START, "date of the first day")
