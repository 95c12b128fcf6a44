"""The charts, tables and caveats of an optimal policy and of a frontier."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.model import summaries
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.formulas import formula_of
from epijax.model.parameters import declarations
from epijax.model.summaries import as_reduction, measure, outputs_read, path_of
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.policy.frontier import Frontier
from epijax.policy.problem import Score
from epijax.policy.result import Policy
from epijax.report.document import MOST_ROWS, Block, Chart, ReportTable
from epijax.report.paths import (
    draw_heat_map,
    economic_outputs,
    epidemic_outputs,
    path_panels,
    plot_paths,
    shown,
)
from epijax.report.phrases import meaning, rounded, when, without_noise
from epijax.report.policy_dates import chosen_values, policy_sentence, single_values, timetables
from epijax.report.policy_margins import bottlenecks
from epijax.report.policy_outcomes import Consequences, limits_table
from epijax.report.quantities import Wording
from epijax.report.style import draw_guide, log_axis, panels, styled, title, with_legend
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate

NOTHING = "doing nothing"
_MOST_PANELS = 9
_MOST_OPTIMA = 8
_MOST_PATHS = 3  # of one parameter; more are drawn as a heat map


class _Guide(NamedTuple):
    level: float
    ends: tuple[int, int] | None
    """The first and last day on which it holds, from 0, if it does not on all."""


def policy_label(policy: Policy) -> str:
    """A policy is called optimal only if it is."""
    if not policy.feasible:
        return "nearest policy"
    return "optimal policy" if policy.converged else "best policy found"


def policy_page(
    policy: Policy,
    others: Mapping[str, tuple[Model, Trajectory]],
    scores: Mapping[str, Score],
    found: Consequences,
    bands: pd.DataFrame,
    chosen_panels: Sequence[str],
) -> tuple[str, list[Block]]:
    """The lead and the blocks. `scores` include this policy's."""
    model, run = policy.model, policy.trajectory
    observed = None if found.base == NOTHING else others[found.base]
    dated = [*timetables(policy, observed)]
    single = single_values(policy, is_observed=bool(observed))
    lead = f"{found.sentences(when(model, run.times[-1]))} {policy_sentence(policy, dated, single)}"
    if policy.clashing:
        lead = f"Infeasible: no policy was found within the limits. {lead}"
    elif not policy.feasible:
        lead = f"The search stalled outside the limits, though they may be within reach. {lead}"
    elif not policy.converged:
        lead = f"The search did not converge, so a better policy may exist. {lead}"

    blocks: list[Block] = [found.table()]
    if policy.limits:
        blocks.append(limits_table(policy, scores))
        blocks += bottlenecks(policy)
    figure = plot_policy(policy, others, bands, chosen_panels, found.base)
    caption = "The lines are at the model's own parameters, and the bands hold 95% of the draws. "
    caption *= bands.attrs.get("draws", 0) > 1
    caption += "A dashed level is a limit." * bool(_guides(policy))
    blocks.append(Chart("The policy and what follows", figure, caption.strip()))
    if len(single):
        blocks.append(ReportTable("The values chosen", single, headline=len(single) <= MOST_ROWS))
    blocks += [each.table(model) for each in dated]
    names = dict.fromkeys([*_health(run), *_measured(policy)])
    if by_group := [x for x in names if run.dims(x) and not _is_parameter(policy, x)]:
        runs, cleaned = [run, *(each for _, each in others.values())], dict[str, Any]()
        for name in {split_element(x)[0] for x in by_group}:
            size = max(np.abs(each[name]).max() for each in runs if name in each)
            cleaned[name] = without_noise(run[name], size)
        run = dataclasses.replace(run, outputs=run.outputs | cleaned)
        figure = plot_paths({policy_label(policy): run}, by_group[:_MOST_PANELS])
        blocks.append(Chart("The groups under this policy", figure))
    return lead, blocks


def policy_diagnostics(
    policy: Policy, scores: Mapping[str, Score], weights: Mapping[str, float], cvar: float | None
) -> Iterator[Block]:
    caption = _objective_in_words(policy, weights, cvar)
    yield ReportTable("The objective", _objective(policy, scores), caption, headline=True)
    if len(policy.outcomes) > 1:
        yield ReportTable("The objective across the draws", _spread_over_draws(scores))
    if policy.limits:
        columns = ["limit", "level", "reached", "violation", "shadow price"]
        limits = pd.DataFrame(policy.limits, columns=columns)
        limits["violation"] = without_noise(limits["violation"], limits.pop("level"))
        caption = "The shadow price is the fall in the objective for each unit of relaxation."
        yield ReportTable("Shadow prices", limits, caption, headline=True)
    yield ReportTable("Controls", _choices(policy), "policy.csv has every value.")
    if policy.feasible:
        optima = _optima(policy)
        yield ReportTable("Distinct local optima", optima, headline=len(optima) > 1)


def _objective_in_words(policy: Policy, weights: Mapping[str, float], cvar: float | None) -> str:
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
    return f"Objective {policy.objective:.7g} ({what}){f'; {searches}' * policy.feasible}."


