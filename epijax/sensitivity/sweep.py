"""The `sweep` verb: many runs over ranges of parameters, and how those ranges are stated."""

import dataclasses
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.parameters import Ends
from epijax.model.selection import Selection
from epijax.model.shapes import LEVELS
from epijax.model.summaries import Measure
from epijax.runtime.errors import ComputationError, InputError, unknown
from epijax.runtime.parallel import run_tasks
from epijax.sensitivity.designs import make_design
from epijax.sensitivity.evaluation import make_evaluator
from epijax.sensitivity.experiment import Experiment
from epijax.sensitivity.options import DesignName
from epijax.sensitivity.result import Sweep
from epijax.sensitivity.storage import run_to_file

Wanted = Measure | Sequence[str] | Mapping[str, Measure]
Extent = tuple[float, float] | Sequence[float] | float | None
"""Two ends; or a share on either side of the present value; or None for the typical range."""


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


def choose_factors(
    model: Model, vary: Sequence[str] | Mapping[str, Extent], log: Sequence[str]
) -> tuple[Selection, Box]:
    """The box is centred on the model's own value or, if that is outside a range, its middle."""
    names = [vary] if isinstance(vary, str) else list(vary)
    selection = Selection(model, names)
    present, bounds = selection.read(model), selection.bounds(model)
    ranges = np.empty_like(bounds)
    for entry in selection.entries:
        extent, span = vary[entry.name] if isinstance(vary, Mapping) else None, entry.span
        if isinstance(extent, numbers.Real):
            around = _around(selection.labels[span], present[span], float(extent))
            ranges[:, span] = np.clip(around, *bounds[:, span])
        elif extent is None:
            ranges[:, span] = selection.typical(model)[:, span]
        else:
            ends = {entry.name: _ends(entry.name, extent)}
            ranges[:, span] = selection.bounds(model, ends)[:, span]
    _check_corners(model, selection, ranges)
    logged = _logged(model, selection, ranges, [log] if isinstance(log, str) else log)
    box = Box(selection.labels, present, bounds, ranges, logged)
    inside = (ranges[0] <= present) & (present <= ranges[1])
    middle = box.from_unit(np.full(selection.size, 0.5))
    box.present = np.where(inside, present, middle)
    return selection, box


def _around(labels: list[str], present: np.ndarray, share: float) -> np.ndarray:
    if not 0 < share < np.inf:
        raise InputError(f"The share by which {labels[0]} varies must be above 0, not {share:g}.")
    for label in np.array(labels)[present == 0]:
        raise InputError(
            f"{label} is 0, so a share of it is no range. Give its lower and upper end."
        )
    return present + share * np.outer([-1, 1], np.abs(present))


def _ends(name: str, extent: object) -> Ends:
    try:
        lower, upper = (np.asarray_chkfinite(end, float) for end in extent)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise InputError(
            f"The range of {name} must be two finite numbers, or one share of its present value "
            f"such as 0.1, not {extent!r}."
        ) from None
    return lower, upper


def _check_corners(model: Model, selection: Selection, ranges: np.ndarray) -> None:
    """Values within their bounds can still clash, as when a window would end before it starts.

    The corners that are tried put every two parameters at opposite ends of their ranges.
    """
    timed = {e.address.field for e in selection.entries if e.address.part not in (None, *LEVELS)}
    if not timed and type(model).__check_init__ is Model.__check_init__:
        return
    bits = np.arange(selection.size) >> np.arange(selection.size.bit_length() + 1)[:, None] & 1
    for corner in np.where(np.vstack([bits, 1 - bits]), *ranges):
        varied = selection.write(model, corner)
        try:
            for each in (*(getattr(varied, field) for field in timed), varied):
                dataclasses.replace(each)
        except InputError as error:
            raise InputError(f"The ranges allow values that clash. {error} Narrow them.") from None


def _logged(
    model: Model, selection: Selection, ranges: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """Those named, and those declared on a log scale whose range allows it."""
    spans = {entry.name: entry.span for entry in selection.entries}
    logged = selection.logarithmic(model) & (ranges[0] > 0)
    for name in names:
        if name not in spans:
            raise unknown("varied parameter in log", name, spans)
        if ranges[0, spans[name]].min() <= 0:
            raise InputError(f"{name} is on a log scale, so its range must start above 0.")
        logged[spans[name]] = True
    return logged
