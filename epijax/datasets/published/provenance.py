"""A record of the files behind one set of observations."""

from dataclasses import dataclass, field

from epijax.datasets.published import sources
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.headings import Layout
from epijax.datasets.read.tables.reader import Tabular, read_table
from epijax.datasets.read.tables.table import Table


@dataclass
class Provenance:
    """Opens tables, and keeps their hashes and whatever the user should be told."""

    notes: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)
    cases: list[tuple[Table, Layout, Sheet]] = field(default_factory=list)
    """Each whole table of cases, its layout, and what one place's rows of it held."""

    def own(self, source: Tabular, option: str) -> Table:
        table = read_table(source, option)
        self.notes += table.notes
        if table.sha256 and self.hashes.setdefault(table.name, table.sha256) != table.sha256:
            self.hashes[f"{table.name} ({option})"] = table.sha256
        return table

    def pinned(self, name: str) -> Table:
        (source,) = sources.fetch([name])
        table = self.own(source.path, "pinned")
        if note := sources.departure(source, table.sha256):
            self.notes.append(note)
        return table