def frontier_blocks(curve: Frontier) -> Iterator[Block]:
    first, second = map(Wording.of, curve.costs)
    caption = f"Each point is a policy with the least {second.words} for its {first.words}."
    yield Chart("The frontier", plot_frontier(curve), caption)
    table = curve.to_frame()
    for key, each in zip(curve.costs, (first, second), strict=True):
        values = without_noise(table[key], table[key].abs().max())
        table[key] = [each.stated(x) for x in values[:, None]]
    table["weight"] = [rounded([x], abs(x) / 10)[0] for x in table["weight"]]
    names = dict(zip(curve.costs, (first.words, second.words), strict=True))
    table = table.rename(columns=names | {"convex": "best for some weight"})
    caption = "The weight is the fall in {1} for each unit by which {0} may rise."
    yield ReportTable("Points of the frontier", table, caption.format(*curve.costs), headline=True)


@styled
def plot_policy(
    policy: Policy,
    others: Mapping[str, tuple[Model, Trajectory]] | None = None,
    bands: pd.DataFrame | None = None,
    chosen_panels: Sequence[str] = (),
    base: str = NOTHING,
) -> Figure:
    """The controls and what follows, beside other runs: by default, doing nothing."""
    problem, run, own = policy.problem, policy.trajectory, policy_label(policy)
    if others is None:
        idle = problem.levers.released(problem.model)
        others = {NOTHING: (idle, simulate(idle))}
    cases, guides, health = {own: (policy.model, run), **others}, _guides(policy), _health(run)
    runs = {label: each for label, (_, each) in cases.items()}
    headings = _headings(policy, [*problem.levers.fields, *_measured(policy), *guides])
    usual = _headings(policy, [*health, *economic_outputs(run.outputs)[:2]])
    extra = [*(x for x in usual.items() if x[0] not in headings)]
    headings |= _headings(policy, chosen_panels) or extra[: max(_MOST_PANELS - len(headings), 0)]
    # A heat map has room for one policy, so what was really done gets its own.
    maps = {x: (x, own) for x in headings if _is_array_parameter(policy, x)}
    if base != NOTHING:
        maps |= {f"{x}, {base}": (x, base) for x in maps if x in runs[base]}
    is_dated = all(each.start_date for each in runs.values())
    figure, by_name = path_panels([*maps, *headings], dated=is_dated, unit=run.time_unit)
    times: Any = {label: x.dates if is_dated else x.days for label, x in runs.items()}
    for name, (field, label) in maps.items():
        paths = {str(split_element(x)[1]): y for x, y in runs[label].columns(field).items()}
        values = np.concatenate([runs[x][field] for y, x in maps.values() if y == field], axis=None)
        draw_heat_map(by_name[name], times[label], paths, (values.min(), values.max()))
        by_name[name].set_title(f"{headings[field]}\n{label}")
    for name, axes in ((x, by_name[x]) for x in headings if x not in maps):
        axes.set_title(headings[name])
        if not is_dated:
            axes.locator_params(axis="x", integer=True)
        is_parameter = _is_parameter(policy, name)
        for number, (label, case) in enumerate(cases.items()):
            try:
                path = shown(name, path_of(name, *case))
            except InputError:  # unset there, or for other groups
                continue
            look: Any = {"color": f"C{number}", "drawstyle": "steps-post" if is_parameter else None}
            look |= {"zorder": 3, "lw": 2} if label == own else {}
            axes.plot(times[label], without_noise(path, np.abs(path).max()), label=label, **look)
            if bands is not None:
                _draw_band(axes, times[label], bands, label, name, look["color"])
        # A suppressed epidemic would be a flat line beside a free one, except on a log scale.
        top = axes.get_ylim()[1]
        if name in health and 0 < (peak := float(np.max(np.asarray(run.total(name))))) < top / 20:
            log_axis(axes, peak / 300, 2 * top)
        every_group = guides.get(split_element(name)[0], []) if is_parameter else []
        for level, ends in {*guides.get(name, []), *every_group}:
            draw_guide(axes, level, None if ends is None else times[own][list(ends)])
    return with_legend(figure)


def _draw_band(
    axes: Axes, times: Any, bands: pd.DataFrame, label: str, name: str, colour: str
) -> None:
    rows = bands[(bands["scenario"] == label) & (bands["output"] == name)]
    if len(rows) == len(times) and (rows["lower_95"] != rows["upper_95"]).any():
        lower, upper = (shown(name, rows[end]) for end in ("lower_95", "upper_95"))
        series = f"{label}: 95% interval"
        axes.fill_between(times, lower, upper, color=colour, alpha=0.2, lw=0, gid=series)


def _headings(policy: Policy, names: Sequence[str]) -> dict[str, str]:
    known = (x for x in names if x in policy.trajectory or x not in policy.problem.levers.fields)
    return {key: heading for x in known for key, heading in _panels_of(policy, x).items()}


