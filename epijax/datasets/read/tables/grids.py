"""Files and DataFrames as grids of cells, before anything is known of their meaning."""

import csv
import datetime as dt
import gzip
import io
import itertools
import numbers
import operator
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epijax.datasets.read.tables.numerals import Cell
from epijax.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 500_000_000
MAX_WORKBOOK_BYTES = 150_000_000  # Unpacked; a workbook is far slower to read than text.
MAX_LINES = 5_000_000

_SAVE_AS = "Save the table as CSV or .xlsx."
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
}
_NOT_TABLES = {
    r"<(!doctype html|html|head|body|table|meta|div|script|!--)": (
        "is an HTML page, not a table. Download the raw file (on GitHub, the Raw button) instead "
        "of saving the page that shows it."
    ),
    r"<[?a-z]": f"is an XML or HTML document, not a table. {_SAVE_AS}",
    r"\{\s*\"|\[\s*[\[{]": f"is JSON, not a table. {_SAVE_AS}",
    r"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
    r"[45]\d\d:? [a-z ]+\s*$": "holds a web server's error message. Download it again.",
}
_PADDING = " \t\r\n\x00\xa0\u200b\ufeff\x1a"


@dataclass(frozen=True, eq=False)
class Records:
    """Rows of cells. A line of text is split only when, and as far as, it is needed.

    `width` is that of the shortest row, once all are split.
    """

    rows: Sequence[str | list[Cell]]
    separator: str = ""
    width: int = 0

    def row(self, position: int) -> list[Cell]:
        row = self.rows[position]
        return split(row, self.separator) if isinstance(row, str) else row

    def column(self, index: int) -> list[Cell]:
        return list(self.cells(index))

    def cells(self, index: int) -> Iterator[Cell]:
        if index < self.width:
            return map(operator.itemgetter(index), self.rows)
        return (self._cell(row, index) for row in self.rows)

    def take(self, positions: Sequence[int]) -> "Records":
        rows: list[Any] = [self.rows[position] for position in positions]
        if {*map(type, rows)} == {str} and _are_plain(rows, self.separator):
            rows = [row.split(self.separator) for row in rows]
        else:
            rows = [*map(self.row, positions)]
        return Records(rows, self.separator, min(map(len, rows), default=0))

    def _cell(self, row: str | list[Cell], index: int) -> Cell:
        if isinstance(row, str):
            parts = row.split(self.separator, index + 1)[: index + 1]
            if '"' not in row:
                return parts[index].strip(_PADDING) if index < len(parts) else ""
            is_cut_in_quotes = any(part.count('"') % 2 for part in parts)
            row = split(row if is_cut_in_quotes else self.separator.join(parts), self.separator)
        return row[index] if index < len(row) else ""


@dataclass(frozen=True, eq=False)
class Frame:
    """A DataFrame behind the interface of `Records`."""

    frame: "pd.DataFrame"
    separator = ""

    def row(self, position: int) -> list[Cell]:
        return _cells(self.frame.iloc[position])

    def column(self, index: int) -> list[Cell]:
        return _cells(self.frame.iloc[:, index])

    cells = column

    def take(self, positions: Sequence[int]) -> Records:
        chosen = self.frame.iloc[list(positions)].astype(object)
        rows = chosen.where(chosen.notna(), None).to_numpy().tolist()
        return Records([[as_cell(value) for value in row] for row in rows])


def _cells(series: "pd.Series") -> list[Cell]:
    pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
    return ["" if missing else as_cell(value) for value, missing in pairs]


def as_cell(value: Any) -> Cell:
    if value is None:
        return ""
    if type(value).__name__ == "Period":  # Of pandas, which need not be imported.
        value = value.end_time
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return str(value).strip(_PADDING)


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def split(line: str, separator: str) -> list[Cell]:
    cells = line.split(separator)
    if '"' in line and max(map(len, cells)) < csv.field_size_limit():
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell.strip(_PADDING) for cell in cells]


def _are_plain(lines: Sequence[str], separator: str) -> bool:
    """Whether no cell is quoted or padded."""
    text = separator + separator.join(lines) + separator
    pads = [x for x in _PADDING if x != separator and x in text]
    return '"' not in text and not any(x + separator in text or separator + x in text for x in pads)


def read_bytes(path: Path) -> bytes:
    """A file's content, within the limit of size."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the file in it.")
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path.name, f"{MAX_BYTES // 10**6} MB")
        with path.open("rb") as file:
            # A pipe has no size to ask for.
            return file.read() if path.is_file() else _read_bounded(file, path.name)
    except FileNotFoundError:
        hint = " Download it first." if re.match(r"https?:", str(path)) else ""
        raise InputError(f"There is no file {path}.{hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _read_bounded(file: io.BufferedIOBase, name: str) -> bytes:
    content = io.BytesIO()
    while block := file.read(1 << 22):
        content.write(block)
        if content.tell() > MAX_BYTES:
            raise _too_large(name, f"{MAX_BYTES // 10**6} MB")
    return content.getvalue()


def _too_large(name: str, limit: str) -> InputError:
    return InputError(
        f"{name} is too large: the limit is {limit}. Keep only the places and columns you need, "
        "and save them as CSV."
    )


def unpack(data: bytes, name: str) -> bytes:
    """Undo gzip, in which Eurostat delivers its files, and refuse formats that are no table."""
    for magic, description in _BINARY.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {description}. {_SAVE_AS}")
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{name} is a damaged gzip file. Download it again.") from None


def split_lines(text: str, name: str) -> list[str]:
    """The lines of a text that may be a table, whatever their ends."""
    head = text[:2000].strip(_PADDING)
    if len(re.findall("[\x01-\x08\x0e-\x19\ufffd]", head)) > len(head) / 25:
        raise InputError(f"{name} is not a text file. {_SAVE_AS}")
    for pattern, complaint in _NOT_TABLES.items():
        if re.match(pattern, head, re.IGNORECASE):
            raise InputError(f"{name} {complaint}")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise _too_large(name, f"{MAX_LINES:,} lines")
    return lines


def join_records(
    lines: Iterator[tuple[int, str]], separator: str, name: str
) -> Iterator[tuple[int, str | list[Cell]]]:
    """Numbered lines as numbered records: empty ones dropped, quoted line breaks joined."""
    blank = f'{_PADDING}{separator}"'
    for number, line in lines:
        if '"' in line and line.count('"') % 2:
            following = itertools.chain([line], (text for _, text in lines))
            ended = (f"{text}\n" for text in following)
            reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                yield number, [cell.strip(_PADDING) for cell in next(reader)]
            except csv.Error:
                raise InputError(
                    f"{name}, line {number}: a quotation mark is never closed. Remove it, or if "
                    "the file was cut short, download it again."
                ) from None
        elif line.lstrip(blank):
            yield number, line


def read_sheets(data: bytes, name: str) -> dict[str, list[list[Cell]]]:
    """The visible sheets of a workbook, with the values that its formulas last gave."""
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(part.filename.startswith("xl/") for part in parts):
            raise InputError(f"{name} is a zip archive or an OpenDocument file. {_SAVE_AS}")
        if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
            raise _too_large(name, f"{MAX_WORKBOOK_BYTES // 10**6} MB for a workbook, unpacked")
        with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in visible:
                sheet.reset_dimensions()  # Some programs declare the wrong ones.
            return {s.title: [list(map(as_cell, row)) for row in s.values] for s in visible}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{name} is a damaged workbook ({error}). {_SAVE_AS}") from None
