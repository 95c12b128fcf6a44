"""`epijax optimise`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from epijax.cli.options import DataFlags, OutputFlags, StudyFlags
from epijax.cli.terminal import deliver
from epijax.runtime.errors import InputError


def optimise(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    death_weight: Annotated[
        float | None, Option(metavar="W", help="Weight of the share of people who die.")
    ] = None,
    max_infected: Annotated[
        float | None, Option(metavar="SHARE", help="Most infected on any day; 0.05 is 5%.")
    ] = None,
    frontier: Annotated[
        bool, Option("--frontier", help="Also trace the trade-off of deaths against output.")
    ] = False,
    posterior: Annotated[
        Path | None, Option(metavar="DIR", help="Take draws from a result of `epijax sample`.")
    ] = None,
) -> None:
    """Choose the policy with the lowest cost, within limits."""
    from epijax.studies.places import is_joint
    from epijax.studies.run.optimise import run_optimise
    from epijax.studies.study import load_study, required

    if death_weight is not None and death_weight < 0:
        raise InputError(f"--death-weight is {death_weight:g}, but cannot be below 0.")
    if max_infected is not None and not 0 < max_infected <= 1:
        raise InputError(
            f"--max-infected is {max_infected:g}, but must be a share of the population, above 0 "
            "and at most 1. For 5%, give 0.05."
        )
    required(load_study(source.study).optimise, "optimise")
    own = [
        (("optimise", "objective", "deaths"), "--death-weight", death_weight),
        (("optimise", "at_most", "infected_share"), "--max-infected", max_infected),
        (("optimise", "frontier"), "--frontier", frontier or None),
        (("optimise", "uncertainty", "file"), "--posterior", posterior and posterior.absolute()),
    ]
    loaded = source.load(*data.changes(), *own)
    run = run_optimise
    if is_joint(loaded):
        from epijax.studies.run.joint_policy import run_joint_policy as run
    deliver("optimise", source.study, output, lambda _: run(loaded))
