"""`epijax optimise` for one policy over several places that were fitted together."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from epijax.inference.fit.joint_calibration import JointCalibration
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.places import apart
from epijax.model.selection import Selection
from epijax.policy.optimise import Policy, optimise
from epijax.report import joint_policy as page
from epijax.report.joint import joint_notes
from epijax.report.optimise import NOTHING
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.studies.joint import fit_places, with_whole
from epijax.studies.joint_posteriors import drawn_vectors
from epijax.studies.outcome import Outcome
from epijax.studies.policy_setting import OBSERVED, Setting, build_controls, with_ranges
from epijax.studies.run.joint import fit_tables, sources_of
from epijax.studies.run.optimise import optimised
from epijax.studies.study import Study, required

AS_STATED = "as stated"


def run_joint_policy(study: Study) -> Outcome:
    variants = _variants(study)
    result = with_whole(study, fit_places(study))
    if not result.best.converged:
        raise ComputationError("The joint fit did not converge, so no policy is chosen on it.")
    setting = _setting(study, result)
    policy, outcome = optimised(study, setting)
    models = _compared(policy, setting.model)
    assumptions = pd.DataFrame()
    if variants:
        rows = {AS_STATED: _under(study, result)}
        for name in track(variants, "Other assumptions", len(variants)):
            other = fit_places(variants[name], result.best.problem.data, near=result.best)
            rows[name] = _under(variants[name], dataclasses.replace(result, best=other))
        assumptions = pd.DataFrame.from_dict(rows, orient="index").rename_axis("assumption")
    output, _ = split_element(result.best.problem.targets[0].output)
    paths = {label: _by_place(policy, model, output) for label, model in models.items()}
    names = [control.name for control in policy.problem.controls]
    blocks = [
        *outcome.report.blocks,
        *page.evidence_blocks(result, names, assumptions),
        *page.place_blocks(result, output, paths),
    ]
    tables = {
        **outcome.tables,
        **fit_tables(result),
        "places": page.outcomes(result, paths).reset_index(),
    }
    findings = {**outcome.findings, "joint": True, "places": result.best.problem.names}
    warnings = [*outcome.report.warnings]
    if variants:
        tables["assumptions"], findings["assumptions"] = assumptions.reset_index(), rows
        warnings += [
            f"Under '{x}' a search did not converge." for x in rows if not rows[x]["converged"]
        ]
    report = dataclasses.replace(outcome.report, blocks=blocks, warnings=warnings)
    sources = sources_of(result.best.problem)
    return dataclasses.replace(
        outcome, findings=findings, tables=tables, report=report, sources=sources
    )


def _variants(study: Study) -> dict[str, Study]:
    """Checked before anything is fitted."""
    variants = {}
    for name, changes in required(study.fit, "fit").variants.items():
        if not isinstance(data := changes.get("data", {}), dict) or data.keys() - {"lag"}:
            raise InputError(f"The variant '{name}' may change only the lag of [data].")
        try:
            variants[name] = study.changed({(key,): value for key, value in changes.items()})
        except InputError as error:
            raise InputError(f"The variant '{name}' cannot be used. {error}") from None
    return variants


def _setting(study: Study, result: JointCalibration) -> Setting:
    assert result.whole is not None
    uncertainty, draws = required(study.optimise, "optimise").uncertainty, None
    notes = joint_notes(result)
    if uncertainty and (uncertainty.posterior or uncertainty.file):
        vectors, remarks = drawn_vectors(study, result.best, uncertainty)
        selection = Selection(result.model, result.whole.uncertain)
        rows = np.array([selection.read(result.model_at(each)) for each in vectors])
        draws, notes = selection.split(rows), [*remarks, *notes]
    data = dataclasses.replace(result.best.problem.data[0], place="", notes=())
    warnings = [f"Fit: {text}" for text in result.warnings]
    return with_ranges(study, Setting(result.model, data, (), draws, warnings, notes))


def _compared(policy: Policy, observed: Model) -> dict[str, Model]:
    nothing = policy.problem.levers.released(observed)
    return {page.CHOSEN: policy.model, OBSERVED: observed, NOTHING: nothing}


def _by_place(policy: Policy, model: Model, output: str) -> np.ndarray:
    """An output's paths by time and place: at the estimates, and then under each draw."""
    cases = [model]
    if policy.problem.draws:
        selection, rows = policy.problem.draws
        cases += [selection.write(model, row) for row in rows]
    paths = np.array([simulate(apart(case), outputs=[output])[output] for case in cases])
    return paths.reshape(*paths.shape[:3], -1).sum(axis=-1)


def _under(study: Study, result: JointCalibration) -> dict[str, Any]:
    """The main estimates, and the best policy at them, without draws."""
    section, best = required(study.optimise, "optimise"), result.best
    controls, _ = build_controls(study, Setting(result.model))
    limits: dict[str, Any] = {"at_most": section.at_most, "at_least": section.at_least}
    policy = optimise(
        result.model, controls, section.objective, **limits, starts=section.starts, seed=study.seed
    )
    row = best.headline()["estimate"].to_dict()
    row |= {f"mean {name}": float(np.mean(values)) for name, values in policy.controls.items()}
    for label, model in _compared(policy, result.model).items():
        row |= {f"{cost}: {label}": x for cost, x in policy.problem.score(model).costs.items()}
    return row | {"converged": best.converged and policy.converged}
