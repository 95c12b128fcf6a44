"""`epijax sample`: a posterior's findings, bands and file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.estimates.estimate import estimate_of
from epijax.inference.engine.objective import Objective
from epijax.inference.fit.calibration import HELD_AT_ACCOUNTS, Aggregate
from epijax.inference.sample.posterior import Posterior
from epijax.inference.sample.predictive import BAND_DRAWS, credible_bands
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.places import PLACE
from epijax.model.plausibility import cautions
from epijax.model.trajectory import Trajectory, column_of
from epijax.report.sample import posterior_report
from epijax.runtime.errors import ComputationError
from epijax.solve.simulation import outline
from epijax.studies.folders import POSTERIOR, check_folder, workspace
from epijax.studies.identity import run_name
from epijax.studies.outcome import Outcome
from epijax.studies.outlook import check_panels, outlook
from epijax.studies.posteriors import posterior_of, refusal
from epijax.studies.problems import economy_of_whole
from epijax.studies.study import Study


def run_sample(study: Study, folder: Path) -> Outcome:
    check_folder(folder, (POSTERIOR, "estimates.csv", "bands.csv", "checks.csv"))
    check_panels(study)
    # More draws begin as fewer do, so they take over that progress.
    own = workspace(folder, run_name(study.changed({("sample", "draws"): None}), "sample"))
    posterior = posterior_of(study, own, for_report=True)
    problem = posterior.problem
    whole = economy_of_whole(study, problem, posterior.models)
    # Places that are parts of one economy have none of their own.
    bands, warnings = _bands(posterior, whole.outputs if whole else None)
    tables = {
        "trajectory": _mean_trajectory(bands),
        "bands": bands,
        "estimates": posterior.to_frame().reset_index(),
        "checks": posterior.checks().reset_index(),
    }
    if whole:
        try:
            tables["whole-bands"] = _bands_of_whole(posterior, whole)
            warnings += _left_out(tables["whole-bands"])
        except ComputationError as error:
            warnings.append(f"The whole has no bands. {error}")
    ahead = outlook(posterior, study.seed, draws=BAND_DRAWS).with_panels(study.panels)
    report = posterior_report(
        study.title,
        posterior,
        bands,
        tables.get("whole-bands"),
        warnings,
        ahead.bands,
        study.panels,
    )
    posterior.save(saved := own / POSTERIOR)
    found = _findings(posterior) | {"breaks": problem.breaks}
    if problem.is_joint:
        found |= {"joint": True, "places": problem.names}
    else:
        found |= {"place": problem.data.place, "start": problem.data.start, "end": problem.data.end}
    failure = None if posterior.converged else refusal(posterior)
    outcome = Outcome(
        study, found, tables, report, problem.sources, {POSTERIOR: saved}, failure, own
    )
    return ahead.added_to(outcome)


def _findings(posterior: Posterior) -> dict[str, Any]:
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


def _bands(posterior: Posterior, outputs: list[str] | None) -> tuple[pd.DataFrame, list[str]]:
    """An economy without a solution should not cost the user the draws."""
    try:
        bands = posterior.bands(outputs)
    except ComputationError as error:
        return posterior.bands(posterior.problem.objectives[0].outputs), [str(error)]
    if posterior.problem.is_joint:
        return bands, _left_out(bands)
    return bands, cautions(posterior.model, _mean_run(bands, posterior.model)) + _left_out(bands)


def _bands_of_whole(posterior: Posterior, whole: Aggregate) -> pd.DataFrame:
    if whole.economy:
        held = " and ".join(whole.economy.problem.free)
        posterior.problem.notes.append(f"{held} {HELD_AT_ACCOUNTS}")
    place = estimate_of(posterior, None, BAND_DRAWS).whole
    assert place.draws is not None
    selection, vectors = place.draws
    return credible_bands(Objective(whole.model, selection, (), (), ()), vectors, None)


def _left_out(bands: pd.DataFrame) -> list[str]:
    text = f"The bands leave out {bands.attrs['failed']} draws at which the model has no solution."
    return [text] if bands.attrs["failed"] else []


def _mean_run(bands: pd.DataFrame, model: Model) -> Trajectory:
    means = bands.groupby(bands["output"].map(lambda label: split_element(label)[0]))
    paths: dict[str, Any] = {}
    for name, path in outline(model).outputs.items():
        own = means.get_group(name).groupby("output", sort=False)["mean"]
        paths[name] = np.column_stack([values for _, values in own]).reshape(path.shape)
    return Trajectory.of(model, paths)


def _mean_trajectory(bands: pd.DataFrame) -> pd.DataFrame:
    rows = list(bands.columns[: bands.columns.get_loc("mean")].drop("output"))
    wide = bands.pivot_table("mean", rows, "output", sort=False)
    wide = wide.reindex(columns=bands["output"].unique()).rename_axis(columns=None)
    return wide.rename(columns=lambda name: column_of(name, rows[rows[0] == PLACE])).reset_index()
