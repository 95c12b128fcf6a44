"""Groups of options that several commands share, and what they change in a study."""

import dataclasses
import functools
import inspect
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, get_args

from pydantic.fields import FieldInfo
from typer import Argument, Option

from epijax.runtime.errors import InputError
from epijax.runtime.options import Options

if TYPE_CHECKING:
    from epijax.studies.study import Overrides, Study

Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="A number, a list a,b,c, a word, Window(0.3,30,62), or @FILE for a dated series.",
    ),
]
Change = tuple[tuple[str, ...], str, Any]
"""A key of the study, the option that sets it, and the option's value."""


@dataclasses.dataclass(frozen=True)
class OutputFlags:
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Result folder [default: under results/].")
    ] = None
    json: Annotated[bool, Option("--json", help="Print the summary as JSON, and nothing else.")] = (
        False
    )
    quiet: Annotated[bool, Option("--quiet", help="Print only errors.")] = False
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the work to this Dask cluster.")
    ] = None
    device: Annotated[
        str | None, Option(metavar="cpu|gpu", help="Where to compute [default: a GPU if any].")
    ] = None


@dataclasses.dataclass(frozen=True)
class PlaceFlags:
    country: Annotated[str | None, Option(metavar="ISO3", help="A country in the file.")] = None
    region: Annotated[str | None, Option(metavar="NAME", help="A region, or total.")] = None
    population: Annotated[float | None, Option(metavar="N", help="Inhabitants.")] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColumnFlags:
    column: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING", help="What a column holds, like new_deaths=value."),
    ] = None
    by: Annotated[
        list[str] | None, Option(metavar="HEADING", help="Keep these groups apart, such as ages.")
    ] = None
    weeks: Annotated[
        str | None, Option(metavar="iso|mmwr", help="How the file numbers its weeks.")
    ] = None
    keep_zeros: Annotated[
        bool, Option("--keep-zeros", help="Take all zeros and unchanged totals as reports.")
    ] = False
    keep_spikes: Annotated[
        bool, Option("--keep-spikes", help="Keep a total that leaps or dips for one report.")
    ] = False
    sheet: Annotated[
        str | None, Option(metavar="NAME|N", help="A workbook's sheet, by name or number.")
    ] = None
    restarts: Annotated[
        list[str] | None,
        Option(metavar="yearly|monthly|DATE,...", help="When running totals begin again from 0."),
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="The file's decimal mark.")
    ] = None

    def keys(self) -> dict[str, Any]:
        """Those that were given, as the study's `[data]` section and `datasets.load` call them."""
        pairs = [[part.strip() for part in text.split("=", 1)] for text in self.column or []]
        if wrong := [pair for pair in pairs if len(pair) < 2 or not all(pair)]:
            raise InputError(
                f"--column takes ROLE=HEADING, like new_deaths=value, not '{'='.join(wrong[0])}'."
            )
        keys = {field.name: getattr(self, field.name) for field in dataclasses.fields(ColumnFlags)}
        keys |= {"column": None, "columns": dict(pairs), "restarts": ",".join(self.restarts or [])}
        return {key: value for key, value in keys.items() if value}


@dataclasses.dataclass(frozen=True)
class DataFlags(ColumnFlags):
    cases: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Your own counts; repeat for several files.")
    ] = None
    policy: Annotated[Path | None, Option(metavar="FILE", help="Your own policy index.")] = None
    accounts: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Quarterly national accounts.")
    ] = None
    country: Annotated[
        list[str] | None, Option(metavar="ISO3", help="A country, or A,B,C or all.")
    ] = None
    region: Annotated[
        list[str] | None, Option(metavar="NAME", help="A region, or A,B,C or all.")
    ] = None
    population: Annotated[float | None, Option(metavar="N", help="Inhabitants.")] = None
    start: Annotated[str | None, Option(metavar="DATE", help="First day, like 2020-02-24.")] = None
    end: Annotated[str | None, Option(metavar="DATE", help="Last day.")] = None
    lag: Annotated[
        str | None, Option(metavar="DAYS|auto", help="Delay of the policy's effect.")
    ] = None
    breaks: Annotated[
        str | None, Option(metavar="DATE,...|auto|none", help="First days of segments 2, 3, ...")
    ] = None
    segments: Annotated[int | None, Option(metavar="K", help="How many segments to find.")] = None

    def changes(self) -> list[Change]:
        inherited = {field.name for field in dataclasses.fields(ColumnFlags)}
        values = {k: v for k, v in dataclasses.asdict(self).items() if k not in inherited}
        values |= self.keys()
        for key in ("country", "region"):
            values[key] = values[key] and ",".join(values[key])
        for key in ("cases", "accounts"):
            values[key] = values[key] and [path.absolute() for path in values[key]]
        values["policy"] = self.policy and self.policy.absolute()
        if self.breaks not in (None, "auto"):
            dates = str(self.breaks).split(",")
            values["breaks"] = [date for date in dates if date.strip() not in ("", "none")]
        return [
            (("fit" if key in ("breaks", "segments") else "data", key), f"--{key}", value)
            for key, value in values.items()
        ]


@dataclasses.dataclass(frozen=True)
class RoleFlags:
    joint: Annotated[bool, Option("--joint", help="Fit the places together.")] = False
    shared: Annotated[
        list[str] | None, Option(metavar="NAME", help="A value that all places have in common.")
    ] = None
    pooled: Annotated[
        list[str] | None, Option(metavar="NAME", help="A value that varies around their mean.")
    ] = None

    def changes(self) -> list[Change]:
        joint = self.joint or self.shared or self.pooled
        return keys("fit", joint=True if joint else None, shared=self.shared, pooled=self.pooled)


