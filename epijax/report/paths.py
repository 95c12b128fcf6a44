"""Trajectories, alone or side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epijax.model.trajectory import ECONOMIC, EPIDEMIC, Trajectory
from epijax.report.style import legend, panels, styled, time_axis, title


def epidemic_outputs(trajectory: Trajectory) -> list[str]:
    """The usual compartments, or for a model with other names whatever is not economic."""
    others = [n for n in trajectory.outputs if n.removesuffix("_deviation") not in ECONOMIC]
    return [name for name in EPIDEMIC if name in trajectory] or others[:6]


def economic_outputs(trajectory: Trajectory) -> list[str]:
    """The usual economic outputs, as deviations where the model has a baseline."""
    present = [name for name in ECONOMIC if name in trajectory]
    return [f"{n}_deviation" if f"{n}_deviation" in trajectory else n for n in present]


@styled
def plot_paths(runs: Mapping[str, Trajectory], outputs: Sequence[str] | None = None) -> Figure:
    """A panel for each output, with a line for each run that has it. Deviations are in per cent."""
    if outputs is None:
        outputs = [
            n for run in runs.values() for n in epidemic_outputs(run) + economic_outputs(run)
        ]
    outputs = list(dict.fromkeys(outputs))
    dated = all(run.start_date for run in runs.values())
    figure, all_axes = panels(len(outputs), height=2.3)
    for axes, name in zip(all_axes, outputs, strict=True):
        axes.set_title(title(name))
        axes.set_xlabel("" if dated else "day")
        for number, (label, run) in enumerate(runs.items()):
            if name in run:
                times = time_axis(axes, run) if dated else run.days
                style = "-" if number < 9 else "--"
                axes.plot(times, _shown(run, name), style, color=f"C{number}", label=label)
    if len(runs) > 1:
        legend(figure)
    return figure


def extremes(runs: Mapping[str, Trajectory]) -> pd.DataFrame:
    """The headline figures of each run, one column a run."""
    table = pd.DataFrame(
        {label: pd.Series(_extremes(run), dtype=object) for label, run in runs.items()}
    )
    return table.rename_axis("").reset_index()


def _extremes(run: Trajectory) -> dict[str, float]:
    figures: dict[str, float] = {}
    if "infected" in run:
        infected = np.asarray(run["infected"])
        figures |= {"Peak infected": infected.max(), "Day of the peak": run.days[infected.argmax()]}
    for name in epidemic_outputs(run):
        if name not in ("susceptible", "exposed", "infected"):
            figures[f"{title(name)} at the end"] = np.asarray(run[name])[-1]
    for name in economic_outputs(run):
        if name.endswith("_deviation"):
            path, heading = _shown(run, name), title(name.removesuffix("_deviation"))
            figures[f"{heading}: largest deviation, %"] = path[np.abs(path).argmax()].round(6)
    return figures


def _shown(run: Trajectory, name: str) -> np.ndarray:
    return np.asarray(run[name]) * (100 if name.endswith("_deviation") else 1)
