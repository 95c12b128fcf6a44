"""Which columns are series, and whether each is a stock, a running total or new counts."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from epijax.datasets.observations import RUNNING_TOTALS
from epijax.datasets.read.tables import headings, numerals
from epijax.datasets.read.tables.headings import Layout, matching
from epijax.datasets.read.tables.numerals import SIGNS, is_missing, is_number
from epijax.datasets.read.tables.table import Table
from epijax.datasets.reports import Kind
from epijax.datasets.text import fold, quoted, snake_case
from epijax.runtime.errors import InputError

Meaning = tuple[str, Kind | None]
"""A series' name and kind. Without a kind, the words allow both totals and new counts."""

KINDS = {"stock": "a stock", "total": "running totals", "count": "new counts"}

# Order matters: "confirmed deaths" are deaths.
_NOUNS = {
    "deceased": "deaths?|deceased|dead|fatalities",
    "recovered": "recover(ed|ies|y)?",
    "admissions": "admissions?|hospitali[sz]ations?|hosp",
    "infected": "infected|active",
    "cases": "cases?|confirmed|incidence",
}
_QUALIFIERS: dict[Kind, str] = {
    "total": "cum|cumul|cumulative|total|tot|ytd|mtd",
    "count": "new|daily|weekly|monthly|inc|incident|incidence",
}
_FILLERS = r"covid|covid19|19|flu|influenza|rsv|reported|number|num|no|n|of|count|hospital|wk"
_OCCUPANCY = {"dailyhospitaloccupancy": "hospitalised", "dailyicuoccupancy": "icu"}
_RATE = re.compile(
    r"rate|(^|_)per(_|\d)|percent|pct|share|inzidenz|\d_?day_incidence|mean|average|avg|median|"
    r"smooth|rolling|index|ratio(_|$)|weighted|_7_tage|14_day"
)
_PEOPLE = re.compile(r"(^|_)(icu|ward|beds?|patients|people|persons)(_|$)|^(n|count)$")
_LEAST_FALLS = 3


@dataclass(frozen=True, eq=False)
class SeriesColumn:
    """A column, or in a table of indicators and values the rows of one indicator."""

    heading: str
    column: int
    rows: Bool[np.ndarray, " row"] | None = None


@dataclass(frozen=True, eq=False)
class Measure:
    """A series and where it stands.

    Attributes:
        new: Beside a total, the column of its new counts, which shows when nobody reported.
        extra: The column passes through under its own name, with its numbers as they stand.
        stated: The user gave its role.
    """

    name: str
    kind: Kind | None
    source: SeriesColumn
    new: SeriesColumn | None = None
    extra: bool = False
    stated: bool = False

    @property
    def is_counted(self) -> bool:
        """A stock is a measurement, such as a concentration, unless its name says people."""
        is_of_people = _PEOPLE.search(self.name) or meaning_in(self.name, only=False)
        return bool(self.kind != "stock" or is_of_people) and not is_rate(self.source.heading)

    @property
    def numbers(self) -> numerals.Kind:
        return "measurement" if not self.is_counted else "level" if self.extra else "count"


def role_for(name: str, kind: Kind) -> str:
    """The role in `--column` that gives this series this kind."""
    if kind == "count":
        return f"new_{'deaths' if name == 'deceased' else name}"
    return name if kind == "stock" or name in RUNNING_TOTALS else f"cumulative_{name}"


def other_reading(name: str, kind: Kind, heading: str) -> str:
    """Ends a sentence on a guess between totals and new counts."""
    other: Kind = "total" if kind == "count" else "count"
    option = "--column " + quoted(f"{role_for(name, other)}={heading}")
    cumulative = " (cumulative)" if kind == "total" else ""
    return f"is read as {KINDS[kind]}{cumulative}; {option} reads it as {KINDS[other]}."


def meaning_of_role(role: str) -> tuple[str, Kind]:
    prefix, _, rest = role.partition("_")
    kinds: dict[str, Kind] = {"new": "count", "cumulative": "total"}
    kind, noun = (kinds[prefix], rest) if prefix in kinds and rest else (None, role)
    name = "deceased" if noun in ("deaths", "death") else "cases" if noun == "case" else noun
    return name, kind or ("total" if name in RUNNING_TOTALS else "stock")


