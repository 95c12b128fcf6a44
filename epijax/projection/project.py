"""The `project` verb: named scenarios, each under every draw of an estimate."""

import datetime as dt
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from epijax.estimates.draws import Named
from epijax.estimates.estimate import Source, estimate_of
from epijax.model.base import MAX_DAYS
from epijax.model.news import time_of
from epijax.model.plausibility import RunWarning
from epijax.model.summaries import Measure, parse_outcomes
from epijax.projection.appraisal import Prices
from epijax.projection.options import USUAL_DRAWS, ProjectOptions
from epijax.projection.result import Projection
from epijax.projection.running import ScenarioRunner
from epijax.projection.scenarios import Scenario, Scenarios
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.options import Seed
from epijax.sensitivity.factors import Varied, with_varied

AS_IS = "as is"

Outcome = Measure | Mapping[Measure, float] | Mapping[str, float]


def project(
    estimate: Source,
    scenarios: Mapping[str, Scenario] | Sequence[str] | None = None,
    outcomes: Mapping[str, Outcome] | Sequence[str] | str = (),
    *,
    days: int | None = None,
    until: dt.date | str | None = None,
    start: dt.date | str | float | None = None,
    draws: int | Named | None = None,
    vary: Varied | None = None,
    walks: Literal["drift", "hold"] = "drift",
    runs: int | None = None,
    seed: int = 0,
) -> Projection:
    """Run each draw of an estimate through every scenario, so that their differences are paired.

    Args:
        estimate: A model, a `Fit`, a `Posterior` or a loaded result. Several places are added up.
        scenarios: By name, settings as `Model.set` takes them: `{"as is": {}, "none": {"doses":
            0}}`. A setting may be a function of the draw's own value, as in `{"beta": lambda x:
            0.8 * x}`, and `beta[Lazio]` holds in one place. A scenario may also be a function of
            the model, or the name of one of the model's own.
        outcomes: By name, any measure of `optimise` that is one number; or measures and other
            outcomes with a price for each: `{"cost": {"final(doses_given)": 20}}`.
            `reported_X` is what a target on X would report, and `X[Lazio]` is of one place.
        days: How many days to run, the first included. By default, until the data end.
        until: The last date, in place of `days`.
        start: The day or date from which the settings act, and on which a forward-looking model
            learns of them. By default they hold from the first day.
        draws: How many to take of the estimate's: 1,000 by default, and 0 for its best values
            alone. Or values by name with draws along the first axis, or a table of them.
        vary: Further uncertain parameters, as for `sweep`, which are drawn independently.
        walks: Past the data, whether random walks go on to `drift`, or `hold` their last value.
        runs: Run a `FlowModel` so many times by chance in each scenario, with the same luck in
            all. The runs take the draws in turn, and there is at least one for each.
        seed: The same seed gives the same result.

    Raises:
        ComputationError: If every draw fails. Fewer failures give a warning.
    """
    drift, seed = ProjectOptions.checked(walks=walks).walks == "drift", Seed.checked(seed=seed).seed
    wanted = parse_outcomes(outcomes) if outcomes else {}
    for name in wanted.keys() & {"scenario", "draw"}:
        raise InputError(f"An outcome cannot be called '{name}', like another column. Rename it.")
    prices, days = Prices.of(wanted), _days(estimate, days, until)
    usual = runs if isinstance(runs, int) and 0 < runs < USUAL_DRAWS else USUAL_DRAWS
    drawn = estimate_of(estimate, draws, usual, seed, days=days, drift=drift)
    if vary:
        count = draws if isinstance(draws, int) and draws else usual
        drawn = with_varied(drawn, vary, (), count, seed)
    if runs is not None:
        drawn = drawn.by_chance(runs, seed)
    stated = {AS_IS: {}} if scenarios is None else scenarios
    runner = ScenarioRunner(Scenarios.of(drawn, stated, days or drawn.days, start), prices.measures)
    values = np.zeros((len(runner.scenarios.each), 1 + drawn.size, 0))
    if wanted:
        values = runner.outcomes() @ prices.weights
    result = Projection(list(wanted), values, runner)
    if result.failed == max(drawn.size, 1):
        raise ComputationError(result._failures)
    if result.failed:
        warnings.warn(result._failures, RunWarning, stacklevel=2)
    return result


def _days(estimate: Source, days: int | None, until: dt.date | str | None) -> int | None:
    if until is not None:
        if days is not None:
            raise InputError("Give days or until, not both.")
        calendar = estimate_of(estimate, 0, 0).calendar
        days = math.floor(time_of(calendar, until, "until is") - calendar.first_day) + 1
        if days < 2:
            raise InputError(f"until is {until}, but must be after the run's first day.")
    if days is not None and not (isinstance(days, numbers.Integral) and 2 <= days <= MAX_DAYS):
        raise InputError(f"days is {days!r}, but must be a whole number from 2 to {MAX_DAYS:,}.")
    return days and int(days)
