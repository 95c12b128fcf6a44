"""Tables that hold their series down one column, or their groups across several."""

from collections.abc import Sequence

from epijax.datasets.read.bands import bands
from epijax.datasets.read.measures import meaning_in
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.grids import Records, as_text
from epijax.datasets.read.tables.numerals import Cell
from epijax.datasets.read.tables.table import Table

_SAMPLE = 100


def indicator_roles(table: Table) -> dict[str, int]:
    """A column of labels such as `cases` and `deaths` beside one of numbers, under any headings."""
    is_known = table.has("indicator") and table.has("value")
    if is_known or table.date_columns or table.find(headings.IDENTIFIER) is not None:
        return {}
    positions = {*range(min(len(table), _SAMPLE)), *range(0, len(table), len(table) // _SAMPLE + 1)}
    rows = [table.body.row(position) for position in positions]
    for column in range(len(table.header)):
        labels = {as_text(row[column]) for row in rows if column < len(row)}
        words = (label for label in labels if label[:1].isalpha())
        series = {found[0] for label in words if (found := meaning_in(label))}
        if len(series) > max(1, len(labels) / 3) and column not in table.roles.values():
            values = [table.column("value")] if table.has("value") else table.numeric_columns()
            if len(values) == 1 and values[0] is not None:
                return {"indicator": column, "value": values[0]}
    return {}


def columns_in(table: Table, heading: str) -> list[int]:
    """The columns of a list such as `0-14,15-64,65+`, if it is one."""
    found = [table.headed(part.strip()) for part in heading.split(",")]
    is_list = table.headed(heading) is None and None not in found
    return [column for column in found if column is not None] if is_list else []


def stacked(table: Table, heading: str, spare: Sequence[int | None]) -> Table:
    """A row for each of the columns that `heading` lists, as groups of the one column `heading`.

    Other columns of numbers are dropped, but for the `spare`, as they would be counted again.
    """
    columns = columns_in(table, heading)
    labels = [table.header[column] for column in columns]
    dropped = {*columns, *table.numeric_columns()} - {*spare}
    kept = [column for column in range(len(table.header)) if column not in dropped]
    whole = table.take(range(len(table)))
    rows: list[list[Cell]] = []
    for position in range(len(table)):
        row = [*whole.body.row(position), *[""] * len(table.header)]
        rows += [[*(row[at] for at in kept), table.header[x], row[x]] for x in columns]
    axis = "age" if 2 * sum(map(bool, bands(labels))) > len(labels) else "group"
    header = (*(table.header[column] for column in kept), axis, heading)
    lines = [line for line in table.lines for _ in columns]
    return Table(table.name, header, Records(rows), lines, table.sha256)
