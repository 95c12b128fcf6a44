"""`epijax data`: the published files, and how a user's own file is read."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from epijax.cli.options import ColumnFlags, PlaceFlags
from epijax.cli.terminal import console, print_records
from epijax.runtime.errors import InputError, unknown

if TYPE_CHECKING:
    from epijax.datasets.inspection import Inspection

AsJson = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]


def data(
    place: PlaceFlags,
    columns: ColumnFlags,
    action: Annotated[
        str | None,
        Argument(metavar="[fetch|check]", help="Download what is missing, or check your files."),
    ] = None,
    files: Annotated[
        list[Path] | None, Argument(metavar="[FILE]...", help="The files of cases to check.")
    ] = None,
    fetch: Annotated[bool, Option("--fetch", help="The same as fetch.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="With check: save a figure, such as data.png.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show or download the published data files, or show how your own file is read."""
    if action not in (None, "fetch", "check"):
        raise unknown("action", str(action), ["fetch", "check"])
    if (action == "check") != bool(files) or (plot and not files):
        raise InputError("To see how a file is read, run: epijax data check FILE")
    if not files:
        _show_sources(fetch=bool(action or fetch), as_json=as_json)
        return
    from epijax.datasets.inspection import inspect
    from epijax.datasets.read.roles import ReadOptions

    found = inspect(files, ReadOptions.of(**columns.keys()), **vars(place))
    if plot:
        _save_figure(found, plot)
    show_reading(found, as_json=as_json)


def show_reading(found: "Inspection", *, as_json: bool = False) -> None:
    from epijax.datasets.text import listing
    from epijax.report import data_check

    summary, terminal = data_check.summary(found), console()
    if as_json:
        print(json.dumps(summary, indent=2, default=str))
        return
    for file in found.files:
        layout = f", in the layout '{file.layout}'" if file.layout else ""
        terminal.print(f"{file.name}: {file.rows:,} rows{layout}", style="bold")
        terminal.print(f"Calendar: {file.calendar}")
        for kind, names in (("Places", file.countries), ("Regions", file.regions)):
            if names:
                terminal.print(f"{kind} ({len(names)}): {listing(names, 12)}")
        unread = [heading for heading, role in file.roles.items() if role == "not read"]
        roles = [
            {"column": x, "read as": role} for x, role in file.roles.items() if x not in unread
        ]
        roles += [{"column": listing(unread, 6), "read as": "not read"}] * bool(unread)
        terminal.print()
        print_records({"columns": roles})
    people = f"{summary['population']:,.0f}" if summary["population"] else "unknown"
    terminal.print(
        f"{summary['place'] or 'Data'} {found.data.span}; population {people}", style="bold"
    )
    for axis, labels in summary["groups"].items():
        terminal.print(f"Groups by {axis}: {listing(list(labels))}")
    terminal.print()
    rows = [{**row, "stops early": "yes" * row["stops early"]} for row in summary["series"]]
    print_records({"series": rows})
    is_plain, width = "utf" not in (sys.stdout.encoding or "").lower(), max(map(len, found.main))
    for name in found.main:
        line = data_check.sparkline(found.data, name, plain=is_plain)
        terminal.print(f"{name:<{width}} |{line}|", soft_wrap=True)
    terminal.print("(stocks, or new counts, over time; a blank has no report)", end="\n\n")
    for note in summary["notes"]:
        terminal.print(f"Note: {note}", soft_wrap=True)


def _save_figure(found: "Inspection", path: Path) -> None:
    from epijax.report import data_check, style

    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a name that ends in .png, .svg or .pdf, unlike {path}.")
    try:
        with style.missing_letters() as letters:
            data_check.plot(found).savefig(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    if letters and path.suffix.lower() != ".svg":
        console(stderr=True).print(
            f"Note: Matplotlib's font lacks some letters ({''.join(dict.fromkeys(letters))[:8]}). "
            "Save the figure as .svg to see them.",
            soft_wrap=True,
        )


def _show_sources(*, fetch: bool, as_json: bool) -> None:
    from epijax.datasets.published import sources

    if fetch:
        sources.fetch(on_download=lambda x: console(stderr=True).print(f"Downloading {x.name}"))
    found = sources.list_sources()
    if as_json:
        print(json.dumps([vars(each) for each in found], indent=2, default=str))
        return
    credits = dict.fromkeys(
        (each.name.partition("/")[0], each.citation, each.licence) for each in found
    )
    files = [{"file": each.name, "state": each.state, "path": each.path} for each in found]
    publishers = [dict(zip(("folder", "credit", "licence"), row, strict=True)) for row in credits]
    print_records({"files": files, "publishers": publishers})
    if any(each.state == "missing" for each in found):
        console().print(
            "`epijax data fetch` downloads the missing files; --json gives their addresses."
        )
