"""The rows of a table that belong to one place."""

import functools
from collections.abc import Sequence

from epijax.datasets.geography import Place, country_code, italian_region
from epijax.datasets.tables.numerals import is_missing
from epijax.datasets.tables.table import Table
from epijax.datasets.tables.text import fold, listing
from epijax.runtime.errors import InputError, unknown

ALL_REGIONS = "total"
"""The region that asks for a file's own total, or else for the sum of its regions."""

_WHOLE = {ALL_REGIONS, "all", "national", "totale", "gesamt", "overall", "allregions"}


class SeveralPlacesError(InputError):
    """A table holds several places, and none was chosen."""

    kind: str
    names: Sequence[str]

    @classmethod
    def of(cls, message: str, kind: str, names: Sequence[str]) -> "SeveralPlacesError":
        error = cls(message)
        error.kind, error.names = kind, names
        return error


def select(
    table: Table, wanted: Place, *, or_nation: bool = False, add_up: bool = False
) -> tuple[Table, Place]:
    """The rows for `wanted`, and the place that they turn out to describe.

    With `or_nation`, a region that the table does not have takes its country's rows. With
    `add_up`, a country without rows of its own takes those of all its regions.
    """
    if area := area_in_country_column(table, wanted):
        return table.take(_countries(table)[area]), Place(wanted.country, area)
    rows, country, regions = _country(table, wanted.country)
    region = _match_region(table, regions, wanted.region) if wanted.region else None
    if region is None:
        if wanted.region and table.has("country_code", "region") and not or_nation:
            raise _no_such_region(table, wanted.region, regions)
        region = _without_choice(table, regions, add_up)
    chosen = rows if region is None else regions[region]
    name = None if region == "" and not or_nation and table.has("region") else wanted.region
    return table.take(chosen), Place(country or wanted.country, region or name)


def has_country(table: Table, code: str) -> bool:
    return _match_country(table, code) is not None


def countries_in(table: Table) -> list[str]:
    """Each country once, by its ISO3 code if it has one."""
    return list(dict.fromkeys(country_code(label) or label for label in _countries(table)))


def regions_in(table: Table, country: str | None) -> list[str]:
    return [name for name in _country(table, country)[2] if name]


@functools.lru_cache(maxsize=4)
def _country(
    table: Table, wanted: str | None
) -> tuple[Sequence[int], str | None, dict[str, list[int]]]:
    """A country's rows, its name and its regions. A run over many regions finds them once."""
    rows, country = _country_rows(table, wanted)
    rows = _totals_only(table, rows)
    return rows, country, _regions(table, rows, country or wanted)


def _label(cell: str) -> str:
    """Eurostat can write a code with its label, as `IT:Italy`."""
    return cell.partition(":")[0].strip()


@functools.lru_cache(maxsize=2)
def _countries(table: Table) -> dict[str, list[int]]:
    """The positions of each country's rows, under its code or else its name."""
    if not table.has("country", "country_code"):
        return {}
    codes = table.texts(table.column("country_code"))
    names = codes if all(codes) else table.texts(table.column("country"))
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
    if table.column("country_code") is not None and wanted in groups:
        return [wanted]
    found = [name for name in groups if fold(name) == fold(wanted) or country_code(name) == wanted]
    if found:
        return found
    names = table.texts(table.column("country"))  # Such as OWID's "World".
    codes = table.texts(table.find(["location", "geoid"]))
    return [
        label
        for label, rows in groups.items()
        for name in {names[rows[0]], "" if is_missing(codes[rows[0]]) else codes[rows[0]]}
        if fold(wanted) in (fold(name), fold(country_code(name) or name))
    ][:1] or None


def area_in_country_column(table: Table, wanted: Place) -> str | None:
    """A column called `place` or `location` may name towns or regions instead of countries."""
    if table.has("country_code", "region") or "country" in table.keys:
        return None
    labels = list(_countries(table))
    areas = [label for label in labels if not country_code(label)]
    if wanted.region:
        codes = table.texts(table.find(["location"]))
        names = {area: (area, codes[_countries(table)[area][0]]) for area in areas}
        return next(
            (x for x in areas if any(same_region(n, wanted.region) for n in names[x])), None
        )
    return areas[0] if areas and len(labels) == 1 else None


def _country_rows(table: Table, wanted: str | None) -> tuple[Sequence[int], str | None]:
    groups = _countries(table)
    if not groups:
        return range(len(table)), None
    if wanted is None and len(countries_in(table)) > 1:
        raise SeveralPlacesError.of(
            f"{table.name} holds {len(groups)} places: {listing(list(groups))}. "
            "Choose one with --country.",
            "country",
            countries_in(table),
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
    if not table.has("city") and "jurisdiction" not in table.keys:
        return rows
    cities = table.texts(table.column("city"))
    levels = table.texts(table.find(["jurisdiction"]))
    rows = [row for row in rows if not cities[row]] or rows
    return [row for row in rows if fold(levels[row]).endswith("total")] or rows


def _regions(table: Table, rows: Sequence[int], country: str | None) -> dict[str, list[int]]:
    """The positions of each region's rows, with the country's own under an empty name."""
    spelt, coded = (table.texts(table.column(role)) for role in ("region", "region_code"))
    cells = [spelt[row] or coded[row] for row in rows]
    names: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        name = cell if len(cell) <= 3 else italian_region(cell) or cell
        names[cell] = spellings.setdefault(fold(name), name)
    groups: dict[str, list[int]] = {}
    for row, cell in zip(rows, cells, strict=True):
        groups.setdefault(names[cell], []).append(row)
    for name in groups:
        if name and _is_whole(table, name, country if len(groups) > 1 else None):
            groups[""] = groups.pop(name)
            break
    return groups


def _is_whole(table: Table, name: str, country: str | None) -> bool:
    is_country = len(name) > 3 and country is not None and country_code(name) == country
    return is_country or fold(name) in _WHOLE or fold(name) in table.whole


def same_region(one: str, other: str) -> bool:
    return fold(italian_region(one) or one) == fold(italian_region(other) or other)


def _match_region(table: Table, regions: dict[str, list[int]], wanted: str) -> str | None:
    codes = table.texts(table.column("region_code"))
    for name, rows in regions.items():
        if name and (same_region(name, wanted) or fold(codes[rows[0]]) == fold(wanted)):
            return name
    return "" if "" in regions and _is_whole(table, wanted, None) else None


def _no_such_region(table: Table, wanted: str, regions: dict[str, list[int]]) -> InputError:
    if names := [name for name in regions if name]:
        return InputError(f"{table.name}: {unknown('region', wanted, names)}")
    return InputError(f"{table.name} has no regions. Leave out --region, or give a regional file.")


def _without_choice(table: Table, regions: dict[str, list[int]], add_up: bool) -> str | None:
    """The country proper or the only region; None for regions that add up, as JHU's do."""
    if "" in regions:
        return ""
    if len(regions) == 1:
        return next(iter(regions))
    if add_up or (table.date_columns and "provincestate" in table.keys):
        return None
    raise SeveralPlacesError.of(
        f"{table.name} holds {len(regions)} regions: {listing(list(regions))}. "
        f"Choose one with --region, or add them up with --region {ALL_REGIONS}.",
        "region",
        list(regions),
    )
