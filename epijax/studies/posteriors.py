"""A study's `[sample]` section as a problem with priors, and its posterior."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from epijax.estimates.estimate import Estimate
from epijax.inference.fit.calibration import HELD_AT_ACCOUNTS, with_economy
from epijax.inference.fit.multistart import fit, polished
from epijax.inference.fit.result import Fit
from epijax.inference.observation.target import Target
from epijax.inference.problem import Problem
from epijax.inference.sample.chains import compile_segment
from epijax.inference.sample.density import Density, linearise
from epijax.inference.sample.diagnostics import import_arviz
from epijax.inference.sample.posterior import PRIOR, Posterior
from epijax.inference.sample.predictive import (
    BAND_DRAWS,
    credible_bands,
    predictive_calls,
)
from epijax.inference.sample.sample import sample
from epijax.inference.sample.variables import variables_of
from epijax.model.estimated import Wanted
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.programs import meanwhile
from epijax.studies.folders import POSTERIOR, listed, read_summary
from epijax.studies.identity import check_unchanged, warnings_of_change
from epijax.studies.outlook import compile_outlook
from epijax.studies.problems import build_problem, calibrate, economy_of_whole, searches
from epijax.studies.schema import SampleSection
from epijax.studies.study import Study, load_study, required


def posterior_of(
    study: Study,
    checkpoint: Path | None = None,
    *,
    start: Fit | None = None,
    for_report: bool = False,
) -> Posterior:
    """Fit the study and sample it. Whether that `converged` is for the caller to check.

    `start` is the fit of its `sampled_problem`, if that is at hand. With `for_report`, the programs
    of the bands and checks are compiled meanwhile.
    """
    section = study.sample or SampleSection()
    problem = start.problem if start else sampled_problem(study)
    priors = {name: prior.law() for name, prior in section.priors.items()}
    posed = problem.with_priors(priors)  # refuses bad priors before the fit
    if section.prior:
        size = section.model_dump(include={"draws", "chains"})
        return sample(posed, prior=True, seed=study.seed, **size)
    later = _needed_later(problem, posed, section, for_report=for_report)
    options = section.model_dump(include={"method", "draws", "chains", "warmup", "acceptance"})
    with meanwhile(*later):
        start = start or fit(problem, starts=required(study.fit, "fit").starts, seed=study.seed)
        return sample(
            problem, start=start, priors=priors, seed=study.seed, checkpoint=checkpoint, **options
        )


def _needed_later(
    problem: Problem, posed: Problem, section: SampleSection, *, for_report: bool
) -> list[Callable[[], object]]:
    """Calls with made-up values, for `meanwhile`, in the order in which their programs are used."""
    later, space = list[Callable[[], object]](), posed.space
    if section.method == "nuts":
        later += [lambda: compile_segment(Density(posed), section.chains)]
    if not posed.is_joint and problem.priors is None:  # or else the fit's program serves
        later += [lambda: polished(posed.objective, space, space.present[None], as_density=True)]
    if not posed.is_joint:
        later += [lambda: linearise(Density(posed), space.present)]
    later += [import_arviz] * (section.method == "nuts")
    if for_report:
        later += predictive_calls(posed, variables_of(space))
    if for_report and not posed.is_joint:
        draws = np.ones((BAND_DRAWS, posed.selection.size))
        later += [lambda: credible_bands(posed.objective, draws, None)]
        later += [lambda: compile_outlook(posed, BAND_DRAWS)]
    return later


def refusal(posterior: Posterior) -> str:
    return " ".join(["The posterior is not to be used.", *posterior.faults])


def usable(posterior: Posterior) -> Posterior:
    if posterior.method == PRIOR:
        raise InputError("These draws are of the priors alone. Sample without 'prior'.")
    if not posterior.converged:
        raise ComputationError(refusal(posterior))
    return posterior


def sampled_problem(study: Study, fitted: Problem | None = None) -> Problem:
    """The fit's problem as `[sample]` changes it."""
    section = study.sample or SampleSection()
    problem, notes = (fitted, []) if fitted else _settled(study)
    seeded = any(name.startswith("initial_") for name in problem.free)
    more = [
        name
        for name in section.also_free
        if name not in (*problem.free, *study.model.set)
        and not (seeded and name.startswith("initial_"))
    ]
    targets = _targets(section, problem)
    if more or targets != problem.targets:
        free = problem.free + more if more else problem.stated
        problem = problem.replace(free=free, varying=problem.varying, targets=targets)
        scored = " and ".join(f"{target.label} ({target.error_name})" for target in targets)
        freed = f", and also frees {', '.join(more)}" if more else ""
        notes.append(f"Unlike the fit, the posterior scores {scored}{freed}.")
    problem.notes += notes
    return problem


def stored_posterior(folder: Path) -> Posterior:
    """Its problem is posed again only when that is needed."""
    if POSTERIOR not in listed(read_summary(folder)):
        raise InputError(f"{folder} is not the result of sampling: it has no {POSTERIOR}.")
    stored = Posterior.load(folder / POSTERIOR, lambda: posed_again(folder))
    return dataclasses.replace(stored, _changes=lambda: warnings_of_change(folder))


def with_economy_of_whole(study: Study, posterior: Posterior) -> Callable[[Wanted], Estimate]:
    """The posterior's estimate, with any economy of its places' sum fitted to the accounts."""
    whole = economy_of_whole(study, posterior.problem, posterior.models)
    values = whole.economy.parameters if whole and whole.economy else {}
    return lambda wanted: with_economy(posterior._estimate(wanted), values)


def posed_again(folder: Path) -> Problem:
    """The problem whose posterior is stored in a result folder."""
    study, summary = load_study(folder), read_summary(folder)
    check_unchanged(folder)
    # Before 0.2.0, `[sample]` did not change the problem of several places.
    is_unchanged = summary.get("joint") and summary["versions"]["epijax"] == "0.1.0"
    problem = build_problem(study) if is_unchanged else sampled_problem(study)
    if set(problem.sources.values()) != set(summary["data_hashes"].values()):
        raise InputError(
            f"The data have changed since {folder} was made. Restore them, or sample again."
        )
    return problem


def _settled(study: Study) -> tuple[Problem, list[str]]:
    """The fit's problem, with what is found rather than sampled in place, and notes on that."""
    problem = build_problem(study)
    has_economy = (
        not problem.is_joint and problem.data.quarterly and required(study.fit, "fit").economy
    )
    if not (searches(study) or has_economy):
        return problem, []
    result = calibrate(study, problem)
    problem, notes = result.best.problem, []
    if searches(study):
        notes.append("The breaks and the lag are held at their fit, so the bands omit their error.")
    if has_economy and (economy := result.economy):
        model = economy.problem.selection.write(problem.model, economy.vector)
        problem, held = problem.replace(model=model), " and ".join(economy.problem.free)
        notes.append(f"{held} {HELD_AT_ACCOUNTS}")
    return problem, notes


def _targets(section: SampleSection, fitted: Problem) -> list[Target]:
    """Those that the data can serve, or else the fit's. Its national accounts stay in any case."""

    def is_served(target: Target) -> bool:
        return all(target.is_in(place.data) for place in fitted.places)

    first, second = section.targets, section.otherwise
    targets = [*filter(is_served, first if all(map(is_served, first)) else second or first)]
    quarterly = [target for target in fitted.targets if target.form == "quarterly"]
    if not targets or quarterly == fitted.targets:
        return fitted.targets
    return targets + ([] if any(target.form == "quarterly" for target in targets) else quarterly)
