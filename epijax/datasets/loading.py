"""Puts one place's counts, population, policy and accounts together."""

import dataclasses
import datetime as dt
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from epijax.datasets.observations import Observations, When
from epijax.datasets.published import sources
from epijax.datasets.published.accounts import Quarterly, missing_quarters, read_accounts
from epijax.datasets.published.indices import PINNED, read_policy
from epijax.datasets.published.layouts import layout_of
from epijax.datasets.published.sources import Provenance
from epijax.datasets.read import geography
from epijax.datasets.read.cases import read_counts
from epijax.datasets.read.combining import combine
from epijax.datasets.read.daily import DateRange
from epijax.datasets.read.geography import ITALY, Place
from epijax.datasets.read.measures import meaning_of_role
from epijax.datasets.read.places import (
    choose_rows,
    countries_in,
    label_columns,
    named_place,
    regions_in,
    select,
    settled,
    with_place_columns,
)
from epijax.datasets.read.roles import ReadOptions, assign, prepared
from epijax.datasets.read.sheets import Sheet
from epijax.datasets.read.stacking import periods_across
from epijax.datasets.read.tables import headings
from epijax.datasets.read.tables.numerals import is_number
from epijax.datasets.read.tables.reader import Tabular, read_table
from epijax.datasets.read.tables.table import Table
from epijax.runtime.errors import InputError, unknown

_NATIONAL = "icpd/dpc-covid19-ita-andamento-nazionale.csv"
_REGIONAL = "icpd/dpc-covid19-ita-regioni.csv"
_POPULATIONS = "icpd/popolazione-istat-regione-range.csv"
_WORLD = ("oxcgrt/confirmed_cases.csv", "oxcgrt/confirmed_deaths.csv")


def load(
    cases: "Tabular | Sequence[Tabular] | None" = None,
    *,
    policy: "Tabular | None" = None,
    accounts: "Tabular | Sequence[Tabular] | None" = None,
    country: str | None = None,
    region: str | None = None,
    population: float | None = None,
    start: When | None = None,
    end: When | None = None,
    indices: Sequence[str] = ("containment", "modified_stringency"),
    columns: Mapping[str, str] | None = None,
    by: str | Sequence[str] | None = None,
    weeks: str | None = None,
    keep_zeros: bool = False,
    keep_spikes: bool = False,
    sheet: str | int | None = None,
    restarts: str | dt.date | Sequence[str | dt.date] | None = None,
    decimal: str | None = None,
) -> Observations:
    """Read one place's data from your own files, the pinned published ones, or both.

    Args:
        cases: A path or DataFrame, or several that each hold other series, or the populations of
            places. By default, the ICPD's files for Italy and its regions, and OxCGRT's for any
            other country.
        policy: A path or DataFrame with a policy index. By default, OxCGRT's for the country.
        accounts: Quarterly national accounts: a tidy table, or Eurostat's files.
        country: An ISO code or a name. Italy if there are no `cases`.
        region: One of Italy's 21 reporting areas, or a region in `cases`; `total` adds them up.
        population: Inhabitants. By default, the figure in `cases`, or else the place's.
        start: The first day; by default the first with a count.
        end: The last day, included.
        indices: Which of `containment`, `stringency` and `modified_stringency` to read.
        columns: Headings by role, as in `{"new_deaths": "value", "region": "dep"}`.
        by: The headings of groups to keep apart. Any others are added up.
        weeks: How the file numbers its weeks: `iso` or `mmwr`.
        keep_zeros: Take every zero and every unchanged total as a report.
        keep_spikes: Keep a running total that leaps or dips for one report, as if mistyped.
        sheet: A workbook's sheet, by its name or its number from 1.
        restarts: When running totals begin again from 0: `yearly`, `monthly`, or on these dates.
        decimal: The decimal mark, `point` or `comma`.
    """
    indices = [indices] if isinstance(indices, str) else list(indices)
    for name in indices:
        if name not in PINNED:
            raise unknown("policy index", name, PINNED)
    log, place = Provenance(), named_place(country, region)
    if cases is None:
        place = _published_place(place)
        # All at once, so that a user without a connection hears of every missing file.
        sources.fetch([*_pinned_cases(place), *_pinned_extras(place, population, indices, policy)])
    reading = ReadOptions.of(
        columns,
        by,
        weeks,
        keep_zeros,
        keep_spikes=keep_spikes or cases is None,  # The pinned files are read as published.
        sheet=sheet,
        restarts=restarts,
        decimal=decimal,
    )
    data, place = read_cases(cases, place, reading, log, population, (start, end))
    if data.start is None:
        if policy is not None or accounts is not None:
            raise InputError(
                "--policy and --accounts need dates, but the cases have plain numbers."
            )
        return data
    if cases is not None and policy is None and indices:
        sources.fetch(_pinned_extras(place, data.population, indices, policy))
    return dataclasses.replace(
        data,
        policy=read_policy(policy, indices, place, data.window, log),
        quarterly=_accounts(accounts, place, data.window, log),
        notes=tuple(dict.fromkeys(log.notes)),
        sources=log.hashes,
    )


