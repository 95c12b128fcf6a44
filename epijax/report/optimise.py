"""The charts, tables and caveats of an optimal policy and of a frontier."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model.axes import split_element
from epijax.model.parameters import declarations
from epijax.model.summaries import measure, parts
from epijax.model.trajectory import Trajectory
from epijax.policy.frontier import Frontier
from epijax.policy.optimise import Policy
from epijax.policy.problem import Score
from epijax.report.document import Block, Chart, ReportTable
from epijax.report.paths import economic_outputs, epidemic_outputs, plot_paths, shown
from epijax.report.style import draw_guide, log_axis, panels, styled, title, with_legend
from epijax.solve.simulation import simulate

NOTHING = "doing nothing"
_MOST_PANELS = 9
_MOST_OPTIMA = 8
_MOST_PATHS = 3  # of one parameter; more are drawn as a heat map
_MOST_ROW_LABELS = 24
_SHARES = ("deaths", "output_loss", "wage_share_loss")


def policy_label(policy: Policy) -> str:
    """A policy is called optimal only if it is."""
    if not policy.feasible:
        return "nearest policy"
    return "optimal policy" if policy.converged else "best policy found"


def policy_lead(policy: Policy, weights: Mapping[str, float], cvar: float | None) -> str:
    if not policy.feasible:
        return "Infeasible: no policy was found within the limits."
    terms = [f"{w:g} x {name}".removeprefix("1 x ") for name, w in weights.items() if w]
    what = " + ".join(terms)
    if (count := len(policy.outcomes)) > 1:
        worst = cvar and f"the worst {1 - cvar:.0%} of "
        what = f"the mean of {what} over {worst or ''}{count} draws"
    optima = policy.optima
    near = sum(
        x.starts for x in optima if math.isclose(x.objective, optima[0].objective, rel_tol=1e-3)
    )
    searches = f"{near} of {sum(x.starts for x in optima)} searches end within 0.1% of it"
    return f"Objective {policy.objective:.7g} ({what}); {searches}."


def policy_blocks(
    policy: Policy, runs: Mapping[str, Trajectory], scores: Mapping[str, Score]
) -> Iterator[Block]:
    """`runs` are those of the other policies, and `scores` include this one's."""
    yield Chart("The policy and what follows", plot_policy(policy, runs))
    run = policy.trajectory
    if by_group := [name for name in _health(run) if run.dims(name)]:
        figure = plot_paths({policy_label(policy): run}, by_group)
        yield Chart("The groups under this policy", figure)
    yield ReportTable("Outcomes", _outcomes(policy, scores), headline=True)
    yield ReportTable("Controls", _choices(policy), "policy.csv has every value.", headline=True)
    if policy.limits:
        columns = ["limit", "level", "reached", "violation", "shadow price"]
        limits = pd.DataFrame(policy.limits, columns=columns).drop(columns="level")
        caption = "The shadow price is the fall in the objective for each unit of relaxation."
        yield ReportTable("Limits", limits, caption, headline=True)
    if len(policy.outcomes) > 1:
        yield ReportTable(
            "The objective across the draws", _spread_over_draws(scores), headline=True
        )
    if policy.feasible:
        optima = _optima(policy)
        yield ReportTable("Distinct local optima", optima, headline=len(optima) > 1)


def frontier_blocks(curve: Frontier) -> Iterator[Block]:
    first, second = curve.costs
    caption = f"Each point has the least {second} for its {first}."
    yield Chart("The frontier", plot_frontier(curve), caption)
    caption = f"The weight is the fall in {second} for each unit by which {first} may rise."
    yield ReportTable("Points of the frontier", curve.to_frame(), caption, headline=True)


