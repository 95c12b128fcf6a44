"""The figures of an optimal policy and of a frontier."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.trajectory import Trajectory
from epijax.policy.frontier import Frontier
from epijax.policy.measures import measure, parts
from epijax.policy.optimise import Policy
from epijax.report.paths import economic_outputs, epidemic_outputs, plot_paths
from epijax.report.style import DATA, legend, panels, short, styled, title
from epijax.solve.simulation import simulate

NOTHING = "doing nothing"
_MOST_PANELS = 9
_SHARES = ("deaths", "output_loss", "wage_share_loss")


def policy_label(policy: Policy) -> str:
    """A policy is called optimal only if it is."""
    if not policy.feasible:
        return "nearest policy"
    return "optimal policy" if policy.converged else "best policy found"


@styled
def plot_policy(policy: Policy, others: Mapping[str, Trajectory] | None = None) -> Figure:
    """The controls and what follows, beside other runs: by default, doing nothing."""
    problem, run = policy.problem, policy.trajectory
    if others is None:
        others = {NOTHING: simulate(problem.levers.released(problem.model))}
    guides = _guides(policy)
    names = [name for name in problem.levers.fields if name in run]
    names += [name for name in ("infected", "deceased") if name in run] or epidemic_outputs(run)[:2]
    names += [*guides, *economic_outputs(run)[:2], *_scored_paths(policy)]
    names = list(dict.fromkeys(names))[:_MOST_PANELS]
    figure = plot_paths({policy_label(policy): run, **others}, names)
    for axes, name in zip(figure.axes, names, strict=True):
        axes.lines[0].set(zorder=3, linewidth=2)
        if name in ("infected", "deceased"):
            _keep_visible(axes, float(run[name].max()))
        for level in guides.get(name, ()):
            axes.axhline(level, color=DATA, lw=0.8, ls="--")
    return figure


@styled
def plot_frontier(frontier: Frontier) -> Figure:
    """The second cost against the first, with the models that were compared."""
    figure, (axes,) = panels(1, height=4.4)
    table = frontier.to_frame()
    scales = [100 if name in _SHARES else 1 for name in frontier.costs]
    x, y = (table[list(frontier.costs)] * scales).to_numpy().T
    convex = table["convex"].to_numpy()
    axes.plot(x, y, color="C0")
    axes.plot(x[convex], y[convex], "o", color="C0", label="best for some weight")
    if not convex.all():
        label = "non-convex: best for no weight"
        axes.plot(x[~convex], y[~convex], "o", color="C0", mfc="white", label=label)
    for number, (label, costs) in enumerate(frontier.marks.items(), start=1):
        axes.plot(*np.multiply(costs, scales)[:, None], "D", color=f"C{number}", label=label)
    first, second = (title(name) + ", %" * (name in _SHARES) for name in frontier.costs)
    axes.set(xlabel=first, title=second)
    legend(figure)
    return figure


def _keep_visible(axes: Axes, peak: float) -> None:
    """A suppressed epidemic would be a flat line beside a free one, except on a log scale."""
    top = axes.get_ylim()[1]
    if 0 < peak < top / 20:
        axes.set(
            yscale="log", ylim=(peak / 300, 2 * top), title=f"{axes.get_title('left')}, log scale"
        )
        axes.yaxis.set_major_formatter(lambda value, _: short(value))
        axes.minorticks_off()


def _guides(policy: Policy) -> dict[str, list[float]]:
    """The limits on whole paths, in the unit that each path is drawn in."""
    run, guides = policy.trajectory, dict[str, list[float]]()
    for limit in policy.problem.programme.limits:
        if not isinstance(limit.rows, str):
            continue
        name = limit.rows if limit.rows in run else limit.rows.removesuffix("_share")
        if name in run and (size := np.abs(measure(limit.rows, policy.model, run)).max()):
            unit = np.abs(run[name]).max() / size * (100 if name.endswith("_deviation") else 1)
            guides.setdefault(name, []).append(limit.level * unit)
    return guides


def _scored_paths(policy: Policy) -> list[str]:
    programme = policy.problem.programme
    keys = (*programme.costs, *(limit.key for limit in programme.limits))
    return [name for key in keys if (name := parts(key)[1]) in policy.trajectory]
