"""`epijax sweep`."""

from typing import Annotated

from typer import Option

from epijax.cli.options import Output, Seed, Settings, StudyName, study_with
from epijax.cli.terminal import deliver


def sweep(
    study: StudyName,
    output: Output,
    samples: Annotated[int | None, Option(metavar="N", help="Model runs in all.")] = None,
    design: Annotated[
        str | None,
        Option(metavar="NAME", help="saltelli, morris, derivatives, sobol, latin or grid."),
    ] = None,
    settings: Settings = None,
    seed: Seed = None,
) -> None:
    """Find which parameters move the outcomes. Run it again to resume after an interruption."""
    from epijax.studies.study import required
    from epijax.studies.sweeping import run_sweep

    required(study_with(study, seed, settings).sweep, "sweep")
    own = [(("sweep", "samples"), "--samples", samples), (("sweep", "design"), "--design", design)]
    loaded = study_with(study, seed, settings, *own)
    deliver("sweep", study, output, lambda folder: run_sweep(loaded, folder))
