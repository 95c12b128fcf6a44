"""The one way into a table: finds the separator, the sheet, the header and the rows of data."""

import array
import dataclasses
import hashlib
import itertools
import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from epijax.datasets.dates import looks_like_date
from epijax.datasets.read.tables import grids, headings
from epijax.datasets.read.tables.grids import Frame, Records, as_cell, as_text
from epijax.datasets.read.tables.numerals import Cell, is_missing, is_number
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import closest_spelling, decode, fold, guessed_page, listing, quoted
from epijax.runtime.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

Tabular: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 60
_TOTALS = {"total", "totals", "totale", "sum", "grandtotal", "average", "mean"}
_KEPT_TABLES = 24
_LARGE_BYTES = 10_000_000
_FINE_TICK, _COARSE_TICK = 10**8, 3 * 10**9  # nanoseconds, above those of file systems' clocks


@dataclass(frozen=True)
class SheetChoice:
    """Where the table is: in the sheet of this name or number, under these folded headings."""

    sheet: str | None = None
    headings: frozenset[str] = frozenset()


_Key: TypeAlias = tuple[str, str, SheetChoice | None]
# By content, so that a run over many places parses each file once and an edit is never missed.
_recent: dict[_Key, tuple[Table, int]] = {}
_unchanged: dict[object, _Key] = {}  # by stamp, so that they are not even hashed again
_TSV_HEADER = re.compile(r"\\(?:TIME_PERIOD|time)\s*(?=\t)", re.IGNORECASE)
_FLAGS = re.compile(r"(?<=[\d:]) [a-zA-Z@|]*(?=\t|$)")


