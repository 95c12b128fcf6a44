"""`epijax sample`: a posterior's findings, bands and file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.inference.sample.posterior import Posterior
from epijax.model.axes import split_element
from epijax.report.sample import posterior_report
from epijax.runtime.errors import ComputationError
from epijax.solve.simulation import outline
from epijax.studies.folders import POSTERIOR, check_folder, workspace
from epijax.studies.outcome import Outcome
from epijax.studies.posteriors import posterior_of
from epijax.studies.study import Study


def run_sample(study: Study, folder: Path) -> Outcome:
    check_folder(folder, (POSTERIOR, "estimates.csv", "bands.csv", "checks.csv"))
    posterior = posterior_of(study, workspace(folder), for_report=True)
    bands, warnings = _bands(posterior)
    report = posterior_report(study.title, posterior, bands, warnings)
    tables = {
        "trajectory": _mean_trajectory(bands),
        "bands": bands,
        "estimates": posterior.to_frame().reset_index(),
        "checks": posterior.checks().reset_index(),
    }
    saved = workspace(folder) / POSTERIOR
    posterior.save(saved)
    failure = " ".join(["The posterior is not to be used.", *posterior.faults])
    breaks, data = posterior.problem.breaks, posterior.problem.data
    posed = {"breaks": breaks, "place": data.place, "start": data.start, "end": data.end}
    return Outcome(
        study,
        posterior_findings(posterior) | posed,
        tables,
        report,
        posterior.problem.data.sources,
        attachments={POSTERIOR: saved},
        failure=None if posterior.converged else failure,
    )


def posterior_findings(posterior: Posterior) -> dict[str, Any]:
    """A posterior's entries in the summary. Values are by name, as a list by segment."""
    table, samples = posterior.to_frame(), posterior.samples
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
    }


def _bands(posterior: Posterior) -> tuple[pd.DataFrame, list[str]]:
    """An economy without a solution should not cost the user the draws."""
    try:
        bands = posterior.bands()
    except ComputationError as error:
        return posterior.bands(posterior.problem.objective.outputs), [str(error)]
    warnings = posterior.model.cautions(_mean_outputs(bands, posterior))
    if failed := bands.attrs["failed"]:
        warnings.append(f"The bands leave out {failed} draws at which the model has no solution.")
    return bands, warnings


def _mean_outputs(bands: pd.DataFrame, posterior: Posterior) -> dict[str, np.ndarray]:
    """As `cautions` takes them: each output whole, with time first."""
    means, shapes = _mean_trajectory(bands), outline(posterior.model).outputs
    arrays = {name: means[name].to_numpy() for name in means}
    for name, path in shapes.items():
        if path.ndim > 1:
            own = [label for label in means if split_element(str(label))[0] == name]
            arrays[name] = means[own].to_numpy().reshape(path.shape)
    return arrays


def _mean_trajectory(bands: pd.DataFrame) -> pd.DataFrame:
    calendar = list(bands.columns[1 : bands.columns.get_loc("mean")])
    wide = bands.pivot(index=calendar, columns="output", values="mean")
    return wide[bands["output"].unique()].rename_axis(columns=None).reset_index()