def _measured(policy: Policy) -> list[str]:
    """The outputs that the objective and the limits read, but not for a share's population."""
    run, names = policy.trajectory, []
    for key in policy.problem.nlp.measures:
        reduction = as_reduction(key)
        for name in [reduction.output] if reduction else formula_of(summaries.label(key)).names:
            name = name if name in run else re.sub(r"_share(?=\[|$)", "", name)
            if name in run:
                names.append(name)
            elif name != REPRODUCTION_NUMBER:
                names += outputs_read(name, key, policy.model, run)[0]
    return names


def _health(run: Trajectory) -> list[str]:
    usual = [name for name in ("infected", "deceased") if name in run]
    return usual or epidemic_outputs(run.outputs)[:2]


def _is_parameter(policy: Policy, name: str) -> bool:
    return split_element(name)[0] in declarations(policy.model)


def _is_array_parameter(policy: Policy, name: str) -> bool:
    run = policy.trajectory
    return _is_parameter(policy, name) and name in run and bool(run.dims(name))


def _panels_of(policy: Policy, name: str) -> dict[str, str]:
    """What to draw, with headings. Groups of a parameter that have one path share a panel."""
    if not _is_parameter(policy, name):
        return {name: title(name)}
    heading = f"{name.removesuffix('_')}: {meaning(policy.model, name)}"
    if not _is_array_parameter(policy, name) or split_element(name)[1]:
        return {name: heading}
    alike: dict[bytes, list[str]] = {}
    for column, path in policy.trajectory.columns(name).items():
        alike.setdefault(path.tobytes(), []).append(column)
    if len(alike) == 1:
        return {columns[0]: f"{heading}, all groups" for columns in alike.values()}
    if len(alike) > _MOST_PATHS or max(map(len, alike.values())) > _MOST_PATHS:
        return {name: heading}
    return {
        columns[0]: f"{heading}\n{', '.join(str(split_element(x)[1]) for x in columns)}"
        for columns in alike.values()
    }


@styled
def plot_frontier(frontier: Frontier) -> Figure:
    """The second cost against the first, with the models that were compared."""
    figure, (axes,) = panels(1, height=4.4)
    table = frontier.to_frame()
    quantities = [*map(Wording.of, frontier.costs)]
    scales = [each.scale for each in quantities]
    x, y = (table[list(frontier.costs)] * scales).to_numpy().T
    convex = table["convex"].to_numpy()
    axes.plot(x, y, color="C0", gid="frontier")
    axes.plot(x[convex], y[convex], "o", color="C0", label="best for some weight")
    if not convex.all():
        label = "non-convex: best for no weight"
        axes.plot(x[~convex], y[~convex], "o", color="C0", mfc="white", label=label)
    for number, (label, costs) in enumerate(frontier.marks.items(), start=1):
        axes.plot(*np.multiply(costs, scales)[:, None], "D", color=f"C{number}", label=label)
    first, second = (each.heading + ", %" * bool(each.unit) for each in quantities)
    axes.set(xlabel=first, ylabel=second)
    return with_legend(figure)


def _guides(policy: Policy) -> dict[str, list[_Guide]]:
    """The limits on whole paths, in the unit that each path is drawn in."""
    run, guides = policy.trajectory, dict[str, list[_Guide]]()
    for block in policy.problem.nlp.blocks:
        key, level = block.limit.rows, block.limit.level
        if not isinstance(key, str) or block.days is None or np.ndim(level):
            continue
        formula = formula_of(key)
        (own, *more), groups = formula.names, formula.groups
        name = own if own in run else re.sub(r"_share(?=\[|$)", "", own)
        is_drawn = groups != ("total" if _is_parameter(policy, name) else "each")
        if name not in run or not is_drawn or more or formula.summary or formula.window == "on":
            continue
        if size := np.abs(measure(own, policy.model, run)).max():
            unit = np.abs(shown(name, measure(name, policy.model, run))).max() / size
            ends = (block.days[0], block.days[-1]) if formula.window else None
            guides.setdefault(name, []).append(_Guide(float(level * unit), ends))
    return guides


def _objective(policy: Policy, scores: Mapping[str, Score]) -> pd.DataFrame:
    """With its terms, and a column for each policy."""
    columns = {label: [score.objective, *score.costs.values()] for label, score in scores.items()}
    table = pd.DataFrame(columns)
    table[:] = without_noise(table, table.abs().max(axis=1).to_numpy()[:, None])
    return table.set_axis(pd.Index(["objective", *policy.costs], name=" ")).reset_index()


def _choices(policy: Policy) -> pd.DataFrame:
    """Each control in brief, group by group, beside its bounds."""
    levers, rows = policy.problem.levers, []
    for lever in levers.each:
        vector = chosen_values(policy, lever)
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
    if days := policy.problem.run_off:
        return (
            f"End of the horizon: the last {days} {run.time_unit}s bring no new choice, and the "
            f"last one holds unless its control has an end. Nothing after {last} is counted."
        )
    return (
        f"End of the horizon: nothing after {last} is counted, as if a cure arrived then, so "
        "optimal policies relax towards the end. run_off counts some days more."
    )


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