def read_table(source: Tabular, option: str, choice: SheetChoice | None = None) -> Table:
    """Read a CSV file, a workbook or a DataFrame that was given for `option`."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source).expanduser(), choice)
    if "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame):
        return _from_frame(source, f"The {option} DataFrame")
    raise InputError(f"{option} must be a path or a DataFrame, not {type(source).__name__}.")


def read_grid(path: Path) -> list[list[Cell]]:
    """The filled rows of a small file that need not have a header."""
    data = grids.unpack(grids.read_bytes(path), path.name)
    if data.startswith(b"PK\x03\x04"):
        rows = next(iter(grids.read_sheets(data, path.name).values()), [])
    else:
        lines = [line for line in grids.split_lines(decode(data), path.name) if line.strip()]
        marks = [x for x in ";\t|," if 2 * sum(x in line for line in lines) > len(lines)]
        spaced = (re.sub(r"\s+", "\t", line.strip()) for line in lines)
        rows = [grids.split(line, [*marks, "\t"][0]) for line in (lines if marks else spaced)]
    rows = list(itertools.dropwhile(lambda row: len(row) - row.count("") < 2, rows))  # Titles.
    filled = {at for row in rows for at, cell in enumerate(row) if cell != ""}
    return [row[: max(filled) + 1] for row in rows if set(row) - {""}]


def _read_file(path: Path, choice: SheetChoice | None) -> Table:
    stamp = _stamp(path), choice
    if stamp in _unchanged and (known := _recent.get(_unchanged[stamp])):
        return known[0]
    data, name = grids.read_bytes(path), path.name
    sha256 = hashlib.sha256(data).hexdigest()
    named = choice.headings if choice else frozenset()
    key = name, sha256, choice if named or data.startswith(b"PK\x03\x04") else None
    for gone in [old for old, its in list(_unchanged.items()) if its not in _recent]:
        _unchanged.pop(gone, None)
    if stamp[0]:
        _unchanged[stamp] = key
    if known := _recent.get(key):
        return known[0]
    data = grids.unpack(data, name)
    size = len(data)
    if data.startswith(b"PK\x03\x04"):
        table = _from_sheets(grids.read_sheets(data, name), name, choice)
    else:
        text, page = decode(data), guessed_page(data)
        del data  # A large file should not be held three times over.
        table = _from_lines(grids.split_lines(text, name), name, named)
        if page:
            note = (
                f"{name}: its encoding is taken to be {page}; save it as UTF-8 if names are wrong."
            )
            table = dataclasses.replace(table, notes=(*table.notes, note))
    table = dataclasses.replace(table, sha256=sha256)
    _make_room(size)
    _recent[key] = table, size
    return table


def _stamp(path: Path) -> tuple[object, ...] | None:
    """What changes with its content. None if that is so new that the clock could miss an edit."""
    try:
        found = path.stat()
    except OSError:
        return None
    changed = max(found.st_mtime_ns, found.st_ctime_ns)
    tick = _FINE_TICK if found.st_mtime_ns % 10**7 else _COARSE_TICK
    if not stat.S_ISREG(found.st_mode) or time.time_ns() < changed + tick:
        return None
    return path, found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _make_room(size: int) -> None:
    """Keep the latest tables, but only one that is large."""
    if size > _LARGE_BYTES:
        for key in [key for key, (_, kept) in _recent.items() if kept > _LARGE_BYTES]:
            del _recent[key]
    if len(_recent) >= _KEPT_TABLES:
        del _recent[next(iter(_recent))]


def _from_lines(lines: list[str], name: str, named: frozenset[str]) -> Table:
    lines = _eurostat_columns(lines)
    top = lines[:_HEADER_WITHIN]
    used = [mark for mark in _SEPARATORS if any(mark in line for line in top)] or [","]
    found = {mark: _find_header(Records(top, mark), named) for mark in used}
    separator = max(found, key=lambda mark: found[mark][0])
    first = found[separator][1]
    numbered = itertools.islice(enumerate(lines, 1), first, None)
    return _assemble(name, grids.join_records(numbered, separator, name), separator)


def _from_sheets(
    sheets: dict[str, list[list[Cell]]], name: str, choice: SheetChoice | None
) -> Table:
    """`choice` is None for a file to which --sheet does not apply."""
    if not sheets:
        raise InputError(f"{name} has no visible sheet.")
    wanted = choice or SheetChoice()
    tops = {title: Records(rows[:_HEADER_WITHIN]) for title, rows in sheets.items()}
    found = {title: _find_header(top, wanted.headings) for title, top in tops.items()}

    def merit(title: str) -> tuple[int, bool, bool, int]:
        (is_certain, known, _), first = found[title]
        top = [list(map(as_text, row)) for row in sheets[title][first : first + 4]] or [[]]
        dates = [x for row in top for x in row if looks_like_date(x) and not is_number(x)]
        named = {*map(fold, top[0])} & wanted.headings
        return len(named), is_certain, len(dates) > 1, known

    title = max(found, key=merit) if wanted.sheet is None else _sheet([*found], wanted.sheet, name)
    numbered = list(enumerate(sheets[title], 1))[found[title][1] :]
    table = _assemble(name, ((n, row) for n, row in numbered if set(row) - {""}), "")
    others = [other for other in found if other != title and any(merit(other))]
    notes = table.notes
    if others and wanted.sheet is None:
        option = f"; --sheet {quoted(others[0])} chooses another" if choice else ""
        notes += (f"{name}: read the sheet '{title}', and not {listing(others)}{option}.",)
    return dataclasses.replace(table, notes=notes, sheet=title, sheets=tuple(found))


def _sheet(titles: list[str], wanted: str, name: str) -> str:
    """A sheet that is called 2 comes before the second."""
    if title := closest_spelling(wanted, titles):
        return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise InputError(f"{name}: {unknown('sheet', wanted, titles)} --sheet also counts from 1.")


def _from_frame(frame: "pd.DataFrame", name: str) -> Table:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [level or "" for level in frame.index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    header = _eurostat_codes(tuple(as_text(as_cell(column)) for column in frame.columns))
    table = Table(name, header, Frame(frame), range(len(frame)))
    kept, notes = _data_rows(table)
    return Table(name, header, Frame(frame.iloc[kept]), kept, notes=notes)


def _find_header(top: Records, named: frozenset[str]) -> tuple[tuple[bool, int, int], int]:
    """The score and position of the row that is most like a header, below any titles."""
    best, position = (False, 0, 0), 0
    for candidate in range(len(top.rows)):
        score = _header_score(top.row(candidate), named)
        if score > best:
            best, position = score, candidate
        if score[0]:
            break
    return best, position


def _header_score(row: list[Cell], named: frozenset[str]) -> tuple[bool, int, int]:
    """Whether the row is certainly a header, its weight of known names, and its other words."""
    cells = [as_text(cell) for cell in row if cell != ""]
    if len(cells) < 2:
        return False, 0, len(cells)
    undated = [cell for cell in cells if not looks_like_date(cell)]
    known = {fold(cell) for cell in undated} & headings.KNOWN
    words = sum(not is_number(cell) for cell in undated)
    has_time = not known.isdisjoint(headings.TIME)
    if words < len(cells) and len(cells) - len(undated) <= 2 and not has_time:
        return False, 0, 1  # A row of data may well hold a word such as "cases".
    is_long = has_time and len(known) > 1 and words == len(cells)
    is_wide = not known.isdisjoint(headings.PLACE) and len(cells) - len(undated) > 2
    known |= named.intersection(map(fold, cells))
    return is_long or is_wide, len(known) + has_time, words + 1


def _assemble(name: str, records: Iterator[tuple[int, str | list[Cell]]], separator: str) -> Table:
    _, first = next(records, (0, None))
    if first is None:
        raise InputError(f"{name} is empty. Export or download it again.")
    header = _eurostat_codes(tuple(map(as_text, Records([first], separator).row(0))))
    is_list_of_dates = len(header) == 1 and fold(header[0]) in headings.DATE
    if len(header) < 2 and not is_list_of_dates:
        raise InputError(
            f"{name} has no header that names two or more columns in its first {_HEADER_WITHIN} "
            "lines. Separate the columns with commas, semicolons or tabs: date,infected,deceased."
        )
    is_named = not headings.KNOWN.isdisjoint(map(fold, header)) or (
        header[0].isalpha() and header[1:4] in (("0", "1", "2"), ("1", "2", "3"))  # Periods across.
    )
    if not any(header) or (not is_named and any(map(is_number, header))):
        raise InputError(f"{name} has no header. Add a first line like date,infected,deceased.")
    lines, rows = array.array("i"), []
    for number, row in records:
        if row != first:  # Files that were joined end to end repeat their header.
            lines.append(number)
            rows.append(row)
    kept, notes = _data_rows(Table(name, header, Records(rows, separator), lines))
    body = Records(rows[kept.start : kept.stop], separator)
    return Table(name, header, body, lines[kept.start : kept.stop], notes=notes)


def _data_rows(table: Table) -> tuple[range, tuple[str, ...]]:
    """The rows between any units above the data and any totals or footnotes below."""
    positions = range(len(table))
    if not positions:
        raise InputError(f"{table.name} has a header but no rows of data.")
    try:
        first = next((p for p in positions[:_HEADER_WITHIN] if _is_data(table, p)), None)
    except InputError:  # No column of dates, which only the caller can say that it needs.
        first = None
    if first is None:
        return positions, ()  # Reading the first of them will say what is wrong.
    last = next(p for p in reversed(positions) if _is_data(table, p))
    outside = [*positions[:first], *positions[last + 1 :]]
    skipped = [str(table.lines[p]) for p in outside if set(table.body.row(p)) - {""}]
    note = f"{table.name}: skipped rows that are not data ({listing(skipped, 5)})."
    return positions[first : last + 1], (note,) if skipped else ()


def _is_data(table: Table, position: int) -> bool:
    row = table.body.row(position)
    filled = [as_text(cell) for cell in row if cell != ""]
    if not filled:
        return False
    if table.date_columns:
        values = [row[index] for index in table.date_columns if index < len(row)]
        if len(filled) == 1 or fold(filled[0]) in _TOTALS:
            return False
        place = table.find(headings.PLACE)
        is_named = place is not None and place < len(row) and not is_missing(row[place])
        return any(map(is_number, values)) or (is_named and all(map(is_missing, values)))
    if table.time_column >= len(row):
        return False
    when = as_text(row[table.time_column])
    # A mistyped date is still data, so that it is refused rather than dropped.
    # A row of a line list may have only some of its dates.
    others = (as_text(row[at]) for at in table.dated_columns if at < len(row))
    is_like_period = when[:1].isdigit() or is_number(when) or any(map(looks_like_date, others))
    return looks_like_date(when) or (is_like_period and fold(filled[0]) not in _TOTALS)


def _eurostat_columns(lines: list[str]) -> list[str]:
    """A TSV has all its dimensions in the first cell, and flags after its numbers."""
    if not _TSV_HEADER.search(lines[0]):
        return lines
    cells = (line.partition("\t") for line in (_TSV_HEADER.sub("", lines[0]), *lines[1:]))
    return [first.replace(",", "\t") + tab + _FLAGS.sub("", rest) for first, tab, rest in cells]


def _eurostat_codes(header: tuple[str, ...]) -> tuple[str, ...]:
    """`geo: Geopolitical entity` is the column `geo`."""
    if not any(heading.upper().startswith("OBS_VALUE:") for heading in header):
        return header
    return tuple(heading.partition(":")[0] for heading in header)
