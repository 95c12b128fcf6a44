"""The tables of an optimal policy, and the reasons to read it with care."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epijax.model.trajectory import Trajectory
from epijax.policy.optimise import Policy
from epijax.policy.problem import Score

_MOST_OPTIMA = 8


def outcomes(policy: Policy, scores: Mapping[str, Score]) -> pd.DataFrame:
    """The objective, its terms and the limited quantities, a column for each policy."""
    names = ["objective", *policy.costs, *(limit.name for limit in policy.limits)]
    columns = {
        label: [score.objective, *score.costs.values(), *score.reached]
        for label, score in scores.items()
    }
    return pd.DataFrame({"": names} | columns)


def choices(policy: Policy) -> pd.DataFrame:
    """Each control in brief, beside its bounds."""
    levers, rows = policy.problem.levers, []
    for entry in levers.chosen.entries:
        values, bounds = policy.controls[entry.name], levers.bounds[:, entry.span]
        span = f"{bounds[0].min():.4g} to {bounds[1].max():.4g}"
        on_bound = int((values == bounds).any(axis=0).sum())
        rows.append(
            (entry.name, len(values), values.mean(), values.min(), values.max(), span, on_bound)
        )
    table = pd.DataFrame(
        rows, columns=["control", "values", "mean", "least", "most", "bounds", "on a bound"]
    )
    if (table["values"] == 1).all():
        table = table.drop(columns=["values", "least", "most"]).rename(columns={"mean": "value"})
        return table.astype({"on a bound": bool})
    return table


def limits(policy: Policy) -> pd.DataFrame:
    columns = ["limit", "level", "reached", "violation", "shadow price"]
    return pd.DataFrame(policy.limits, columns=columns).drop(columns="level")


def optima(policy: Policy) -> pd.DataFrame:
    problem, rows = policy.problem, []
    for optimum in policy.optima[:_MOST_OPTIMA]:
        values = np.concatenate(list(optimum.controls.values()))
        costs = problem.score(problem.levers.write(problem.model, values)).costs
        means = {
            name if len(x) == 1 else f"mean {name}": x.mean()
            for name, x in optimum.controls.items()
        }
        searches = {"searches": optimum.starts, "converged": optimum.converged}
        rows.append({"objective": optimum.objective} | costs | means | searches)
    return pd.DataFrame(rows)


def spread_over_draws(scores: Mapping[str, Score]) -> pd.DataFrame:
    shares = {"best": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "worst": 1}
    columns = {
        label: [score.outcomes.mean(), *np.quantile(score.outcomes, list(shares.values()))]
        for label, score in scores.items()
    }
    return pd.DataFrame({"": ["mean", *shares]} | columns)


def horizon_caveat(policy: Policy) -> str:
    run = policy.trajectory
    last = f"day {run.days[-1]}" + ("" if run.dates is None else f" ({run.dates[-1]})")
    if "welfare_loss" in policy.costs and "welfare" in run:
        return f"End of the horizon: welfare looks beyond {last}, but no other measure does."
    text = (
        f"End of the horizon: nothing after {last} is counted, as if a cure arrived then, so "
        "optimal policies relax towards the end."
    )
    if "infected" in run and (infected := np.asarray(run["infected"]))[-1] > infected[-2]:
        text += " Infections are rising on that day."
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
            low, high = paths[:, days].min(), paths[:, days].max()
            outside += int((np.abs(path[days] - np.clip(path[days], low, high)) > 1e-3).sum())
        if outside:
            where = " in the same fitted segment" if len(breaks) else ""
            caveats.append(
                f"Extrapolation: on {outside} of {len(path)} days {name} lies outside the range of "
                f"{', '.join(known)}{where}, so its effect rests on the form of the equations."
            )
    return caveats or [
        "Extrapolation: the model's behaviour and parameters are taken to hold under any policy."
    ]
