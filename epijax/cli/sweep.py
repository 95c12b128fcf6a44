"""`epijax sweep`."""

from typing import TypeAlias

from epijax.cli.options import OutputFlags, StudyFlags, flags_of
from epijax.cli.terminal import deliver
from epijax.sensitivity.options import SweepOptions

SweepFlags: TypeAlias = flags_of(SweepOptions)  # type: ignore[valid-type]


def sweep(source: StudyFlags, output: OutputFlags, flags: SweepFlags) -> None:
    """Find which parameters move the outcomes. Run it again to resume after an interruption."""
    from epijax.studies.run.sweep import run_sweep
    from epijax.studies.study import load_study, required

    required(load_study(source.study).sweep, "sweep")
    # Here --set moves the centre after any fit, so it holds nothing.
    loaded = source.load(*flags.changes(), hold=False)
    deliver("sweep", source.study, output, lambda folder: run_sweep(loaded, folder))
