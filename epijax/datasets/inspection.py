"""How files of cases are read, for `epijax data check`."""

from collections.abc import Sequence
from dataclasses import dataclass

from epijax.datasets.loading import read_cases
from epijax.datasets.observations import Observations
from epijax.datasets.published.sources import Provenance
from epijax.datasets.read.geography import Place
from epijax.datasets.read.places import (
    SeveralPlacesError,
    countries_in,
    has_country,
    named_place,
    regions_in,
)
from epijax.datasets.read.roles import ReadOptions
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.tables.headings import Layout
from epijax.datasets.read.tables.reader import Tabular
from epijax.datasets.read.tables.table import Table

_OF_PLACES = ("country", "country_code", "region", "region_code", "population")


@dataclass(frozen=True)
class FileReading:
    """One file. `roles` says in words what each of its columns was read as."""

    name: str
    layout: str
    rows: int
    calendar: str
    countries: list[str]
    regions: list[str]
    roles: dict[str, str]


@dataclass(frozen=True)
class Inspection:
    """One place's data, and how they were got.

    Attributes:
        main: The series other than those that merely pass through, or else all.
        choices: The options by which the first of several places was chosen unasked.
    """

    data: Observations
    files: list[FileReading]
    main: list[str]
    choices: dict[str, str]


def inspect(
    cases: "Sequence[Tabular]",
    reading: ReadOptions,
    country: str | None = None,
    region: str | None = None,
    population: float | None = None,
) -> Inspection:
    choices: dict[str, str] = {}
    while True:
        log = Provenance()
        wanted = named_place(choices.get("country", country), choices.get("region", region))
        try:
            data, place = read_cases(cases, wanted, reading, log, population)
            break
        except SeveralPlacesError as error:
            if error.kind in choices:
                raise
            choices[error.kind] = error.names[0]
    extras = {name for _, _, sheet in log.cases for name in sheet.extras}
    main = [name for name in data.series if name not in extras] or list(data.series)
    return Inspection(data, [_describe(*each, place) for each in log.cases], main, choices)


def _describe(table: Table, layout: Layout, sheet: Sheet, place: Place) -> FileReading:
    roles = {heading: "not read" for heading in table.header if heading}
    for role in _OF_PLACES:
        if (column := table.column(role)) is not None:
            roles[table.header[column]] = role.replace("_", " ")
    indicators = sheet.roles.keys() - roles.keys()
    for role in ("indicator", "value") if indicators else ():
        if (column := table.column(role)) is not None:
            roles[table.header[column]] = f"each row's {role}"
    roles |= sheet.roles
    if across := [table.header[at] for at in table.date_columns]:
        roles[f"{across[0]} to {across[-1]}"] = roles[across[0]]
        roles = {heading: role for heading, role in roles.items() if heading not in across}
    countries = countries_in(table)
    is_chosen = len(countries) < 2 or has_country(table, place.country or "")
    regions = regions_in(table, place.country or layout.country) if is_chosen else []
    return FileReading(
        table.name, layout.name, len(table), sheet.calendar, countries, regions, roles
    )
