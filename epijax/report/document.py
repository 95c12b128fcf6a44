"""A report as a list of blocks, and its rendering as one self-contained HTML page."""

import base64
import dataclasses
import functools
import numbers
import re
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.report.figure_numbers import numbers_drawn
from epijax.report.style import as_svg, missing_letters
from epijax.runtime.errors import Diagnostic

FIGURE = "figure-"
MOST_ROWS = 40  # of estimates in the terminal
_SIGN = re.compile("-(?=[$€£¥₹])")  # after which a line could break
_FIGURE = re.compile(r"[-$€£¥₹]*\d.{0,32}")  # a cell that is not broken over lines


@dataclasses.dataclass(frozen=True, eq=False)
class ReportTable:
    """A `headline` table is printed in the terminal too. The frame's index is not shown."""

    title: str
    frame: pd.DataFrame
    caption: str = ""
    headline: bool = False

    @property
    def columns(self) -> list[tuple[str, bool]]:
        """Each heading, and whether its column holds numbers."""
        return [
            (
                str(name),
                all(isinstance(x, numbers.Real | None) and not isinstance(x, bool) for x in column),
            )
            for name, column in self.frame.items()
        ]

    @property
    def rows(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.frame.itertuples(index=False)]


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """It is also written to a file, with its `numbers`. By default those are what it draws."""

    title: str
    figure: Figure
    caption: str = ""
    numbers: pd.DataFrame | None = None

    @functools.cached_property
    def drawing(self) -> tuple[bytes, list[str]]:
        """As SVG, and the letters that Matplotlib's font lacks."""
        with missing_letters() as letters:
            return as_svg(self.figure), letters

    @property
    def table(self) -> pd.DataFrame:
        return numbers_drawn(self.figure) if self.numbers is None else self.numbers

    def data_uri(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.drawing[0]).decode()


Block = ReportTable | Chart


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """What a verb tells its user.

    Attributes:
        title: The heading.
        lead: The finding in a sentence or two: in people, money and dates, with an interval.
        blocks: Tables and charts, in order.
        warnings: Reasons to distrust the result. They are shown first, unless a `Diagnostic`.
        notes: What was assumed or repaired along the way.
        diagnostics: Tables and charts on how well the computation went, shown last.
    """

    title: str
    lead: str
    blocks: Sequence[Block]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    diagnostics: Sequence[Block] = ()

    @property
    def first_warnings(self) -> list[str]:
        return [text for text in self.warnings if not isinstance(text, Diagnostic)]

    @property
    def last_warnings(self) -> list[str]:
        return [text for text in self.warnings if isinstance(text, Diagnostic)]

    @property
    def charts(self) -> dict[str, Chart]:
        """By the name of their files, without the ending."""
        charts = [x for x in (*self.blocks, *self.diagnostics) if isinstance(x, Chart)]
        words = ("-".join(re.findall(r"[a-z0-9]+", x.title.lower())[:6])[:60] for x in charts)
        names = (f"{FIGURE}{number}-{x}".rstrip("-") for number, x in enumerate(words, start=1))
        return dict(zip(names, charts, strict=True))

    def drawn(self) -> "Report":
        """With a note of anything that drawing its charts brought up."""
        letters = "".join(
            dict.fromkeys(x for each in self.charts.values() for x in each.drawing[1])
        )
        note = (
            f"Matplotlib's font lacks some letters ({letters[:8]}). Your browser supplies them, so "
            "labels in the figures may be spaced unevenly."
        )
        return dataclasses.replace(self, notes=[*self.notes, note]) if letters else self

    def to_html(self, footer: Sequence[str] = ()) -> str:
        loader = jinja2.FileSystemLoader(Path(__file__).parent)
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        files = {chart: name for name, chart in self.charts.items()}
        environment.filters["signed"] = functools.partial(_SIGN.sub, "-\N{WORD JOINER}")
        environment.tests["figure"] = _FIGURE.fullmatch
        return environment.get_template("report.html").render(
            report=self, files=files, footer=footer
        )


def with_place(title: str, place: str | None, joint: str = ": ") -> str:
    """A report's title, which names the place once."""
    return f"{title}{joint}{place}" if place and place not in title else title


def cell(value: object) -> str:
    """A value as a reader wants it: five significant digits, and large numbers in full."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, float | np.floating):
        number = float(value) + 0  # no minus sign on a zero
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.5g}"
    return str(value)
