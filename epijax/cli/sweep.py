"""`epijax sweep`."""

from typing import Annotated

from typer import Option

from epijax.cli.options import Output, Seed, Settings, StudyName, parse_settings, study_with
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
    from epijax.studies.run.sweep import run_sweep
    from epijax.studies.study import load_study, required

    required(load_study(study).sweep, "sweep")
    own = [(("sweep", "samples"), "--samples", samples), (("sweep", "design"), "--design", design)]
    # Here --set moves the centre after any fit, so it holds nothing.
    loaded = study_with(study, seed, None, *own).with_settings(parse_settings(settings))
    deliver("sweep", study, output, lambda folder: run_sweep(loaded, folder))
