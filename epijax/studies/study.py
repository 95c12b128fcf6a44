"""Reading a study: a ready-made name, a TOML file, or the summary of an earlier run."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import pydantic
from pydantic import Field

from epijax.datasets.read.inputs import FILLS
from epijax.datasets.text import decode
from epijax.model.parameters import declarations, field_name
from epijax.runtime.bundled import bundled
from epijax.runtime.errors import InputError, unknown
from epijax.studies.folders import MAX_NESTING, check_nesting, read_summary, too_deep
from epijax.studies.model_files import model_class
from epijax.studies.schema import (
    BacktestSection,
    DataSection,
    EstimateSection,
    FitSection,
    ForecastSection,
    Input,
    ModelSection,
    OptimiseSection,
    ProjectSection,
    ReportSection,
    SampleSection,
    Section,
    SimulateSection,
    SweepSection,
)

S = TypeVar("S")
Overrides = Mapping[tuple[str, ...], Any]
"""New values by their key's path, such as `("data", "lag")`."""

_MAX_BYTES = 1_000_000
_MAX_DEPTH = 10
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{MAX_NESTING}}}")
_FILE_KEYS = (
    *(("data", key) for key in ("cases", "policy", "accounts")),
    *(("forecast", key) for key in ("vintages", "hub")),
    ("estimate", "folder"),
    *((verb, "draws") for verb in ("project", "sweep")),
    *(("backtest", key) for key in ("against", "anomalies")),
)
_ESTIMATING = {"fit", "sample", "forecast"}
_BY_PARAMETER = {"free", "also_free", "varying", "profiles", "bounds", "walks", "priors"}
_BY_PARAMETER |= {"shared", "pooled"}


class Study(Section):
    """Everything that a command needs. docs/studies.md describes each key."""

    title: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    model: ModelSection
    data: DataSection | None = None
    inputs: dict[str, Input] = {}
    estimate: EstimateSection | None = None
    report: ReportSection | None = None
    simulate: SimulateSection | None = None
    fit: FitSection | None = None
    sample: SampleSection | None = None
    forecast: ForecastSection | None = None
    backtest: BacktestSection | None = None
    project: ProjectSection | None = None
    optimise: OptimiseSection | None = None
    sweep: SweepSection | None = None

    @property
    def verbs(self) -> list[str]:
        """The commands for which the study has a section of its own."""
        shared = ("title", "seed", "model", "data", "inputs", "estimate", "report")
        return [name for name, value in self if name not in shared and value is not None]

    @property
    def panels(self) -> list[str]:
        """The outputs that a report is to draw, if the study chooses them."""
        return self.report.panels if self.report else []

    def with_settings(self, settings: Mapping[str, Any]) -> "Study":
        """`--set` acts after the study's own settings, so a number keeps a schedule's timing.

        It also acts after any stored estimate.
        """
        if self.estimate:
            later = self.estimate.model_copy(update={"set": {**self.estimate.set, **settings}})
            return self.model_copy(update={"estimate": later})
        merged = dict(self.model.set)
        for name, value in settings.items():
            held = merged.get(name)
            if isinstance(held, dict) and "kind" in held and not isinstance(value, dict):
                name += ".on" if held["kind"] == "trigger" else ".values"
            merged[name] = value
        for name in settings:
            owner, _, key = name.rpartition(".")
            if key in FILLS and isinstance(table := merged.get(owner), dict) and "file" in table:
                merged[owner] = table | {key: merged.pop(name)}
        return self.model_copy(update={"model": self.model.model_copy(update={"set": merged})})

    def changed(self, overrides: Overrides) -> "Study":
        return _validated(_overridden(self.model_dump(), overrides), "The study", {})


def required(section: S | None, name: str) -> S:
    """A section that the verb cannot do without."""
    if section is None:
        having = [key for key in ready_made() if name in _read(key, 0)]
        raise InputError(
            f"The study has no [{name}] section. Add one, or use: {', '.join(having)}."
        )
    return section


def ready_made() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("calibration").glob("*.toml"))}


def load_study(
    source: str | Path,
    overrides: Overrides | None = None,
    flags: Mapping[tuple[str, ...], str] | None = None,
) -> Study:
    """Read and check a study. An error in a key listed in `flags` is blamed on that option."""
    raw = _overridden(_read(str(source), 0), overrides or {})
    raw.setdefault("title", Path(source).stem)
    return _validated(raw, str(source), flags or {})


