"""What a policy on a joint fit rests on, and what it does in each place."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from epijax.inference.fit.joint import SHARED
from epijax.inference.fit.joint_calibration import JointCalibration
from epijax.inference.joint import totals
from epijax.inference.joint.problem import population_of
from epijax.model.parameters import field_name
from epijax.model.schedules import daily_values
from epijax.report import style
from epijax.report.document import Block, Chart, ReportTable
from epijax.report.joint import drifting, plot_drift, plot_together
from epijax.report.places import plot_forest, small_multiples

Paths: TypeAlias = Mapping[str, Float[np.ndarray, "case time place"]]
"""Under each policy: at the estimates, and then under each draw."""

CHOSEN = "the chosen policy"

_PEOPLE = 100_000
_STRETCH = 7  # periods over which a change of policy is measured
_MOVES = 5


def evidence_blocks(
    result: JointCalibration, controls: Sequence[str], assumptions: pd.DataFrame
) -> Iterator[Block]:
    best, problem = result.best, result.best.problem
    paths = drifting(best)
    for name in (x for x in controls if x.isidentifier()):
        if len(moves := _largest_moves(result, name)):
            caption = _identification(result, name, [x for x in paths if x in problem.free])
            yield ReportTable(
                f"What identifies the effect of {name}", moves, caption, headline=True
            )
    if len(table := best.headline()[["estimate", "lower", "upper"]]):
        laws = {p.site.labels[0]: p.descriptions()[0] for p in problem.common.priors}
        caption = "Shared values and pools' means, with 95% intervals; of a walk, its first value."
        table = table.assign(prior=[laws.get(x, "") for x in table.index]).reset_index()
        yield ReportTable("What the data add to the priors", table, caption, headline=True)
    if len(assumptions):
        caption = (
            "The fit and the policy were made again under each assumption, at the estimates and "
            "without draws. What moves much here is not settled by the data."
        )
        table = assumptions.drop(columns="converged").T.map(lambda x: float(f"{x:.3g}"))
        table = table.rename_axis(index="", columns=None).reset_index()
        yield ReportTable(
            "How the answer moves with the assumptions", table, caption, headline=True
        )
    if len(together := totals.summed(totals.reports(problem, best.predictions))):
        yield Chart("The fit, for all places together", plot_together(together))
    if paths:
        caption = "These paths are kept as they were fitted, whatever the policy."
        yield Chart("What drifts", plot_drift(best, paths), caption)


def place_blocks(result: JointCalibration, output: str, paths: Paths) -> Iterator[Block]:
    title, table = f"{style.title(output)} per {_PEOPLE:,}", outcomes(result, paths)
    caption = "At the estimates. Doing nothing is left out here, and shown below."
    shown = dict([*paths.items()][:-1])
    yield Chart(f"{title}, by place", plot_paths_by_place(result, shown), caption)
    panels = {label: table.loc[label] for label in paths}
    caption = "On the last day: at the estimates, and from the lowest to the highest of the draws."
    figure = plot_forest(panels, result.best.problem.names, SHARED)
    yield Chart(f"{title}: the places compared", figure, caption + " Grey is the whole.")
    whole = table.xs(SHARED, level="place").round().reset_index()
    yield ReportTable(f"{title} in the whole", whole, caption, headline=True)


def outcomes(result: JointCalibration, paths: Paths) -> pd.DataFrame:
    """The last values per 100,000 people, by policy and place, with the range of the draws."""
    people, frames = _people(result), {}
    for label, cases in paths.items():
        last = np.column_stack([cases[:, -1].sum(axis=1), cases[:, -1]])
        last *= _PEOPLE / np.append(people.sum(), people)
        columns = {"estimate": last[0], "lower": last.min(axis=0), "upper": last.max(axis=0)}
        frames[label] = pd.DataFrame(columns, [SHARED, *result.best.problem.names])
    return pd.concat(frames, names=["policy", "place"])


@style.styled
def plot_paths_by_place(result: JointCalibration, paths: Paths) -> Figure:
    run, people = result.trajectory, _people(result)
    figure, by_place = small_multiples(result.best.problem.names, dated=run.dates is not None)
    for number, axes in enumerate(by_place.values()):
        for label, cases in paths.items():
            path = cases[0, :, number] * _PEOPLE / people[number]
            axes.plot(run.times if run.dates is None else run.dates, path, lw=1.2, label=label)
    return style.with_legend(figure)


def _people(result: JointCalibration) -> np.ndarray:
    return np.array([population_of(place) for place in result.best.problem.places])


def _observed(result: JointCalibration, name: str) -> Float[np.ndarray, "place time"]:
    held = [getattr(model, field_name(model, name)) for model in result.best.models]
    paths = np.array([daily_values(each, result.trajectory.times) for each in held])
    return paths.reshape(*paths.shape[:2], -1).mean(axis=2)


def _largest_moves(result: JointCalibration, name: str) -> pd.DataFrame:
    """Stretches that do not overlap, in order of time."""
    path, run = _observed(result, name).mean(axis=0), result.trajectory
    rows: dict[int, tuple[object, ...]] = {}
    sizes, times = (
        np.abs(path[_STRETCH:] - path[:-_STRETCH]),
        run.times if run.dates is None else run.dates,
    )
    while len(rows) < _MOVES and sizes.max(initial=0) > 0:
        first = int(sizes.argmax())
        last = first + _STRETCH
        rows[first] = str(times[first]), str(times[last]), *path[[first, last]].round(3)
        sizes[max(first - _STRETCH + 1, 0) : last] = 0
    return pd.DataFrame([rows[x] for x in sorted(rows)], columns=["from", "to", "before", "after"])


def _identification(result: JointCalibration, name: str, drifts: Sequence[str]) -> str:
    paths = _observed(result, name)
    text = f"These are the largest changes of {name}, as it reaches the model. "
    if np.ptp(paths, axis=0).any():
        text += "The places had different policies, and their contrast adds to this evidence. "
    else:
        text += (
            "All places had the same policy, so none is a control for another: together they are "
            "one experiment, and whatever else changed on these dates is credited to policy. "
        )
    if drifts:
        text += (
            f"Only timing tells policy from the drift in {' and '.join(drifts)}, which is assumed "
            "to be gradual and not to respond to policy. "
        )
    return text + (
        f"Outside the observed range, {paths.min():.2g} to {paths.max():.2g}, the effect is "
        "extrapolated by the model's equations."
    )
