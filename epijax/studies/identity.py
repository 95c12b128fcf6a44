"""What a result was made from: which study, and which model, so that no other is taken for it."""

import contextlib
import datetime as dt
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from epijax.model.base import Model
from epijax.model.identity import ModelChange, changed_equations, traced_by
from epijax.model.parameters import declarations
from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.fingerprints import digest, of_numbers
from epijax.studies.building import configure, scenario_of
from epijax.studies.folders import SUMMARY, plain, read_summary
from epijax.studies.model_files import split_reference
from epijax.studies.study import Study, load_study, ready_made

_ANY_DATE = dt.date(2000, 1, 1)


def identity_of(study: Study) -> dict[str, Any]:
    """The summary's `model`: its fingerprint, and the values that are not estimated."""
    model = stated_model(study)
    values = _values(model, study)
    return {"fingerprint": model.fingerprint(), "traced_by": traced_by(), "values": values}


def change_since(folder: Path) -> ModelChange | None:
    """How the model of a result folder is no longer the same. This runs the model's file."""
    if not (stored := read_summary(folder).get("model")):
        return None
    study, since = load_study(folder), f"{folder} was made"
    values = _values(model := stated_model(study), study)
    for name, value in stored["values"].items():
        if values.get(name, value) != value:
            was = f", when it was {value:g}" if isinstance(value, float) else ""
            return ModelChange(
                f"The model's {name} has changed since {since}{was}. Restore it, or make the "
                "result again."
            )
    return changed_equations(model, stored, since)


def check_unchanged(folder: Path) -> None:
    if (change := change_since(folder)) and change.is_certain:
        raise InputError(change.text)


def warnings_of_change(folder: Path) -> list[str]:
    """None if the model cannot be found, as on another machine."""
    with contextlib.suppress(EpijaxError):
        return [change.text] if (change := change_since(folder)) else []
    return []


def run_name(study: Study, verb: str) -> str:
    """The same only for runs that can take over each other's progress."""
    sections = study.model_dump(
        include={"seed", "model", "data", "inputs", "fit", "estimate", verb}
    )
    return f"{verb}-{digest(repr(plain(sections)), repr(identity_of(study)))[:12]}"


def source_name(source: str, verb: str) -> str:
    """A study or a model as a command names it, in one spelling. A repeat keeps its original's."""
    if Path(source, SUMMARY).is_file():
        original = read_summary(Path(source))
        if original.get("verb") == verb and original.get("source"):
            return str(original["source"])
    is_model = ".py:" in source
    file = split_reference(source)[0].rpartition(":")[0] if is_model else source
    if source in ready_made() or not Path(file).exists():
        return source
    path = Path(file).resolve()
    with contextlib.suppress(ValueError):  # on another drive
        path = Path(os.path.relpath(path))
    return path.as_posix() + source.removeprefix(file)


def is_result_of(summary: Mapping[str, Any], source: str, study: Study | None) -> bool:
    """One that does not name its source is told by its title and its files."""
    if summary.get("source") or study is None or source in ready_made():
        return summary.get("source", source) == source

    def marks(stored: Mapping[str, Any]) -> tuple[Any, ...]:
        cases = (stored.get("data") or {}).get("cases")
        return stored.get("title"), stored.get("model", {}).get("name"), cases

    return marks(summary.get("study") or {}) == marks(plain(study.model_dump()))


def stated_model(study: Study) -> Model:
    """Without the data, which a result must be able to open without."""
    model = scenario_of(study)
    dated = model if model.start_date else model.set(start_date=_ANY_DATE)
    try:
        return configure(dated, study.model.set)
    except InputError:  # settings that make sense only with the data
        return model


def _values(model: Model, study: Study) -> dict[str, Any]:
    free, values = study.fit.free if study.fit else [], dict[str, Any]()
    for name, declared in declarations(model).items():
        if name in free or declared.symbol in free:
            continue
        leaves = jax.tree.leaves(held := getattr(model, name))
        if not all(hasattr(leaf, "shape") for leaf in leaves):
            values[name] = str(held)
        elif getattr(held, "shape", None) == ():
            values[name] = float(f"{float(held):.10g}")
        else:
            values[name] = of_numbers(*leaves)
    return values
