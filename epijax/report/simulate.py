"""The report of one scenario, or of several side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epijax.model.base import Model
from epijax.model.plausibility import cautions
from epijax.model.trajectory import Trajectory
from epijax.report.document import Chart, Report, ReportTable
from epijax.report.paths import economic_outputs, epidemic_outputs, largest_deviation, plot_paths
from epijax.report.style import title

_PARAMETERS = "Parameters over time"


def simulation_report(models: Mapping[str, Model], runs: Mapping[str, Trajectory]) -> Report:
    groups = {
        "Epidemic": [name for run in runs.values() for name in epidemic_outputs(run.outputs)],
        "Economy": [name for run in runs.values() for name in economic_outputs(run.outputs)],
        _PARAMETERS: [n for key in runs for n in vars(models[key]) if n in runs[key]],
    }
    table = pd.DataFrame({key: pd.Series(extremes(runs[key]), dtype=object) for key in runs})
    first = next(iter(runs.values()))
    return Report(
        title=", ".join(runs),
        lead=f"{first.time_unit.capitalize()}s {first.times[0]} to {first.times[-1]}.",
        blocks=[
            ReportTable("Outcomes", table.rename_axis("").reset_index(), headline=True),
            *(
                Chart(group, plot_paths(runs, names, totals=group != _PARAMETERS))
                for group, names in groups.items()
                if names
            ),
        ],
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
