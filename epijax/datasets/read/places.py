"""The rows of a table that belong to one place: the one asked for, or that the file implies."""

import functools
import re
from collections.abc import Collection, Mapping, Sequence

from epijax.datasets.read import geography, line_lists
from epijax.datasets.read.geography import ITALY, Place, are_italian, country_code, italian_region
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.headings import ICPD, Layout
from epijax.datasets.read.tables.numerals import is_missing
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import closest_spelling, fold, listing, snake_case
from epijax.runtime.errors import InputError, unknown

ALL_REGIONS = "total"
"""The region that asks for a file's own total, or else for the sum of its regions."""

_WHOLE = {ALL_REGIONS, "all", "national", "totale", "gesamt", "overall", "allregions"}
_SIGNS = re.compile(r"[+<>=#*]|-$|(?<=\d)[^\w\s](?=\d)")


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
    region = _match_region(table, regions, Place(country or wanted.country, wanted.region))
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
    if country is None and len(areas := _areas_in_country_column(table)) > 1:
        return areas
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
    groups = _by_place(table, spellings, {x: _label(x) for x in spellings})
    if "" in groups and len(groups) > 1:
        raise InputError(
            f"{table.name}, row {table.lines[groups[''][0]]} names no country, though other rows "
            "do. Fill it in on every row."
        )
    return {label: positions for label, positions in groups.items() if label}


def _by_place(
    table: Table, rows: Mapping[str, list[int]], names: Mapping[str, str]
) -> dict[str, list[int]]:
    """Join the `rows` of each spelling of a name, unless they are seen to be different places."""
    groups: dict[str, list[int]] = {}
    alike: dict[str, list[str]] = {}
    for spelling, own in rows.items():
        name = names[spelling]
        others = alike.setdefault(fold(name), [])
        same = (x for x in others if not _differ(table, x, name, groups[x], own))
        if (known := next(same, None)) is None:
            others.append(known := name)
        groups[known] = sorted(groups.get(known, []) + own)
    return groups


def _differ(table: Table, one: str, other: str, rows: list[int], other_rows: list[int]) -> bool:
    """`A+` is not `A-`. Nor is `St. Ives` `St Ives`, if each has a row for the same period."""
    if one.casefold() == other.casefold():
        return False
    if _SIGNS.findall(one) != _SIGNS.findall(other):
        return True
    if not table.dated_columns and table.find(headings.TIME) is None:
        return True
    is_shared = _periods(table, rows) & _periods(table, other_rows)
    return bool(is_shared) and not line_lists.is_likely(table)


def _periods(table: Table, rows: Sequence[int]) -> set[tuple[str, str]]:
    years, times = table.texts(table.column("year")), table.texts(table.time_column)
    return {(years[row], times[row]) for row in rows}


def _match_country(table: Table, wanted: str) -> list[str] | None:
    groups = _countries(table)
    if table.column("country_code") is not None and wanted in groups:
        return [wanted]
    closest = closest_spelling(wanted, groups)
    if found := [name for name in groups if name == closest or country_code(name) == wanted]:
        return found
    names = table.texts(table.column("country"))  # Such as OWID's "World".
    codes = table.texts(table.find(["location", "geoid"]))
    return [
        label
        for label, rows in groups.items()
        for name in {names[rows[0]], "" if is_missing(codes[rows[0]]) else codes[rows[0]]}
        if fold(wanted) in (fold(name), fold(country_code(name) or name))
    ][:1] or None


def _areas_in_country_column(table: Table) -> list[str]:
    """A column called `place` or `location` may name towns or regions instead of countries."""
    if table.has("country_code", "region") or "country" in table.keys:
        return []
    return [label for label in _countries(table) if not country_code(label)]


