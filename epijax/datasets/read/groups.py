"""Rows that split a place's counts by age, sex or anything else: added up, or kept apart."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from epijax.datasets.read.bands import Band, bands
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.numerals import is_missing
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, listing, quoted, snake_case
from epijax.runtime.errors import InputError

_TOTAL = re.compile(
    r"(grand)?(total[e]?|all|alle|tous|tutt[ei]|todos|both)(ages?|agegroups|sex(es)?|genders|persons)?|"
    r"t|gesamt|insgesamt|overall|persons|ensemble"
)
_UNKNOWN = re.compile(r"unk(nown)?|unbekannt|inconnu|nonnoto|nc|not(stated|reported|known)")
_REMARKS = re.compile("^notes?|remark|comment|^status$|^source|flag|revis|^units?$|version")
_ANY_AGE = Band(0, math.inf)
_UNSTATED = 0.02  # A total may exceed the sum of its parts by this share, for those of no group.
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels, as each row's position among them."""

    column: int
    heading: str
    labels: list[str]
    codes: Int[np.ndarray, " row"]

    @classmethod
    def of(cls, table: Table, column: int) -> "Factor":
        cells = table.texts(column)
        spellings: dict[str, str] = {}
        spelt = {x: spellings.setdefault(x.casefold(), x) for x in dict.fromkeys(cells)}
        position = {label: at for at, label in enumerate(spellings.values())}
        codes = np.array([position[spelt[cell]] for cell in cells])
        return cls(column, table.header[column], list(position), codes)

    @property
    def axis(self) -> str:
        known = (name for name, keys in headings.GROUPS.items() if fold(self.heading) in keys)
        return next(known, snake_case(self.heading))

    def among(self, rows: Bool[np.ndarray, " row"]) -> list[int]:
        return np.unique(self.codes[rows]).tolist()


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which rows count, and towards what.

    Attributes:
        rows: Those that are neither a total beside its parts, nor a part beside its total.
        cell: Each row's combination of all the labels, numbered from 0 among `rows`.
        group: Each cell's position among the groups that are kept, flattened.
        axes: The labels of the groups that are kept.
        words: For each column of labels, what became of it.
    """

    rows: Bool[np.ndarray, " row"]
    cell: Int[np.ndarray, " row"]
    group: Int[np.ndarray, " cell"]
    axes: dict[str, tuple[str, ...]]
    words: dict[int, str]
    notes: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def adds_up(self) -> bool:
        return len(self.group) > len(set(self.group.tolist()))

    def add(self, by_cell: Float[np.ndarray, "*any cell"]) -> Float[np.ndarray, "..."]:
        """The sum over each group's cells; NaN for a group that has none."""
        sums = np.zeros((math.prod(self.shape), *by_cell.shape[:-1]))
        np.add.at(sums, self.group, np.moveaxis(by_cell, -1, 0))
        sums[np.bincount(self.group, minlength=len(sums)) == 0] = np.nan
        return np.moveaxis(sums, 0, -1).reshape(*by_cell.shape[:-1], *self.shape)


def kept_columns(table: Table) -> list[int]:
    return [at for role, at in table.roles.items() if role.startswith("by ") and at is not None]


