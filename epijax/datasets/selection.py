"""The rows of a table that belong to one place."""

import functools
from collections.abc import Sequence

from epijax.datasets.geography import Place, country_code, italian_region
from epijax.datasets.tables import headings
from epijax.datasets.tables.table import Table
from epijax.datasets.tables.text import fold, listing
from epijax.runtime.errors import InputError, unknown


def select(table: Table, wanted: Place, *, or_nation: bool = False) -> tuple[Table, Place]:
    """The rows for `wanted`, and the place that they turn out to describe.

    With `or_nation`, a region that the table does not have takes its country's rows.
    """
    if area := _area_in_country_column(table, wanted):
        return table.take(_countries(table)[area]), Place(wanted.country, area)
    rows, country = _country_rows(table, wanted.country)
    rows = _totals_only(table, rows)
    regions = _regions(table, rows)
    region = _match_region(table, regions, wanted.region) if wanted.region else None
    if region is None:
        has_places = table.find(headings.COUNTRY_CODE + headings.REGION_NAME) is not None
        if wanted.region and has_places and not or_nation:
            raise _no_such_region(table, wanted.region, regions)
        region = _without_choice(table, regions)
    chosen = rows if region is None else regions[region]
    return table.take(chosen), Place(country or wanted.country, region or wanted.region)


def has_country(table: Table, code: str) -> bool:
    return _match_country(table, code) is not None


def countries_in(table: Table) -> list[str]:
    """Each country once, by its ISO3 code if it has one."""
    return list(dict.fromkeys(country_code(label) or label for label in _countries(table)))


def regions_in(table: Table, country: str | None) -> list[str]:
    rows, _ = _country_rows(table, country)
    return [name for name in _regions(table, rows) if name]


def _label(cell: str) -> str:
    """Eurostat can write a code with its label, as `IT:Italy`."""
    return cell.partition(":")[0].strip()


@functools.lru_cache(maxsize=1)
def _countries(table: Table) -> dict[str, list[int]]:
    """The positions of each country's rows, under its code or else its name."""
    codes = table.texts(table.find(headings.COUNTRY_CODE))
    names = codes if all(codes) else table.texts(table.find(headings.COUNTRY_NAME))
    spellings: dict[str, list[int]] = {}
    for position, (code, name) in enumerate(zip(codes, names, strict=True)):
        spellings.setdefault(code or name, []).append(position)
    groups: dict[str, list[int]] = {}
    labels: dict[str, str] = {}
    for spelling, positions in spellings.items():
        label = labels.setdefault(fold(_label(spelling)), _label(spelling))
        groups.setdefault(label, []).extend(positions)
    if "" in groups and len(groups) > 1:
        raise InputError(
            f"{table.name}, row {table.lines[groups[''][0]]} names no country, though other rows "
            "do. Fill it in on every row."
        )
    return {label: sorted(positions) for label, positions in groups.items() if label}


def _match_country(table: Table, wanted: str) -> list[str] | None:
    groups = _countries(table)
    if table.find(headings.COUNTRY_CODE) is not None and wanted in groups:
        return [wanted]
    found = [name for name in groups if fold(name) == fold(wanted) or country_code(name) == wanted]
    if found:
        return found
    names = table.texts(table.find(headings.COUNTRY_NAME))  # Such as OWID's "World".
    named = {label: names[rows[0]] for label, rows in groups.items()}
    return [
        label
        for label, name in named.items()
        if fold(wanted) in (fold(name), fold(country_code(name) or name))
    ] or None


def _area_in_country_column(table: Table, wanted: Place) -> str | None:
    """A column called `place` or `location` may name towns or regions instead of countries."""
    if table.find(headings.COUNTRY_CODE + headings.REGION_NAME + ("country",)) is not None:
        return None
    labels = list(_countries(table))
    areas = [label for label in labels if not country_code(label)]
    if wanted.region:
        return next((area for area in areas if _same_region(area, wanted.region)), None)
    return areas[0] if areas and len(labels) == 1 else None


def _country_rows(table: Table, wanted: str | None) -> tuple[Sequence[int], str | None]:
    groups = _countries(table)
    if not groups:
        return range(len(table)), None
    if wanted is None and len(countries_in(table)) > 1:
        raise InputError(
            f"{table.name} holds {len(groups)} places: {listing(list(groups))}. "
            "Choose one with --country."
        )
    country = wanted or countries_in(table)[0]
    labels = _match_country(table, country)
    if labels is None:
        hint = "" if country_code(country) else f"{unknown('country', country, groups)} "
        raise InputError(
            f"{hint}{table.name} has no rows for {country}. It holds {listing(list(groups))}; "
            "choose with --country."
        )
    return sorted(position for label in labels for position in groups[label]), country


def _totals_only(table: Table, rows: Sequence[int]) -> Sequence[int]:
    """OxCGRT also lists cities, and the measures of each level of government alone."""
    cities = table.texts(table.find(headings.CITY))
    levels = table.texts(table.find(["jurisdiction"]))
    rows = [row for row in rows if not cities[row]] or rows
    return [row for row in rows if fold(levels[row]).endswith("total")] or rows


def _regions(table: Table, rows: Sequence[int]) -> dict[str, list[int]]:
    """The positions of each region's rows, with the country's own under an empty name."""
    spelt, coded = (
        table.texts(table.find(h)) for h in (headings.REGION_NAME, headings.REGION_CODE)
    )
    cells = {row: spelt[row] or coded[row] for row in rows}
    names: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for cell in dict.fromkeys(cells.values()):
        name = cell if len(cell) <= 3 else italian_region(cell) or cell
        names[cell] = spellings.setdefault(fold(name), name)
    groups: dict[str, list[int]] = {}
    for row in rows:
        groups.setdefault(names[cells[row]], []).append(row)
    return groups


def _same_region(one: str, other: str) -> bool:
    return fold(italian_region(one) or one) == fold(italian_region(other) or other)


def _match_region(table: Table, regions: dict[str, list[int]], wanted: str) -> str | None:
    codes = table.texts(table.find(headings.REGION_CODE))
    for name, rows in regions.items():
        if name and (_same_region(name, wanted) or fold(codes[rows[0]]) == fold(wanted)):
            return name
    return None


def _no_such_region(table: Table, wanted: str, regions: dict[str, list[int]]) -> InputError:
    if names := [name for name in regions if name]:
        return InputError(f"{table.name}: {unknown('region', wanted, names)}")
    return InputError(f"{table.name} has no regions. Leave out --region, or give a regional file.")


def _without_choice(table: Table, regions: dict[str, list[int]]) -> str | None:
    """The country proper or the only region; None for JHU's provinces, which add up."""
    if "" in regions:
        return ""
    if len(regions) == 1:
        return next(iter(regions))
    if table.date_columns and "provincestate" in table.keys:
        return None
    raise InputError(
        f"{table.name} holds {len(regions)} regions: {listing(list(regions))}. "
        "Choose one with --region."
    )
