"""Contact matrices in a study: `school = { kind = "contacts", file = ..., ages = ... }`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.published.contacts import Contacts, load_contacts
from epijax.model.base import Model
from epijax.model.parameters import dims_of, field_name
from epijax.model.shapes import value_shape
from epijax.runtime.errors import InputError, unknown

_KEYS = ("kind", "file", "ages", "weight")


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