def area_in_country_column(table: Table, wanted: Place) -> str | None:
    if not (areas := _areas_in_country_column(table)):
        return None
    if wanted.region:
        codes = table.texts(table.find(["location"]))
        coded = {code: x for x in areas if (code := codes[_countries(table)[x][0]])}
        return _named(wanted, areas) or coded.get(closest_spelling(wanted.region, coded) or "")
    return areas[0] if len(_countries(table)) == 1 else None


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
    spellings: dict[str, list[int]] = {}
    for row in rows:
        spellings.setdefault(spelt[row] or coded[row], []).append(row)
    is_italy = _is_italy(country, spellings)
    names = {x: (is_italy and len(x) > 3 and italian_region(x)) or x for x in spellings}
    groups = _by_place(table, spellings, names)
    for name in groups:
        if name and _is_whole(table, name, country if len(groups) > 1 else None):
            groups[""] = groups.pop(name)
            break
    return groups


def _is_whole(table: Table, name: str, country: str | None) -> bool:
    is_country = len(name) > 3 and country is not None and country_code(name) == country
    return is_country or fold(name) in _WHOLE or fold(name) in table.whole


def _is_italy(country: str | None, areas: Collection[str]) -> bool:
    if country is not None:
        return country == ITALY
    return are_italian([x for x in areas if x and fold(x) not in _WHOLE and not country_code(x)])


def _named(wanted: Place, areas: Collection[str]) -> str | None:
    """The area that is the wanted region. Only Italy's have other names than the file's."""
    region = wanted.region or ""
    if region and region in areas:
        return region
    if found := closest_spelling(region, areas):
        return found
    if (italian := italian_region(region)) and _is_italy(wanted.country, areas):
        return next((area for area in areas if italian_region(area) == italian), None)
    return None


def _match_region(table: Table, regions: dict[str, list[int]], wanted: Place) -> str | None:
    if not wanted.region:
        return None
    if name := _named(wanted, regions):
        return name
    codes = table.texts(table.column("region_code"))
    coded = {codes[rows[0]]: name for name, rows in regions.items() if name}
    if code := closest_spelling(wanted.region, coded):
        return coded[code]
    return "" if "" in regions and _is_whole(table, wanted.region, None) else None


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


_AREA = re.compile(
    "area|nation|land|count(r?y|ies)|district|provin|canton|kanton|city|town|munic|comune|kreis|"
    "^dep(t|art|$)|geo|juris|state|region|locat|place|territ|prefect|borough|pays"
)


def named_place(country: str | None, region: str | None) -> Place:
    code = (country_code(country) or country) if country else None
    return Place(code, str(region) if region else None)


def with_place_columns(table: Table, wanted: Place, notes: list[str]) -> Table:
    """Find the wanted place under any heading, so that no other place's rows pass for its own."""
    if wanted.code and not table.date_columns and not table.has("country", "country_code"):
        found = next((at for at in _unassigned(table) if _names_countries(table, at)), None)
        if found is not None:
            table = table.with_roles({**table.roles, "country": found}, table.whole)
    region = wanted.region
    if region and _is_all(region, table) and not table.has("country_code", "region"):
        column = table.column("country")  # A column called `location` may name towns.
        if column is not None and not _names_countries(table, column):
            return table.with_roles({**table.roles, "country": None, "region": column}, table.whole)
    if not region or _is_all(region, table) or area_in_country_column(table, wanted):
        return table
    if any(_holds(table, table.column(role), wanted) for role in ("region", "region_code")):
        return table
    others = _unassigned(table)
    found = next((at for at in others if _holds(table, at, wanted)), None)
    if found is None and not table.has("country_code", "region"):
        found = next((at for at in others if _AREA.search(table.keys[at])), None)
        if found is None and (own := _in_columns(table, region, notes)):
            return own
        if found is None and others:
            notes.append(
                f"{table.name} names no region, so all its rows are taken as {region}'s; "
                "--column region=HEADING changes that."
            )
    if found is None:
        return table
    name = _named(wanted, table.spellings(found))
    pairs = set(zip(table.texts(found), table.texts(table.column("region")), strict=True))
    if len(within := sorted(wider for area, wider in pairs if area == name and wider)) > 1:
        raise InputError(
            f"{table.name} has a {region} in each of {listing(within)}. Keep the rows of one."
        )
    return table.with_roles({**table.roles, "region": found, "region_code": None}, table.whole)


