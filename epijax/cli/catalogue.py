"""`epijax list` and `init`: what there is, and how to begin."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from epijax.cli.data import AsJson, show_reading
from epijax.cli.options import ColumnFlags, PlaceFlags
from epijax.cli.terminal import console, print_records


def list_(
    model: Annotated[str | None, Argument(help="Show this model's parameters and options.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the models, their scenarios and the ready-made studies."""
    from epijax.studies import catalogue

    tables = catalogue.describe(model) if model else catalogue.overview()
    if as_json:
        print(json.dumps(tables, indent=2, default=str))
    else:
        print_records(tables)


def init(
    study: Annotated[Path, Argument(help="The study file to write.")] = Path("study.toml"),
    cases: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Your counts; repeat for several files.")
    ] = None,
    policy: Annotated[Path | None, Option(metavar="FILE", help="Your policy index.")] = None,
    model: Annotated[
        str, Option(metavar="NAME", help="A published model, or file.py:Class.")
    ] = "giuli-maugeri",
    *,
    place: PlaceFlags,
    columns: ColumnFlags,
) -> None:
    """Write a commented study for your own data, and show how they are read."""
    from epijax.datasets.inspection import inspect
    from epijax.datasets.read.roles import ReadOptions
    from epijax.studies.schema import DataSection
    from epijax.studies.template import write_study

    found = inspect(cases, ReadOptions.of(**columns.keys()), **vars(place)) if cases else None
    if found:
        show_reading(found)
    keys = {**vars(place), **(found.choices if found else {}), **columns.keys()}
    section = DataSection.model_construct(cases=cases or None, policy=policy, **keys)
    console().print(write_study(study, model, section), soft_wrap=True)
