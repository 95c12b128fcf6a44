"""Who chose each of a model's values, which decides whether data may replace it."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from epijax.model.types import is_traced
from epijax.runtime.store import Annotation

Origin = Literal["user", "data", "fit"]


class Origins(Annotation):
    """By field name. They take no part in comparisons, so they never cause a new trace.

    So a jitted function may return a model with the origins of an earlier argument. Each is
    therefore kept with a checksum of its value, and says nothing of any other value.
    """

    def __init__(self, known: Mapping[str, tuple[Origin, int | None]] | None = None) -> None:
        self._known = dict(sorted((known or {}).items()))  # the same pickle in every process

    def of(self, field: str, value: Any) -> Origin | None:
        origin, checksum = self._known.get(field, (None, None))
        return origin if checksum is None or _checksum(value) in (checksum, None) else None

    def noting(self, values: Mapping[str, Any], origin: Origin) -> "Origins":
        return Origins(self._known | {name: (origin, _checksum(x)) for name, x in values.items()})

    def __repr__(self) -> str:
        return "Origins()"


def _checksum(value: Any) -> int | None:
    if is_traced(value):
        return None
    leaves: Iterable[Any] = jax.tree.leaves(value)
    parts = (np.asarray(x).tobytes() if hasattr(x, "dtype") else repr(x).encode() for x in leaves)
    return zlib.crc32(b"".join(parts))
