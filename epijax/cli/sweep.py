"""`epijax sweep`."""

from typing import TypeAlias

from epijax.cli.options import (
    Output,
    Seed,
    Settings,
    StudyName,
    flags_of,
    parse_settings,
    study_with,
)
from epijax.cli.terminal import deliver
from epijax.sensitivity.options import SweepOptions

SweepFlags: TypeAlias = flags_of(SweepOptions)  # type: ignore[valid-type]


def sweep(
    study: StudyName,
    output: Output,
    flags: SweepFlags,
    settings: Settings = None,
    seed: Seed = None,
) -> None:
    """Find which parameters move the outcomes. Run it again to resume after an interruption."""
    from epijax.studies.run.sweep import run_sweep
    from epijax.studies.study import load_study, required

    required(load_study(study).sweep, "sweep")
    # Here --set moves the centre after any fit, so it holds nothing.
    loaded = study_with(study, seed, None, *flags.changes()).with_settings(parse_settings(settings))
    deliver("sweep", study, output, lambda folder: run_sweep(loaded, folder))
