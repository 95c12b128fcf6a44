"""Limits as rows of numbers: one for each day and element, in units that a search can compare."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from epijax.model.axes import Axes, Shape, element_names, split_element
from epijax.model.base import Model
from epijax.model.formulas import formula_of
from epijax.model.parameters import dims_of
from epijax.model.summaries import Measure, check_measure, label, parts
from epijax.policy.controls import value_named
from epijax.runtime.errors import InputError

ByRow: TypeAlias = Float[np.ndarray, "*case row"]

_LOG_RANGE = 100  # a ceiling acts on the logarithm down to this fraction of itself


class Limit(NamedTuple):
    key: Measure
    level: Any
    """A number, or an array with one for each element."""
    sign: int
    """1 for a ceiling, -1 for a floor."""
    source: str | None = None
    """The model's name for the level, if it is the model's."""

    @classmethod
    def of(cls, key: Measure, given: Any, sign: int, model: Model) -> "Limit":
        check_measure(key)
        source = given if isinstance(given, str) else None
        try:
            level = np.asarray(value_named(model, source) if source else given, float)
        except (TypeError, ValueError, InputError) as error:
            level, hint = np.array(np.nan), f" {error}" * isinstance(error, InputError)
        else:
            hint = ""
        if not np.isfinite(level).all():
            raise InputError(
                f"The limit of {label(key)} must be a finite number, a list of them or the name of "
                f"a parameter, not {given!r}.{hint}"
            )
        return cls(key, level if level.ndim else float(level), sign, source)

    def under(self, model: Model) -> "Limit":
        return Limit.of(self.key, self.source, self.sign, model) if self.source else self

    @property
    def name(self) -> str:
        level = (self.source or "its level") if np.ndim(self.level) else f"{self.level:g}"
        return f"{label(self.key)} {'<=' if self.sign > 0 else '>='} {level}"

    @property
    def rows(self) -> Measure:
        """A ceiling on a peak is a ceiling on every day, which has no kink."""
        summary, path = parts(self.key)
        return path if summary == ("max" if self.sign > 0 else "min") else self.key


class LimitRows(NamedTuple):
    """One limit's rows: day by day if it has days, and within a day element by element."""

    limit: Limit
    span: slice
    days: Int[np.ndarray, " day"] | None
    """From 0."""
    shape: Shape
    """Of the elements."""

    @classmethod
    def of(cls, limit: Limit, model: Model, shape: Shape, offset: int) -> "LimitRows":
        days = np.arange(model.days) if shape[:1] == (model.days,) else None
        if isinstance(limit.rows, str) and shape:
            formula = formula_of(limit.rows)
            inside = formula.days(model, model.days)
            days = {None: inside, "change": np.tile(inside[1:], 2)}.get(formula.summary)
        elements = shape if days is None else shape[1:]
        if np.shape(limit.level) not in ((), elements):
            remedy = "Give one for each." if elements else f"Write each({label(limit.key)})."
            raise InputError(
                f"The limit of {label(limit.key)} has levels of shape {np.shape(limit.level)}, "
                f"but what it limits has shape {elements}. {remedy}"
            )
        return cls(limit, slice(offset, offset + math.prod(shape)), days, elements)

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def table(self, by_row: ByRow) -> Float[np.ndarray, "*case day element"]:
        """Its own part of a vector over all rows."""
        return by_row[..., self.span].reshape(*by_row.shape[:-1], -1, self.width)

    def groups(self, model: Model) -> list[str]:
        """The label of each element."""
        stem, element = split_element(formula_of(label(self.limit.key)).names[0])
        dims = Axes(model.axes).matching(self.shape)
        if not element:
            with contextlib.suppress(InputError):  # a function's result may have any shape
                dims = dims_of(model, stem.removesuffix("_share"), self.shape)
        return [each[1:-1] for each in element_names("", dims)]


class Gauge(NamedTuple):
    """How each row stands to its limit. Rows after the last limit's are met below nil."""

    level: ByRow
    per_unit: ByRow
    """The sign over the scale: the level, or for a level of nil the size of the measure."""
    in_logs: Int[np.ndarray, " row"]

    @classmethod
    def of(
        cls, blocks: Sequence[LimitRows], count: int, probes: ByRow | None, plain: Sequence[bool]
    ) -> "Gauge":
        """`probes` are the rows at a few policies. `plain` limits are never taken in logarithms."""
        level, per_unit, is_log = np.zeros(count), np.ones(count), np.zeros(count, bool)
        for block, is_plain in zip(blocks, plain, strict=True):
            limit, levels = block.limit, np.ravel(block.limit.level)
            seen = (
                np.ones((1, 1)) if probes is None else block.table(probes).reshape(-1, block.width)
            )
            sizes = np.abs(seen).max(axis=0)
            scales = np.where(levels != 0, np.abs(levels), np.where(sizes > 0, sizes, 1))
            grows = parts(limit.key)[0] not in ("days", "change") and not is_plain
            block.table(level)[:], block.table(per_unit)[:] = levels, limit.sign / scales
            block.table(is_log)[:] = grows & (limit.sign > 0) & (levels > 0) & (seen.min() >= 0)
        return cls(level, per_unit, np.flatnonzero(is_log))

    def share(self, values: ByRow) -> ByRow:
        """By which each value passes its limit."""
        return self.per_unit * (values - self.level)

    def excess(self, values: ByRow) -> tuple[ByRow, ByRow]:
        """About that share, and its slope.

        An epidemic is exponential in policy, so its logarithm makes a far better linear model.
        """
        if not values.size:
            return values, values
        excess, slopes = self.share(values), np.ones_like(values) * self.per_unit
        if len(rows := self.in_logs):
            own, knee = values[..., rows], self.level[rows] / _LOG_RANGE
            excess[..., rows] = np.arcsinh(own / knee) - math.asinh(_LOG_RANGE)
            slopes[..., rows] = 1 / np.hypot(own, knee)
        return excess, slopes

    def prices(self, multipliers: ByRow) -> ByRow:
        """How much the objective falls when each row is relaxed by one of its own units."""
        return np.maximum(multipliers, 0) * np.abs(self.excess(self.level)[1])