@styled
def plot_policy(policy: Policy, others: Mapping[str, Trajectory] | None = None) -> Figure:
    """The controls and what follows, beside other runs: by default, doing nothing."""
    problem, run = policy.problem, policy.trajectory
    if others is None:
        others = {NOTHING: simulate(problem.levers.released(problem.model))}
    guides, health = _guides(policy), _health(run)
    names = [*problem.levers.fields, *health, *guides, *economic_outputs(run.outputs)[:2]]
    headings: dict[str, str] = {}
    for name in [*names, *_scored_paths(policy)]:
        headings |= _panels_of(policy, name) if name in run else {}
    shown_names = list(headings)[:_MOST_PANELS]
    figure = plot_paths({policy_label(policy): run, **others}, shown_names)
    for axes, name in zip(list(figure.axes), shown_names, strict=True):
        axes.set_title(headings[name])
        if _is_array_parameter(policy, name):
            _draw_heat_map(axes, run, name)
            continue
        axes.lines[0].set(zorder=3, linewidth=2)
        # A suppressed epidemic would be a flat line beside a free one, except on a log scale.
        top = axes.get_ylim()[1]
        if name in health and 0 < (peak := float(np.max(np.asarray(run.total(name))))) < top / 20:
            log_axis(axes, peak / 300, 2 * top)
        every_group = guides.get(split_element(name)[0], []) if _is_parameter(policy, name) else []
        for level in {*guides.get(name, []), *every_group}:
            draw_guide(axes, level)
    return figure


def _health(run: Trajectory) -> list[str]:
    usual = [name for name in ("infected", "deceased") if name in run]
    return usual or epidemic_outputs(run.outputs)[:2]


def _is_parameter(policy: Policy, name: str) -> bool:
    return split_element(name)[0] in declarations(policy.model)


def _is_array_parameter(policy: Policy, name: str) -> bool:
    return _is_parameter(policy, name) and bool(policy.trajectory.dims(name))


def _panels_of(policy: Policy, name: str) -> dict[str, str]:
    """What to draw, with headings. Groups of a parameter that have one path share a panel."""
    if not _is_array_parameter(policy, name) or split_element(name)[1]:
        return {name: title(name)}
    alike: dict[bytes, list[str]] = {}
    for column, path in policy.trajectory.columns(name).items():
        alike.setdefault(path.tobytes(), []).append(column)
    if len(alike) == 1:
        return {columns[0]: f"{title(name)}: all groups" for columns in alike.values()}
    if len(alike) > _MOST_PATHS or max(map(len, alike.values())) > _MOST_PATHS:
        return {name: title(name)}
    return {
        columns[0]: f"{title(name)}: {', '.join(str(split_element(x)[1]) for x in columns)}"
        for columns in alike.values()
    }


def _draw_heat_map(axes: Axes, run: Trajectory, name: str) -> None:
    """A row for each group, in place of the panel's lines."""
    for line in list(axes.lines):
        line.remove()
    columns, times = run.columns(name), run.days if run.dates is None else run.dates
    rows = np.arange(len(columns))
    mesh = axes.pcolormesh(times, rows, list(columns.values()), cmap="Blues", rasterized=True)
    step = math.ceil(len(rows) / _MOST_ROW_LABELS)
    labels = [column[column.rindex("[") + 1 : -1] for column in columns]
    axes.set_yticks(rows[::step], labels[::step], fontsize=min(9, 110 * step / len(rows)))
    axes.set(ylim=(-0.5, len(rows) - 0.5), xlim=(times[0], times[-1]))
    axes.grid(False)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.04, 1)))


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
    return with_legend(figure)


def _guides(policy: Policy) -> dict[str, list[float]]:
    """The limits on whole paths, in the unit that each path is drawn in."""
    run, guides = policy.trajectory, dict[str, list[float]]()
    for limit in policy.problem.nlp.limits:
        if not isinstance(limit.rows, str):
            continue
        name = limit.rows if limit.rows in run else re.sub(r"_share(?=\[|$)", "", limit.rows)
        if name in run and (size := np.abs(measure(limit.rows, policy.model, run)).max()):
            unit = np.abs(shown(name, measure(name, policy.model, run))).max() / size
            guides.setdefault(name, []).append(float(limit.level * unit))
    return guides


def _scored_paths(policy: Policy) -> list[str]:
    keys = policy.problem.nlp.measures
    return [name for key in keys if (name := parts(key)[1]) in policy.trajectory]


def _outcomes(policy: Policy, scores: Mapping[str, Score]) -> pd.DataFrame:
    """The objective, its terms and the limited quantities, a column for each policy."""
    names = ["objective", *policy.costs, *(limit.name for limit in policy.limits)]
    columns = {
        label: [score.objective, *score.costs.values(), *score.reached]
        for label, score in scores.items()
    }
    return pd.DataFrame({"": names} | columns)


