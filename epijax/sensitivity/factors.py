"""The parameters that a sweep varies, and their ranges."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from epijax.model.base import Model
from epijax.model.box import Box
from epijax.model.parameters import Ends
from epijax.model.selection import Selection
from epijax.model.shapes import LEVELS
from epijax.runtime.errors import InputError, unknown

Extent = tuple[float, float] | Sequence[float] | float | None
"""Two ends; or a share on either side of the present value; or None for the typical range."""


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
    return selection, box._replace(present=np.where(inside, present, middle))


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
