"""What a study gives the verbs after inference: a stored estimate, a fresh one, or its model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.read.inputs import read_draws
from epijax.estimates.estimate import Estimate, PlaceEstimate
from epijax.inference.parameters.priors import distribution
from epijax.model.summaries import parts
from epijax.policy.levers import attach
from epijax.runtime.errors import ComputationError, InputError
from epijax.solve.simulation import own_outputs
from epijax.studies.building import build_data, build_model
from epijax.studies.folders import read_summary
from epijax.studies.places import for_each_place, is_joint
from epijax.studies.policy_setting import build_controls, build_setting, further_draws
from epijax.studies.problems import build_problem, calibrate
from epijax.studies.schema import PriorSection, StatedDraws, Vary
from epijax.studies.stored import (
    ESTIMATING,
    Basis,
    Made,
    apart,
    folder_of,
    is_result,
    later_settings,
    stored_basis,
)
from epijax.studies.study import Overrides, Study, load_study

WITH_ESTIMATES = (*ESTIMATING, "optimise")
"""The verbs whose results are estimates. That of `optimise` has its policy in place."""

NOT_FITTED = (
    "Nothing was fitted: these are the study's own values of {}, and not estimates. For those, "
    "run `epijax fit`, and name its result here."
)


def starting_from(reference: str | Path, verbs: tuple[str, ...] = WITH_ESTIMATES) -> Overrides:
    """What makes a study start from this folder, if it is a result with estimates."""
    if not is_result(reference, verbs):
        return {}
    return {("estimate",): None, ("estimate", "folder"): folder_of(reference)}


def from_result(folder: Path) -> Study:
    if not is_result(folder, (*WITH_ESTIMATES, "project", "sweep", "simulate")):
        raise InputError(f"{folder} holds no estimates. Load a result of `fit` or `sample`.")
    study = load_study(folder, starting_from(folder))
    if study.fit and not study.estimate:
        raise InputError(f"{folder} holds no estimates. Load a result of `fit` or `sample`.")
    return study


def basis_of(study: Study, *, fitting: bool = True, posterior: bool = False) -> Basis:
    """Without `fitting`, a study that has no stored estimate gives its own values."""
    if study.estimate and is_result(study.estimate.folder, ["optimise"]):
        return _with_policy(study, study.estimate.folder)
    if study.estimate:
        return stored_basis(study)
    if study.fit and fitting:
        return _sampled(study) if posterior else _fitted(study)
    data = build_data(study) if study.data or study.inputs else None
    notes = [NOT_FITTED.format(", ".join(study.fit.free))] if study.fit else []
    return Basis(build_model(study, data), {}, data, data.sources if data else {}, notes=notes)


def stated_draws(draws: StatedDraws) -> int | Mapping[str, Any] | None:
    """As a verb takes them."""
    return read_draws(draws) if isinstance(draws, Path) else draws


def usual_outcomes(study: Study, best: Estimate) -> dict[str, Any]:
    """For a study that names none for this verb: another verb's, or else those of its targets."""
    for section in (study.project, study.sweep):
        if section and (plain := {k: x for k, x in section.outcomes.items() if isinstance(x, str)}):
            return plain
    outputs, reported = own_outputs(best.calendar), best.places[0].reported
    usual = {"deaths": "final(deceased)", "cases": "final(cases)", "peak infected": "max(infected)"}
    found = {name: x for name, x in usual.items() if parts(x)[1] in outputs}
    others = reported.outputs.values() if reported else outputs
    return found or {f"final({name})": f"final({name})" for name in others}


def stated_vary(vary: Vary) -> dict[str, Any]:
    """As a verb takes them."""
    tables = {name: PriorSection(**x) for name, x in vary.items() if isinstance(x, dict)}
    laws = {name: distribution(table.law()) for name, table in tables.items()}
    return {name: None if x == "typical" else x for name, x in vary.items()} | laws


def _fitted(study: Study) -> Basis:
    if is_joint(study):
        problems, failures = {"": build_problem(study)}, dict[str, str]()
    else:
        problems, failures = for_each_place(study, build_problem)
    for name, reason in failures.items():
        raise InputError(f"{name}: {reason}")
    fits = {name: calibrate(study, problem) for name, problem in problems.items()}
    if not all(each.converged for result in fits.values() for each in result.fits):
        raise ComputationError("The fit did not converge. Run `epijax fit` to see why.")
    first = next(iter(fits.values()))
    if "" in fits:
        return Basis.of(first, first.best.problem, first.notes)
    sources = {name: sha for each in problems.values() for name, sha in each.sources.items()}
    return Basis(apart(fits), data=first.best.problem.data, sources=sources)


def _sampled(study: Study) -> Basis:
    from epijax.studies.posteriors import posterior_of, usable, with_economy_of_whole

    posterior = usable(posterior_of(study))
    source = Made(with_economy_of_whole(study, posterior))
    return Basis.of(source, posterior.problem, posterior.problem.all_notes)


def _with_policy(study: Study, folder: Path) -> Basis:
    """The policy's own model and draws are made again, which repeats any fit."""
    summary, own = read_summary(folder), load_study(folder)
    settings, setting = later_settings(study, summary), build_setting(own)
    model, levers = attach(setting.model, build_controls(own, setting)[0])
    chosen = np.concatenate([np.ravel(summary["controls"][x.name]) for x in levers.chosen.entries])
    place = PlaceEstimate(levers.write(model, levers.joined(chosen[None])[0]))

    def estimate(wanted: Any) -> Estimate:
        named = further_draws(own, setting, wanted.draws) if wanted.draws else {}
        return Estimate(
            [place.with_draws(named)], "the policy's uncertainty", lambda: setting.warnings
        )

    sources = setting.data.sources if setting.data else {}
    notes = [f"The policy is the one chosen in {folder}."]
    return Basis(Made(estimate), settings, setting.data, sources, notes=notes)
