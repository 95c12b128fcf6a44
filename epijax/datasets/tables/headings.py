"""The column names that the readers know, folded, with the preferred one first."""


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
    "timestamp week_ending day giorno jour time"
)
QUARTER = _names("time_period quarter trimestre period")
TIME = DATE + QUARTER

COUNTRY_CODE = _names("iso_code country_code iso3 countryterritory_code geo ref_area")
COUNTRY_NAME = _names(
    "country country_name country_region location entity countries_and_territories place"
)
REGION_NAME = _names("denominazione_regione region_name region regione province_state state")
REGION_CODE = _names("region_code")
CITY = _names("city_code city_name")
PLACE = COUNTRY_CODE + COUNTRY_NAME + REGION_NAME + REGION_CODE + CITY
POPULATION = _names("population pop_data_2020 pop_data_2019")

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
