"""The course of an epidemic in words and charts, from its bands."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.trajectory import REPORTED, REPRODUCTION_NUMBER, Trajectory
from epijax.projection.bands import WHOLE
from epijax.report.bands import band_caption, of_whole, plot_bands, plot_groups, time_column
from epijax.report.document import MOST_ROWS, Block, Chart, ReportTable
from epijax.report.paths import (
    economic_outputs,
    epidemic_outputs,
)
from epijax.report.phrases import (
    amount,
    count_interval,
    date_in_words,
    interval,
    when,
    without_noise,
)
from epijax.report.style import title

_MOST_IN_LEAD = 3
_MOST_PANELS = 6
_COUNT = 10  # the least that reads as a number of people, and not as a share or an index
_SAME = 0.01  # relative difference
_MOSTLY = 0.9  # reported, above which the lead does not say how many are
_NOUNS = {"deceased": "deaths"}
_FIRST = ("deceased", "deaths", "cases", "infected")


def course(bands: pd.DataFrame, outputs: Sequence[str] = (), subject: str = "the model has") -> str:
    """What these outputs, or else the usual ones, came to, and the last reproduction number."""
    whole = of_whole(bands)
    paths = {name: whole[whole["output"] == name] for name in leading_outputs(whole, outputs)}
    if not paths:
        return ""
    *first, last = (
        _outcome(name, rows, whole[whole["output"] == REPORTED + name])
        for name, rows in paths.items()
    )
    comma = "," * (len(first) > 1 or any(x.endswith(" reported") for x in first))
    listed = f"{', '.join(first)}{comma} and {last}" if first else last
    text = f"By {_time(next(iter(paths.values())), -1)} {subject} {listed}."
    if (numbers := whole[whole["output"] == REPRODUCTION_NUMBER]).empty:
        return text
    row = numbers.iloc[-1]
    size = _reproduction(row, "95%: ")
    if "place" in whole:
        return f"{text} The places' mean reproduction number ends at {size}."
    trend = "below 1, so the epidemic shrinks" * bool(row["upper_95"] < 1)
    trend += "above 1, so the epidemic grows" * bool(row["lower_95"] > 1)
    trend = trend or "the epidemic may grow or shrink"
    return f"{text} The reproduction number ends at {size}: {trend}."


def slump(model: Model, run: Trajectory) -> str:
    """The first economic output at its furthest from the baseline, if it has one."""
    names = [x for x in economic_outputs(run.outputs) if x.endswith("_deviation")]
    if not names:
        return ""
    path, level = 100 * np.asarray(run.total(names[0])), names[0].removesuffix("_deviation")
    size = path[at := np.abs(path).argmax()]
    if abs(size) < _SAME:
        return f"{title(level)} stays at the baseline."
    return (
        f"{title(level)} is at most {amount(abs(size), abs(size), '%')} "
        f"{'below' if size < 0 else 'above'} the baseline, {_on(when(model, run.times[at]))}."
    )


def course_blocks(
    bands: pd.DataFrame, outputs: Sequence[str] = (), panels: Sequence[str] = ()
) -> Iterator[Block]:
    """The `panels`, or else the outputs with the usual ones, and the first by group and place."""
    present, leading = set(bands["output"]), leading_outputs(bands, outputs)
    own = [x for x in dict.fromkeys(bands["output"]) if _is_own_total(x)]
    usual = [x for x in dict.fromkeys([*leading, *outputs, *epidemic_outputs(own)]) if x in present]
    present |= {split_element(x)[0] for x in present}
    if not (names := [x for x in panels if x in present] or usual[:_MOST_PANELS]):
        return
    caption = band_caption(bands)
    caption += " The model itself is taken as given." * bool(caption)
    yield Chart(
        "Outputs" if panels else "The epidemic in the model", plot_bands(bands, names), caption
    )
    if groups := plot_groups(bands, names[0]):
        yield Chart(f"{title(names[0])} by group", groups)
    if "place" in bands and leading:
        yield _by_place(bands, leading)


def leading_outputs(bands: pd.DataFrame, outputs: Sequence[str]) -> list[str]:
    present = [*dict.fromkeys(bands["output"])]
    names = [x for x in dict.fromkeys(outputs) if x in present and x != REPRODUCTION_NUMBER]
    names = names or [x for x in _FIRST if x in present] or [*filter(_is_own_total, present)]
    return ([x for x in _FIRST if x in names] + [x for x in names if x not in _FIRST])[
        :_MOST_IN_LEAD
    ]


def _is_own_total(name: str) -> bool:
    return not (split_element(name)[1] or name.startswith(REPORTED) or name == REPRODUCTION_NUMBER)


def _peak(rows: pd.DataFrame) -> int:
    """The position of a path's peak, or -1 if it has none between its ends."""
    path = rows["median"].to_numpy()
    at = int(path.argmax())
    return at if at and path[at] - path[-1] > _SAME * abs(path[at]) else -1


