"""`epijax list`, `init` and `data`: what there is, and how to begin."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from epijax.cli.terminal import console, print_table

AsJson = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]


def list_(
    model: Annotated[str | None, Argument(help="Show this model's parameters and options.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the models, their scenarios and the ready-made studies."""
    from epijax.studies import catalogue

    _print(catalogue.describe(model) if model else catalogue.overview(), as_json)


def init(
    study: Annotated[Path, Argument(help="The study file to write.")] = Path("study.toml"),
    cases: Annotated[Path | None, Option(metavar="FILE", help="Your counts.")] = None,
    policy: Annotated[Path | None, Option(metavar="FILE", help="Your policy index.")] = None,
    model: Annotated[
        str, Option(metavar="NAME", help="A published model, or file.py:Class.")
    ] = "giuli-maugeri",
    country: Annotated[str | None, Option(metavar="ISO3")] = None,
    region: Annotated[str | None, Option(metavar="NAME")] = None,
    population: Annotated[float | None, Option(metavar="N")] = None,
) -> None:
    """Write a commented study for your own data."""
    from epijax.studies.schema.common import DataSection
    from epijax.studies.template import write_study

    place: dict[str, Any] = {"country": country, "region": region, "population": population}
    section = DataSection.model_construct(cases=cases and [cases], policy=policy, **place)
    console().print(write_study(study, model, section), soft_wrap=True)


def data(
    action: Annotated[
        str | None, Argument(metavar="[fetch]", help="Download what is missing.")
    ] = None,
    fetch: Annotated[bool, Option("--fetch", help="The same.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the published data files, or download them."""
    from epijax.datasets import sources
    from epijax.runtime.errors import unknown

    if action not in (None, "fetch"):
        raise unknown("action", str(action), ["fetch"])
    if action or fetch:
        sources.fetch(
            on_download=lambda each: console(stderr=True).print(f"Downloading {each.name}")
        )
    found = sources.list_sources()
    if as_json:
        print(json.dumps([vars(each) for each in found], indent=2, default=str))
        return
    credits = dict.fromkeys(
        (each.name.partition("/")[0], each.citation, each.licence) for each in found
    )
    files = [{"file": each.name, "state": each.state, "path": each.path} for each in found]
    publishers = [dict(zip(("folder", "credit", "licence"), row, strict=True)) for row in credits]
    _print({"files": files, "publishers": publishers}, as_json=False)
    if any(each.state == "missing" for each in found):
        console().print(
            "`epijax data fetch` downloads the missing files; --json gives their addresses."
        )


def _print(tables: Mapping[str, Sequence[Mapping[str, Any]]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(tables, indent=2, default=str))
        return
    for title, rows in tables.items():
        if rows:
            cells = [
                [", ".join(x) if isinstance(x, list) else str(x) for x in row.values()]
                for row in rows
            ]
            print_table(title.capitalize(), [(key, False) for key in rows[0]], cells)
