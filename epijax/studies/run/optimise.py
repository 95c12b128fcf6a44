"""`epijax optimise`: the policy, what it is compared with, and its frontier."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from epijax.estimates.estimate import Estimate, PlaceEstimate
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.summaries import path_of
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.policy.frontier import Frontier, frontier
from epijax.policy.levers import attach
from epijax.policy.movement import influences
from epijax.policy.optimise import optimise
from epijax.policy.problem import Score, extended, with_run_off
from epijax.policy.result import Policy
from epijax.report import optimise as page
from epijax.report.document import Report, with_place
from epijax.report.policy_margins import influences_table
from epijax.report.policy_outcomes import Consequences, quantities_of
from epijax.report.policy_places import places_blocks, places_diagnostics
from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.programs import meanwhile
from epijax.solve.simulation import output_names, simulate
from epijax.studies.assumptions import assumptions, by_place, variants_of
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.outlook import Outlook, certain_outlook, outlook
from epijax.studies.policy_setting import (
    OBSERVED,
    Setting,
    build_controls,
    build_setting,
    comparisons,
    further_draws,
)
from epijax.studies.run.fit import estimate_tables
from epijax.studies.schema import OptimiseSection
from epijax.studies.study import Study, required

_BAND_DRAWS = 100


def run_optimise(study: Study) -> Outcome:
    section, variants = required(study.optimise, "optimise"), variants_of(study)
    setting = build_setting(study)
    (controls, notes), published = build_controls(study, setting), comparisons(study, setting)
    cvar = section.uncertainty.cvar if section.uncertainty else None
    if section.value_of_information and not setting.draws:
        raise InputError("value_of_information needs draws. Add [optimise.uncertainty].")
    if section.sensitivity:
        Selection(setting.model, section.sensitivity)  # refuses a wrong name before the search
    options = section.model_dump(include={"at_most", "at_least", "run_off", "starts"})
    attached, levers = attach(*with_run_off(setting.model, controls, section.run_off))
    others = {page.NOTHING: levers.released(setting.model), **published}
    others = {label: extended(model, section.run_off) for label, model in others.items()}
    with meanwhile(*(functools.partial(simulate, each) for each in (*others.values(), attached))):
        policy = optimise(
            *(setting.model, controls, section.objective),
            **options,
            draws=setting.draws,
            cvar=cvar,
            seed=study.seed,
        )
    runs = {label: (model, simulate(model)) for label, model in others.items()}
    compared = {label: policy.problem.score(model) for label, model in others.items()}
    scores = {page.policy_label(policy): policy.score} | compared
    quantities, (panels, undrawn) = quantities_of(policy), _panels(study, policy)
    every_run = {page.policy_label(policy): (policy.model, policy.trajectory)} | runs
    ahead = _outlook(study, setting, every_run, panels, [*quantities])
    base = OBSERVED if OBSERVED in others else page.NOTHING
    found = Consequences.of(quantities, every_run, scores, ahead.projection, base)
    lead, blocks = page.policy_page(policy, runs, scores, found, ahead.bands, panels)
    diagnostics = [*page.policy_diagnostics(policy, scores, section.objective, cvar)]
    tables = {"trajectory": policy.trajectory.to_frame(), "policy": policy.to_frame()}
    findings = _findings(policy, compared)
    warnings = [*section.warnings, *policy.warnings, *setting.warnings, *undrawn]
    if policy.limits:
        tables["shadow_prices"] = policy.shadow_prices()
    if (moved := _influences(policy, section, warnings)) is not None:
        blocks.append(influences_table(*moved))
        tables["sensitivity"] = moved[0]
    if section.value_of_information and policy.converged:
        value = policy.value_of_information(starts=section.starts, seed=study.seed)
        findings["value_of_information"] = value
        lead += f" Knowing the draw first would lower the objective by {value:.3g}."
    if setting.draws:
        tables["draws"] = _draws(policy, scores)
        notes.append("The paths, and any frontier, are those of the model's own parameters.")
    if section.frontier and policy.feasible:
        curve = _frontier(study, section, policy, others)
        policies = {number: each.to_frame() for number, each in enumerate(curve.policies)}
        tables |= {"frontier": curve.to_frame(), "frontier-policies": stacked(policies, "point")}
        blocks += page.frontier_blocks(curve)
        findings["frontier"] = tables["frontier"].to_dict("list") | {"marks": curve.marks}
        warnings += _frontier_warnings(curve, section)
    if setting.places:
        varied, rows = (
            assumptions(study, variants, setting.places),
            by_place(policy, setting.places),
        )
        blocks += places_blocks(setting.places, policy, varied, rows)
        diagnostics += places_diagnostics(setting.places)
        tables |= estimate_tables(setting.places) | {"places": rows.last_values().reset_index()}
        findings |= {"joint": True, "places": setting.places.best.problem.names}
        if len(varied):
            tables["assumptions"] = varied.reset_index()
            findings["assumptions"] = varied.to_dict("index")
            unsettled = varied.index[~varied["converged"]]
            warnings += [f"Under '{name}' a search did not converge." for name in unsettled]
    known = {label: runs[label][1] for label in published}
    notes += [
        page.horizon_caveat(policy),
        *page.extrapolation_caveats(policy, known, setting.breaks),
        *setting.notes,
        *(setting.data.notes if setting.data else ()),
    ]
    place, sources = (setting.data.place, setting.data.sources) if setting.data else (None, {})
    report = Report(with_place(study.title, place), lead, blocks, warnings, notes, diagnostics)
    failure = "The problem is infeasible." if policy.clashing else "The search stalled."
    failure = "The search did not converge." if policy.feasible else failure
    outcome = Outcome(
        study, findings, tables, report, sources, failure=None if policy.converged else failure
    )
    return ahead.added_to(outcome)


def _influences(
    policy: Policy, section: OptimiseSection, warnings: list[str]
) -> tuple[pd.DataFrame, list[str]] | None:
    """A failure is added to the warnings. It must not cost the user the policy."""
    names = section.sensitivity
    if names == [] or not policy.converged or (names is None and policy.problem.nlp.has_switches):
        return None
    try:
        table, doubts = influences(policy.conditions, names)
    except EpijaxError as error:
        warnings.append(f"The report does not show how the policy moves. {error}")
        return None
    return (table, doubts) if len(table) else None


def _panels(study: Study, policy: Policy) -> tuple[list[str], list[str]]:
    """Those that can be drawn, and why another cannot. It must not cost the user the policy."""
    names, warnings = [], []
    for name in (x for x in study.panels if x != REPRODUCTION_NUMBER):  # which has its own chart
        try:
            path_of(name, policy.model, policy.trajectory)
            names.append(name)
        except InputError as error:
            warnings.append(f"The panel '{name}' is not drawn. {error}")
    return names, warnings


def _outlook(
    study: Study,
    setting: Setting,
    runs: dict[str, tuple[Model, Trajectory]],
    panels: list[str],
    outcomes: list[str],
) -> Outlook:
    """The policy and those that it is compared with, under the same draws of what is uncertain."""
    chosen, _ = next(iter(runs.values()))
    runs = {label: each for label, each in runs.items() if each[0].days == chosen.days}
    try:
        named, doubts = further_draws(study, setting, _BAND_DRAWS), []
    except EpijaxError as error:
        named, doubts = {}, [f"The paths have no intervals. {error}"]
    if not named:
        return certain_outlook(runs)._replace(warnings=doubts)
    model = extended(setting.model, chosen.days - setting.model.days)
    estimate, drawn = Estimate([PlaceEstimate(model).with_draws(named)]), Selection(model, [*named])

    def under(model: Model) -> Callable[[Model], Model]:
        return lambda draw: drawn.write(model, drawn.read(draw))

    scenarios = {label: under(model) for label, (model, _) in runs.items()}
    outputs = [*output_names(chosen), *panels]
    found = outlook(estimate, study.seed, outputs, scenarios, outcomes=outcomes)
    return found._replace(warnings=doubts + found.warnings)


def _findings(policy: Policy, compared: dict[str, Score]) -> dict[str, Any]:
    return {
        "objective": policy.objective,
        "converged": policy.converged,
        "feasible": policy.feasible,
        "clashing": policy.clashing,
        "controls": policy.controls,
        "costs": policy.costs,
        "limits": [limit._asdict() for limit in policy.limits],
        "optima": [optimum._asdict() for optimum in policy.optima],
        "comparisons": {
            label: {"objective": score.objective, "costs": score.costs}
            for label, score in compared.items()
        },
    }


def _draws(policy: Policy, scores: dict[str, Score]) -> pd.DataFrame:
    assert policy.problem.draws is not None
    selection, rows = policy.problem.draws
    objectives = {f"objective: {label}": score.outcomes for label, score in scores.items()}
    return pd.DataFrame(rows, columns=selection.labels).assign(**objectives)


def _frontier(
    study: Study, section: OptimiseSection, policy: Policy, others: dict[str, Model]
) -> Frontier:
    """It keeps to the study's limits, except those on the two costs that it trades."""
    at_most, at_least = (
        {name: level for name, level in limits.items() if name not in section.trade_off}
        for limits in (section.at_most, section.at_least)
    )
    return frontier(
        policy.problem.plain,
        policy.problem.controls,
        section.trade_off,
        at_most=at_most,
        at_least=at_least,
        compare=others,
        points=section.points,
        seed=study.seed,
    )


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