def _outcome(name: str, rows: pd.DataFrame, reported: pd.DataFrame) -> str:
    row, noun = rows.iloc[at := _peak(rows)], _NOUNS.get(name, name.replace("_", " "))
    is_count = _is_count(noun, row)
    size = _size(rows, at, noun * is_count, 0.95, is_count=is_count)
    if at >= 0:
        return f"a peak {'' if is_count else f'in {noun} '}of {size} {_on(_time(rows, at))}"
    text = size if is_count else f"{noun} at {size}"
    if len(reported) and (seen := reported["median"].iloc[-1]) < _MOSTLY * row["median"]:
        about = amount(round(seen)) if is_count and seen < _COUNT else amount(seen, seen)
        text += f", of which about {about} are reported"
    return text


def _is_count(name: str, row: pd.Series) -> bool:
    return bool(row["upper_95"] >= _COUNT) and name.endswith(("s", "ed"))


def _size(rows: pd.DataFrame, at: int, unit: str, level: float | None, *, is_count: bool) -> str:
    values = rows[["median", "lower_95", "upper_95"]].to_numpy()
    centre, lower, upper = without_noise(values[at], np.abs(values[:, 0]).max())
    return (count_interval if is_count else interval)(centre, lower, upper, unit, level)


def _reproduction(row: pd.Series, level: str = "") -> str:
    size, lower, upper = (f"{row[x]:.2f}" for x in ("median", "lower_95", "upper_95"))
    return size + f" ({level}{lower} to {upper})" * (lower != upper)


def _time(rows: pd.DataFrame, at: int) -> str:
    time = rows[unit := time_column(rows)].iloc[at]
    return date_in_words(time) if unit == "date" else f"{unit} {time:g}"


def _on(time: str) -> str:
    return f"{'on' if time[0].isdigit() or time.startswith('day') else 'in'} {time}"


def _by_place(bands: pd.DataFrame, names: Sequence[str]) -> ReportTable:
    columns: dict[str, dict[Any, str]] = {}
    for name in (*names, REPRODUCTION_NUMBER):
        if (own := bands[bands["output"] == name]).empty:
            continue
        has_peak = name != REPRODUCTION_NUMBER and _peak(of_whole(own)) >= 0
        cells = columns[title(name) + ", at its peak" * has_peak] = {}
        for place, rows in own.groupby("place", sort=False):
            row = rows.iloc[at := int(rows["median"].argmax()) if has_peak else -1]
            size = _size(rows, at, "", None, is_count=_is_count(name, row))
            cells[place] = _reproduction(row) if name == REPRODUCTION_NUMBER else size
    table = pd.DataFrame(columns).rename(index={WHOLE: "all together"}).rename_axis("place")
    caption = f"By {_time(bands, -1)}. {band_caption(bands)}".strip()
    return ReportTable("Outcomes by place", table.reset_index(), caption, len(table) <= MOST_ROWS)
