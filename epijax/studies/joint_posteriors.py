"""The posterior of a study whose places are fitted together."""

from pathlib import Path
from typing import Any

import numpy as np

from epijax.inference.fit.joint import JointFit
from epijax.inference.sample.joint import JointPosterior
from epijax.inference.sample.sample import sample
from epijax.runtime.errors import ComputationError, InputError
from epijax.studies.results import load_result
from epijax.studies.schema.policy import UncertaintySection
from epijax.studies.schema.sampling import SampleSection
from epijax.studies.study import Study


def joint_posterior(study: Study, best: JointFit, checkpoint: Path | None = None) -> JointPosterior:
    section = study.sample or SampleSection()
    options = section.model_dump(include={"method", "draws", "chains", "warmup", "acceptance"})
    options |= {"priors": {name: prior.law() for name, prior in section.priors.items()}}
    options |= {"problem": best.problem, "start": best}
    posterior: Any = sample(seed=study.seed, checkpoint=checkpoint, **options)
    return posterior


def drawn_vectors(
    study: Study, best: JointFit, uncertainty: UncertaintySection
) -> tuple[np.ndarray, list[str]]:
    """Draws of each place's parameters for a policy, and notes on them."""
    section, notes = study.sample or SampleSection(), []
    if uncertainty.file:
        posterior: Any = load_result(uncertainty.file).posterior()
        posed = [
            (x.problem.names, x.problem.sites)
            for x in (best, posterior)
            if hasattr(x.problem, "names")
        ]
        if len(posed) < 2 or posed[0] != posed[1]:
            raise InputError(
                f"{uncertainty.file} is not a posterior of this study's places and values."
            )
        notes.append(f"The draws are those of {uncertainty.file}.")
    elif section.method == "laplace" and not section.priors and best.problem.pooled:
        notes.append("The draws are from the Laplace approximation of the joint fit.")
        return best.draws(uncertainty.draws, seed=study.seed), notes
    else:
        posterior = joint_posterior(study, best)
    if not posterior.converged:
        raise ComputationError(" ".join(["The posterior is not to be used.", *posterior.faults]))
    return posterior.vectors(uncertainty.draws, seed=study.seed), notes
