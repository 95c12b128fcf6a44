"""Countries and Italy's 21 reporting areas, by any of their names and codes."""

import functools
import re
from collections.abc import Collection
from dataclasses import dataclass

from epijax.datasets.text import fold
from epijax.runtime.errors import InputError, unknown

ITALY = "ITA"
ITALY_POPULATION = 59_641_488
_NEARLY_ALL, _SEVERAL = 0.75, 3

# The ICPD's name, then its code and other names. Older files give Trento and Bolzano one code.
REGIONS = {
    "Abruzzo": (13, "ABR", "Abruzzi"),
    "Basilicata": (17, "BAS"),
    "Calabria": (18, "CAL"),
    "Campania": (15, "CAM"),
    "Emilia-Romagna": (8, "EMR"),
    "Friuli Venezia Giulia": (6, "FVG", "Friuli", "Friuli V. G."),
    "Lazio": (12, "LAZ", "Latium"),
    "Liguria": (7, "LIG"),
    "Lombardia": (3, "LOM", "Lombardy"),
    "Marche": (11, "MAR"),
    "Molise": (14, "MOL"),
    "P.A. Bolzano": (21, "PAB", "Bolzano", "Bozen", "Alto Adige", "Südtirol", "South Tyrol"),
    "P.A. Trento": (22, "PAT", "Trento", "Trentino"),
    "Piemonte": (1, "PIE", "Piedmont"),
    "Puglia": (16, "PUG", "Apulia"),
    "Sardegna": (20, "SAR", "Sardinia"),
    "Sicilia": (19, "SIC", "Sicily"),
    "Toscana": (9, "TOS", "Tuscany"),
    "Umbria": (10, "UMB"),
    "Valle d'Aosta": (2, "VDA", "Aosta", "Aosta Valley", "Vallée d'Aoste", "Val d'Aosta"),
    "Veneto": (5, "VEN"),
}

# What OxCGRT, JHU, OWID, Eurostat and everyday speech call countries, where ISO 3166 differs.
_OTHER_NAMES = {
    "BRN": ("Brunei",),
    "CIV": ("Ivory Coast",),
    "COD": ("Democratic Republic of Congo", "Congo (Kinshasa)", "DR Congo"),
    "COG": ("Congo (Brazzaville)",),
    "CPV": ("Cape Verde",),
    "DEU": ("Germany (until 1990 former territory of the FRG)",),
    "FRO": ("Faeroe Islands",),
    "FSM": ("Micronesia",),
    "GBR": ("UK", "Great Britain", "Britain"),
    "GRC": ("EL",),
    "ITA": ("IT", "Italy", "Italia"),
    "KOR": ("Korea, South", "Republic of Korea", "Korea"),
    "MAC": ("Macau",),
    "MMR": ("Burma",),
    "PRK": ("Korea, North",),
    "PSE": ("Palestine", "West Bank and Gaza"),
    "RUS": ("Russia",),
    "SWZ": ("Swaziland",),
    "TLS": ("Timor", "East Timor"),
    "TUR": ("Turkey",),
    "VAT": ("Holy See", "Vatican"),
    "VIR": ("United States Virgin Islands",),
    "XKX": ("Kosovo", "RKS", "OWID_KOS", "XK"),
}
_CODES = {fold(name): code for code, names in _OTHER_NAMES.items() for name in (code, *names)}
_NAMES = {"ITA": "Italy", "XKX": "Kosovo"}
_REGIONS = {fold(str(alias)): name for name, more in REGIONS.items() for alias in (name, *more)}


def italian_region(name: str) -> str | None:
    """The ICPD's name for an area, given any of its names or its code."""
    return _REGIONS.get(re.sub("^(0|provinciaautonoma(di)?|regione)", "", fold(name)))


def are_italian(areas: Collection[str]) -> bool:
    """Whether these names alone show Italy. Any country may have a Piedmont, or a region 3."""
    found = [area for area in areas if len(area) > 3 and italian_region(area)]
    has_own_name = any(fold(area) == fold(italian_region(area) or "") for area in found)
    return len(found) >= _NEARLY_ALL * len(areas) and (has_own_name or len(found) >= _SEVERAL)


@functools.cache
def _iso_codes() -> dict[str, str]:
    import pycountry

    fields = ("alpha_2", "alpha_3", "name", "official_name", "common_name")
    return {
        fold(name): country.alpha_3
        for country in pycountry.countries
        for name in (getattr(country, field, "") for field in fields)
        if name
    }


def country_code(name: str) -> str | None:
    """The ISO3 code of a country, given any of its names or codes."""
    return _CODES.get(fold(name)) or _iso_codes().get(fold(name))


def country_name(code: str) -> str:
    if code in _NAMES:
        return _NAMES[code]
    import pycountry

    country = pycountry.countries.get(alpha_3=code)
    return str(getattr(country, "common_name", None) or getattr(country, "name", code))


def two_letter_code(name: str) -> str | None:
    """The ISO2 code of the country that has exactly this name in reports."""
    import pycountry

    code = country_code(name)
    country = pycountry.countries.get(alpha_3=code) if code and country_name(code) == name else None
    return country.alpha_2 if country else None


def codes_of(place: str) -> list[str]:
    """What a hub may call a place: its name, or its code as a country, US state or UK nation."""
    own = two_letter_code(country_name(country)) if (country := country_code(place)) else None
    return [*filter(None, (place, own, _areas().get(fold(place))))]


@functools.cache
def _areas() -> dict[str, str]:
    """The states' FIPS codes follow the alphabet, with gaps that were kept for territories."""
    import pycountry

    parts = pycountry.subdivisions.get(country_code="US")
    states = sorted(fold(each.name) for each in parts if each.type != "Outlying area")
    numbers = (f"{x:02}" for x in range(1, 57) if x not in (3, 7, 14, 43, 52))
    nations = {"england": "ENG", "wales": "WLS", "scotland": "SCT", "northernireland": "NIR"}
    found = {name: f"GB-{code}" for name, code in nations.items()}
    return found | dict(zip(states, numbers, strict=True)) | {"puertorico": "72"}


def country_population(code: str) -> float | None:
    """Istat's figure of 1 January 2020 for Italy, and otherwise the World Bank's of 2019."""
    if code == ITALY:
        return ITALY_POPULATION
    import pypopulation

    return pypopulation.get_population(code)


@dataclass(frozen=True)
class Place:
    """A country, as an ISO3 code if it has one, and an area in it. Either may be unknown."""

    country: str | None = None
    region: str | None = None

    @property
    def code(self) -> str | None:
        return country_code(self.country) if self.country else None

    @property
    def italian_region(self) -> str | None:
        return italian_region(self.region or "") if self.country == ITALY else None

    @property
    def name(self) -> str:
        return self.region or (country_name(self.code) if self.code else self.country or "")


def unknown_country(name: str) -> InputError:
    names = [country_name(code) for code in sorted(set(_iso_codes().values()))]
    return InputError(f"{unknown('country', name, names)} --country takes an ISO code, like FRA.")