def combined(*codes: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Numbers the distinct combinations from 0."""
    joint = np.zeros(len(codes[0]), int)
    for each in codes:
        joint = np.unique(joint * (each.max(initial=0) + 1) + each, return_inverse=True)[1]
    return joint


def find_factors(
    table: Table, slot: Int[np.ndarray, " row"], used: set[int | None]
) -> list[Factor]:
    """The columns that tell apart the rows of one `slot`, which is a period of one series."""
    factors = [Factor.of(table, column) for column in kept_columns(table)]
    key = combined(slot, *(factor.codes for factor in factors))
    if key.max() + 1 == len(key):
        return factors
    named = {key for keys in headings.GROUPS.values() for key in keys} | {*headings.PLACE}
    numeric = set(table.numeric_columns())
    others = [at for at in range(len(table.header)) if at not in {*used, *table.dated_columns}]
    others = [at for at in others if table.keys[at] not in headings.TIME and table.header[at]]
    others = [at for at in others if not _REMARKS.search(table.keys[at])]
    for column in sorted(others, key=lambda at: (table.keys[at] not in named, at in numeric)):
        factor = Factor.of(table, column)
        finer = combined(key, factor.codes)
        split = len(set(slot[np.bincount(finer)[finer] < np.bincount(key)[key]].tolist()))
        # A single corrected row makes no group, whatever remark it bears.
        is_usual = split > (table.keys[column] not in named)
        if is_usual and (column not in numeric or _are_codes(factor, slot)):
            factors.append(factor)
            key = finer
    return factors


def _are_codes(factor: Factor, slot: np.ndarray) -> bool:
    """Numbers are labels if the same few come back period after period."""
    pairs = combined(slot, factor.codes).max() + 1
    is_whole = all(label.isalnum() or is_missing(label) for label in factor.labels)
    return is_whole and bool(pairs >= _NEARLY_ALL * (slot.max() + 1) * len(factor.labels))


def group(
    table: Table,
    factors: Sequence[Factor],
    slot: Int[np.ndarray, " row"],
    values: Sequence[np.ndarray],
) -> Grouping:
    """A total is never added to its parts. Any column of `values` may show an unlabelled one."""
    rows, kept = np.ones(len(table), bool), kept_columns(table)
    words, notes, axes, positions = {}, [], {}, []
    for factor in factors:
        wider = _wider_labels(factor, rows, slot, values, table.whole)
        option = f"--by {quoted(factor.heading)}"
        named = listing([repr(factor.labels[at]) for at in wider], 5)
        whole = [at for at, is_total in wider.items() if is_total][:1]
        if whole and factor.column not in kept:
            rows &= factor.codes == whole[0]
            words[factor.column] = f"groups, of which the total '{factor.labels[whole[0]]}' is read"
            notes.append(
                f"{table.name}: of the groups in '{factor.heading}', the total "
                f"'{factor.labels[whole[0]]}' is read; {option} keeps the others."
            )
            continue
        if wider:
            rows &= ~np.isin(factor.codes, list(wider))
            notes.append(f"{table.name}: {named} in '{factor.heading}' is left out, as a total.")
        if factor.column in kept:
            rows &= _of_known_group(table, factor, rows, notes)
        labels = [factor.labels[at] for at in factor.among(rows)]
        if factor.column in kept:
            words[factor.column] = f"groups, kept apart: {listing(labels, 20)}"
        elif len(labels) > 1:
            words[factor.column] = f"groups, added up: {listing(labels, 8)}"
            notes.append(
                f"{table.name}: the {len(labels)} groups in '{factor.heading}' "
                f"({listing(labels, 4)}) are added up; {option} keeps them apart."
            )
    for factor in factors[: len(kept)]:
        order = _in_order(factor, rows)
        axes[factor.axis] = tuple(factor.labels[at] for at in order)
        position = np.zeros(len(factor.labels), int)
        position[order] = range(len(order))
        positions.append(position[factor.codes[rows]])
    cell = np.zeros(len(table), int)
    cell[rows] = combined(cell[rows], *(factor.codes[rows] for factor in factors))
    groups = np.zeros(cell.max() + 1, int)
    if positions:
        groups[cell[rows]] = np.ravel_multi_index(positions, tuple(map(len, axes.values())))
    return Grouping(rows, cell, groups, axes, words, notes)


def _of_known_group(table: Table, factor: Factor, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    present = {at: factor.labels[at] for at in factor.among(rows)}
    is_code = all(len(label) == 2 for label in present.values())  # NA is Namibia.
    unknown = [
        at
        for at, x in present.items()
        if not is_code and (is_missing(x) or _UNKNOWN.fullmatch(fold(x)))
    ]
    if len(unknown) == len(present):
        raise InputError(f"{table.name} has no groups in '{factor.heading}'. Correct --by.")
    known = ~np.isin(factor.codes, unknown)
    if unknown:
        notes.append(
            f"{table.name}: {(rows & ~known).sum():,} rows of unknown '{factor.heading}' are left "
            "out; without --by they are counted."
        )
    return known


def _in_order(factor: Factor, rows: np.ndarray) -> list[int]:
    """Ages rise; other labels stay in the file's order."""
    present = factor.among(rows)
    ages = bands([factor.labels[at] for at in present])
    return [at for _, at in sorted(zip(ages, present, strict=True))] if all(ages) else present


def _wider_labels(
    factor: Factor,
    rows: np.ndarray,
    slot: np.ndarray,
    values: Sequence[np.ndarray],
    whole: Collection[str],
) -> dict[int, bool]:
    """The labels that include others, and whether each is the total of all."""
    present = factor.among(rows)
    if len(present) < 2 or not values:
        return {}
    labels = [factor.labels[at] for at in present]
    ages = dict(zip(present, bands(labels), strict=True))
    spans = [age for age in ages.values() if age]
    wider = {
        at: age == _ANY_AGE
        for at, age in ages.items()
        if age and age.limit - age.first > 1 and _is_tiled(age, spans)
    }
    keys = {at: fold(factor.labels[at]) for at in present}
    wider |= {at: True for at, key in keys.items() if _TOTAL.fullmatch(key) or key in whole}
    parts = sorted(age for at, age in ages.items() if age and at not in wider)
    nested = {
        at
        for at, age in ages.items()
        if age in parts and any(x.contains(age) for x in parts if age)
    }
    wider |= dict.fromkeys(nested, False)
    if not any(wider.values()):
        totals = (sum_of_others(factor.codes, rows, slot, each) for each in values)
        if (total := next((at for at in totals if at is not None), None)) is not None:
            wider[total] = True
    return wider


def _is_tiled(age: Band, spans: Sequence[Band]) -> bool:
    """Whether narrower bands cover all of this one."""
    reached = age.first
    for part in sorted(part for part in spans if age.contains(part)):
        reached = max(reached, part.limit) if part.first <= reached else reached
    return reached == age.limit or (age == _ANY_AGE and len(spans) > 1)


def sum_of_others(
    codes: np.ndarray, rows: np.ndarray, slot: np.ndarray, values: np.ndarray
) -> int | None:
    """The code of the label whose `values` are those of all the others together, slot by slot."""
    rows = rows & ~np.isnan(values)
    sizes = np.bincount(codes[rows], values[rows], codes.max() + 1)
    largest, *others = np.argsort(-sizes).tolist()
    own = rows & (codes == largest)
    rows = rows & np.isin(slot, slot[own])  # The total may lack some periods.
    total, rest = (np.bincount(slot[x], values[x], slot.max() + 1) for x in (own, rows & ~own))
    is_close = 0 <= total.sum() - rest.sum() <= _UNSTATED * total.sum()
    has_parts = sizes[others[0]] < _NEARLY_ALL * sizes[largest] or (
        np.array_equal(total, rest) and np.count_nonzero(sizes) > 2
    )
    is_sum = (
        is_close
        and has_parts
        and (total >= rest).mean() >= _NEARLY_ALL
        and np.count_nonzero(total) > 1
    )
    return largest if is_sum else None
