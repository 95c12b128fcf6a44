"""The `sweep` verb: many runs over ranges of parameters."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from epijax.model.base import Model
from epijax.model.summaries import Measure
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.parallel import run_tasks
from epijax.sensitivity.designs import make_design
from epijax.sensitivity.evaluation import make_evaluator
from epijax.sensitivity.experiment import Experiment
from epijax.sensitivity.factors import Extent, choose_factors
from epijax.sensitivity.options import DesignName
from epijax.sensitivity.result import Sweep
from epijax.sensitivity.storage import run_to_file

Wanted = Measure | Sequence[str] | Mapping[str, Measure]


def sweep(
    model: Model,
    vary: Sequence[str] | Mapping[str, Extent],
    outcomes: Wanted,
    *,
    design: DesignName = "sobol",
    samples: int = 4096,
    log: Sequence[str] = (),
    seed: int = 0,
    file: str | os.PathLike[str] | None = None,
) -> Sweep:
    """Run a model over ranges of its parameters, on every core, and keep each run's outcomes.

    Args:
        model: Any model. What is not varied keeps its value.
        vary: Parameters by name, each with its two ends, or with a share on either side of its
            present value: `{"gamma": (0.05, 0.2), "mu": 0.1}`. None, or a list of names, means
            the typical range. Each value of a schedule varies on its own.
        outcomes: Summaries such as `"max(infected)"`, in a list or by name: any measure of
            `optimise` that is one number. A named outcome may also be any function from the
            trajectory to a number, written with `jax.numpy`.
        design: `sobol`, `latin` and `grid` fill the ranges evenly. `saltelli` gives first-order
            and total Sobol indices, `morris` elementary effects, and `derivatives` measures
            from exact derivatives.
        samples: The runs in all. `grid`, `saltelli` and `morris` round it down to fit.
        log: The parameters whose logarithm is uniform over the range.
        seed: The same seed gives the same result.
        file: A Parquet file for the runs, which then take no memory. The same call, made again,
            carries on from where an interrupted one stopped.

    Raises:
        ComputationError: If every run fails. Fewer failures are counted in the result.
    """
    if not isinstance(model, Model):
        raise InputError(f"sweep takes an instance of a model, not {model!r}.")
    (selection, factors), wanted = choose_factors(model, vary, log), parse_outcomes(outcomes)
    for name in wanted.keys() & {*factors.labels, "ok"}:
        raise InputError(f"An outcome cannot be called '{name}', like another column. Rename it.")
    layout = make_design(design, selection.size, samples, seed)
    evaluator = make_evaluator(model, selection, wanted)
    evaluator = dataclasses.replace(evaluator, derivatives=design == "derivatives")
    part_size = max(evaluator.part_size(model), layout.group)
    experiment = Experiment(model, factors, layout, evaluator, list(wanted), part_size)

    if file is None:
        result = Sweep(experiment, list(run_tasks(experiment.run, experiment.parts, "Sweeping")))
    else:
        result = Sweep(experiment, *run_to_file(experiment, Path(file).absolute()))
    if result.failed == result.runs:
        raise ComputationError(f"All {result.runs:,} runs failed. {result.first_failure()}")
    return result


def parse_outcomes(wanted: Wanted) -> dict[str, Measure]:
    """Each outcome by its name."""
    listed: Any = [wanted] if isinstance(wanted, str) or callable(wanted) else wanted
    if not isinstance(listed, Mapping):
        listed = {each if isinstance(each, str) else "outcome": each for each in listed}
        if isinstance(wanted, list | tuple) and not all(isinstance(each, str) for each in wanted):
            raise InputError("Outcomes that are functions need names. Give them in a dict.")
    if not listed:
        raise InputError("Name at least one outcome, such as 'max(infected)'.")
    return {str(name): each if callable(each) else str(each) for name, each in listed.items()}
