"""`epijax sample`."""

from typing import TypeAlias

from epijax.cli.options import Data, Output, Source, flags_of
from epijax.cli.terminal import deliver
from epijax.inference.options import SampleOptions

SampleFlags: TypeAlias = flags_of(SampleOptions)  # type: ignore[valid-type]


def sample(source: Source, data: Data, output: Output, flags: SampleFlags) -> None:
    """Draw from the posterior. Repeat an interrupted command to resume it."""
    loaded = source.load(*data.changes(), *flags.changes())

    from epijax.studies.run.sample import run_sample

    deliver("sample", source.study, output, lambda folder: run_sample(loaded, folder))
