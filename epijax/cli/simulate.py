"""`epijax simulate`."""

from typing import Annotated

from typer import Argument, Option

from epijax.cli.options import Output, Settings, parse_settings
from epijax.cli.terminal import deliver


def simulate(
    runs: Annotated[
        list[str],
        Argument(
            metavar="MODEL:SCENARIO...",
            help="One to run, or several to compare. MODEL may be file.py:Class.",
        ),
    ],
    output: Output,
    settings: Settings = None,
    days: Annotated[int | None, Option(metavar="N", help="Run through day N.")] = None,
) -> None:
    """Run scenarios of a model."""
    from epijax.studies.run.simulate import run_simulations, scenario_study

    studies = {run: scenario_study(run).with_settings(parse_settings(settings)) for run in runs}
    deliver("simulate", runs[0], output, lambda _: run_simulations(studies, days))
