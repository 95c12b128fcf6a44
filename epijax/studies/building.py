"""A study's model and data as objects."""

import dataclasses
import datetime as dt
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets import load
from epijax.datasets.observations import Dated, Observations
from epijax.datasets.published.contacts import Contacts, load_contacts
from epijax.datasets.read.inputs import read_input
from epijax.datasets.read.measures import role_for
from epijax.inference.initial_state import align, on_calendar
from epijax.model import schedules
from epijax.model.base import Model
from epijax.model.parameters import dims_of, field_name
from epijax.model.shapes import value_shape
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown
from epijax.studies.model_files import model_class
from epijax.studies.schema import DataSection
from epijax.studies.study import Study
from epijax.studies.synthetic import synthetic_outbreak

_KINDS: dict[str, Any] = {
    "piecewise": schedules.Piecewise,
    "window": schedules.Window,
    "ramp": schedules.Ramp,
    "spline": schedules.Spline,
    "series": schedules.Series,
    "trigger": Trigger,
}
_KEYS = ("kind", "file", "ages", "weight")

_UNNAMED = "value"


def _unnamed_counts(study: Study, data: Observations) -> str | None:
    """What a hub's plain column of values must be, if the study is of one series of counts."""
    targets = study.fit.targets if study.fit else []
    if [*data.series] != [_UNNAMED] or len(targets) != 1 or targets[0].form != "counts":
        return None
    return None if targets[0].series else targets[0].output


def build_data(study: Study) -> Observations:
    """The study's data: `start` to `end`, or else as much of its `window` as they cover."""
    section = study.data or DataSection()
    if section.synthetic and section.cases is None:
        given = [
            key
            for key in ("policy", "accounts", "country", "region", "population")
            if getattr(section, key)
        ]
        if given:
            raise InputError(f"This study makes synthetic data, so --{given[0]} needs --cases too.")
        return synthetic_outbreak().data.between(section.start, section.end)

    wanted = [name for each in study.inputs.values() for name in (each.index, each.otherwise)]
    options = section.reading()
    policy: dict[str, Any] = {"policy": section.policy, "indices": [*filter(None, wanted)]}
    # A first look gives the span and the place, which for a user's file may select the policy.
    first_look: dict[str, Any] = options | {"policy": None, "indices": [], "accounts": None}
    if section.cases:
        first_look |= {"start": section.start, "end": section.end}
    else:
        first_look |= policy | {"start": None, "end": None}
    whole = load(**first_look)
    assumed = section.default_country if not (whole.place or section.country) else None
    options["country"] = section.country or assumed
    if counted := _unnamed_counts(study, whole):
        options["columns"] = {**(options["columns"] or {}), role_for(counted, "count"): _UNNAMED}
    start, end = _window(section, whole)
    asked: dict[str, Any] = options | policy | {"accounts": section.accounts}
    asked |= {"start": start, "end": end}
    data = whole if asked == first_look else load(**asked)
    notes = list(data.notes)
    if counted:
        notes.append(
            f"The file does not say what '{_UNNAMED}' counts, so it is taken for the study's new "
            f"{counted}; --column ROLE={_UNNAMED} says otherwise."
        )
    if assumed and not (section.population and section.policy):
        notes.append(
            f"The file names no place, so {data.place} is assumed; --country overrides that."
        )
    if section.cases and (start, end) != (section.start, section.end):
        notes.append(
            f"The file runs {whole.span}, but was cut to the study's window, {data.span}. "
            f"To use all of it, give --start {whole.start} --end {whole.end}."
        )
    if any(map(are_contacts, study.model.set.values())):
        notes += contact_notes(
            _with_frame(model_class(study.model.name)(), study.model.set), study.model.set
        )
    return dataclasses.replace(data, notes=(*notes, *input_notes(study)))


def _window(section: DataSection, whole: Observations) -> tuple[dt.date | None, dt.date | None]:
    """The study's `window` cuts only an end that the user left open, and the data pass."""
    if not section.window or whole.start is None:
        return section.start, section.end
    (first, last), (earliest, latest) = whole.window, section.window
    if not (earliest < (section.end or last) and (section.start or first) < latest):
        return section.start, section.end
    start = section.start or (earliest if first < earliest else None)
    return start, section.end or (latest if latest < last else None)


def scenario_of(study: Study) -> Model:
    kind, scenario = model_class(study.model.name), study.model.scenario
    return kind.scenario(scenario) if scenario else kind()


def build_model(study: Study, data: Observations | None = None) -> Model:
    """The scenario with the study's settings; with data, on their calendar and policy."""
    section, model = study.model, scenario_of(study)
    if data is None:
        return configure(model, section.set)
    model = align(configure(on_calendar(model, data), section.set), data)
    lag = lag_of(study)
    for name, wanted in study.inputs.items():
        if name in section.set:
            raise InputError(
                f"{name} follows the policy index ('inputs.{name}'), so it cannot be set too. "
                "Give --policy another index instead."
            )
        index = data.policy.get(wanted.index) or data.policy.get(wanted.otherwise or "")
        if index is None:
            raise InputError(
                f"'inputs.{name}' needs the policy index '{wanted.index}'. Give --policy a file "
                "that holds it, or name the --country."
            )
        model = model.set(**{name: _series(model, index, lag if wanted.lagged else 0)})
    return model


