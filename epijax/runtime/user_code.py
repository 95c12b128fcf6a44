"""Running a user's Python file as it is now, with the modules that lie beside it."""

import contextlib
import dataclasses
import hashlib
import importlib
import linecache
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.mistakes import remedy_for
from epijax.runtime.store import note_foreign_code

_PREFIX = "_epijax_model_"


@dataclasses.dataclass
class _Imported:
    module: ModuleType
    sources: dict[Path, bytes]
    """Its own text and that of its neighbours, as they were run."""

    def is_current(self) -> bool:
        """A file that has gone from the disk has not changed."""
        return all(not x.is_file() or x.read_bytes() == text for x, text in self.sources.items())


_imported: dict[Path, _Imported] = {}


def import_file(file: str, kind: str) -> ModuleType:
    """`kind` says what it should hold, for the error if it is missing."""
    path = Path(file).resolve()
    if not (path in _imported and _imported[path].is_current()):
        if not path.is_file():
            raise InputError(f"There is no {kind} file {path}.")
        _imported[path] = _import(path)
    return _imported[path].module


def blame_user_code(error: BaseException) -> InputError | None:
    """If an error arose in such a file, one that names the line there."""
    modules = [x for name, x in sys.modules.copy().items() if name.startswith(_PREFIX)]
    files = {each.__file__ for each in (*modules, *neighbourhood.modules().values())}
    files |= {str(path) for each in _imported.values() for path in each.sources}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    if not frames:
        return None
    reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    reason = remedy_for(error) or reason
    return InputError(f"{frames[-1].filename}, line {frames[-1].lineno}: {reason}")


def _import(path: Path) -> _Imported:
    """From the text itself, since Python's bytecode misses an edit within the same second."""
    name, text = _PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12], path.read_bytes()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    note_foreign_code()
    linecache.checkcache(str(path))
    try:
        with neighbourhood.enter(path.parent):
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    except EpijaxError:
        raise
    except Exception as error:
        raise blame_user_code(error) or InputError(f"{path} cannot be imported: {error}") from error
    files = [Path(x) for each in neighbourhood.modules().values() if (x := each.__file__)]
    return _Imported(module, {path: text} | {each: each.read_bytes() for each in files})


class _Neighbourhood:
    """The folder of the latest file. The next may have modules of the same names beside it."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._earlier: set[str] = set()

    def modules(self) -> dict[str, ModuleType]:
        """Those that have been imported from the folder since it was entered."""
        later = {name: x for name, x in sys.modules.copy().items() if name not in self._earlier}
        return {name: module for name, module in later.items() if self._holds(name, module)}

    @contextlib.contextmanager
    def enter(self, folder: Path) -> Iterator[None]:
        """Import from this folder first. Afterwards it comes last, for imports inside methods."""
        for name in self.modules():
            del sys.modules[name]
        if self._folder and sys.path[-1] == str(self._folder):
            sys.path.pop()
        self._folder, self._earlier = folder, set(sys.modules)
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        wrote_none, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            yield
        finally:
            sys.dont_write_bytecode = wrote_none
            sys.path.remove(str(folder))
            sys.path.append(str(folder))

    def _holds(self, name: str, module: ModuleType) -> bool:
        """Directly, and not in a virtual environment or a checkout of epijax that lies there."""
        top, facts = name.partition(".")[0], getattr(module, "__dict__", {})
        if self._folder is None or top in self._earlier:
            return False
        places = [facts["__file__"]] if facts.get("__file__") else facts.get("__path__", ())
        own = self._folder / top
        return any(x == own.with_suffix(".py") or x.is_relative_to(own) for x in map(Path, places))


neighbourhood = _Neighbourhood()
