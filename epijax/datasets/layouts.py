"""Recognises a publisher's layout. The layouts themselves are data, in layouts.toml."""

import functools
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from epijax.datasets.tables.table import Table

ICPD = "ICPD"


@dataclass(frozen=True, eq=False)
class Layout:
    """One entry of layouts.toml, which explains the fields. Without a name, a plain table."""

    name: str = ""
    headings: Sequence[str] = ()
    cells: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    country: str | None = None
    whole: Sequence[str] = ()
    weeks: str | None = None
    counts: bool | None = None
    closed: bool = False
    sparse: bool = False
    missing: Sequence[str] = ()
    reporting: Sequence[str] = ()
    per_100k: Sequence[str] = ()

    def describes(self, table: Table) -> bool:
        return all(matching([heading], table.keys) for heading in self.headings) and all(
            re.fullmatch(pattern, cell)
            for key, pattern in self.cells.items()
            for cell in set(table.texts(table.keys.index(key)))
        )


def matching(patterns: Sequence[str], keys: Sequence[str]) -> list[int]:
    """The positions of the folded headings that match, in the order of the patterns."""
    return [at for each in patterns for at, key in enumerate(keys) if re.fullmatch(each, key)]


def layout_of(table: Table) -> Layout:
    return next((layout for layout in _layouts() if layout.describes(table)), Layout())


@functools.cache
def _layouts() -> list[Layout]:
    text = Path(__file__).with_suffix(".toml").read_text("utf-8")
    return [Layout(**entry) for entry in tomllib.loads(text)["layout"]]
