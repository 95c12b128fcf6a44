"""Recognises a publisher's layout. The layouts themselves are data, in layouts.toml."""

import functools
import re
import tomllib
from pathlib import Path

from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.table import Table


@functools.lru_cache(maxsize=2)
def layout_of(table: Table) -> Layout:
    return next((layout for layout in _layouts() if _describes(layout, table)), Layout())


def _describes(layout: Layout, table: Table) -> bool:
    return all(matching([heading], table.keys) for heading in layout.headings) and all(
        re.fullmatch(pattern, cell)
        for key, pattern in layout.cells.items()
        for cell in table.spellings(table.keys.index(key))
    )


@functools.cache
def _layouts() -> list[Layout]:
    text = Path(__file__).with_suffix(".toml").read_text("utf-8")
    return [Layout(**entry) for entry in tomllib.loads(text)["layout"]]
