"""An economy's sectors with their workers, contacts and supplies: the UK's, or a user's own."""

import hashlib
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from epijax.datasets.published.sources import Provenance, departure, fetch
from epijax.datasets.read.tables.grids import read_bytes
from epijax.datasets.read.tables.table import Table
from epijax.datasets.text import fold, listing
from epijax.runtime.errors import InputError, unknown

BySector: TypeAlias = Float[np.ndarray, " sector"]
ByAge: TypeAlias = Float[np.ndarray, " 4"]

UK = "daedalus/UK63.mat"
AGES = ("0-4", "5-19", "20-64", "65+")
ROLES = ("leisure", "school", "essential")

# The file names no sector. Their order fits NACE's list of 64 without its last entry.
_UK_SECTORS = """
    farming forestry fishing mining food textiles wood paper printing petroleum chemicals
    pharmaceuticals plastics minerals basic_metals metal_products electronics electrical machinery
    vehicles other_transport_equipment furniture machine_repair energy water waste construction
    motor_trade wholesale retail land_transport water_transport air_transport warehousing post
    hotels_and_restaurants publishing broadcasting telecommunications computing finance insurance
    financial_support real_estate law_and_accounting engineering research advertising
    other_professions rental employment_agencies travel_agencies office_support government
    education health social_care arts sport associations goods_repair personal_services households
"""
_UK_ROLES = {"leisure": (36, 58, 59, 60, 62), "school": (55,), "essential": (56,)}  # from 1
# Of infections in five-year bands up to 80+: the shares that reach hospital, and that die.
_HOSPITALISED = """
    .03 .0026 .00084 .00042 .0008 .0026 .004 .0063 .012 .019 .023 .04 .096 .1 .24 .5 .5
"""
_DYING = """
    .00031 .00003 .00001 0 .00001 .00004 .00006 .00013 .00031 .0007 .00116 .00276 .00867 .01215
    .03512 .0843 .09696
"""
_SYMPTOMATIC = 0.6
_FIRST_BANDS = (0, 1, 4, 13)  # the five-year band with which each of the four ages begins


class SectorTables(NamedTuple):
    """The fields from `workers` to `fatality` are the parameters of `Daedalus` of those names."""

    names: tuple[str, ...]
    roles: Mapping[str, tuple[str, ...]]
    workers: BySector
    value_added: BySector
    net_use: Float[np.ndarray, "sector sector"]
    lockdown_level: BySector
    home_working: BySector
    colleagues: BySector
    customers: BySector
    travel: BySector
    others: ByAge
    community: Float[np.ndarray, "4 4"]
    leisure: ByAge
    school: ByAge
    hospitalised: ByAge
    fatality: ByAge
    notes: Sequence[str] = ()
    sources: Mapping[str, str] = {}


def load_sectors(source: str | Path) -> SectorTables:
    """`uk`, a file like the authors' UK63.mat, or a folder of the three tables."""
    if str(source) == "uk":
        (pinned,) = fetch([UK])
        tables = _from_matlab(pinned.path)
        note = departure(pinned, tables.sources[pinned.path.name])
        return tables._replace(notes=[note] if note else [])
    path = Path(source).expanduser()
    if path.suffix == ".mat":
        return _from_matlab(path)
    if not path.is_dir():
        raise InputError(
            f"tables = '{source}' is no folder. Give uk, synthetic, or a folder that holds "
            "sectors.csv, flows.csv and ages.csv."
        )
    return _from_folder(path)


def _from_matlab(path: Path) -> SectorTables:
    from scipy.io import loadmat

    content, names = read_bytes(path), tuple(_UK_SECTORS.split())
    try:
        data = loadmat(io.BytesIO(content), simplify_cells=True)["data"]
        tables = _in_authors_layout(data, names)
    except Exception as error:  # SciPy's reader has many kinds
        raise InputError(
            f"{path.name} is not laid out like DAEDALUS's UK63.mat ({error}). For another "
            "economy, give a folder that holds sectors.csv, flows.csv and ages.csv."
        ) from None
    return tables._replace(sources={path.name: hashlib.sha256(content).hexdigest()})


def _in_authors_layout(data: Mapping[str, Any], names: tuple[str, ...]) -> SectorTables:
    def by_age(values: np.ndarray) -> np.ndarray:
        """The mean over people, from five-year bands of which the last is open."""
        people = np.add.reduceat(data["Npop"].astype(float), range(len(values)))
        totals = np.add.reduceat((values.T * people).T, _FIRST_BANDS)
        return (totals.T / np.add.reduceat(people, _FIRST_BANDS)).T

    if len(data["obj"]) != len(names):
        raise ValueError(f"it has {len(data['obj'])} sectors")
    community = by_age(np.add.reduceat(data["CM"], _FIRST_BANDS, axis=1))
    people = np.add.reduceat(data["Npop"].astype(float), _FIRST_BANDS)
    hospitalised, dying = (np.array(x.split(), float) for x in (_HOSPITALISED, _DYING))
    return SectorTables(
        names,
        {role: tuple(names[number - 1] for number in each) for role, each in _UK_ROLES.items()},
        workers=data["NNs"][: len(names)],
        value_added=data["obj"],
        net_use=data["G"],
        lockdown_level=data["xmin"],
        home_working=data["wfhAv"],
        colleagues=data["B"],
        customers=np.append(data["C"][:-1], 0),  # as the authors' indexing has it
        travel=data["travelA3"],
        others=data["NNs"][len(names) :],
        community=community * data["comm"] / np.average(community.sum(axis=1), weights=people),
        leisure=np.array([0, data["hospA2"], data["hospA3"], data["hospA4"]], float),
        school=np.array([data["schoolA1"], data["schoolA2"], 0, 0], float),
        hospitalised=by_age(hospitalised / _SYMPTOMATIC),
        fatality=by_age(dying / hospitalised),
    )


