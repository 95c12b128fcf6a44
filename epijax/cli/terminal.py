"""Running a verb with a progress bar, and showing what it found."""

import contextlib
import json
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from epijax.cli.options import OutputFlags
from epijax.runtime.cluster import cluster
from epijax.runtime.errors import ComputationError
from epijax.runtime.progress import Listener, listening
from epijax.runtime.setup import choose_device

if TYPE_CHECKING:
    from epijax.report.document import Report
    from epijax.studies.outcome import Outcome

_FIRST_SILENCE, _SILENCE = 10, 30  # seconds before a line of progress


def console(*, stderr: bool = False) -> Console:
    """One that prints users' text as it is, and does not squeeze tables into a pipe."""
    width = None if sys.stdout.isatty() else 160
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def deliver(
    verb: str, source: str, output: OutputFlags, run: Callable[[Path], "Outcome"], suffix: str = ""
) -> None:
    """Call `run(folder)`, store its outcome, and print it. `source` is what the command names."""
    from epijax.studies.folders import REPORT, check_folder, file_name, unclaimed
    from epijax.studies.identity import is_result_of, source_name

    name = file_name(source.removesuffix(".toml"))
    folder, source = (
        output.out or Path("results", f"{verb}-{name}{suffix}"),
        source_name(source, verb),
    )
    check_folder(folder)
    if output.device:
        choose_device(output.device)
    workers = contextlib.nullcontext() if output.scheduler is None else cluster(output.scheduler)
    is_shown = not (output.json or output.quiet)
    with workers, _working(shown=not output.quiet):
        outcome = run(folder).with_notes(folder)
    report = outcome.report
    try:
        if is_shown:  # before the figures are drawn
            _show(report)
    finally:  # a closed pipe must not cost the result
        with _working(shown=False):
            outcome = outcome.drawn()
            if not output.out:
                study = outcome.study
                folder = unclaimed(folder, source, lambda x: is_result_of(x, source, study))
            summary = outcome.save(folder, verb, source)
    if output.json:
        print(json.dumps(summary, indent=2))
    elif is_shown:
        _show_notes(outcome.report.notes[len(report.notes) :])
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
    for warning in report.first_warnings:
        terminal.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    if report.first_warnings:
        terminal.print()
    for block in (*report.blocks, *report.diagnostics):
        if isinstance(block, document.ReportTable) and block.headline:
            print_table(block.title, block.columns, block.rows)
    for warning in report.last_warnings:
        terminal.print(f"Warning: {warning}", soft_wrap=True)
    _show_notes(report.notes)


def _show_notes(notes: Sequence[str]) -> None:
    for note in notes:
        console().print(f"Note: {note}", soft_wrap=True)


@contextlib.contextmanager
def _working(*, shown: bool) -> Iterator[None]:
    """With progress: bars in a terminal, and elsewhere a plain line now and then."""
    from epijax.model.plausibility import RunWarning

    display = _bars if sys.stderr.isatty() else _lines
    with (
        display() if shown else contextlib.nullcontext() as listener,
        listening(listener),
        contextlib.redirect_stdout(sys.stderr),  # a model's prints must not end up among the JSON
        warnings.catch_warnings(action="ignore", category=RunWarning),  # the report has them
    ):
        yield


@contextlib.contextmanager
def _bars() -> Iterator[Listener]:
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed}/{task.total}"),
        progress.TimeElapsedColumn(),
    )
    tasks: dict[str, progress.TaskID] = {}

    def update(what: str, done: int, total: int) -> None:
        if what not in tasks:
            tasks[what] = bars.add_task(what)
        bars.update(tasks[what], completed=done, total=total)
        if done >= total:
            bars.remove_task(tasks.pop(what))

    with progress.Progress(*columns, console=console(stderr=True), transient=True) as bars:
        bars.add_task("Working", total=None)
        yield update


@contextlib.contextmanager
def _lines() -> Iterator[Listener]:
    under_way: dict[str, str] = {}
    begun, ended = time.monotonic(), threading.Event()

    def update(what: str, done: int, total: int) -> None:
        under_way[what] = what + f": {done:,} of {total:,}" * (total > 1)
        if done >= total:
            del under_way[what]

    def speak() -> None:
        silence = _FIRST_SILENCE
        while not ended.wait(silence):
            doing, silence = "; ".join([*under_way.values()]) or "Computing", _SILENCE
            print(f"[{time.monotonic() - begun:.0f} s] {doing}", file=sys.stderr, flush=True)

    threading.Thread(target=speak, daemon=True).start()
    try:
        yield update
    finally:
        ended.set()
