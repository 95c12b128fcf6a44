"""Finding a model by its name on the command line, a user's own file included."""

import functools
import hashlib
import importlib.util
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType

from epijax.model.base import Model
from epijax.models import MODELS
from epijax.runtime.errors import EpijaxError, InputError, unknown
from epijax.runtime.store import note_foreign_code

_PREFIX = "_epijax_model_"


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
    module = _import(Path(file).resolve())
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


def blame_model_file(error: BaseException) -> InputError | None:
    """If an error arose in a user's model file, one that names the line there."""
    files = {each.__file__ for name, each in sys.modules.copy().items() if name.startswith(_PREFIX)}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    if not frames:
        return None
    reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return InputError(f"{frames[-1].filename}, line {frames[-1].lineno}: {reason}")


@functools.cache
def _import(path: Path) -> ModuleType:
    name = _PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    specification = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise InputError(f"There is no model file {path}.")
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    note_foreign_code()
    try:
        specification.loader.exec_module(module)
    except EpijaxError:
        raise
    except Exception as error:
        raise blame_model_file(error) or InputError(
            f"{path} cannot be imported: {error}"
        ) from error
    return module