def lag_of(study: Study) -> int:
    """The lag in days; 0 while it is still to be found."""
    lag = study.data.lag if study.data else 0
    if lag and not any(each.lagged for each in study.inputs.values()):
        raise InputError("--lag has nothing to delay: no entry of [inputs] has lagged = true.")
    return 0 if lag == "auto" else lag


def configure(model: Model, settings: Mapping[str, Any]) -> Model:
    """Apply `[model.set]`, in which a table describes a schedule, a trigger or a file."""
    changes = dict(model_settings(_with_frame(model, settings), settings))
    return model.set(**changes)


def _with_frame(model: Model, settings: Mapping[str, Any]) -> Model:
    """With the settings that tables depend on: the calendar, and the groups with their people."""
    if not any(isinstance(value, dict) for value in settings.values()):
        return model
    frame = {key: settings[key] for key in ("start_date", "axes", "population") if key in settings}
    return model.set(**{k: x for k, x in frame.items() if k == "axes" or not isinstance(x, dict)})


def model_settings(model: Model, settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A table like `[model.set]`, as `Model.set` takes it."""
    for name, value in settings.items():
        if not isinstance(value, dict) or name == "axes":
            yield name, value
        elif are_contacts(value):
            yield name, contacts_for(model, name, value).matrix
        elif "kind" in value or "file" in value:
            yield name, schedule_from(model, name, value)
        else:
            yield from model_settings(
                model, {f"{name}.{part}": item for part, item in value.items()}
            )


def schedule_from(model: Model, name: str, table: dict[str, Any]) -> Any:
    arguments = dict(table)
    if "file" in arguments:
        return _series(model, read_input(name, table).filled())
    kind = str(arguments.pop("kind"))
    if kind not in _KINDS:
        raise unknown(f"kind of 'model.set.{name}'", kind, _KINDS)
    keys = inspect.signature(_KINDS[kind].__init__).parameters
    for key in arguments.keys() - keys.keys():
        raise unknown(f"key in 'model.set.{name}'", key, list(keys)[1:])
    try:
        for key in arguments.keys() & getattr(_KINDS[kind], "times", ()):
            arguments[key] = day_numbers(model, arguments[key])
        return _KINDS[kind](**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"'model.set.{name}' is not a valid {kind}: {error}") from None


def input_notes(study: Study) -> list[str]:
    """What was assumed of the days for which a parameter's file has no row."""
    tables = [study.model.set, study.forecast.policy if study.forecast else {}]
    tables += study.simulate.news.values() if study.simulate else ()
    tables += [study.estimate.set] if study.estimate else []
    scenarios = study.project.scenarios.values() if study.project else ()
    tables += [each for each in scenarios if isinstance(each, dict)]
    files = [
        (name, table)
        for settings in tables
        for name, table in settings.items()
        if isinstance(table, dict) and "file" in table and not are_contacts(table)
    ]
    return [note for each in files for note in read_input(*each).notes()]


def day_numbers(model: Model, times: Any) -> Any:
    """Times in a study may be dates or day numbers."""
    if isinstance(times, list):
        return [day_numbers(model, time) for time in times]
    return model.day_of(times) if isinstance(times, dt.date | str) else times


def _series(model: Model, dated: Dated, lag: int = 0) -> schedules.Series:
    """For a model without a calendar, the series begins on its first day."""
    start = model.day_of(dated.start) if model.start_date else model.first_day
    return schedules.Series(dated.values, start, lag)


def are_contacts(setting: Any) -> bool:
    return isinstance(setting, dict) and setting.get("kind") == "contacts"


def contacts_for(model: Model, name: str, table: Mapping[str, Any]) -> Contacts:
    """The matrix, regrouped to the labels of the parameter's axis and to the model's population."""
    for key in table.keys() - set(_KEYS):
        raise unknown(f"key in 'model.set.{name}'", key, _KEYS)
    weight = table.get("weight", 1)
    if not all(isinstance(table.get(key), str | Path) for key in ("file", "ages")):
        raise InputError(
            f"'model.set.{name}' needs the matrix's 'file' and its 'ages', a file too."
        )
    if not isinstance(weight, int | float):
        raise InputError(f"'model.set.{name}.weight' must be a number, not {weight!r}.")
    contacts = load_contacts({name: table["file"]}, table["ages"], weights={name: weight})
    field = field_name(model, name)
    dims = dims_of(model, field, value_shape(getattr(model, field)))
    if not (dims and dims[0].name):
        return contacts
    people = getattr(model.at(model.first_day), "population", None)
    by_age = np.shape(people) == (len(dims[0].labels),)  # type: ignore[arg-type]
    return contacts.regroup(dims[0].labels, people if by_age else None)


def contact_notes(model: Model, settings: Mapping[str, Any]) -> list[str]:
    """What was assumed in reading the study's matrices, each thing once."""
    read = [contacts_for(model, name, x) for name, x in settings.items() if are_contacts(x)]
    return list(dict.fromkeys(note for each in read for note in each.notes))
