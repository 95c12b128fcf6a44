"""Whether a model still has the equations that a stored result was made with."""

import importlib.metadata
from collections.abc import Mapping
from typing import Any, NamedTuple

from epijax.model.base import Model


class ModelChange(NamedTuple):
    text: str
    is_certain: bool = True


def traced_by() -> str:
    """Other versions may trace the same equations into other operations."""
    return " and ".join(f"{x} {importlib.metadata.version(x)}" for x in ("epijax", "jax"))


def changed_equations(model: Model, stored: Mapping[str, Any], since: str) -> ModelChange | None:
    """`stored` has a `fingerprint` and `traced_by`, unless it is older than fingerprints."""
    if stored.get("fingerprint") in (None, model.fingerprint()):
        return None
    name, remedy = type(model).__name__, "Restore them, or make the result again."
    if stored["traced_by"] == traced_by():
        return ModelChange(f"The equations of {name} have changed since {since}. {remedy}")
    return ModelChange(
        f"The equations of {name} may have changed since {since} with {stored['traced_by']}, or "
        "else today's versions only trace them differently. If you edited them, make the result "
        "again.",
        is_certain=False,
    )
