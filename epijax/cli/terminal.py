"""Running a verb with a progress bar, and showing what it found."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from epijax.cli.options import OutputFlags
from epijax.runtime.cluster import cluster
from epijax.runtime.errors import ComputationError
from epijax.runtime.progress import listening
from epijax.runtime.setup import choose_device

if TYPE_CHECKING:
    from epijax.report.document import Report
    from epijax.studies.outcome import Outcome


def console(*, stderr: bool = False) -> Console:
    """One that prints users' text as it is, and does not squeeze tables into a pipe."""
    width = None if sys.stdout.isatty() else 160
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def deliver(verb: str, name: str, output: OutputFlags, run: Callable[[Path], "Outcome"]) -> None:
    """Call `run(folder)`, store its outcome there, and print it."""
    from epijax.studies.folders import REPORT, check_folder, file_name

    folder = output.out or Path("results") / f"{verb}-{file_name(name.removesuffix('.toml'))}"
    check_folder(folder)
    if output.device:
        choose_device(output.device)
    workers = contextlib.nullcontext() if output.scheduler is None else cluster(output.scheduler)
    # Whatever a user's model prints must not end up among the JSON.
    with workers, _progress(shown=not output.quiet), contextlib.redirect_stdout(sys.stderr):
        outcome = run(folder)
        summary = outcome.save(folder, verb)
    if output.json:
        print(json.dumps(summary, indent=2))
    elif not output.quiet:
        _show(outcome.report)
        console().print(f"Report: {folder / REPORT}", soft_wrap=True)
    if outcome.failure:
        raise ComputationError(f"{outcome.failure} See {folder / REPORT}.")


def print_table(
    title: str, columns: Sequence[tuple[str, bool]], rows: Iterable[Sequence[str]]
) -> None:
    """Each column is a heading, and whether it holds numbers."""
    table = Table(
        title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, pad_edge=False
    )
    table.min_width = len(title)
    for heading, is_number in columns:
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print(table)


def print_records(tables: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    """A table under each title, with a row for each record."""
    for title, rows in tables.items():
        if rows:
            cells = [
                [", ".join(x) if isinstance(x, list) else str(x) for x in row.values()]
                for row in rows
            ]
            print_table(title.capitalize(), [(key, False) for key in rows[0]], cells)


def _show(report: "Report") -> None:
    from epijax.report import document

    terminal = console()
    terminal.print(report.title, style="bold")
    terminal.print(report.lead, end="\n\n")
    for block in report.blocks:
        if isinstance(block, document.ReportTable) and block.headline:
            print_table(block.title, block.columns, block.rows)
    for warning in report.warnings:
        terminal.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    for note in report.notes:
        terminal.print(f"Note: {note}", soft_wrap=True)


@contextlib.contextmanager
def _progress(*, shown: bool) -> Iterator[None]:
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    tasks: dict[str, progress.TaskID] = {}
    hidden = not (shown and sys.stderr.isatty())
    bars = progress.Progress(*columns, console=console(stderr=True), transient=True, disable=hidden)

    def update(what: str, done: int, total: int) -> None:
        if what not in tasks:
            tasks[what] = bars.add_task(what)
        bars.update(tasks[what], completed=done, total=total)
        if done >= total:
            bars.remove_task(tasks.pop(what))

    with bars, listening(update):
        yield
