"""What a sweep varies: ranges, shares of the present values, and distributions."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from epijax.estimates.estimate import Estimate
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.parameters import Ends
from epijax.model.selection import Selection
from epijax.model.shapes import LEVELS
from epijax.runtime.errors import InputError, unknown
from epijax.sensitivity.distributions import (
    Distributed,
    central_range,
    is_distribution,
    quantile_tables,
)

Extent: TypeAlias = tuple[float, float] | Sequence[float] | float | Any | None
"""Two ends; a share on either side of the present value; a distribution; or the typical range."""
Varied: TypeAlias = Sequence[str] | Mapping[str, Extent]


def choose_factors(model: Model, vary: Varied, log: Sequence[str]) -> tuple[Selection, Box]:
    """The box is centred on the model's own value or, if that is outside a range, its middle."""
    names = [vary] if isinstance(vary, str) else list(vary)
    selection = Selection(model, names)
    present, bounds = selection.read(model), selection.bounds(model)
    ranges, quantiles = np.empty_like(bounds), dict[int, np.ndarray]()
    for entry in selection.entries:
        extent, span = vary[entry.name] if isinstance(vary, Mapping) else None, entry.span
        if isinstance(extent, numbers.Real):
            around = _around(selection.labels[span], present[span], float(extent))
            ranges[:, span] = np.clip(around, *bounds[:, span])
        elif is_distribution(extent):
            tables = quantile_tables(entry.name, extent, bounds[:, span].reshape(2, *entry.shape))
            quantiles |= dict(enumerate(tables, entry.offset))
            ranges[:, span] = central_range(tables)
        elif extent is None:
            ranges[:, span] = selection.typical(model)[:, span]
        else:
            ends = {entry.name: _ends(entry.name, extent)}
            ranges[:, span] = selection.bounds(model, ends)[:, span]
    _check_corners(model, selection, ranges)
    logged = _logged(model, selection, ranges, [log] if isinstance(log, str) else log)
    parts = selection.labels, present, bounds, ranges, logged
    box = Distributed(*parts, quantiles) if quantiles else Box(*parts)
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
            f"The range of {name} must be two finite numbers, one share of its present value "
            f"such as 0.1, or a distribution, not {extent!r}."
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


def with_varied(
    estimate: Estimate, vary: Varied, log: Sequence[str], count: int, seed: int
) -> Estimate:
    """With a Latin hypercube of these beside its own draws. It holds in all places alike."""
    first, *others = (place.model for place in estimate.places)
    selection, box = choose_factors(first, vary, log)
    for entry in selection.entries:
        is_share = isinstance(vary, Mapping) and isinstance(vary[entry.name], numbers.Real)
        own = [selection.read(model)[entry.span] for model in (first, *others)]
        if is_share and np.ptp(own, axis=0).any():
            raise InputError(f"{entry.name} differs between places. Give it ends, and no share.")
    rows = box.draw(np.random.default_rng([seed, 3]), estimate.size or count)
    return estimate.with_draws(selection.split(rows))
