"""A parameter that the user sets is held at that value, where the study would estimate it."""

from collections.abc import Callable, Iterable
from typing import Any

from epijax.model.parameters import declarations, field_name
from epijax.runtime.errors import InputError
from epijax.studies.model_files import model_class
from epijax.studies.study import Study

_ESTIMATING = {"fit", "sample", "forecast"}
_BY_PARAMETER = {"free", "also_free", "varying", "profiles", "bounds", "walks", "priors"}
_BY_PARAMETER |= {"shared", "pooled"}


def holding(study: Study, names: Iterable[str]) -> Study:
    """The study without these parameters among those that it estimates."""
    kind = model_class(study.model.name)
    fields = {field_name(kind, name) for name in names if name.isidentifier()}
    if not (fields and study.fit):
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
