"""The `sweep` verb: many runs over ranges of parameters, or over draws of them."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from epijax.estimates.draws import Named
from epijax.estimates.estimate import Estimate, Source, estimate_of
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.plausibility import RunWarning
from epijax.model.selection import Selection
from epijax.model.summaries import Measure, parse_outcomes
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.parallel import run_tasks
from epijax.sensitivity.designs import Design, Given, make_design
from epijax.sensitivity.distributions import CENTRAL, Distributed
from epijax.sensitivity.evaluation import make_evaluator
from epijax.sensitivity.experiment import Experiment
from epijax.sensitivity.factors import Varied, choose_factors, with_varied
from epijax.sensitivity.options import DesignName, Precision, SweepOptions
from epijax.sensitivity.precision import rounding_warnings
from epijax.sensitivity.result import Sweep
from epijax.sensitivity.storage import run_to_file

Outcomes = Measure | Sequence[str] | Mapping[str, Measure]


def sweep(
    model: Source,
    vary: Varied | None = None,
    outcomes: Outcomes = (),
    *,
    draws: int | Named | None = None,
    design: DesignName = "sobol",
    samples: int = 4096,
    log: Sequence[str] = (),
    seed: int = 0,
    file: str | os.PathLike[str] | None = None,
    precision: Precision = "float64",
) -> Sweep:
    """Run a model over ranges or draws of its parameters, on every core, and keep the outcomes.

    Args:
        model: Any model; or a fit, a posterior or a loaded result, which brings its draws. What
            is not varied keeps its value.
        vary: Parameters by name, each with its two ends, a share on either side of its present
            value, or a distribution of NumPyro's or SciPy's: `{"gamma": (0.05, 0.2), "mu": 0.1}`.
            None, or a list of names, means the typical range. Each value of a schedule varies on
            its own. Beside draws, these are drawn independently of them.
        outcomes: Summaries such as `"max(infected)"`, in a list or by name: any measure of
            `optimise`. A path, such as `"infected"`, has indices for each day. A named outcome may
            also be any function of the trajectory, written with `jax.numpy`.
        draws: Values by name with draws along the first axis, or a table of them. Or how many
            to take of an estimate's. They may be correlated.
        design: `sobol`, `latin` and `grid` fill the ranges evenly. `saltelli` gives
            first-order and total Sobol indices, `morris` elementary effects, and `derivatives`
            measures from exact derivatives. Draws take the place of `sobol`. With any other, or
            with `draws=0`, an estimate is held at its best values.
        samples: The runs in all. `grid`, `saltelli` and `morris` round it down to fit.
        log: The parameters whose logarithm is uniform over the range.
        seed: The same seed gives the same result.
        file: A Parquet file for the runs, which then take no memory. The same call, made again,
            carries on from where an interrupted one stopped.
        precision: `float32` is quicker. Some of the runs are then made again in float64,
            with a warning if they differ.

    Raises:
        ComputationError: If every run fails. Fewer failures are counted in the result.
    """
    wanted = parse_outcomes(outcomes)
    samples = SweepOptions.checked(samples=samples, precision=precision).samples
    is_designed = design != "sobol"
    has_draws = bool(draws) if isinstance(draws, int | None) else True
    if is_designed and (has_draws or not (vary or isinstance(model, Model))):
        raise InputError(
            f"The design '{design}' needs independent parameters, and draws may be correlated. "
            "Leave the design out, or name ranges in `vary` in place of the draws."
        )
    estimate = estimate_of(model, 0 if is_designed else draws, samples, seed)
    if estimate.places[0].draws:
        estimate = with_varied(estimate, vary, log, samples, seed) if vary else estimate
        selection, factors, layout = _of_draws(estimate, seed)
    else:
        selection, factors, layout = _of_ranges(estimate, vary, log, design, samples, seed)
    for name in wanted.keys() & {*factors.labels, "ok"}:
        raise InputError(f"An outcome cannot be called '{name}', like another column. Rename it.")
    centre = estimate.whole.model
    evaluator = make_evaluator(centre, selection, wanted)
    evaluator = dataclasses.replace(
        evaluator, derivatives=design == "derivatives", precision=precision
    )
    part_size = max(evaluator.part_size(centre), layout.group)
    experiment = Experiment(centre, factors, layout, evaluator, list(wanted), part_size)

    if file is None:
        result = Sweep(experiment, list(run_tasks(experiment.run, experiment.parts, "Sweeping")))
    else:
        result = Sweep(experiment, *run_to_file(experiment, Path(file).absolute()))
    if result.failed == result.runs:
        raise ComputationError(f"All {result.runs:,} runs failed. {result.first_failure()}")
    rounding = rounding_warnings(experiment, result._results)
    for text in rounding:
        warnings.warn(text, RunWarning, stacklevel=2)
    return dataclasses.replace(result, _inherited=estimate.warnings, _rounding=rounding)


def _of_draws(estimate: Estimate, seed: int) -> tuple[Selection, Box, Design]:
    """Their central part stands for a range. It is around the best values, if they lie in it."""
    whole = estimate.whole
    assert whole.draws is not None
    (selection, rows), tails = whole.draws, 0.5 + CENTRAL * np.array([-0.5, 0, 0.5])
    (lower, middle, upper), present = np.quantile(rows, tails, axis=0), selection.read(whole.model)
    centre = (
        present if np.all((rows.min(axis=0) <= present) & (present <= rows.max(axis=0))) else middle
    )
    ranges, log = np.array([lower, upper]), np.zeros(selection.size, bool)
    box = Box(selection.labels, centre, selection.bounds(whole.model), ranges, log)
    return selection, box, Given(rows, seed)


def _of_ranges(
    estimate: Estimate,
    vary: Varied | None,
    log: Sequence[str],
    design: DesignName,
    samples: int,
    seed: int,
) -> tuple[Selection, Box, Design]:
    selection, factors = choose_factors(estimate.whole.model, vary or (), log)
    if isinstance(factors, Distributed) and design == "derivatives":
        raise InputError("The design 'derivatives' needs ranges. For distributions use 'saltelli'.")
    if isinstance(factors, Distributed) and design in ("grid", "morris"):  # which reach the ends
        factors.reach = CENTRAL
    return selection, factors, make_design(design, selection.size, samples, seed)
