"""`epijax sample`."""

from typing import TypeAlias

from epijax.cli.options import Data, Output, Seed, Settings, StudyName, flags_of, study_with
from epijax.cli.terminal import deliver
from epijax.inference.options import SampleOptions

SampleFlags: TypeAlias = flags_of(SampleOptions)  # type: ignore[valid-type]


def sample(
    study: StudyName,
    data: Data,
    output: Output,
    flags: SampleFlags,
    settings: Settings = None,
    seed: Seed = None,
) -> None:
    """Draw from the posterior. Repeat an interrupted command to resume it."""
    loaded = study_with(study, seed, settings, *data.changes(), *flags.changes())

    from epijax.studies.run.sample import run_sample

    deliver("sample", study, output, lambda folder: run_sample(loaded, folder))