def words_in(text: str) -> list[str]:
    """`casesYearToDate` has the words `cases` and `ytd`."""
    spelt = snake_case(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text))
    spelt = re.sub("year_?to_?date|this_year|since_(1_)?jan[a-z]*", "ytd", spelt)
    return re.sub("month_?to_?date|this_month", "mtd", spelt).split("_")


def restarts_in(heading: str) -> str | None:
    """How often a total restarts, if its heading says."""
    words = words_in(heading)
    return "yearly" if "ytd" in words else "monthly" if "mtd" in words else None


@functools.lru_cache(maxsize=1024)
def meaning_in(text: str, *, only: bool = True) -> Meaning | None:
    """What words such as `tot_death` or `wk inc flu hosp` name. With `only`, no other may occur."""
    words = words_in(text)

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    known = "|".join([*_NOUNS.values(), *_QUALIFIERS.values(), _FILLERS])
    name = next((name for name, nouns in _NOUNS.items() if has(nouns)), None)
    if not only:  # A file's name may run its words together.
        name = name or next(
            (x for x, nouns in _NOUNS.items() if re.search(nouns, fold(text))), None
        )
    if name is None or (only and not all(re.fullmatch(known, word) for word in words)):
        return None
    kinds = [kind for kind, qualifiers in _QUALIFIERS.items() if has(qualifiers)]
    if name == "infected" and "count" not in kinds:
        return None if kinds and only else (name, "stock")
    if name == "infected":
        return None
    if only and words in (["hosp"], ["incidence"]):  # As often a stock, and a rate.
        return None
    return name, kinds[0] if len(kinds) == 1 else None


def is_rate(heading: str) -> bool:
    return "%" in heading or bool(_RATE.search(snake_case(heading)))


def find_measures(table: Table, layout: Layout, stated: Mapping[str, str]) -> list[Measure]:
    """The series that the user names, then the layout's, then those that the headings name."""
    sources = _sources(table)
    found: dict[str, Measure] = {}
    for role, heading in stated.items():
        if source := _stated_source(table, sources, role, heading):
            name, kind = meaning_of_role(role)
            if name in found:
                raise InputError(
                    f"--column gives '{name}' twice. Keep its total or its new counts."
                )
            found[name] = Measure(name, kind, source, stated=True)
    taken = {measure.source.heading for measure in found.values()}
    free = [source for source in sources if source.heading not in taken]
    offers = [each for each in _offers(table, layout, free) if _has_numbers(table, each.source)]
    first_claim = {each.source.heading: each for each in reversed(offers)}
    offers = [each for each in offers if first_claim[each.source.heading] is each]
    for offer in offers:
        rivals = [each for each in offers if each.name == offer.name]
        rivals = [each for each in rivals if not restarts_in(each.source.heading)] or rivals
        new = next((each.source for each in rivals if each.kind == "count"), None)
        best = min(rivals, key=lambda each: (each.kind == "count", each.kind is None))
        if offer.name not in found:
            table.find([table.keys[best.source.column]])  # Refuses two columns of one name.
            is_total = new is not None and best.kind != "count"
            found[offer.name] = (
                dataclasses.replace(best, kind="total", new=new) if is_total else best
            )
    extras = () if layout.closed else _extras(table, layout, free, first_claim, found)
    return [*found.values(), *extras]


def _sources(table: Table) -> list[SeriesColumn]:
    indicator, value = table.column("indicator"), table.column("value")
    if indicator is None or value is None:
        foreign = {at for role, at in table.roles.items() if role.startswith(headings.ELSEWHERE)}
        return [SeriesColumn(x, at) for at, x in enumerate(table.header) if x and at not in foreign]
    labels = np.array(table.texts(indicator))
    return [SeriesColumn(x, value, labels == x) for x in dict.fromkeys(labels.tolist()) if x]


def _stated_source(
    table: Table, sources: Sequence[SeriesColumn], role: str, heading: str
) -> SeriesColumn | None:
    exact = [source for source in sources if source.heading == heading]
    if named := exact or [source for source in sources if fold(source.heading) == fold(heading)]:
        return named[0]
    column = table.headed(heading)
    if column is not None and len(sources) > 1 and sources[0].rows is not None:
        raise InputError(
            f"{table.name}: '{heading}' holds several series. Name one of them, as in "
            f"--column {quoted(f'{role}={sources[0].heading}')}."
        )
    return None if column is None else SeriesColumn(sources[0].heading, column)


