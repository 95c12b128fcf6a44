"""Named axes such as age, region or sector, and the elements of arrays over them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from epijax.runtime.errors import InputError, unknown

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int | None, ...]
"""A position on each axis, or None for all of it."""


class Axis(NamedTuple):
    """One dimension of an array. Without a name, its labels are its positions."""

    name: str | None
    labels: tuple[str, ...]

    @classmethod
    def plain(cls, size: int) -> "Axis":
        return cls(None, tuple(map(str, range(size))))

    def position(self, label: str, owner: str) -> int | None:
        """A label comes before a position that is written the same. `:` is the whole axis."""
        if label in self.labels:
            return self.labels.index(label)
        if label == ":":
            return None
        if label.isdecimal() and int(label) < len(self.labels):
            return int(label)
        if self.name and not label.isdecimal():
            raise unknown(f"{self.name} of {owner}", label, self.labels)
        raise InputError(
            f"There is no {owner}[{label}]: {owner} has {len(self.labels)} values, numbered from 0"
            + (f", along {self.name}." if self.name else ".")
        )


Dims: TypeAlias = tuple[Axis, ...]


class Axes(Mapping[str, tuple[str, ...]]):
    """A model's labels by axis. They are compiled in, so they cannot be changed in place."""

    def __init__(self, labels: Mapping[str, Iterable[Any]]) -> None:
        lists = isinstance(labels, Mapping) and all(
            isinstance(each, Iterable) and not isinstance(each, str) for each in labels.values()
        )
        if not lists:
            raise InputError(
                f'axes takes labels by name, like {{"age": ["young", "old"]}}, not {labels!r}.'
            )
        self._labels = {name: tuple(map(str, each)) for name, each in labels.items()}
        for name, each in self._labels.items():
            if not each or len(set(each)) < len(each):
                raise InputError(f"The axis '{name}' needs labels that all differ, not {each}.")

    def named(self, names: Sequence[str], owner: str) -> Dims:
        for name in set(names) - self.keys():
            raise unknown(f"axis of {owner}", name, self)
        return tuple(Axis(name, self[name]) for name in names)

    def matching(self, shape: Shape) -> Dims:
        """All the axes if they have this shape, or else for each size the one axis that has it."""
        dims = self.named(list(self), "")
        if shape == shape_of(dims):
            return dims
        fitting = [[axis for axis in dims if len(axis.labels) == size] for size in shape]
        return tuple(
            x[0] if len(x) == 1 else Axis.plain(n) for x, n in zip(fitting, shape, strict=True)
        )

    def __getitem__(self, name: str) -> tuple[str, ...]:
        return self._labels[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and [*self.items()] == [
            (k, tuple(v)) for k, v in other.items()
        ]

    def __repr__(self) -> str:
        return repr(self._labels)


def shape_of(dims: Dims) -> Shape:
    return tuple(len(axis.labels) for axis in dims)


def describe(dims: Dims) -> str:
    """Such as `shape (3, 3) over age, age`."""
    names = f" over {', '.join(axis.name or '_' for axis in dims)}"
    return f"shape {shape_of(dims)}" + names * any(axis.name for axis in dims)


def split_element(text: str) -> tuple[str, str | None]:
    """`infected[old]` as `infected` and `old`."""
    match = re.fullmatch(r"([^\[]+)\[(.+)\]", text)
    return (match[1], match[2]) if match else (text, None)


def find_index(owner: str, text: str, dims: Dims, *, leading: int = 0) -> Index:
    """The index that `owner[text]` means. `leading` axes that are left out are taken whole."""
    if not dims:
        raise InputError(f"There is no {owner}[{text}]: {owner} has one value.")
    labels = [text] if text in dims[-1].labels else [each.strip() for each in text.split(",")]
    if len(labels) == len(dims) - leading:
        labels = [":"] * leading + labels
    if len(labels) != len(dims):
        rest = ",:" * (len(dims) - leading - len(labels))
        hint = f" For all that begin so, write {owner}[{text}{rest}]." if rest else ""
        raise InputError(
            f"{owner} has {describe(dims)}, so an element needs {len(dims)} indices, and "
            f"{owner}[{text}] has {len(labels)}.{hint}"
        )
    return tuple(axis.position(label, owner) for axis, label in zip(dims, labels, strict=True))


def as_key(index: Index | None) -> tuple[Any, ...]:
    """The index as NumPy takes it, for the last axes of an array."""
    return (..., *(slice(None) if position is None else position for position in index or ()))


def remaining(dims: Dims, index: Index | None) -> Dims:
    """The axes that an index leaves."""
    return (
        dims if index is None else tuple(a for a, i in zip(dims, index, strict=True) if i is None)
    )


def element_names(owner: str, dims: Dims, index: Index | None = None) -> list[str]:
    """`contact[young,old]` and so on for the indexed elements, in the order of `ravel`."""
    if not dims:
        return [owner]
    pairs = zip(dims, index or (None,) * len(dims), strict=True)
    chosen = [axis.labels if at is None else axis.labels[at : at + 1] for axis, at in pairs]
    return [f"{owner}[{','.join(labels)}]" for labels in itertools.product(*chosen)]
