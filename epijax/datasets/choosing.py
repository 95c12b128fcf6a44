"""Which place a table of cases is read for, given the user's wish and what its layout implies."""

import re
from collections.abc import Callable

from epijax.datasets import geography, line_lists, selection
from epijax.datasets.geography import ITALY, Place, country_code
from epijax.datasets.layouts import ICPD, Layout
from epijax.datasets.selection import ALL_REGIONS, same_region
from epijax.datasets.tables import headings
from epijax.datasets.tables.numerals import is_missing
from epijax.datasets.tables.table import Table
from epijax.datasets.tables.text import fold, listing
from epijax.runtime.errors import InputError

_AREA = re.compile(
    "area|nation|land|count(r?y|ies)|district|provin|canton|kanton|city|town|munic|comune|kreis|"
    "^dep(t|art|$)|geo|juris|state|region|locat|place|territ|prefect|borough|pays"
)


def named_place(country: str | None, region: str | None) -> Place:
    code = (country_code(country) or country) if country else None
    return Place(code, str(region) if region else None)


def with_place_columns(table: Table, wanted: Place, notes: list[str]) -> Table:
    """Find the wanted place under any heading, so that no other place's rows pass for its own."""
    if table.date_columns:
        return table
    if wanted.code and not table.has("country", "country_code"):
        found = next((at for at in _unassigned(table) if _names_countries(table, at)), None)
        if found is not None:
            table = table.with_roles({**table.roles, "country": found}, table.whole)
    region = wanted.region
    if region and _is_all(region, table) and not table.has("country_code", "region"):
        column = table.column("country")  # A column called `location` may name towns.
        if column is not None and not _names_countries(table, column):
            return table.with_roles({**table.roles, "country": None, "region": column}, table.whole)
    if not region or _is_all(region, table) or selection.area_in_country_column(table, wanted):
        return table
    known = (table.texts(table.column(role)) for role in ("region", "region_code"))
    if any(same_region(cell, region) for cells in known for cell in set(cells) - {""}):
        return table
    found = _column_with(table, lambda cell: same_region(cell, region))
    if found is None and not table.has("country_code", "region"):
        others = _unassigned(table)
        found = next((at for at in others if _AREA.search(table.keys[at])), None)
        if found is None and others:
            notes.append(
                f"{table.name} names no region, so all its rows are taken as {region}'s; "
                "--column region=HEADING changes that."
            )
    if found is None:
        return table
    pairs = set(zip(table.texts(found), table.texts(table.column("region")), strict=True))
    if len(within := sorted(wider for area, wider in pairs if same_region(area, region))) > 1:
        raise InputError(
            f"{table.name} has a {region} in each of {listing(within)}. Keep the rows of one."
        )
    return table.with_roles({**table.roles, "region": found, "region_code": None}, table.whole)


def choose_rows(
    table: Table, layout: Layout, wanted: Place, notes: list[str]
) -> tuple[Table, Place]:
    """One place's rows, and the place that they describe."""
    if wanted.country and not wanted.code and not wanted.region and "region" in layout.columns:
        wanted = Place(None, wanted.country)  # A hub calls its states and its nation alike.
    if layout.country and wanted.country not in (None, layout.country):
        raise InputError(
            f"{table.name} has the layout '{layout.name}', so --country must be {layout.country}. "
            "--region chooses an area in it."
        )
    if layout.name == ICPD and wanted.region and not table.has("region"):
        raise InputError(
            f"{table.name} is the ICPD's national file. Leave out --region, or give the "
            "regional one."
        )
    is_all = wanted.region is not None and _is_all(wanted.region, table)
    add_up = bool(
        is_all
        or wanted.country
        or layout.sparse
        or (not wanted.region and table.has("region") and line_lists.is_likely(table))
    )
    country = wanted.country or layout.country
    rows, place = selection.select(
        table, Place(country, None if is_all else wanted.region), add_up=add_up
    )
    if not (wanted.region or place.region or table.date_columns):
        regions = selection.regions_in(table, place.country)
        if regions and not selection.regions_in(rows, place.country):
            notes.append(
                f"{table.name}: the rows of the whole are read, and not those of its "
                f"{len(regions)} regions; --region chooses one."
            )
    if place.region and layout.country not in (None, ITALY):
        place = Place(wanted.country, place.region)  # Its policy is fetched only on request.
    return rows, place


def settled(place: Place, table: Table) -> Place:
    """An Italian region under the ICPD's name, and no country that is nobody's."""
    if place.country and not place.code:
        if not selection.countries_in(table):
            raise geography.unknown_country(place.country)
        if not place.region and (area := Place(None, place.country)).italian_region:
            place = area
    return Place(ITALY, place.italian_region) if place.italian_region else place


def _names_countries(table: Table, column: int) -> bool:
    labels = set(table.texts(column))
    return 2 * sum(len(x) > 3 and bool(country_code(x)) for x in labels) > len(labels) or (
        all(map(country_code, labels)) and bool(_AREA.search(table.keys[column]))
    )


def _is_all(region: str, table: Table) -> bool:
    return fold(region) in (ALL_REGIONS, *table.whole)


def _unassigned(table: Table) -> list[int]:
    """The columns without a role that begin with a word, or whose heading is that of a place."""
    used = {*table.roles.values(), *map(table.column, headings.ROLES), *table.dated_columns}
    return [
        at
        for at, cell in enumerate(table.body.row(0)[: len(table.header)])
        if at not in used
        and (re.match(r"[^\W\d]", str(cell)) or _AREA.fullmatch(table.keys[at]))
        and not is_missing(cell)
    ]


def _column_with(table: Table, matches: Callable[[str], bool]) -> int | None:
    found = (at for at in _unassigned(table) if any(map(matches, set(table.texts(at)))))
    return next(found, None)