@dataclasses.dataclass(frozen=True)
class HubFlags:
    vintages: Annotated[
        Path | None, Option(metavar="FILE", help="The counts as published, with a column as_of.")
    ] = None
    incomplete: Annotated[
        int | None, Option(metavar="DAYS", help="Leave out the last days, as still too low.")
    ] = None
    hub: Annotated[Path | None, Option(metavar="FILE", help="A forecast hub's tasks.json.")] = None
    target: Annotated[str | None, Option(metavar="NAME", help="Which of the hub's targets.")] = None

    def changes(self) -> list[Change]:
        files = {
            x: file and file.absolute()
            for x, file in (("vintages", self.vintages), ("hub", self.hub))
        }
        return keys("forecast", **files, incomplete=self.incomplete, target=self.target)


class Flags:
    """A group of options that each set the key of the same name in one section of the study."""

    section: ClassVar[str]

    def changes(self) -> list[Change]:
        return keys(self.section, **vars(self))


def flags_of(options: type[Options]) -> Any:
    """A verb's options as a group. The study checks their values."""

    def annotation(field: FieldInfo) -> Any:
        number = {int, float} & {field.annotation, *get_args(field.annotation)}
        kind: Any = next(iter(number), str)
        return Annotated[kind | None, Option(metavar=field.title, help=field.description)]

    fields = [(name, annotation(x), None) for name, x in options.model_fields.items() if x.title]
    return dataclasses.make_dataclass(
        options.__name__, fields, bases=(Flags,), namespace={"section": options.section}
    )


def keys(section: str, **values: object) -> list[Change]:
    return [((section, key), f"--{key.replace('_', '-')}", value) for key, value in values.items()]


@dataclasses.dataclass(frozen=True)
class StudyFlags:
    study: Annotated[
        str,
        Argument(
            metavar="STUDY", help="A ready-made study, a TOML file, or a result folder to repeat."
        ),
    ]
    settings: Settings = None
    seed: Annotated[
        int | None, Option(metavar="N", help="The same seed gives the same result.")
    ] = None

    def load(
        self, *changes: Change, hold: bool = True, start: "Overrides | None" = None
    ) -> "Study":
        """The study with each option in place of its key. `hold` stops estimating what is set.

        `start` is for a verb that may start from a stored estimate. The others make their own.
        """
        from epijax.studies.study import holding, load_study

        given = [x for x in (*changes, (("seed",), "--seed", self.seed)) if x[2] not in (None, ())]
        overrides, parsed = {key: value for key, _, value in given}, parse_settings(self.settings)
        overrides = {**({("estimate",): None} if start is None else start), **overrides}
        study = load_study(self.study, overrides, {key: flag for key, flag, _ in given})
        study = study.with_settings(parsed)
        return holding(study, parsed) if hold and parsed else study


@dataclasses.dataclass(frozen=True)
class EstimateFlags:
    estimate: Annotated[
        Path | None,
        Option(metavar="DIR", help="Start from this result of `fit` or `sample`, and fit nothing."),
    ] = None

    def start(self, source: StudyFlags, verbs: tuple[str, ...]) -> "Overrides":
        """From this folder, or else from the study's own if one of the verbs wrote that."""
        from epijax.studies.basis import starting_from

        if self.estimate is None:
            return starting_from(source.study, verbs)
        return {("estimate",): None, ("estimate", "folder"): self.estimate.absolute()}


Outcomes = Annotated[
    list[str] | None,
    Option("--outcome", metavar="[NAME=]MEASURE", help="Such as deaths=final(deceased); repeat."),
]


def parse_outcomes(texts: list[str] | None) -> dict[str, str] | None:
    pairs = (map(str.strip, text.rpartition("=")[::2]) for text in texts or [])
    return {name or measure: measure for name, measure in pairs} or None


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    parsed = {}
    for setting in settings or []:
        name, _, text = (part.strip() for part in setting.partition("="))
        if not name or not text:
            raise InputError(f"--set takes NAME=VALUE, like alpha=0.3, not '{setting}'.")
        parsed[name] = parse_value(text)
    return parsed


def parse_value(text: str) -> Any:
    if text.startswith("@"):
        return {"file": str(Path(text[1:]).absolute())}
    if call := re.fullmatch(r"(piecewise|window|ramp|spline|series)\((.*)\)", text, re.IGNORECASE):
        return _schedule_table(call[1].lower(), call[2])
    try:
        numbers = [float(part) for part in text.strip("[]").split(",")]
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
    return numbers if len(numbers) > 1 else numbers[0]


def _schedule_table(kind: str, arguments: str) -> dict[str, Any]:
    """`Window(0.3, 30, 62)` as a study file would describe it."""
    from epijax.model import schedules

    names = list(inspect.signature(getattr(schedules, kind.capitalize()).__init__).parameters)[1:]
    try:
        values = tomllib.loads(f"values = [{arguments}]")["values"]
        return {"kind": kind} | dict(zip(names[: len(values)], values, strict=True))
    except (ValueError, RecursionError):
        raise InputError(
            f"A {kind} takes numbers like 0.3, dates and lists, in this order: "
            f"{', '.join(names)}. '{arguments}' is not that."
        ) from None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one argument. Typer sees its fields."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name in own
        for each in members.get(name, {name: own[name]}).values()
    ]

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        built = {
            name: groups[name](**{key: values.pop(key) for key in members[name]}) for name in groups
        }
        command(**values, **built)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
