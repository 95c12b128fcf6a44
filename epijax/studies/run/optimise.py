"""`epijax optimise`: the summary, tables and report."""

import math
from typing import Any

import pandas as pd

from epijax.model.base import Model
from epijax.policy.frontier import Frontier, frontier
from epijax.policy.optimise import Policy, optimise
from epijax.policy.problem import Score
from epijax.report import policy_tables
from epijax.report.document import Chart, Report, Table
from epijax.report.policy_charts import NOTHING, plot_frontier, plot_policy, policy_label
from epijax.solve.simulation import simulate
from epijax.studies.outcome import Outcome
from epijax.studies.policy_setting import build_controls, build_setting, comparisons
from epijax.studies.schema.policy import OptimiseSection
from epijax.studies.study import Study, required


def run_optimise(study: Study) -> Outcome:
    section, setting = required(study.optimise, "optimise"), build_setting(study)
    (controls, notes), published = build_controls(study, setting), comparisons(study, setting)
    policy = optimise(
        setting.model,
        controls,
        section.objective,
        at_most=section.at_most,
        at_least=section.at_least,
        draws=setting.draws,
        cvar=section.uncertainty.cvar if section.uncertainty else None,
        starts=section.starts,
        seed=study.seed,
    )
    others = {NOTHING: policy.problem.levers.released(setting.model), **published}
    runs = {label: simulate(model) for label, model in others.items()}
    compared = {label: policy.problem.score(model) for label, model in others.items()}
    scores = {policy_label(policy): policy.score} | compared
    blocks: list[Table | Chart] = [Chart("The policy and what follows", plot_policy(policy, runs))]
    blocks += _tables(policy, scores)
    tables = {"trajectory": policy.trajectory.to_frame(), "policy": policy.to_frame()}
    findings, warnings = _findings(policy, compared), [*policy.warnings, *setting.warnings]
    if setting.draws:
        tables["draws"] = _draws(policy, scores)
        notes.append("The paths, and any frontier, are those of the model's own parameters.")
    if section.frontier and policy.feasible:
        curve = _frontier(study, section, setting.model, policy, others)
        tables |= _frontier_tables(curve)
        blocks += _frontier_blocks(curve, tables["frontier"])
        findings["frontier"] = tables["frontier"].to_dict("list") | {"marks": curve.marks}
        warnings += _frontier_warnings(curve, section)
    known = {label: runs[label] for label in published}
    notes += [
        policy_tables.horizon_caveat(policy),
        *policy_tables.extrapolation_caveats(policy, known, setting.breaks),
        *setting.notes,
        *(setting.data.notes if setting.data else ()),
    ]
    name = setting.data.place if setting.data else None
    place = f": {name}" if name and name not in study.title else ""
    failure = "The search did not converge." if policy.feasible else "The problem is infeasible."
    return Outcome(
        study,
        findings,
        tables,
        Report(study.title + place, _lead(policy, section), blocks, warnings, notes),
        setting.data.sources if setting.data else {},
        failure=None if policy.converged else failure,
    )


def _lead(policy: Policy, section: OptimiseSection) -> str:
    if not policy.feasible:
        return "Infeasible: no policy was found within the limits."
    terms = [f"{w:g} x {name}".removeprefix("1 x ") for name, w in section.objective.items() if w]
    what = " + ".join(terms)
    if (count := len(policy.outcomes)) > 1 and section.uncertainty:
        worst = section.uncertainty.cvar and f"the worst {1 - section.uncertainty.cvar:.0%} of "
        what = f"the mean of {what} over {worst or ''}{count} draws"
    optima = policy.optima
    near = sum(
        x.starts for x in optima if math.isclose(x.objective, optima[0].objective, rel_tol=1e-3)
    )
    searches = f"{near} of {sum(x.starts for x in optima)} searches end within 0.1% of it"
    return f"Objective {policy.objective:.7g} ({what}); {searches}."


def _findings(policy: Policy, compared: dict[str, Score]) -> dict[str, Any]:
    return {
        "objective": policy.objective,
        "converged": policy.converged,
        "feasible": policy.feasible,
        "controls": policy.controls,
        "costs": policy.costs,
        "limits": [limit._asdict() for limit in policy.limits],
        "optima": [optimum._asdict() for optimum in policy.optima],
        "comparisons": {
            label: {"objective": score.objective, "costs": score.costs}
            for label, score in compared.items()
        },
    }


def _tables(policy: Policy, scores: dict[str, Score]) -> list[Table]:
    tables = [
        Table("Outcomes", policy_tables.outcomes(policy, scores), headline=True),
        Table("Controls", policy_tables.choices(policy), "policy.csv has every value.", True),
    ]
    if policy.limits:
        caption = "The shadow price is the fall in the objective for each unit of relaxation."
        tables.append(Table("Limits", policy_tables.limits(policy), caption, headline=True))
    if len(policy.outcomes) > 1:
        spread = policy_tables.spread_over_draws(scores)
        tables.append(Table("The objective across the draws", spread, headline=True))
    if policy.feasible:
        optima = policy_tables.optima(policy)
        tables.append(Table("Distinct local optima", optima, headline=len(optima) > 1))
    return tables


def _draws(policy: Policy, scores: dict[str, Score]) -> pd.DataFrame:
    assert policy.problem.draws is not None
    selection, rows = policy.problem.draws
    objectives = {f"objective: {label}": score.outcomes for label, score in scores.items()}
    return pd.DataFrame(rows, columns=selection.labels).assign(**objectives)


def _frontier(
    study: Study, section: OptimiseSection, model: Model, policy: Policy, others: dict[str, Model]
) -> Frontier:
    """It keeps to the study's limits, except those on the two costs that it trades."""
    at_most, at_least = (
        {name: level for name, level in limits.items() if name not in section.trade_off}
        for limits in (section.at_most, section.at_least)
    )
    return frontier(
        model,
        policy.problem.controls,
        section.trade_off,
        at_most=at_most,
        at_least=at_least,
        compare=others,
        points=section.points,
        seed=study.seed,
    )


def _frontier_tables(curve: Frontier) -> dict[str, pd.DataFrame]:
    frames = {number: policy.to_frame() for number, policy in enumerate(curve.policies)}
    policies = pd.concat(frames, names=["point"]).reset_index("point")
    return {"frontier": curve.to_frame(), "frontier-policies": policies}


def _frontier_blocks(curve: Frontier, table: pd.DataFrame) -> list[Table | Chart]:
    first, second = curve.costs
    caption = f"Each point has the least {second} for its {first}."
    legend = f"The weight is the fall in {second} for each unit by which {first} may rise."
    return [
        Chart("The frontier", plot_frontier(curve), caption),
        Table("Points of the frontier", table, legend, headline=True),
    ]


def _frontier_warnings(curve: Frontier, section: OptimiseSection) -> list[str]:
    warnings = []
    if unsettled := sum(not policy.converged for policy in curve.policies):
        warnings.append(f"The search did not converge at {unsettled} points of the frontier.")
    if len(curve.policies) < section.points:
        warnings.append(
            f"The frontier has {len(curve.policies)} of the {section.points} points asked for. "
            "The other policies that were found are worse in both costs."
        )
    return warnings
