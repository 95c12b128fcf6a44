"""Contact matrices by age: reading them, and regrouping them to other bands."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from epijax.datasets.read.bands import Band, band, bands
from epijax.datasets.read.tables.grids import as_text
from epijax.datasets.read.tables.numerals import Cell, Kind, is_number, parse_numbers
from epijax.datasets.read.tables.reader import read_grid
from epijax.runtime.errors import InputError, unknown

Matrix: TypeAlias = Float[np.ndarray, "band band"]
People: TypeAlias = Float[np.ndarray, " band"]
File: TypeAlias = str | os.PathLike[str]

_NOTABLE_ASYMMETRY = 0.01
_USUAL_WIDTH = 5
_MOST_WIDE_BANDS = 25  # More bands than this, numbered 0, 1, 2, ..., are single years.


@dataclass(frozen=True, eq=False)
class Contacts:
    """Daily contacts between age bands. They are reciprocal: `N[i] C[i, j] = N[j] C[j, i]`.

    Attributes:
        settings: By setting, the contacts that one person of band i has with people of band j.
        bands: The labels of the bands.
        populations: The people in each band.
        notes: What was assumed, in words for the user.
    """

    settings: Mapping[str, Matrix]
    bands: tuple[str, ...]
    populations: People
    notes: tuple[str, ...] = ()

    @property
    def matrix(self) -> Matrix:
        """The sum over the settings."""
        return np.asarray(np.sum(list(self.settings.values()), axis=0))

    def regroup(self, labels: Sequence[str], populations: ArrayLike | None = None) -> "Contacts":
        """The same contacts between other bands, such as `["00-04", "05-59", "60+"]`.

        With the `populations` of those bands, as of another year, the contacts with each band
        change in proportion to its share of the people.
        """
        shares, notes = _shares(_parse(self.bands), _parse(labels))
        people = shares @ self.populations
        wanted = people if populations is None else _people(populations, len(labels))
        density = (wanted / wanted.sum()) / (people / people.sum())
        settings = {
            name: shares @ (self.populations[:, None] * each) @ shares.T / people[:, None] * density
            for name, each in self.settings.items()
        }
        return Contacts(settings, tuple(labels), wanted, (*self.notes, *notes))


def load_contacts(
    matrices: File | ArrayLike | Mapping[str, File | ArrayLike],
    ages: File | Mapping[str, float],
    *,
    weights: Mapping[str, float] | None = None,
) -> Contacts:
    """Read a contact matrix, or one for each setting, with its age distribution.

    Args:
        matrices: A file or array in which row i holds the contacts of one person of band i, or
            several by the name of their setting. A header and a column of labels are optional.
        ages: The people in each band by its label, or a file with those two columns.
        weights: Multiplies each setting, for matrices that are published as frequencies.
    """
    notes: list[str] = []
    given = matrices if isinstance(matrices, Mapping) else {"all": matrices}
    if not given:
        raise InputError("Give at least one contact matrix.")
    for name, weight in (weights or {}).items():
        if name not in given:
            raise unknown("setting", name, given)
        if not 0 <= weight < math.inf:
            raise InputError(f"The weight of '{name}' must be 0 or more, not {weight}.")
    if isinstance(ages, Mapping):
        labels, people = tuple(map(str, ages)), _people(list(ages.values()), len(ages))
    else:
        labels, people = _read_ages(Path(ages), notes)
    _parse(labels)
    settings = {
        name: (weights or {}).get(name, 1) * _reciprocal(_matrix(each, labels), people, name, notes)
        for name, each in given.items()
    }
    return Contacts(settings, labels, people, tuple(notes))


def _read_ages(path: Path, notes: list[str]) -> tuple[tuple[str, ...], People]:
    rows = read_grid(path)
    rows = rows[1:] if rows and not is_number(rows[0][-1]) else rows
    if not rows or {len(row) for row in rows} != {2}:
        raise InputError(f"{path.name} must have two columns: each age band, and its people.")
    labels, counts = zip(*rows, strict=True)
    people = _people(_numbers(counts, path, "count"), len(rows))
    if not all(map(is_number, labels)):
        return tuple(map(as_text, labels)), people
    firsts = _numbers(labels, path)
    if (np.diff(firsts) == 1).all() and len(firsts) <= _MOST_WIDE_BANDS:
        firsts = _USUAL_WIDTH * np.arange(len(firsts))
        notes.append(
            f"{path.name} only numbers its bands, so they are taken to be {_USUAL_WIDTH} years "
            "wide, the last open. Labels such as 0-9 in its first column change that."
        )
    return tuple(str(Band(*ages)) for ages in itertools.pairwise([*firsts, math.inf])), people


def _matrix(source: File | ArrayLike, labels: Sequence[str]) -> Matrix:
    size, name = len(labels), "A contact matrix"
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        name, rows = path.name, read_grid(path)
        _refuse_totals(rows, size, name)
        if len(rows) == size + 1 and not all(map(is_number, rows[0])):
            _check_labels(rows[0][-size:], labels, name)
            rows = [row[-size:] if len(row) == size + 1 else row for row in rows[1:]]
        if len(widths := {len(row) for row in rows}) != 1:
            raise InputError(f"{name} is no matrix: its rows have {sorted(widths)} cells.")
        source = _numbers([cell for row in rows for cell in row], path).reshape(len(rows), -1)
    matrix = np.asarray(source, float)
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has the shape {matrix.shape}, but there are {size} age bands. Give a row and "
            "a column for each band, and none of totals."
        )
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError(f"{name} must have a number of contacts, 0 or more, in every cell.")
    return matrix


def _refuse_totals(rows: Sequence[Sequence[Cell]], size: int, name: str) -> None:
    """Name the row or column that is one too many: the last of those that are no band."""
    if not rows or all(map(is_number, rows[0])):
        labelled = {"row": [row[0] for row in rows]}
    else:
        has_corner = not all(is_number(row[0]) for row in rows[1:]) or not band(as_text(rows[0][0]))
        labelled = {"row": [row[0] for row in rows[1:]], "column": [*rows[0][has_corner:]]}
    for line, cells in labelled.items():
        labels = [as_text(cell) for cell in cells]
        if len(labels) > size and not all(map(is_number, labels)):
            odd = [x for x in labels if not (band(x) or is_number(x))]
            raise InputError(
                f"{name} has {len(labels)} {line}s for {size} age bands. Remove the {line} "
                f"'{(odd or labels)[-1]}' if it holds totals, or give the ages of every band."
            )


def _check_labels(header: Sequence[Cell], labels: Sequence[str], name: str) -> None:
    found = bands([as_text(cell) for cell in header])
    if all(found) and [b.first for b in found if b] != [b.first for b in _parse(labels)]:
        raise InputError(
            f"{name} has the bands {', '.join(map(str, found))}, but the ages are given for "
            f"{', '.join(labels)}. Give them for the same bands, in the same order."
        )


def _numbers(cells: Sequence[Cell], path: Path, kind: Kind = "index") -> Float[np.ndarray, " cell"]:
    return parse_numbers(cells, lambda _: path.name, kind=kind)


def _people(counts: ArrayLike, size: int) -> People:
    people = np.asarray(counts, float)
    if people.shape != (size,) or not (np.isfinite(people) & (people > 0)).all():
        raise InputError(f"The populations must be {size} numbers above 0, one for each band.")
    return people


def _reciprocal(matrix: Matrix, people: People, name: str, notes: list[str]) -> Matrix:
    """Each contact has two ends, so the two counts of it are averaged."""

    def asymmetry(each: Matrix) -> float:
        totals = people[:, None] * each
        return float(np.abs(totals - totals.T).sum() / (2 * totals.sum() or 1))

    if asymmetry(matrix.T) < _NOTABLE_ASYMMETRY / 10 and asymmetry(matrix) > _NOTABLE_ASYMMETRY:
        notes.append(f"The matrix '{name}' is reciprocal only by columns, so it was transposed.")
        matrix = matrix.T
    if (share := asymmetry(matrix)) > _NOTABLE_ASYMMETRY:
        notes.append(f"The matrix '{name}' was made reciprocal, which moved {share:.0%} of it.")
    totals = people[:, None] * matrix
    return np.asarray((totals + totals.T) / 2 / people[:, None])


def _parse(labels: Sequence[str]) -> list[Band]:
    found = bands(labels)
    if None in found or not found:
        label = labels[found.index(None)] if found else ""
        raise InputError(f"'{label}' is not an age band. Write them like 0-4, 5-14 and 80+.")
    parsed = [each for each in found if each]
    for younger, older in itertools.pairwise(sorted(parsed)):
        if older.first < younger.limit:
            raise InputError(f"The age bands {younger} and {older} overlap. Leave out any total.")
    return parsed


def _shares(
    old: Sequence[Band], new: Sequence[Band]
) -> tuple[Float[np.ndarray, "new old"], list[str]]:
    """The share of each old band's people who fall in each new one."""
    shares = np.zeros((len(new), len(old)))
    for (i, target), (j, source) in itertools.product(enumerate(new), enumerate(old)):
        common = Band(max(target.first, source.first), min(target.limit, source.limit))
        if common == source:
            shares[i, j] = 1
        elif common.first < common.limit:
            if math.isinf(source.limit):
                raise InputError(
                    f"The band {target} divides the matrix's open band {source}, whose ages are "
                    f"unknown. Merge the bands from {source.first:g} years on."
                )
            shares[i, j] = (common.limit - common.first) / (source.limit - source.first)
    if not shares.any(axis=1).all():
        raise InputError(f"The matrix has nobody aged {new[int(shares.any(axis=1).argmin())]}.")
    notes = []
    if divided := _named(old, ((shares > 0) & (shares < 1)).any(axis=0)):
        notes.append(f"To divide {divided}, people are taken to be spread evenly over its ages.")
    if uncovered := _named(old, ~np.isclose(shares.sum(axis=0), 1)):
        notes.append(f"Contacts with the ages that no band covers, in {uncovered}, are left out.")
    return shares, notes


def _named(among: Sequence[Band], chosen: ArrayLike) -> str:
    return ", ".join(map(str, itertools.compress(among, np.asarray(chosen))))
