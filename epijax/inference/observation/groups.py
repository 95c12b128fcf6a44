"""Matching the groups of data with the elements of a model's arrays."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from epijax.datasets.reports import Reports
from epijax.model.axes import Axis, Dims, as_key, describe, find_index, remaining, shape_of
from epijax.runtime.errors import InputError

_BY_GROUP = ("values", "lower", "upper", "tested", "populations", "offset")


def dims_of_reports(reports: Reports) -> Dims:
    named = tuple(Axis(name, labels) for name, labels in reports.axes.items())
    return named or tuple(map(Axis.plain, reports.values.shape[1:]))


def one_group(reports: Reports, name: str, element: str) -> Reports:
    """The reports that `name[element]` means."""
    dims = dims_of_reports(reports)
    if not dims:
        raise InputError(
            f"The data's {name} has no groups, so there is no {name}[{element}]. Load them with "
            "--by, or give the target the `series` that measures this group."
        )
    index = find_index(name, element, dims)
    axes = {axis.name: axis.labels for axis in remaining(dims, index) if axis.name}
    return _by_group(reports, lambda x: x[as_key(index)], axes)


def all_groups(reports: Reports) -> Reports:
    """The sum over groups. It is missing where any of them is."""
    own = tuple(range(1 - reports.values.ndim, 0))
    total = _by_group(reports, lambda x: x.sum(axis=own), {})
    return total.take(total.known)


def mixing(model: Dims, data: Dims, name: str) -> Float[np.ndarray, "element group"]:
    """Sums a model's elements into the data's groups, both flattened.

    Axes are matched by their labels, in any order, and one that the data lack is summed over.
    Where either side has no labels, the shapes must be the same.
    """
    elements = np.eye(size := math.prod(shape_of(model))).reshape(size, *shape_of(model))
    if not data:
        return np.ones((size, 1))
    if not all(axis.name for axis in (*model, *data)):
        if shape_of(model) != shape_of(data):
            raise _mismatch(model, data, name, "Make the shapes the same, or label both")
        return elements.reshape(size, size)
    matched: list[int] = []
    for axis in data:
        fitting = [i for i, own in enumerate(model) if set(own.labels) == set(axis.labels)]
        fitting = sorted(set(fitting) - set(matched), key=lambda i: model[i].name != axis.name)
        if not fitting:
            theirs = "; ".join(", ".join(own.labels) for own in model)
            remedy = (
                f"The data's {axis.name} is {', '.join(axis.labels)}, and the model has {theirs}"
            )
            raise _mismatch(model, data, name, f"{remedy}. Give both the same labels")
        matched.append(at := fitting[0])
        elements = elements.take([model[at].labels.index(x) for x in axis.labels], axis=1 + at)
    elements = np.moveaxis(elements, [1 + at for at in matched], range(1, 1 + len(data)))
    return elements.reshape(size, math.prod(shape_of(data)), -1).sum(axis=-1)


def spread_over(values: np.ndarray, data: Dims, model: Dims, like: np.ndarray, name: str) -> Any:
    """The data's values for a model's elements. A sum is shared out in proportion to `like`."""
    if not model:
        return values.sum()
    sums = mixing(model, data, name)
    weights = np.ravel(np.broadcast_to(like, shape_of(model)))
    weights = np.where(sums @ (weights @ sums) > 0, weights, 1.0)
    return (weights * (sums @ (np.ravel(values) / (weights @ sums)))).reshape(shape_of(model))


def _by_group(reports: Reports, change: Any, axes: dict[str, tuple[str, ...]]) -> Reports:
    arrays = {name: getattr(reports, name) for name in _BY_GROUP}
    changed = {name: change(array) for name, array in arrays.items() if np.ndim(array)}
    return dataclasses.replace(reports, axes=axes, **changed)


def _mismatch(model: Dims, data: Dims, name: str, remedy: str) -> InputError:
    return InputError(
        f"The model's {name} has {describe(model)}, but the data's has {describe(data)}. {remedy}, "
        f"or name groups singly, as in {name}[{','.join(axis.labels[0] for axis in model)}]."
    )
