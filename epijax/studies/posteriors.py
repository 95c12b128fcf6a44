"""A study's `[sample]` section as a problem with priors, and its posterior."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from epijax.inference.fit.multistart import fit
from epijax.inference.observation.target import Target
from epijax.inference.problem import Problem
from epijax.inference.sample.bands import BAND_DRAWS, credible_bands
from epijax.inference.sample.chains import compile_segment
from epijax.inference.sample.density import Density
from epijax.inference.sample.diagnostics import import_arviz
from epijax.inference.sample.model import numpyro_model
from epijax.inference.sample.posterior import Posterior
from epijax.inference.sample.predictive import compile_replicas
from epijax.inference.sample.sample import sample
from epijax.runtime.errors import InputError
from epijax.runtime.programs import meanwhile
from epijax.studies.folders import read_summary
from epijax.studies.places import is_joint
from epijax.studies.problems import build_problem, calibrate, load_problem, searches
from epijax.studies.schema.sampling import SampleSection
from epijax.studies.study import Study, load_study, required


def posterior_of(
    study: Study, checkpoint: Path | None = None, *, for_report: bool = False
) -> Posterior:
    """Fit the study and sample it. Whether that `converged` is for the caller to check.

    With `for_report`, the programs of its bands and checks are compiled meanwhile.
    """
    section = study.sample or SampleSection()
    priors = {name: prior.law() for name, prior in section.priors.items()}
    problem = sampled_problem(study)
    model = numpyro_model(problem, priors=priors)  # refuses bad priors before the fit
    later: list[Callable[[], object]] = []
    if section.method == "nuts":
        later += [lambda: compile_segment(Density(model), section.chains), import_arviz]
    if for_report:
        draws = np.ones((BAND_DRAWS, problem.objective.selection.size))
        chains = section.chains if section.method == "nuts" else 1
        later += [
            lambda: credible_bands(problem, draws, None),
            lambda: compile_replicas(model, chains),
        ]
    options = section.model_dump(include={"method", "draws", "chains", "warmup", "acceptance"})
    with meanwhile(*later):
        start = fit(problem, starts=required(study.fit, "fit").starts, seed=study.seed)
        return sample(
            problem, start=start, priors=priors, seed=study.seed, checkpoint=checkpoint, **options
        )


def sampled_problem(study: Study) -> Problem:
    """The fit's problem as `[sample]` changes it."""
    section, (problem, notes) = study.sample or SampleSection(), _settled(study)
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
        scored = " and ".join(f"{target.label} ({target.error})" for target in targets)
        freed = f", and also frees {', '.join(more)}" if more else ""
        notes.append(f"Unlike the fit, the posterior scores {scored}{freed}.")
    problem.notes += notes
    return problem


def posed_again(folder: Path) -> Problem:
    """The problem whose posterior is stored in a result folder."""
    study, hashes = load_study(folder), read_summary(folder)["data_hashes"]
    problem = load_problem(folder) if is_joint(study) else sampled_problem(study)
    data = problem.data if isinstance(problem.data, list) else [problem.data]
    if {x for each in data for x in each.sources.values()} != set(hashes.values()):
        raise InputError(
            f"The data have changed since {folder} was made. Restore them, or sample again."
        )
    return problem


def _settled(study: Study) -> tuple[Problem, list[str]]:
    """The fit's problem, with what is found rather than sampled in place, and notes on that."""
    problem = build_problem(study)
    if not (searches(study) or (problem.data.quarterly and required(study.fit, "fit").economy)):
        return problem, []
    result = calibrate(study, problem.data)
    problem, notes = result.best.problem, []
    if searches(study):
        notes.append("The breaks and the lag are held at their fit, so the bands omit their error.")
    if economy := result.economy:
        model = economy.problem.objective.selection.write(problem.model, economy.vector)
        problem, held = problem.replace(model=model), " and ".join(economy.problem.free)
        notes.append(f"{held} is held at its fit to the accounts, so the bands omit its error.")
    return problem, notes


def _targets(section: SampleSection, fitted: Problem) -> list[Target]:
    """Those that the data can serve, or else the fit's. Its national accounts stay in any case."""
    first, second = section.targets, section.otherwise
    targets = first if all(target.is_in(fitted.data) for target in first) else second or first
    targets = [target for target in targets if target.is_in(fitted.data)]
    quarterly = [target for target in fitted.targets if target.form == "quarterly"]
    if not targets or quarterly == fitted.targets:
        return fitted.targets
    return targets + ([] if any(target.form == "quarterly" for target in targets) else quarterly)
