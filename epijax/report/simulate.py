"""The page of one scenario, or of several side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.model.base import Model
from epijax.model.plausibility import cautions
from epijax.model.trajectory import Trajectory
from epijax.report.bands import band_caption
from epijax.report.course import course, course_blocks, leading_outputs, slump
from epijax.report.document import Block, Chart, Report, ReportTable
from epijax.report.paths import (
    economic_outputs,
    epidemic_outputs,
    largest_deviation,
    plot_paths,
    with_meanings,
)
from epijax.report.phrases import amount, when, without_noise
from epijax.report.style import title

_MOST_IN_LEAD = 3


def simulation_report(
    models: Mapping[str, Model],
    runs: Mapping[str, Trajectory],
    bands: Mapping[str, pd.DataFrame],
    panels: Sequence[str] = (),
) -> Report:
    """`bands` are each run's. Those of a lone one have a width, if it comes from an estimate."""
    banded = next((each for each in bands.values() if band_caption(each)), None)
    table = pd.DataFrame({key: pd.Series(_outcomes(models[key], runs[key])) for key in runs})
    caption = "At the best values." * (banded is not None)
    heading = "Outcomes at the best values" if caption else "Outcomes"
    blocks: list[Block] = [ReportTable(heading, table.rename_axis("").reset_index(), headline=True)]
    solved = [x for x in panels if any(x in run for run in runs.values())]
    if banded is not None:
        blocks += course_blocks(banded, panels=panels)
    elif names := solved or [
        x for key in runs for x in epidemic_outputs(runs[key].outputs, models[key])
    ]:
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
    models: Mapping[str, Model], runs: Mapping[str, Trajectory], bands: Mapping[str, pd.DataFrame]
) -> str:
    sentences = []
    for label, run in [*runs.items()][:_MOST_IN_LEAD]:
        own = bands[label]
        if len(runs) > 1:
            own = own[own["output"].isin(leading_outputs(own, ())[:2])]
        sentences.append(
            course(own, subject=f"“{label}” has" if len(runs) > 1 else "the model has")
        )
        sentences.append(slump(models[label], run))
    sentences.append(f"The table has all {len(runs)} scenarios." * (len(runs) > _MOST_IN_LEAD))
    label, run = next(iter(runs.items()))
    first, last = (when(models[label], run.times[at]) for at in (0, -1))
    return " ".join(filter(None, sentences)) or f"From {first} to {last}."


def _cleaned(run: Trajectory, name: str) -> np.ndarray:
    path = np.asarray(run.total(name))
    return without_noise(path, np.abs(path).max())


def _outcomes(model: Model, run: Trajectory) -> dict[str, Any]:
    """`extremes` in words."""
    figures, texts = extremes(model, run), {}
    for name in run.outputs:
        if (key := f"{title(name)} at the end") in figures:
            figures[key] = _cleaned(run, name)[-1]
    for key, value in figures.items():
        if key.endswith(" of the peak"):
            texts["Time of the peak"] = when(model, value)
        else:
            texts[key] = f"{round(value, 2) + 0:.2f}" if key.endswith("%") else amount(value)
    return texts


def extremes(model: Model, run: Trajectory) -> dict[str, float]:
    """The headline figures of a run."""
    figures: dict[str, float] = {}
    if "infected" in run:
        infected = np.asarray(run.total("infected"))
        figures["Peak infected"] = infected.max()
        figures[f"{run.time_unit.capitalize()} of the peak"] = run.times[infected.argmax()]
    for name in epidemic_outputs(run.outputs, model):
        if name not in ("susceptible", "exposed", "infected"):
            figures[f"{title(name)} at the end"] = np.asarray(run.total(name))[-1]
    for name in economic_outputs(run.outputs):
        if (level := name.removesuffix("_deviation")) != name:
            largest = largest_deviation(run, level)
            figures[f"{title(level)}: largest deviation, %"] = np.round(largest, 6)
    return figures
