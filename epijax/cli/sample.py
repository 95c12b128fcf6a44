"""`epijax sample`."""

from typing import TypeAlias

from epijax.cli.joint import Together
from epijax.cli.options import DataFlags, OutputFlags, StudyFlags, flags_of
from epijax.cli.terminal import deliver
from epijax.inference.options import SampleOptions

SampleFlags: TypeAlias = flags_of(SampleOptions)  # type: ignore[valid-type]


def sample(
    source: StudyFlags, data: DataFlags, output: OutputFlags, flags: SampleFlags, together: Together
) -> None:
    """Draw from the posterior. Repeat an interrupted command to resume it."""
    loaded = source.load(*data.changes(), *flags.changes(), *together.changes())

    from epijax.studies.places import is_joint
    from epijax.studies.run.joint_sample import run_joint_sample
    from epijax.studies.run.sample import run_sample

    run = run_joint_sample if is_joint(loaded) else run_sample
    deliver("sample", source.study, output, lambda folder: run(loaded, folder))
