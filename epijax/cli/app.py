"""The commands, in the order of `--help`."""

import importlib.metadata
from typing import Annotated

import typer

from epijax.cli import catalogue, data, verbs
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


_STARTING = (catalogue.list_, catalogue.init, data.data, verbs.reproduce)
_ESTIMATING = (verbs.fit, verbs.sample, verbs.compare, verbs.forecast, verbs.backtest)
_DECIDING = (verbs.project, verbs.optimise, verbs.sweep)
for command in (*_STARTING, verbs.simulate, *_ESTIMATING, *_DECIDING):
    app.command(command.__name__.removesuffix("_"))(flattened(command))
app.command("optimize", hidden=True)(flattened(verbs.optimise))
