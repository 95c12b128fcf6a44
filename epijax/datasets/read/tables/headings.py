"""The column names that the readers know, folded, with the preferred one first."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.replace("_", "") for name in text.split())


def _cumulative(*nouns: str) -> tuple[str, ...]:
    forms = ("total{}", "cumulative{}", "cum{}", "{}total", "{}cumulative", "confirmed{}", "{}")
    return tuple(form.format(noun) for form in forms for noun in nouns)


def _daily(*nouns: str) -> tuple[str, ...]:
    forms = ("new{}", "daily{}", "dailynew{}", "{}new", "{}daily")
    return tuple(form.format(noun) for form in forms for noun in nouns)


DATE = _names(
    "date data datum fecha date_reported date_rep report_date observation_date dates datetime "
    "timestamp week_ending week_end week_ending_date week_end_date end_date target_end_date "
    "submission_date meldedatum berichtsdatum date_onset onset_date date_of_onset onset "
    "day giorno jour time"
)
QUARTER = _names("time_period quarter trimestre period")
WEEK = _names(
    "year_week yearwk iso_year_week week iso_week epi_week mmwr_week week_number week_num "
    "kalenderwoche meldewoche woche kw semaine settimana semana"
)
MONTH = _names("year_month month monat mois mese mes")
YEAR = _names("year iso_year epi_year mmwr_year jahr meldejahr annee anno ano")
ELAPSED = _names("t days weeks months years hour day_number time_step")
TIME = DATE + QUARTER + WEEK + MONTH + YEAR + ELAPSED
VINTAGE = _names("as_of issue issue_date snapshot_date version")

COUNTRY_CODE = _names("iso_code country_code iso3 countryterritory_code geo ref_area")
COUNTRY_NAME = _names(
    "country country_name country_region location_name location entity countries_and_territories "
    "place"
)
REGION_NAME = _names("denominazione_regione region_name region regione province_state state")
REGION_CODE = _names("region_code region_id")
CITY = _names("city_code city_name")
PLACE = COUNTRY_CODE + COUNTRY_NAME + REGION_NAME + REGION_CODE + CITY
POPULATION = _names("population pop_data_2020 pop_data_2019 pop_data_2018 bevoelkerung")
INDICATOR = _names("indicator target target_variable metric variable measure series")
VALUE = _names("value weekly_count observation metric_value count")
GROUPS = {
    "age": _names(
        "age age_group age_band age_class age_range age_cat altersgruppe cl_age90 fascia_eta "
        "grupo_edad"
    ),
    "sex": _names("sex gender geschlecht sexe sesso sexo"),
}
IDENTIFIER = _names("id case_id case case_no case_number patient patient_id person_id record_id")

ROLES = {
    "date": (),
    "start": (),
    "end": (),
    "year": YEAR,
    "month": MONTH,
    "week": WEEK,
    "as_of": VINTAGE,
    "reported": (),
    "country": COUNTRY_NAME,
    "country_code": COUNTRY_CODE,
    "region": REGION_NAME,
    "region_code": REGION_CODE,
    "city": CITY,
    "population": POPULATION,
    "indicator": INDICATOR,
    "value": VALUE,
    "tested": (),
}
"""The roles that are no series, with the headings that have them unless the user says otherwise."""

ELSEWHERE = "another place's column"
"""Begins the role of each column that is set aside when the places have one each."""

COUNTS = {
    "infected": _names(
        "infected totale_positivi totale_attualmente_positivi currently_infected active "
        "active_cases"
    ),
    "recovered": ("recovered", "dimessiguariti", *_cumulative("recovered", "recoveries")),
    "deceased": ("deceased", "deceduti", *_cumulative("deaths", "deceased", "dead")),
    "cases": ("totalecasi", *_cumulative("cases", "confirmed")),
}
FLOWS = {
    "recovered": _daily("recovered", "recoveries"),
    "deceased": _daily("deaths", "deceased"),
    "cases": (*_daily("cases", "confirmed"), "nuovipositivi"),
}
SERIES = frozenset().union(*COUNTS.values(), *FLOWS.values())


def _index(*stems: str) -> tuple[str, ...]:
    endings = ("index", "indexaverage", "indexweightedaverage", "indexsimpleaverage", "")
    return tuple(stem + ending for ending in endings for stem in stems)


INDICES = {
    "containment": _index("containmenthealth", "containmentandhealth", "containment"),
    "stringency": _index("stringency"),
    "modified_stringency": _index("modifiedstringency"),
}
ANY_INDEX = _names("index policy_index policy eta value")

ACCOUNTS = {
    "output": _names("output gdp real_gdp gross_domestic_product"),
    "consumption": _names("consumption household_consumption private_consumption"),
    "investment": _names("investment gfcf gross_fixed_capital_formation"),
    "hours": _names("hours hours_worked"),
}

KNOWN = frozenset(TIME + PLACE + POPULATION + ANY_INDEX).union(
    *COUNTS.values(), *FLOWS.values(), *INDICES.values(), *ACCOUNTS.values()
)

ICPD = "ICPD"


@dataclass(frozen=True, eq=False)
class Layout:
    """A publisher's own headings, as layouts.toml explains. Without a name, a plain table."""

    name: str = ""
    headings: Sequence[str] = ()
    cells: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    country: str | None = None
    whole: Sequence[str] = ()
    weeks: str | None = None
    counts: bool | None = None
    closed: bool = False
    sparse: bool = False
    missing: Sequence[str] = ()
    reporting: Sequence[str] = ()
    per_100k: Sequence[str] = ()


def matching(patterns: Sequence[str], keys: Sequence[str]) -> list[int]:
    """The positions of the folded headings that match, in the order of the patterns."""
    return [*_matching(tuple(patterns), tuple(keys))]


@functools.lru_cache(maxsize=256)
def _matching(patterns: tuple[str, ...], keys: tuple[str, ...]) -> list[int]:
    return [at for each in patterns for at, key in enumerate(keys) if re.fullmatch(each, key)]
