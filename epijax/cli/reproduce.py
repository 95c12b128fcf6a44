"""`epijax reproduce`."""

from typing import Annotated

from typer import Argument

from epijax.cli.options import OutputFlags
from epijax.cli.terminal import deliver


def reproduce(
    output: OutputFlags,
    paper: Annotated[
        str | None, Argument(metavar="[PAPER]", help="A model's name; by default, all of them.")
    ] = None,
) -> None:
    """Recompute a paper's published figures, and redraw its charts."""
    from epijax.reproduce.papers import PAPERS, run_reproductions

    names = [paper] if paper else list(PAPERS)
    deliver("reproduce", paper or "all", output, lambda _: run_reproductions(names))