def read_cases(
    cases: "Tabular | Sequence[Tabular] | None",
    place: Place,
    reading: ReadOptions,
    log: Provenance,
    population: float | None = None,
    window: tuple[When | None, When | None] = (None, None),
) -> tuple[Observations, Place]:
    """The counts and the population, and the place that they turn out to describe."""
    _check_population(population)
    if cases is None:
        tables = [log.pinned(name) for name in _pinned_cases(place)]
    else:
        tables = [
            log.own(source, "cases", reading.sheet_choice) for source in _several(cases, "cases")
        ]
    lookups = [] if all(map(_lists_populations, tables)) else [*filter(_lists_populations, tables)]
    tables = [prepared(table, reading) for table in tables if table not in lookups]
    reading.check(tables)
    for given in tables:
        table = assign(given, reading, layout := layout_of(given))
        table = with_place_columns(table, place, log.notes)
        rows, place = choose_rows(table, layout, place, log.notes)
        log.cases.append((table, layout, read_counts(rows, layout, reading)))
    place = settled(place, log.cases[0][0], log.notes)
    sheets = [sheet for _, _, sheet in log.cases]
    data = combine(sheets, [meaning_of_role(role)[0] for role in reading.series], *window)
    log.notes += data.notes
    if reading.restarts and all(data.reports(name).kind != "total" for name in data.series):
        raise InputError(
            "--restarts is for running totals, and the data have none. Leave it out, or name "
            "them, as in --column cases=HEADING."
        )
    population = population or _population(lookups, sheets, place, log)
    _check_counts(data, population)
    details: dict[str, Any] = {"notes": tuple(dict.fromkeys(log.notes)), "sources": log.hashes}
    people = float(population) if population else None
    return dataclasses.replace(data, population=people, place=place.name, **details), place


def _lists_populations(table: Table) -> bool:
    has_periods = table.date_columns or table.dated_columns or table.find(headings.TIME) is not None
    is_across = periods_across(table) and not layout_of(table).columns  # a hub's thresholds are not
    return table.has("population") and not (has_periods or is_across)


def italy() -> Observations:
    """Italy from 24 February 2020 to 24 February 2022, as in Giuli and Maugeri (2023)."""
    return load(start=dt.date(2020, 2, 24), end=dt.date(2022, 2, 24))


def places(
    cases: "Tabular | Sequence[Tabular] | None" = None,
    kind: Literal["region", "country"] = "region",
    *,
    country: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
) -> list[str]:
    """The values that `load` accepts for `region` or `country`, given these `cases`.

    `country` says whose regions to list, if `cases` holds several countries.
    """
    if kind not in ("region", "country"):
        raise unknown("kind of place", kind, ["region", "country"])
    if cases is None and kind == "region":
        return list(geography.REGIONS)
    if cases is None:
        table = Provenance().pinned(_WORLD[0])
        counts = slice(table.date_columns[0], None)
        rows = [
            row for row in range(len(table)) if any(map(is_number, table.body.row(row)[counts]))
        ]
        return sorted(countries_in(table.take(rows)))
    reading = ReadOptions.of(columns, sheet=sheet)
    table = read_table(_several(cases, "cases")[0], "cases", reading.sheet_choice)
    table = assign(table, reading, layout := layout_of(table))
    if kind == "country":
        return sorted(countries_in(table))
    return sorted(regions_in(table, named_place(country, None).country or layout.country))


