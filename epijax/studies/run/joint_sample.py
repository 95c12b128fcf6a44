"""`epijax sample` for several places together."""

from pathlib import Path

from epijax.report.joint_sample import joint_posterior_report
from epijax.studies.folders import POSTERIOR, check_folder, workspace
from epijax.studies.joint import fit_places
from epijax.studies.joint_posteriors import joint_posterior
from epijax.studies.outcome import Outcome
from epijax.studies.run.joint import sources_of
from epijax.studies.run.sample import posterior_findings
from epijax.studies.study import Study


def run_joint_sample(study: Study, folder: Path) -> Outcome:
    check_folder(folder, (POSTERIOR, "estimates.csv", "bands.csv", "checks.csv"))
    posterior = joint_posterior(study, fit_places(study), workspace(folder))
    problem = posterior.problem
    bands = posterior.bands(problem.objectives[0].outputs)
    calendar = list(bands.columns[2 : bands.columns.get_loc("mean")])
    means = bands.pivot_table("mean", ["place", *calendar], "output", sort=False)
    tables = {
        "trajectory": means.rename_axis(columns=None).reset_index(),
        "bands": bands,
        "estimates": posterior.to_frame().reset_index(),
        "checks": posterior.checks().reset_index(),
    }
    report = joint_posterior_report(study.title, posterior, bands)
    posterior.save(saved := workspace(folder) / POSTERIOR)
    found = posterior_findings(posterior) | {"joint": True, "places": problem.names}
    failure = " ".join(["The posterior is not to be used.", *posterior.faults])
    return Outcome(
        study,
        found,
        tables,
        report,
        sources_of(problem),
        attachments={POSTERIOR: saved},
        failure=None if posterior.converged else failure,
    )
