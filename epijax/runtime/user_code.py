"""Running a user's Python file, and blaming errors on its lines."""

import hashlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.store import note_foreign_code

_PREFIX = "_epijax_model_"
_imported: dict[Path, ModuleType] = {}


def import_file(file: str, kind: str) -> ModuleType:
    """`kind` says what it should hold, for the error if it is missing."""
    path = Path(file).resolve()
    if path not in _imported:
        if not path.is_file():
            raise InputError(f"There is no {kind} file {path}.")
        _imported[path] = _import(path)
    return _imported[path]


def blame_user_code(error: BaseException) -> InputError | None:
    """If an error arose in such a file, one that names the line there."""
    files = {each.__file__ for name, each in sys.modules.copy().items() if name.startswith(_PREFIX)}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    if not frames:
        return None
    reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return InputError(f"{frames[-1].filename}, line {frames[-1].lineno}: {reason}")


def _import(path: Path) -> ModuleType:
    name = _PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    specification = importlib.util.spec_from_file_location(name, path)
    if specification is None or specification.loader is None:
        raise InputError(f"{path} is not a Python file.")
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    note_foreign_code()
    try:
        specification.loader.exec_module(module)
    except EpijaxError:
        raise
    except Exception as error:
        raise blame_user_code(error) or InputError(f"{path} cannot be imported: {error}") from error
    return module