def _offers(table: Table, layout: Layout, sources: Sequence[SeriesColumn]) -> Iterator[Measure]:
    """Every reading of a column as a known series, the most trustworthy first."""
    keys = [fold(source.heading) for source in sources]
    default: Kind | None = None if layout.counts is None else "count" if layout.counts else "total"
    for name, known in headings.COUNTS.items():
        for at in matching(known, keys):
            kind = (meaning_in(sources[at].heading) or (name, "total"))[1] or default
            yield Measure(name, "stock" if name == "infected" else kind, sources[at])
    for name, known in headings.FLOWS.items():
        yield from (Measure(name, "count", sources[at]) for at in matching(known, keys))
    for role, patterns in layout.columns.items():
        if role not in headings.ROLES:
            for at in matching(patterns, keys):
                yield Measure(*meaning_of_role(role), sources[at])
    for source, key in zip(sources, keys, strict=True):
        meaning = meaning_in(source.heading)
        if key in _OCCUPANCY:
            meaning = _OCCUPANCY[key], "stock"
        elif key in headings.VALUE and layout.counts:
            meaning = meaning_in(table.name, only=False) if table.sha256 else None
        elif not meaning and re.match("(new|cumulative)_", snake_case(source.heading)):
            is_plain = not is_rate(source.heading)
            meaning = meaning_of_role(snake_case(source.heading)) if is_plain else None
        # A column of just this name passes through, as a model may have it for an output.
        if meaning and key != "admissions" and not layout.closed:
            yield Measure(meaning[0], meaning[1] or default, source)


def _has_numbers(table: Table, source: SeriesColumn) -> bool:
    """Under a standard heading a word will do, so that it is refused rather than passed over."""
    cells = table.texts(source.column)
    filled = set(cells if source.rows is None else itertools.compress(cells, source.rows)) - {""}
    if fold(source.heading) in headings.SERIES:
        return not all(map(is_missing, filled))
    return any(is_number(cell.lstrip(SIGNS)) for cell in filled)


def _extras(
    table: Table,
    layout: Layout,
    sources: Sequence[SeriesColumn],
    offers: Mapping[str, Measure],
    found: Mapping[str, Measure],
) -> Iterator[Measure]:
    """Any other column of numbers is a series too, for a model's output of the same name."""
    numeric = table.numeric_columns(layout.missing)
    used = {each.source.heading for each in found.values()}
    names = {*found, *headings.COUNTS}
    for source in sources:
        name = snake_case(source.heading)
        is_spent = source.heading in used and fold(name) in headings.SERIES
        if (source.rows is not None or source.column in numeric) and not is_spent:
            if name not in names:
                is_count = name == "admissions" or (layout.counts and not is_rate(source.heading))
                offer = offers.get(source.heading)
                kind: Kind = (offer and offer.kind) or ("count" if is_count else "stock")
                yield Measure(name, kind, source, extra=True)
            names.add(name)


def falls_often(values: Float[np.ndarray, "period cell"], *, leniently: bool = False) -> bool:
    """Corrections make a total fall now and then; new counts fall about as often as they rise.

    Zeros among a total that otherwise only rises are no reports, and no evidence. Judged
    `leniently`, a series that is too short for three falls needs only a deep one.
    """

    def steps(keep: np.ndarray) -> np.ndarray:
        return np.concatenate([np.diff(x[at]) for x, at in zip(values.T, keep.T, strict=True)])

    positive, every = steps(values > 0), steps(~np.isnan(values))
    if (positive >= 0).all() and (positive > 0).sum() > _LEAST_FALLS * values.shape[1]:
        return False
    peak = np.nan_to_num(values).max(axis=0).sum()
    is_third = (positive < 0).sum() >= np.count_nonzero(positive) / 3
    if leniently and is_third and -positive[positive < 0].sum() > peak / 5:
        return True
    falls, moves = (every < 0).sum(), np.count_nonzero(every)
    is_deep = -every[every < 0].sum() > peak / 4
    has_declined = bytes([True] * _LEAST_FALLS) in (positive < 0).tobytes()  # Falls in a row.
    is_often = falls > moves / 4
    return bool(
        falls >= _LEAST_FALLS
        and ((is_deep and (is_often or has_declined)) or (is_often and falls >= 3 * _LEAST_FALLS))
    )
