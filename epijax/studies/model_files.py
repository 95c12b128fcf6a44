"""Finding a model by its name on the command line, a user's own file included."""

import re

from epijax.model.base import Model
from epijax.models import MODELS
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.user_code import import_file


def split_reference(reference: str) -> tuple[str, str | None]:
    """`flaschel:lockdown` or `file.py:Class:scenario` as the model's name and the scenario."""
    match = re.fullmatch(r"(.+\.py:[^:]*|[^:]*)(?::(.*))?", reference, re.DOTALL)
    return (match[1], match[2] or None) if match else (reference, None)


def model_class(name: str) -> type[Model]:
    """A published model, or `file.py:Class`. This runs that file."""
    if name.endswith(".py"):
        name += ":"
    if ".py:" not in name:
        if name not in MODELS:
            raise unknown("model", name, MODELS)
        return MODELS[name]
    file, _, wanted = name.rpartition(":")
    module = import_file(file, "model")
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Model) and not value.__abstractmethods__
    }
    if wanted in classes:
        return classes[wanted]
    if missing := sorted(getattr(getattr(module, wanted, None), "__abstractmethods__", ())):
        raise InputError(f"{wanted} in {file} must define: {', '.join(missing)}.")
    if not classes:
        raise InputError(
            f"{file} defines no model. Inherit from epijax.ContinuousModel or DailyModel."
        )
    raise unknown(f"model class in {file}", wanted, classes)
