"""What `epijax list` shows, as rows."""

import inspect
from typing import Any

import numpy as np

from epijax.model.parameters import Parameter, declarations
from epijax.models import MODELS
from epijax.studies.building import build_model
from epijax.studies.run.simulate import scenario_study
from epijax.studies.study import load_study, ready_made

Rows = dict[str, list[dict[str, Any]]]


def overview() -> Rows:
    studies = {name: load_study(name) for name in ready_made()}
    return {
        "models": [
            {
                "model": name,
                "about": inspect.cleandoc(kind.__doc__ or "").partition("\n")[0],
                "scenarios": list(kind.scenarios),
            }
            for name, kind in MODELS.items()
        ],
        "studies": [
            {"study": name, "about": study.title, "verbs": study.verbs}
            for name, study in studies.items()
        ],
    }


def describe(reference: str) -> Rows:
    """The parameters and options of `MODEL` or `MODEL:SCENARIO`."""
    model = build_model(scenario_study(reference))
    rows: Rows = {
        "parameters": [],
        "options": [],
        "scenarios": [{"name": n} for n in model.scenarios],
    }
    for name, declared in declarations(model).items():
        value = getattr(model, name)
        names = dict.fromkeys(filter(None, [name.removesuffix("_"), declared.symbol]))
        if isinstance(declared, Parameter):
            bounds = " to ".join(_brief(np.asarray(end)) for end in declared.bounds)
            row: dict[str, Any] = {"value": _brief(value), "unit": declared.unit, "bounds": bounds}
            rows["parameters"].append({"name": list(names), **row, "about": declared.description})
        else:
            row = {"value": value, "choices": [str(choice) for choice in declared.choices or ()]}
            rows["options"].append({"name": list(names), **row, "about": declared.description})
    return rows


def _brief(value: Any) -> str:
    if not hasattr(value, "shape"):
        return "unset" if value is None else type(value).__name__.lower()
    numbers = np.ravel(value)
    return ", ".join(f"{x:.8g}" for x in numbers) if len(numbers) < 6 else f"{len(numbers)} values"
