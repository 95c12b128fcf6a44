"""The commands. Each imports its verb only when it runs, so that the others cost nothing."""

import importlib.metadata
from typing import Annotated

import typer

from epijax.cli import catalogue, data, fit, forecast, optimise, reproduce, sample, simulate, sweep
from epijax.cli.options import flattened

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"epijax {importlib.metadata.version('epijax')}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Coupled epidemic-economic models. Start with: epijax fit demo"""


_STARTING = (catalogue.list_, catalogue.init, data.data, reproduce.reproduce)
_ESTIMATING = (fit.fit, sample.sample, forecast.forecast, forecast.backtest)
for command in (*_STARTING, simulate.simulate, *_ESTIMATING, optimise.optimise, sweep.sweep):
    app.command(command.__name__.removesuffix("_"))(flattened(command))
app.command("optimize", hidden=True)(flattened(optimise.optimise))