def names_with_commas(cases: "Sequence[Tabular]", reading: ReadOptions) -> set[str]:
    """The labels, casefolded, that a list of places must not be split within."""
    table = read_table(cases[0], "cases", reading.sheet_choice)
    labels = label_columns(assign(table, reading, layout_of(table)))
    names = set(table.header).union(*map(table.texts, labels))
    return {name.casefold() for name in names if "," in name}


def _several(given: "Tabular | Sequence[Tabular]", option: str) -> "Sequence[Tabular]":
    if not isinstance(given, list | tuple):
        return [given]
    if not given:
        raise InputError(f"The list of {option} files is empty.")
    return given


def _check_population(population: float | None) -> None:
    number: Any = np.asarray(population)  # which may be a model's own
    is_count = number.dtype.kind in "iuf" and not number.ndim and 1 <= number < math.inf
    if population is not None and not is_count:
        raise InputError(f"--population must be a number of people, not {population!r}.")


def _published_place(place: Place) -> Place:
    country = place.country or ITALY
    if not geography.country_code(country):
        raise geography.unknown_country(country)
    if place.region and country != ITALY:
        raise InputError(
            f"Only Italy's regions are built in. For those of {country}, give --cases."
        )
    if place.region and not geography.italian_region(place.region):
        raise unknown("region", place.region, geography.REGIONS)
    return Place(country, place.region)


def _pinned_cases(place: Place) -> Sequence[str]:
    if place.region:
        return [_REGIONAL]
    return [_NATIONAL] if place.country == ITALY else _WORLD


def _pinned_extras(
    place: Place, population: float | None, indices: Sequence[str], policy: "Tabular | None"
) -> list[str]:
    names = [_POPULATIONS] if population is None and place.italian_region else []
    if policy is None and place.code:
        names += [file for name in indices for file in PINNED[name].values()]
    return names


def _population(
    lookups: Sequence[Table], sheets: Sequence[Sheet], place: Place, log: Provenance
) -> float | None:
    for table in lookups:
        layout = layout_of(table)
        rows, _ = select(
            assign(table, ReadOptions.of(None), layout) if layout.columns else table, place
        )
        column, counties = rows.column("population"), rows.texts(rows.find(["admin2"]))
        assert column is not None
        people = rows.numbers(column, "count")[[not county for county in counties]]
        if len(people) != 1 or not people[0] >= 1:
            raise InputError(f"{table.name} must have one population for {place.name}.")
        return float(people[0])
    if stated := next((sheet.population for sheet in sheets if sheet.population), None):
        return stated
    if place.italian_region:
        return _regional_population(place.italian_region, log)
    return geography.country_population(place.code) if place.code and not place.region else None


def _regional_population(region: str, log: Provenance) -> float | None:
    try:
        sources.fetch([_POPULATIONS])
    except InputError:  # A user's own files must do without it.
        return None
    rows, _ = select(log.pinned(_POPULATIONS), Place(ITALY, region))
    column = rows.find(["totalegenerale"])
    if column is None:
        raise rows.lacks("the column 'totale_generale'", "Give --population instead.")
    total = float(rows.numbers(column, "count").sum())
    if not any(re.match("0+-", ages) for ages in rows.texts(rows.find(["rangeeta"]))):
        log.notes.append(
            f"The Istat file omits the youngest children of {region}, so its population of "
            f"{total:,.0f} is too low; --population overrides it."
        )
    return total


def _check_counts(data: Observations, population: float | None) -> None:
    for name in ("infected", "deceased"):
        if population and np.nan_to_num(data.series.get(name, 0)).max() > population:
            raise InputError(
                f"The {name} reach {np.nanmax(data.series[name]):,.0f}, more than the population "
                f"of {population:,.0f}. Correct the counts or --population."
            )


def _accounts(
    given: "Tabular | Sequence[Tabular] | None", place: Place, window: DateRange, log: Provenance
) -> Quarterly:
    quarterly: Quarterly = {}
    for source in [] if given is None else _several(given, "accounts"):
        rows, found = select(log.own(source, "accounts"), place, or_nation=True)
        for name, levels in read_accounts(rows, log.notes).items():
            if quarterly.setdefault(name, levels) != levels:
                raise InputError(
                    f"Two of the --accounts files hold '{name}'. Give each series once."
                )
        if place.region and found.country and not regions_in(rows, found.country):
            log.notes.append(f"The accounts are {found.country}'s, not {place.region}'s own.")
    log.notes += missing_quarters(quarterly, window)
    return quarterly