def _read(source: str, depth: int) -> dict[str, Any]:
    path = ready_made().get(source) or Path(source)
    if path.is_dir() or path.name == "summary.json":
        study = read_summary(path if path.is_dir() else path.parent).get("study")
        if not isinstance(study, dict):
            raise InputError(f"{source} was not made from a study. Name a TOML file instead.")
        return study
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no study file {source}. `epijax init` writes one.")
        raise unknown("study", source, ready_made())
    raw = _parse(path)
    if isinstance(raw.get("estimate"), str):
        raw["estimate"] = {"folder": raw["estimate"]}
    raw = _anchored(raw, path.parent)
    parent = raw.pop("extends", None)
    if parent is None:
        return raw
    if depth > _MAX_DEPTH:
        raise InputError(f"{source}: 'extends' goes round in a circle. Remove one of them.")
    parent = str(parent) if str(parent) in ready_made() else str(path.parent / str(parent))
    return _merged(_read(parent, depth + 1), raw)


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a study file. Give data with --cases.")
    text = re.sub(r"\r+\n?", "\n", decode(path.read_bytes()))
    text = re.sub(r"(?<=[=,])\xa0|\xa0(?==)", " ", text)  # as pasted from a web page
    if _LONG_KEY.search(text):  # the parser's memory grows with the square of a key's parts
        raise too_deep(path)
    try:
        raw = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        hint = "Correct that line; text needs straight quotes, and numbers a decimal point."
        if "\\" in text:
            hint += " Write Windows paths with / or in single quotes."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    check_nesting(raw, path)
    return raw


def _anchored(raw: dict[str, Any], folder: Path, within: tuple[str, ...] = ()) -> dict[str, Any]:
    """File names in a study are relative to it, wherever the command is run."""

    def anchor(name: Any) -> Any:
        if isinstance(name, list):
            return [anchor(each) for each in name]
        return str((folder / Path(name).expanduser()).absolute()) if isinstance(name, str) else name

    anchored = dict(raw)
    for key, value in raw.items():
        is_code = (key == "error" or (*within, key) == ("model", "name")) and ".py:" in str(value)
        is_own = (*within, key) == ("model", "set", "tables") and (folder / str(value)).exists()
        if isinstance(value, dict):
            anchored[key] = _anchored(value, folder, (*within, key))
        elif isinstance(value, list) and all(isinstance(each, dict) for each in value):
            anchored[key] = [_anchored(each, folder, (*within, key)) for each in value]
        elif is_code or is_own or key in ("file", "ages") or (*within, key) in _FILE_KEYS:
            anchored[key] = anchor(value)
    return anchored


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, except schedules, which have a `kind`. All else is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict) and "kind" not in value
        merged[key] = _merged(base[key], value) if both else value
    return merged


def _overridden(raw: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    for path, value in overrides.items():
        for key in reversed(path):
            value = {key: value}
        raw = _merged(raw, value)
    return raw


def _validated(raw: dict[str, Any], source: str, flags: Mapping[tuple[str, ...], str]) -> Study:
    try:
        return Study.model_validate(raw)
    except pydantic.ValidationError as failure:
        # A misspelt key also makes the right one go missing; the former is the news.
        error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path, keys = _locate(error["loc"])
    key = ".".join(map(str, path))
    if error["type"] == "extra_forbidden":
        table = ".".join(map(str, path[:-1]))
        raise InputError(
            f"{source}: {unknown(f'key in [{table}]' if table else 'key', str(path[-1]), keys)}"
        )
    if error["type"] == "missing":
        raise InputError(f"{source}: the key '{key}' is missing. Add it.")
    culprit = next(
        (flag for at, flag in flags.items() if path[: len(at)] == at), f"{source}: '{key}'"
    )
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    raise InputError(f"{culprit} is {error['input']!r}, but {reason.removesuffix('.')}.")


def _locate(location: tuple[int | str, ...]) -> tuple[tuple[int | str, ...], list[str]]:
    """An error's path without pydantic's names for union members, and the keys allowed there."""
    path = tuple(
        p for p in location if not re.search(r"\[|^constrained-|^(int|float|str)$", str(p))
    )
    section: Any = Study
    for part in path[:-1]:
        if part in section.model_fields:
            section = _section_in(section.model_fields[part].annotation) or section
    return path, list(section.model_fields)


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def holding(study: Study, names: Iterable[str]) -> Study:
    """The study without these parameters among those that it estimates."""
    kind = model_class(study.model.name)
    fields = {field_name(kind, name) for name in names if name.isidentifier()}
    if study.estimate or not (fields and study.fit):
        return study
    held = fields | {declarations(kind)[field].symbol for field in fields}
    raw = study.model_dump()
    for key in _ESTIMATING:
        raw[key] = _without(raw[key], lambda name: name.partition("[")[0] in held)
    if not raw["fit"]["free"]:
        raise InputError(
            f"--set holds all of {', '.join(study.fit.free)}, so nothing is left to estimate. "
            "Leave one out, or use `epijax simulate`."
        )
    for key in ("otherwise", "economy"):
        if raw["fit"][key] and not raw["fit"][key]["free"]:
            raw["fit"][key] = None
    return Study.model_validate(raw)


def _without(section: Any, is_held: Callable[[str], bool]) -> Any:
    if not isinstance(section, dict):
        return section
    kept: dict[str, Any] = {}
    for key, value in section.items():
        if key not in _BY_PARAMETER or not value:
            kept[key] = _without(value, is_held)
        elif isinstance(value, dict):
            kept[key] = {name: each for name, each in value.items() if not is_held(name)}
        else:
            left = [name for name in value if not is_held(name)]
            kept[key] = left or (None if key == "free" else [])
    return kept