def _from_folder(folder: Path) -> SectorTables:
    read = Provenance()
    sectors, flows, ages = (
        _Labelled.of(read.own(_file(folder, name), "tables"), key)
        for name, key in (("sectors", "sector"), ("flows", "sector"), ("ages", "age"))
    )
    names = sectors.labels
    flows, ages = flows.in_order_of(names), ages.in_order_of(AGES)
    for name in (x for x in names if set(x) & set("[](),") or x in AGES):
        raise InputError(
            f"{sectors.table.name}: rename the sector '{name}'. A name holds no comma or bracket, "
            "and is no age."
        )
    supplies = np.column_stack([flows.column(name) for name in names])
    tables = SectorTables(
        names,
        _roles(sectors),
        workers=sectors.column("workers", above=0),
        value_added=sectors.column("value_added"),
        net_use=supplies - np.diag(sectors.column("output")),
        lockdown_level=sectors.column("lockdown_level", most=2),
        home_working=sectors.column("home_working", most=1),
        colleagues=sectors.column("colleagues"),
        customers=sectors.column("customers"),
        travel=sectors.column("travel"),
        others=ages.column("others", above=0),
        community=np.column_stack([ages.column(age) for age in AGES]),
        leisure=ages.column("leisure"),
        school=ages.column("school"),
        hospitalised=ages.column("hospitalised", most=1),
        fatality=ages.column("fatality", most=1),
    )
    guesses = [note for each in (sectors, flows, ages) for note in each.table.guesses]
    return tables._replace(notes=[*read.notes, *guesses], sources=read.hashes)


def _file(folder: Path, stem: str) -> Path:
    found = sorted(x for x in folder.iterdir() if x.name.lower().partition(".")[0] == stem)
    if len(found) != 1:
        held = listing([x.name for x in found]) or "none"
        raise InputError(
            f"{folder} needs one table named {stem}, such as {stem}.csv. It has {held}."
        )
    return found[0]


def _roles(sectors: "_Labelled") -> dict[str, tuple[str, ...]]:
    table = sectors.table
    given = [*map(fold, table.texts(table.headed("role")))]
    for row, role in enumerate(given):
        if role not in ("", *ROLES):
            where = table.locate(table.headed("role") or 0)(row)
            raise InputError(f"{where}: {unknown('role', role, ROLES)}")
    pairs = [*zip(sectors.labels, given, strict=True)]
    return {role: tuple(name for name, own in pairs if own == role) for role in ROLES}


class _Labelled(NamedTuple):
    """A table with a row for each label."""

    table: Table
    labels: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, key: str) -> "_Labelled":
        table = table.take(range(len(table)))
        labels = table.texts(column := table.headed(key) or 0)
        for row, label in enumerate(labels):
            if not label or fold(label) in ("total", "totals") or label in labels[:row]:
                raise InputError(
                    f"{table.locate(column)(row)}: each row needs its own {key}, not "
                    f"'{label}'. Remove any totals and repeats."
                )
        return cls(table, tuple(labels))

    def in_order_of(self, labels: Sequence[str]) -> "_Labelled":
        found = [*map(fold, self.labels)]
        if odd := [x for x in self.labels if fold(x) not in map(fold, labels)]:
            raise InputError(f"{self.table.name}: {unknown('row', odd[0], labels)}")
        if missing := [x for x in labels if fold(x) not in found]:
            raise InputError(f"{self.table.name} has no row for {listing(missing)}. Add each.")
        return _Labelled(self.table.take([found.index(fold(x)) for x in labels]), tuple(labels))

    def column(self, heading: str, above: float | None = None, most: float = np.inf) -> np.ndarray:
        if (column := self.table.headed(heading)) is None:
            raise self.table.lacks(f"the column '{heading}'", "Add it.")
        values = self.table.numbers(column, "index" if most < np.inf else "measurement")
        is_high_enough = values >= 0 if above is None else values > above
        for row in np.flatnonzero(
            ~(is_high_enough & (values <= most) & np.isfinite(values))
        ).tolist():
            least = "from 0" if above is None else f"above {above:g}"
            raise InputError(
                f"{self.table.locate(column)(row)}: '{self.table.texts(column)[row]}' must be a "
                f"number {least}{f' to {most:g}' * (most < np.inf)}."
            )
        return values
