"""Draws of some of a model's values, checked against it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.types import is_traced
from epijax.runtime.errors import InputError

Named: TypeAlias = Mapping[str, ArrayLike]
"""Parameters by name, with draws along the first axis. A table with such columns serves too."""

_ROW_NUMBERS = ("draw", "chain")


class Draws(NamedTuple):
    """Which values are uncertain, and a row of them for each draw."""

    selection: Selection
    rows: Float[np.ndarray, "draw n"]

    @classmethod
    def of(cls, model: Model, named: Named) -> "Draws":
        named = as_arrays(named)
        selection = Selection(model, list(named))
        count, columns = len(next(iter(named.values()))), []
        for entry in selection.entries:
            values = named[entry.name]
            if not count or values.shape not in [
                (count, *x) for x in ((), (1,), (entry.size,), entry.shape)
            ]:
                raise InputError(
                    f"The draws of {entry.name} have shape {values.shape}. Give {count or 'some'} "
                    f"rows, as for the first name, each of one value or of shape {entry.shape}."
                )
            columns.append(np.broadcast_to(values.reshape(count, -1), (count, entry.size)))
        return cls(selection, np.hstack(columns)).checked(model)

    def checked(self, model: Model) -> "Draws":
        labels, (lower, upper) = self.selection.labels, self.selection.bounds(model)
        for row, index in np.argwhere(~np.isfinite(self.rows))[:1]:
            raise InputError(f"Draw {row} of {labels[index]} is not a finite number. Leave it out.")
        for index in np.flatnonzero(((self.rows < lower) | (upper < self.rows)).any(axis=0)):
            raise InputError(
                f"Some draws of {labels[index]} are not within its bounds, "
                f"{lower[index]:g} to {upper[index]:g}."
            )
        return self

    @property
    def named(self) -> dict[str, Float[np.ndarray, "draw *shape"]]:
        return self.selection.split(self.rows)

    def after(self, model: Model, change: Callable[[Model], Model]) -> dict[str, np.ndarray]:
        """The same draws once each is changed. Values that no longer vary are left out."""

        def read(row: Any) -> dict[str, Any]:
            changed = change(self.selection.write(model, row))
            kept = [
                x for x in self.selection.entries if is_traced(getattr(changed, x.address.field))
            ]
            return {x.name: Selection(changed, [x.name]).read(changed) for x in kept}

        found = jax.device_get(jax.vmap(read)(self.rows))
        return {x: found[x] for x in self.named if x in found and np.ptp(found[x], axis=0).any()}


def as_arrays(named: Any) -> dict[str, np.ndarray]:
    """From a mapping or a table, whose columns `draw` and `chain` only number the rows."""
    if not hasattr(named, "items"):
        raise InputError(
            f"draws is a count, or values by name such as {{'beta': [...]}}: {named!r}."
        )
    arrays, is_table = {}, not isinstance(named, Mapping)
    for name, values in named.items():
        try:
            if not (is_table and name in _ROW_NUMBERS):
                arrays[str(name)] = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            raise InputError(
                f"The draws of {name} must be numbers. A distribution belongs in `vary`."
            ) from None
    return arrays
