"""`epijax sample`."""

from typing import Annotated

from typer import Option

from epijax.cli.options import Data, Output, Seed, Settings, StudyName, study_with
from epijax.cli.terminal import deliver


def sample(
    study: StudyName,
    data: Data,
    output: Output,
    method: Annotated[
        str | None, Option(metavar="nuts|laplace|variational", help="[default: nuts]")
    ] = None,
    draws: Annotated[
        int | None,
        Option(metavar="N", help="For each chain [default: 1000, and more if they fall short]."),
    ] = None,
    chains: Annotated[int | None, Option(metavar="N", help="[default: 4]")] = None,
    warmup: Annotated[
        int | None, Option(metavar="N", help="Tuning steps of each chain [default: 500].")
    ] = None,
    acceptance: Annotated[
        float | None, Option(metavar="RATE", help="To tune for [default: 0.9, more if needed].")
    ] = None,
    settings: Settings = None,
    seed: Seed = None,
) -> None:
    """Draw from the posterior. Repeat an interrupted command to resume it."""
    own = {
        "method": method,
        "draws": draws,
        "chains": chains,
        "warmup": warmup,
        "acceptance": acceptance,
    }
    changes = [(("sample", key), f"--{key}", value) for key, value in own.items()]
    loaded = study_with(study, seed, settings, *data.changes(), *changes)

    from epijax.studies.run.sample import run_sample

    deliver("sample", study, output, lambda folder: run_sample(loaded, folder))
