"""Puts one place's counts, population, policy and accounts together."""

import dataclasses
import datetime as dt
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from epijax.datasets import geography, selection, sources
from epijax.datasets.accounts import Quarterly, missing_quarters, read_accounts
from epijax.datasets.cases import combine, describe_flaws, is_icpd, read_counts, stated_population
from epijax.datasets.daily import Window
from epijax.datasets.geography import ITALY, Place
from epijax.datasets.indices import PINNED, read_policy
from epijax.datasets.observations import Observations
from epijax.datasets.provenance import Provenance
from epijax.datasets.selection import select
from epijax.datasets.tables import headings
from epijax.datasets.tables.dates import as_date
from epijax.datasets.tables.numerals import is_number
from epijax.datasets.tables.reader import Tabular, read_table
from epijax.datasets.tables.table import Table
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
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    indices: Sequence[str] = ("containment", "modified_stringency"),
) -> Observations:
    """Read one place's data from your own files, the pinned published ones, or both.

    Args:
        cases: A path or DataFrame, or several that each hold other series. By default, the
            ICPD's files for Italy and its regions, and OxCGRT's for any other country.
        policy: A path or DataFrame with a policy index. By default, OxCGRT's for the country.
        accounts: Quarterly national accounts: a tidy table, or Eurostat SDMX-CSV files.
        country: An ISO code or a name. Italy if there are no `cases`.
        region: One of Italy's 21 reporting areas, or a region in `cases`.
        population: Inhabitants. By default, the figure in `cases`, or else the place's.
        start: The first day; by default the first with a count.
        end: The last day, included.
        indices: Which of `containment`, `stringency` and `modified_stringency` to read.
    """
    first, last = as_date(start, "start"), as_date(end, "end")
    indices = [indices] if isinstance(indices, str) else list(indices)
    _check_options(population, indices)
    log, place = Provenance(), _named_place(country, region)
    if cases is None:
        place = _published_place(place)
        names = _pinned_cases(place)
        # All at once, so that a user without a connection hears of every missing file.
        sources.fetch([*names, *_pinned_extras(place, population, indices, policy)])
        tables = [log.pinned(name) for name in names]
    else:
        tables = [log.own(source, "cases") for source in _several(cases, "cases")]
    tables, place = _select_cases(tables, place)
    calendars = [read_counts(table, log.notes) for table in tables]
    data = _in_window(combine(calendars), first, last)
    window = (data.start, data.end)
    log.notes += [note for calendar in calendars for note in calendar.notes(window)]
    log.notes += describe_flaws(data)
    if cases is not None and policy is None and indices:
        sources.fetch(_pinned_extras(place, population, indices, policy))
    population = population or _population(tables, place, log)
    _check_counts(data, population)
    return dataclasses.replace(
        data,
        population=float(population) if population else None,
        place=place.name,
        policy=read_policy(policy, indices, place, window, log),
        quarterly=_accounts(accounts, place, window, log),
        notes=tuple(dict.fromkeys(log.notes)),
        sources=log.hashes,
    )


def italy() -> Observations:
    """Italy from 24 February 2020 to 24 February 2022, as in Giuli and Maugeri (2023)."""
    return load(start=dt.date(2020, 2, 24), end=dt.date(2022, 2, 24))


def places(
    cases: "Tabular | Sequence[Tabular] | None" = None,
    kind: Literal["region", "country"] = "region",
    *,
    country: str | None = None,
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
        return sorted(selection.countries_in(table.take(rows)))
    table = read_table(_several(cases, "cases")[0], "cases")
    if kind == "country":
        return sorted(selection.countries_in(table))
    return sorted(selection.regions_in(table, _named_place(country, None).country))


def _several(given: "Tabular | Sequence[Tabular]", option: str) -> "Sequence[Tabular]":
    if not isinstance(given, list | tuple):
        return [given]
    if not given:
        raise InputError(f"The list of {option} files is empty.")
    return given


def _check_options(population: float | None, indices: Iterable[str]) -> None:
    is_count = isinstance(population, numbers.Real) and 1 <= float(population) < math.inf
    if population is not None and not is_count:
        raise InputError(f"--population must be a number of people, not {population!r}.")
    for name in indices:
        if name not in PINNED:
            raise unknown("policy index", name, PINNED)


def _named_place(country: str | None, region: str | None) -> Place:
    code = (geography.country_code(country) or country) if country else None
    return Place(code, str(region) if region else None)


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


def _select_cases(tables: Sequence[Table], place: Place) -> tuple[list[Table], Place]:
    chosen = []
    for table in tables:
        if is_icpd(table):
            if place.country not in (None, ITALY):
                raise InputError(f"{table.name} has the ICPD's layout, so --country must be ITA.")
            if place.region and table.find(headings.REGION_NAME) is None:
                raise InputError(
                    f"{table.name} is the ICPD's national file. Leave out --region, or give the "
                    "regional one."
                )
            place = Place(ITALY, place.region)
        rows, place = select(table, place)
        chosen.append(rows)
    if place.country and not place.code:
        if not selection.countries_in(tables[0]):
            raise geography.unknown_country(place.country)
        if not place.region and (area := Place(None, place.country)).italian_region:
            place = area
    if place.italian_region:
        place = Place(ITALY, place.italian_region)
    return chosen, place


def _in_window(data: Observations, start: dt.date | None, end: dt.date | None) -> Observations:
    data = data.between(start, end)
    series = {name: values for name, values in data.series.items() if not np.isnan(values).all()}
    if not series:
        raise InputError(
            f"There is no count from {data.start} to {data.end}. Move --start or --end."
        )
    return dataclasses.replace(data, series=series)


def _population(tables: Sequence[Table], place: Place, log: Provenance) -> float | None:
    for table in tables:
        if stated := stated_population(table):
            return stated
    if place.italian_region:
        return _regional_population(place.italian_region, log)
    return geography.country_population(place.code) if place.code and not place.region else None


def _regional_population(region: str, log: Provenance) -> float | None:
    try:
        sources.fetch([_POPULATIONS])
    except InputError:  # A user's own files must do without it.
        return None
    rows, _ = select(log.pinned(_POPULATIONS), Place(None, region))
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
        if population and name in data.series and np.nanmax(data.series[name]) > population:
            raise InputError(
                f"The {name} reach {np.nanmax(data.series[name]):,.0f}, more than the population "
                f"of {population:,.0f}. Correct the counts or --population."
            )


def _accounts(
    given: "Tabular | Sequence[Tabular] | None", place: Place, window: Window, log: Provenance
) -> Quarterly:
    quarterly: Quarterly = {}
    for source in [] if given is None else _several(given, "accounts"):
        rows, found = select(log.own(source, "accounts"), place, or_nation=True)
        for name, levels in read_accounts(rows, log.notes).items():
            if quarterly.setdefault(name, levels) != levels:
                raise InputError(
                    f"Two of the --accounts files hold '{name}'. Give each series once."
                )
        if place.region and found.country and not selection.regions_in(rows, found.country):
            log.notes.append(f"The accounts are {found.country}'s, not {place.region}'s own.")
    log.notes += missing_quarters(quarterly, window)
    return quarterly