def _choices(policy: Policy) -> pd.DataFrame:
    """Each control in brief, group by group, beside its bounds."""
    levers, rows = policy.problem.levers, []
    for lever in levers.each:
        vector = np.zeros(levers.size)
        vector[lever.places.ravel()] = policy.controls[lever.name].ravel()
        for groups, places in lever.paths.items():
            values, bounds = vector[places], levers.box.bounds[:, places]
            name = lever.name if len(lever.paths) == 1 else f"{lever.name}: {groups}"
            span = f"{bounds[0].min():.4g} to {bounds[1].max():.4g}"
            on_bound = int((values == bounds).any(axis=0).sum())
            rows.append(
                (name, len(values), values.mean(), values.min(), values.max(), span, on_bound)
            )
    table = pd.DataFrame(
        rows, columns=["control", "values", "mean", "least", "most", "bounds", "on a bound"]
    )
    if (table["values"] == 1).all():
        table = table.drop(columns=["values", "least", "most"]).rename(columns={"mean": "value"})
        return table.astype({"on a bound": bool})
    return table


def _optima(policy: Policy) -> pd.DataFrame:
    problem, rows = policy.problem, []
    for optimum in policy.optima[:_MOST_OPTIMA]:
        numbers = np.concatenate([x.ravel() for x in optimum.controls.values()])
        (values,) = problem.levers.joined(numbers[None])
        costs = problem.score(problem.levers.write(problem.model, values)).costs
        means = {
            name if x.size == 1 else f"mean {name}": x.mean()
            for name, x in optimum.controls.items()
        }
        searches = {"searches": optimum.starts, "converged": optimum.converged}
        rows.append({"objective": optimum.objective} | costs | means | searches)
    return pd.DataFrame(rows)


def _spread_over_draws(scores: Mapping[str, Score]) -> pd.DataFrame:
    shares = {"best": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "worst": 1}
    columns = {
        label: [score.outcomes.mean(), *np.quantile(score.outcomes, list(shares.values()))]
        for label, score in scores.items()
    }
    return pd.DataFrame({"": ["mean", *shares]} | columns)


def horizon_caveat(policy: Policy) -> str:
    run = policy.trajectory
    last = f"{run.time_unit} {run.days[-1]}" + ("" if run.dates is None else f" ({run.dates[-1]})")
    if policy.costs.keys() & {"welfare_loss", "first(welfare)"} and "welfare" in run:
        return f"End of the horizon: welfare looks beyond {last}, but no other measure does."
    text = (
        f"End of the horizon: nothing after {last} is counted, as if a cure arrived then, so "
        "optimal policies relax towards the end."
    )
    if "infected" in run and (infected := np.asarray(run.total("infected")))[-1] > infected[-2]:
        text += " Infections are rising then."
    return text


def extrapolation_caveats(
    policy: Policy, known: Mapping[str, Trajectory], breaks: Sequence[int] = ()
) -> list[str]:
    """Where the policy leaves the ground that the known runs cover, segment by segment."""
    run, caveats = policy.trajectory, []
    segments = np.split(np.arange(len(run.days)), np.searchsorted(run.days, breaks))
    for name in (name for name in policy.problem.levers.fields if name in run):
        paths = np.array([each[name] for each in known.values() if name in each])
        if not len(paths) or paths.shape[1] != len(run.days):
            continue
        path, outside = np.asarray(run[name]), 0
        for days in filter(len, segments):
            low, high = paths[:, days].min(axis=(0, 1)), paths[:, days].max(axis=(0, 1))
            beyond = np.abs(path[days] - np.clip(path[days], low, high)) > 1e-3
            outside += int(beyond.reshape(len(days), -1).any(axis=1).sum())
        if outside:
            where = " in the same fitted segment" if len(breaks) else ""
            caveats.append(
                f"Extrapolation: {'on' if run.time_unit == 'day' else 'in'} {outside} of "
                f"{len(path)} {run.time_unit}s {name} lies outside the range of "
                f"{', '.join(known)}{where}, so its effect rests on the form of the equations."
            )
    return caveats or [
        "Extrapolation: the model's behaviour and parameters are taken to hold under any policy."
    ]
