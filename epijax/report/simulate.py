"""The course of an epidemic in words and charts, and the page of one scenario or several."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.plausibility import cautions
from epijax.model.trajectory import REPORTED, REPRODUCTION_NUMBER, Trajectory
from epijax.projection.bands import WHOLE
from epijax.report.bands import band_caption, of_whole, plot_bands, plot_groups, time_column
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable
from epijax.report.paths import (
    economic_outputs,
    epidemic_outputs,
    largest_deviation,
    plot_paths,
    with_meanings,
)
from epijax.report.phrases import amount, date_in_words, interval, when, without_noise
from epijax.report.style import title

_MOST_IN_LEAD = 3  # outputs, or scenarios
_MOST_PANELS = 6
_COUNT = 10  # the least that reads as a number of people, and not as a share or an index
_MANY = 1e6  # from which a count is in words, and has decimals
_VAGUE = 10  # an interval's width over its centre
_SAME = 0.01  # relative difference
_MOSTLY = 0.9  # reported, above which the lead does not say how many are
_NOUNS = {"deceased": "deaths"}
_FIRST = ("deceased", "deaths", "cases", "infected")


def course(bands: pd.DataFrame, outputs: Sequence[str] = (), subject: str = "the model has") -> str:
    """What these outputs, or else the usual ones, came to, and the last reproduction number."""
    whole = of_whole(bands)
    paths = {name: whole[whole["output"] == name] for name in _leading(whole, outputs)}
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
    present, leading = set(bands["output"]), _leading(bands, outputs)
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


def _leading(bands: pd.DataFrame, outputs: Sequence[str]) -> list[str]:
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
    if is_count and lower == upper:
        return amount(round(centre), unit=unit)
    text = estimate_in_words(centre, lower, upper, unit, level)
    if is_count and upper < _MANY:
        return re.sub(r"[\d,]+\.\d+", lambda x: f"{float(x[0].replace(',', '')):,.0f}", text)
    return text


def estimate_in_words(
    centre: float, lower: float, upper: float, unit: str = "", level: float | None = None
) -> str:
    """As `interval`, but one so wide that the centre would round to nil has two digits in each."""
    if not upper - lower > _VAGUE * abs(centre):
        return interval(centre, lower, upper, unit, level)
    low, high = (amount(x, abs(x)) for x in (lower, upper))
    said = f"{100 * level:g}%: " if level else ""
    return f"{amount(centre, abs(centre), unit)} ({said}{low} to {high})"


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


def simulation_report(
    models: Mapping[str, Model],
    runs: Mapping[str, Trajectory],
    bands: pd.DataFrame | None = None,
    panels: Sequence[str] = (),
) -> Report:
    """`bands` are those of a lone run, which has intervals if it comes from an estimate."""
    banded = bands if bands is not None and band_caption(bands) else None
    table = pd.DataFrame({key: pd.Series(_outcomes(models[key], runs[key])) for key in runs})
    caption = "At the best values." * (banded is not None)
    heading = "Outcomes at the best values" if caption else "Outcomes"
    blocks: list[Block] = [ReportTable(heading, table.rename_axis("").reset_index(), headline=True)]
    solved = [x for x in panels if any(x in run for run in runs.values())]
    if banded is not None:
        blocks += course_blocks(banded, panels=panels)
    elif names := solved or [x for run in runs.values() for x in epidemic_outputs(run.outputs)]:
        blocks.append(Chart("Outputs" if solved else "Epidemic", plot_paths(runs, names)))
    names = [x for run in runs.values() for x in economic_outputs(run.outputs)]
    if names and not panels:
        blocks.append(Chart("Economy", plot_paths(runs, names), caption))
    if owners := {x: models[key] for key in runs for x in vars(models[key]) if x in runs[key]}:
        figure = with_meanings(plot_paths(runs, [*owners], totals=False), owners)
        blocks.append(Chart("Parameters over time", figure, caption))
    return Report(
        title=", ".join(runs),
        lead=_lead(models, runs, bands),
        blocks=blocks,
        warnings=[
            f"{label}: {text}"
            for label, run in runs.items()
            for text in cautions(models[label], run)
        ],
        notes=[
            f"{label}: {name} switches on {run.time_unit}s "
            f"{', '.join(f'{time:.2f}' for time in times)}."
            for label, run in runs.items()
            for name in run.rules()
            if len(times := run.switch_times(name))
        ],
    )


def _lead(
    models: Mapping[str, Model], runs: Mapping[str, Trajectory], bands: pd.DataFrame | None
) -> str:
    sentences = []
    for label, run in [*runs.items()][:_MOST_IN_LEAD]:
        own = _as_bands(models[label], run) if bands is None or bands.empty else bands
        if len(runs) > 1:
            own = own[own["output"].isin(_leading(own, ())[:2])]
        sentences.append(
            course(own, subject=f"“{label}” has" if len(runs) > 1 else "the model has")
        )
        sentences.append(slump(models[label], run))
    sentences.append(f"The table has all {len(runs)} scenarios." * (len(runs) > _MOST_IN_LEAD))
    label, run = next(iter(runs.items()))
    first, last = (when(models[label], run.times[at]) for at in (0, -1))
    return " ".join(filter(None, sentences)) or f"From {first} to {last}."


def _as_bands(model: Model, run: Trajectory) -> pd.DataFrame:
    """Of no width."""
    time = {run.time_unit: run.times} if run.dates is None else {"date": run.dates}
    names = [*epidemic_outputs(run.outputs), *_FIRST, REPRODUCTION_NUMBER]
    frames = [
        pd.DataFrame(
            {"output": name, **time}
            | dict.fromkeys(("mean", "median", "lower_95", "upper_95"), _cleaned(run, name))
        )
        for name in dict.fromkeys(names)
        if name in run and name not in vars(model)
    ]
    return pd.concat(frames) if frames else pd.DataFrame(columns=["output"])


def _cleaned(run: Trajectory, name: str) -> np.ndarray:
    path = np.asarray(run.total(name))
    return without_noise(path, np.abs(path).max())


def _outcomes(model: Model, run: Trajectory) -> dict[str, Any]:
    """`extremes` in words."""
    figures, texts = extremes(run), {}
    for name in run.outputs:
        if (key := f"{title(name)} at the end") in figures:
            figures[key] = _cleaned(run, name)[-1]
    for key, value in figures.items():
        if key.endswith(" of the peak"):
            texts["Time of the peak"] = when(model, value)
        else:
            texts[key] = f"{round(value, 2) + 0:.2f}" if key.endswith("%") else amount(value)
    return texts


def extremes(run: Trajectory) -> dict[str, float]:
    """The headline figures of a run."""
    figures: dict[str, float] = {}
    if "infected" in run:
        infected = np.asarray(run.total("infected"))
        figures["Peak infected"] = infected.max()
        figures[f"{run.time_unit.capitalize()} of the peak"] = run.times[infected.argmax()]
    for name in epidemic_outputs(run.outputs):
        if name not in ("susceptible", "exposed", "infected"):
            figures[f"{title(name)} at the end"] = np.asarray(run.total(name))[-1]
    for name in economic_outputs(run.outputs):
        if (level := name.removesuffix("_deviation")) != name:
            largest = largest_deviation(run, level)
            figures[f"{title(level)}: largest deviation, %"] = np.round(largest, 6)
    return figures
