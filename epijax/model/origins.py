"""Where a model's values came from, so that data never replace what the user set."""

from collections.abc import Iterable
from typing import Literal

Origin = Literal["user", "data", "fit"]


class Origins:
    """By field name. It takes no part in comparisons, so it never causes a new trace."""

    def __init__(self, known: dict[str, Origin] | None = None) -> None:
        self._known = dict(sorted((known or {}).items()))  # the same pickle in every process

    def get(self, field: str) -> Origin | None:
        return self._known.get(field)

    def noting(self, fields: Iterable[str], origin: Origin) -> "Origins":
        return Origins(self._known | dict.fromkeys(fields, origin))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origins)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Origins()"
