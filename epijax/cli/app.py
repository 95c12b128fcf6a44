"""The commands. Each imports its verb only when it runs, so that the others cost nothing."""

import importlib.metadata
from collections.abc import Callable
from typing import Annotated

import typer

from epijax.cli import catalogue, fit, forecast, optimise, reproduce, sample, simulate, sweep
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


_COMMANDS: dict[str, Callable[..., None]] = {
    "list": catalogue.list_,
    "init": catalogue.init,
    "data": catalogue.data,
    "reproduce": reproduce.reproduce,
    "simulate": simulate.simulate,
    "fit": fit.fit,
    "sample": sample.sample,
    "forecast": forecast.forecast,
    "backtest": forecast.backtest,
    "optimise": optimise.optimise,
    "sweep": sweep.sweep,
}
for name, command in _COMMANDS.items():
    app.command(name)(flattened(command))
app.command("optimize", hidden=True)(flattened(optimise.optimise))
