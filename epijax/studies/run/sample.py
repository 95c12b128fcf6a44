"""`epijax sample`: a study's posterior, its summary and its report."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from epijax.inference.fit.multistart import fit
from epijax.inference.priors import Family, log_normal
from epijax.inference.problem import Problem
from epijax.inference.sample.model import numpyro_model
from epijax.inference.sample.posterior import Posterior
from epijax.inference.sample.sample import sample
from epijax.inference.targets import Target
from epijax.report.document import Report
from epijax.report.posterior_blocks import posterior_blocks, posterior_lead
from epijax.runtime.errors import ComputationError, InputError
from epijax.studies.outcome import Outcome
from epijax.studies.problems import build_problem, calibrate, searches
from epijax.studies.results import POSTERIOR, Result, check_folder, workspace
from epijax.studies.schema.sampling import PriorSection, SampleSection
from epijax.studies.study import Study, load_study, required


def posterior_of(study: Study, checkpoint: Path | None = None) -> Posterior:
    """Fit the study and sample it. Whether that `converged` is for the caller to check."""
    section = study.sample or SampleSection()
    priors = {name: _law(prior) for name, prior in section.priors.items()}
    problem = sampled_problem(study)
    numpyro_model(problem, priors=priors)  # refuses bad priors before the fit
    start = fit(problem, starts=required(study.fit, "fit").starts, seed=study.seed)
    options = section.model_dump(include={"method", "draws", "chains", "warmup", "acceptance"})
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
        problem = problem.replace(
            free=problem.free + more, varying=problem.varying, targets=targets
        )
        scored = " and ".join(f"{target.label} ({target.error})" for target in targets)
        freed = f", and also frees {', '.join(more)}" if more else ""
        notes.append(f"Unlike the fit, the posterior scores {scored}{freed}.")
    problem.notes += notes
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


def run_sample(study: Study, folder: Path) -> Outcome:
    check_folder(folder, (POSTERIOR, "estimates.csv", "bands.csv", "checks.csv"))
    posterior = posterior_of(study, workspace(folder))
    problem, data = posterior.problem, posterior.problem.data
    bands, warnings = _bands(posterior)
    trajectory = _mean_trajectory(bands)
    place = f": {data.place}" if data.place and data.place not in study.title else ""
    report = Report(
        title=study.title + place,
        lead=posterior_lead(posterior),
        blocks=posterior_blocks(posterior, bands),
        warnings=posterior.warnings + warnings,
        notes=[*data.notes, *problem.notes],
    )
    tables = {
        "trajectory": trajectory,
        "bands": bands,
        "estimates": posterior.to_frame().reset_index(),
        "checks": posterior.checks().reset_index(),
    }
    saved = workspace(folder) / POSTERIOR
    posterior.save(saved)
    failure = " ".join(["The posterior is not to be used.", *posterior.faults])
    return Outcome(
        study,
        findings(posterior),
        tables,
        report,
        data.sources,
        attachments={POSTERIOR: saved},
        failure=None if posterior.converged else failure,
    )


def findings(posterior: Posterior) -> dict[str, Any]:
    """A posterior's entries in the summary. Values are by name, as a list by segment."""
    table, problem, samples = posterior.to_frame(), posterior.problem, posterior.samples
    names = [name for name, values in samples.items() for _ in range(values[0, 0].size)]
    by_name = table.drop(columns="prior").groupby(np.array(names), sort=False).agg(list).to_dict()
    chains, draws = next(iter(samples.values())).shape[:2]
    found = {"method": posterior.method, "converged": posterior.converged}
    found |= {"chains": chains, "draws": draws}
    if posterior.method == "nuts":
        found |= {
            "divergences": posterior.divergences,
            "max_r_hat": table["r_hat"].max(skipna=False),
            "min_ess_bulk": table["ess_bulk"].min(skipna=False),
            "min_ess_tail": table["ess_tail"].min(skipna=False),
        }
    return found | {
        "parameters": by_name.pop("mean"),
        **by_name,
        "checks": posterior.checks().to_dict("index"),
        "breaks": problem.breaks,
        "place": problem.data.place,
        "start": problem.data.start,
        "end": problem.data.end,
    }


def stored_posterior(result: Result) -> Posterior:
    """The posterior of a result folder. Its problem is posed again only when it is needed."""
    return Posterior.load(result.folder / POSTERIOR, functools.partial(_posed_again, result))


def _posed_again(result: Result) -> Problem:
    problem = sampled_problem(load_study(result.folder))
    if sorted(problem.data.sources.values()) != sorted(result.summary["data_hashes"].values()):
        raise InputError(
            f"The data have changed since {result.folder} was made. Restore them, or sample again."
        )
    return problem


def _targets(section: SampleSection, fitted: Problem) -> list[Target]:
    """Those that the data can serve, or else the fit's. Its national accounts stay in any case."""
    first, second = ([each.build() for each in x] for x in (section.targets, section.otherwise))
    targets = first if all(target.is_in(fitted.data) for target in first) else second or first
    targets = [target for target in targets if target.is_in(fitted.data)]
    quarterly = [target for target in fitted.targets if target.form == "quarterly"]
    if not targets or quarterly == fitted.targets:
        return fitted.targets
    return targets + ([] if any(target.form == "quarterly" for target in targets) else quarterly)


def _law(prior: PriorSection) -> Family:
    first, last = prior.numbers[0], prior.numbers[-1]
    match prior.kind:
        case "log-normal":
            return log_normal(first, last)
        case "exponential":
            return Family(dist.Exponential, 1 / first)
        case "gamma":
            return Family(dist.Gamma, (first / last) ** 2, first / last**2)
        case "beta":
            size = first * (1 - first) / last**2 - 1
            return Family(dist.Beta, first * size, (1 - first) * size)
    return Family(getattr(dist, prior.kind.title().replace("-", "")), *prior.numbers)


def _bands(posterior: Posterior) -> tuple[pd.DataFrame, list[str]]:
    """An economy without a solution should not cost the user the draws."""
    try:
        bands = posterior.bands()
    except ComputationError as error:
        return posterior.bands(posterior.problem.objective.outputs), [str(error)]
    warnings = posterior.model.cautions(_mean_trajectory(bands))
    if failed := bands.attrs["failed"]:
        warnings.append(f"The bands leave out {failed} draws at which the model has no solution.")
    return bands, warnings


def _mean_trajectory(bands: pd.DataFrame) -> pd.DataFrame:
    calendar = [name for name in ("day", "date") if name in bands]
    wide = bands.pivot(index=calendar, columns="output", values="mean")
    return wide[bands["output"].unique()].rename_axis(columns=None).reset_index()