def _holds(table: Table, column: int | None, wanted: Place) -> bool:
    """Whether the column has the wanted region, even if in several spellings."""
    if wanted.region in table.spellings(column):
        return True
    cells = table.spellings(column) - {""}
    return fold(wanted.region or "") in map(fold, cells) or _named(wanted, cells) is not None


def _in_columns(table: Table, region: str, notes: list[str]) -> Table | None:
    """If the places have a column each, the table with those of the others set aside."""
    numeric = [] if table.date_columns else table.numeric_columns()
    own = [at for at in numeric if f"_{snake_case(region)}_" in f"_{snake_case(table.header[at])}_"]
    if exact := closest_spelling(region, [table.header[at] for at in own]):
        own = [table.header.index(exact)]
    if not own or not (exact or headings.SERIES.isdisjoint(table.keys)):
        return None
    named = listing([repr(table.header[at]) for at in own])
    notes.append(f"{table.name}: the places have a column each, and {region} has {named}.")
    others = {f"{headings.ELSEWHERE} {at}": at for at in numeric if at not in own}
    return table.with_roles({**table.roles, **others}, table.whole)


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
    if is_all or not wanted.region:
        table = _without_strays(table, country, notes)
    rows, place = select(table, Place(country, None if is_all else wanted.region), add_up=add_up)
    if not (wanted.region or place.region or table.date_columns):
        regions = regions_in(table, place.country)
        if regions and not regions_in(rows, place.country):
            notes.append(
                f"{table.name}: the rows of the whole are read, and not those of its "
                f"{len(regions)} regions; --region chooses one."
            )
    if place.region and layout.country not in (None, ITALY):
        place = Place(wanted.country, place.region)  # Its policy is fetched only on request.
    return rows, place


def _without_strays(table: Table, country: str | None, notes: list[str]) -> Table:
    """Rows without a region are the country's own only if they cover most of the periods."""
    if table.date_columns or not table.has("region"):
        return table
    rows, _, regions = _country(table, country)
    blank = regions.get("", [])
    if not blank or table.texts(table.column("region"))[blank[0]] or len(regions) < 2:
        return table
    if line_lists.is_likely(table):  # Each is a case of the whole, as are all the others.
        return table.with_roles({**table.roles, "region": None, "region_code": None}, table.whole)
    if 2 * len(_periods(table, blank)) > len(_periods(table, rows)):
        return table
    lines = listing([str(table.lines[row]) for row in blank], 5)
    notes.append(f"{table.name}: {len(blank)} row(s) name no region, and are left out ({lines}).")
    return table.take(sorted({*rows} - {*blank}))


def settled(place: Place, table: Table, notes: list[str]) -> Place:
    """An Italian region under the ICPD's name, and no country that is nobody's."""
    if place.country and not place.code and not countries_in(table):
        raise geography.unknown_country(place.country)
    if not place.code and italian_region(place.name):
        areas = countries_in(table) or regions_in(table, None)
        if _is_italy(None, areas or [place.name]):
            place = Place(ITALY, place.name)
            note = f"{table.name}: its regions are taken as Italy's; --country names another."
            notes += [note] if areas else []
    return Place(ITALY, place.italian_region) if place.italian_region else place


def _names_countries(table: Table, column: int) -> bool:
    labels = table.spellings(column)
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


def label_columns(table: Table) -> list[int]:
    """The columns in which a place may be named."""
    named = (table.column(role) for role in ("country", "region"))
    return [*(at for at in named if at is not None), *_unassigned(table)]
