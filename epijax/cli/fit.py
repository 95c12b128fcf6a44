"""`epijax fit`."""

from typing import Annotated, TypeAlias

from typer import Option

from epijax.cli.joint import Together
from epijax.cli.options import DataFlags, OutputFlags, StudyFlags, flags_of
from epijax.cli.terminal import deliver
from epijax.inference.options import FitOptions

FitFlags: TypeAlias = flags_of(FitOptions)  # type: ignore[valid-type]


def fit(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: FitFlags,
    together: Together,
    profile: Annotated[
        list[str] | None, Option(metavar="NAME|all", help="Add profile likelihoods.")
    ] = None,
) -> None:
    """Fit a model to data, for one place or many."""
    from epijax.studies.places import is_joint, study_for_each_place

    own = [*flags.changes(), (("fit", "profiles"), "--profile", profile)]
    loaded = source.load(*data.changes(), *together.changes(), *own)
    if is_joint(loaded):
        from epijax.studies.run.joint import run_joint

        return deliver("fit", source.study, output, lambda _: run_joint(loaded))
    if places := study_for_each_place(loaded):
        from epijax.studies.run.places import run_places

        return deliver("fit", source.study, output, lambda _: run_places(loaded, places))
    from epijax.studies.run.fit import run_fit

    return deliver("fit", source.study, output, lambda _: run_fit(loaded))
