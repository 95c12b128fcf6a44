"""What a policy on a joint fit rests on, and what it does in each place."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import POOL, SHARED
from epijax.inference.problem import Problem
from epijax.model.parameters import field_name
from epijax.model.schedules import daily_values
from epijax.model.trajectory import Trajectory
from epijax.policy.result import Policy
from epijax.report import style
from epijax.report.document import Block, Chart, ReportTable
from epijax.report.phrases import date_in_words, interval, when
from epijax.report.places import (
    drifts,
    plot_drifts,
    plot_forest,
    plot_together,
    small_multiples,
    summed,
)
from epijax.report.quantities import Wording, described, named

_PEOPLE = 100_000
_STRETCH = 7  # periods over which a change of policy is measured
_MOVES = 5


class PlacePaths(NamedTuple):
    """An output under each policy: at the estimates, and then under each draw."""

    problem: Problem
    output: str
    paths: Mapping[str, Float[np.ndarray, "case time place"]]

    def last_values(self) -> pd.DataFrame:
        """Per 100,000 people, by policy and place, with the range of the draws."""
        people, frames = self.problem.populations, {}
        for label, cases in self.paths.items():
            last = np.column_stack([cases[:, -1].sum(axis=1), cases[:, -1]])
            last *= _PEOPLE / np.append(people.sum(), people)
            columns = {"estimate": last[0], "lower": last.min(axis=0), "upper": last.max(axis=0)}
            frames[label] = pd.DataFrame(columns, [SHARED, *self.problem.names])
        return pd.concat(frames, names=["policy", "place"])


def headline(best: Fit) -> pd.DataFrame:
    """The estimates of the model's shared values and pools' means: of an array its first element,
    and of a walk also the level that it reverts to."""
    sites, table = best.problem.sites, best.to_frame()
    names = [x for name in best.problem.free for x in (name, f"{name} level") if x in sites]
    rows = [(kind, sites[name].labels[0]) for name in names for kind in (SHARED, POOL)]
    return table.loc[[row for row in rows if row in table.index]].droplevel("place")


def places_blocks(
    result: Calibration, policy: Policy, assumptions: pd.DataFrame, outcomes: PlacePaths
) -> Iterator[Block]:
    best, problem, run = result.best, result.best.problem, policy.trajectory
    title, table = f"{style.title(outcomes.output)} per {_PEOPLE:,}", outcomes.last_values()
    end = f"On {when(policy.model, run.times[-1])}, at the estimates"
    is_drawn = policy.problem.draws is not None
    caption = end + ", and from the lowest to the highest of the draws" * is_drawn + "."
    whole = table.xs(SHARED, level="place")
    whole = whole.apply(
        lambda x: interval(x["estimate"], x["lower"], x["upper"], level=None), axis=1
    ).rename(title.lower())
    yield ReportTable(f"{title} in the whole", whole.reset_index(), caption, headline=True)
    figure = plot_forest({x: table.loc[x] for x in outcomes.paths}, problem.names, SHARED)
    caption += " Grey is the whole."
    yield Chart(f"{title}: the places compared", figure, caption, table.reset_index())
    caption = "At the estimates. Doing nothing is left out here, and shown above."
    yield Chart(f"{title}, by place", _plot_paths(outcomes, run), caption)
    if len(assumptions):
        caption = (
            "The fit and the policy were made again under each assumption, at the estimates and "
            "without draws. What moves much here is not settled by the data."
        )
        varied = [
            _assumed(policy, str(x), y) for x, y in assumptions.drop(columns="converged").items()
        ]
        table = pd.DataFrame(varied, columns=[" ", *assumptions.index])
        yield ReportTable(
            "How the answer moves with the assumptions", table, caption, headline=True
        )
    paths = drifts(best)
    for name in (x.name for x in policy.problem.controls if x.name.isidentifier()):
        held = [getattr(model, field_name(model, name)) for model in best.models]
        observed = np.array([daily_values(each, run.times) for each in held])
        observed = observed.reshape(*observed.shape[:2], -1).mean(axis=2)
        if len(moves := _largest_moves(observed.mean(axis=0), run)):
            caption = _identification(observed, name, [x for x in paths if x in problem.free])
            yield ReportTable(
                f"What identifies the effect of {name}", moves, caption, headline=True
            )


def _assumed(policy: Policy, label: str, values: pd.Series) -> list[str]:
    """A row for a cost under some policy, or for a parameter."""
    cost, _, under = label.rpartition(": ")
    quantity = Wording.of(cost if cost in policy.costs else "")
    heading = f"{quantity.heading}: {under}" if quantity.words else named(policy.model, label)
    return [heading, *map(quantity.stated, values.to_numpy(float)[:, None])]


def places_diagnostics(result: Calibration) -> Iterator[Block]:
    best, problem = result.best, result.best.problem
    if len(table := headline(best)[["estimate", "lower", "upper"]]):
        laws = {p.site.labels[0]: p.descriptions()[0] for p in problem.space.common_priors.values()}
        caption = "Shared values and pools' means, with 95% intervals; of a walk, its first value."
        rows = [
            (
                x,
                described(best.models[0], x),
                interval(value, low, high, level=None),
                laws.get(x, ""),
            )
            for x, value, low, high in table.itertuples()
        ]
        table = pd.DataFrame(rows, columns=["parameter", "meaning", "estimate", "prior"])
        yield ReportTable("What the data add to the priors", table, caption)
    if len(together := summed(best.reports)):
        yield Chart("The fit, for all places together", plot_together(together))
    if paths := drifts(best):
        caption = "These paths are kept as they were fitted, whatever the policy."
        yield Chart("What drifts", plot_drifts(paths), caption)


@style.styled
def _plot_paths(outcomes: PlacePaths, run: Trajectory) -> Figure:
    people = outcomes.problem.populations
    figure, by_place = small_multiples(outcomes.problem.names, dated=run.dates is not None)
    for number, axes in enumerate(by_place.values()):
        # The colours are those of the policy's own chart, in which doing nothing comes second.
        for (label, cases), colour in zip(outcomes.paths.items(), ("C0", "C2"), strict=False):
            path = cases[0, :, number] * _PEOPLE / people[number]
            times = run.times if run.dates is None else run.dates
            axes.plot(times, path, lw=1.2, color=colour, label=label)
        if run.dates is None:
            axes.set_xlabel(run.time_unit)
        else:
            sparse = axes.xaxis.get_major_locator()
            style.date_axis(axes)  # for its year
            axes.xaxis.set_major_locator(sparse)
    return style.with_legend(figure)


def _largest_moves(path: Float[np.ndarray, " time"], run: Trajectory) -> pd.DataFrame:
    """Stretches that do not overlap, in order of time."""
    rows: dict[int, tuple[object, ...]] = {}
    sizes = np.abs(path[_STRETCH:] - path[:-_STRETCH])
    times = [f"{run.time_unit} {x}" for x in run.times]
    if run.dates is not None:
        times = [*map(date_in_words, run.dates)]
    while len(rows) < _MOVES and sizes.max(initial=0) > 0:
        first = int(sizes.argmax())
        last = first + _STRETCH
        rows[first] = times[first], times[last], *path[[first, last]].round(3)
        sizes[max(first - _STRETCH + 1, 0) : last] = 0
    return pd.DataFrame([rows[x] for x in sorted(rows)], columns=["from", "to", "before", "after"])


def _identification(
    paths: Float[np.ndarray, "place time"], name: str, drifting: Sequence[str]
) -> str:
    text = f"These are the largest changes of {name}, as it reaches the model. "
    if np.ptp(paths, axis=0).any():
        text += "The places had different policies, and their contrast adds to this evidence. "
    else:
        text += (
            "All places had the same policy, so none is a control for another: together they are "
            "one experiment, and whatever else changed on these dates is credited to policy. "
        )
    if drifting:
        text += (
            f"Only timing tells policy from the drift in {' and '.join(drifting)}, which is "
            "assumed to be gradual and not to respond to policy. "
        )
    return text + (
        f"Outside the observed range, {paths.min():.2g} to {paths.max():.2g}, the effect is "
        "extrapolated by the model's equations."
    )
