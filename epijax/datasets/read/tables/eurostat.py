"""Eurostat's two ways of writing more than a table in one: its TSV, and headings with labels."""

import re

_TSV_HEADER = re.compile(r"\\(?:TIME_PERIOD|time)\s*(?=\t)", re.IGNORECASE)
_FLAGS = re.compile(r"(?<=[\d:]) [a-zA-Z@|]*(?=\t|$)")


def as_columns(lines: list[str]) -> list[str]:
    """A TSV has all its dimensions in the first cell, and flags after its numbers."""
    if not _TSV_HEADER.search(lines[0]):
        return lines
    cells = (line.partition("\t") for line in (_TSV_HEADER.sub("", lines[0]), *lines[1:]))
    return [first.replace(",", "\t") + tab + _FLAGS.sub("", rest) for first, tab, rest in cells]


def codes(header: tuple[str, ...]) -> tuple[str, ...]:
    """`geo: Geopolitical entity` is the column `geo`."""
    if not any(heading.upper().startswith("OBS_VALUE:") for heading in header):
        return header
    return tuple(heading.partition(":")[0] for heading in header)
