"""Pickling for workers that lack the script, notebook or file in which a model was written.

Cloudpickle sends such a class as an empty shell that is filled afterwards. Equinox fixes the fields
of a module when its class is made, so here the shell comes with them.
"""

import abc
import dataclasses
import io
import sys
import sysconfig
import types
import uuid
import weakref
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx

from epijax.runtime.user_code import neighbourhood

_FIELD_SETTINGS = ("default", "default_factory", "init", "repr", "kw_only")
_REMADE = ("__abstract", "__dataclass", "__annotat", "__dict__", "__weakref__", "_abc_")

# A class that comes back from a worker must be the very one that went.
_tokens: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()
_classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()
_unfilled: weakref.WeakSet[type] = weakref.WeakSet()


def dumps(value: Any, models: list[Any] | None = None) -> bytes:
    """Bytes that `pickle.loads` can read wherever epijax is installed.

    Whatever in the value has a `fingerprint` is added to `models`.
    """
    stream = io.BytesIO()
    pickler = _Pickler(stream, [] if models is None else models)
    try:
        pickler.dump(value)
    finally:
        for module in pickler.scripts:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, models: list[Any]) -> None:
        super().__init__(stream)
        self.scripts: list[types.ModuleType] = []
        self._models, self._neighbours = models, neighbourhood.modules()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType):
            self._carry(sys.modules.get(value.__module__))
        elif isinstance(value, types.ModuleType):
            self._carry(sys.modules.get(value.__name__))
            if sys.modules.get(value.__name__, value) is not value:  # another file's neighbour now
                return cloudpickle.cloudpickle.dynamic_subimport, (value.__name__, _names(value))
        elif isinstance(value, eqx.Module) and hasattr(type(value), "fingerprint"):
            self._models.append(value)
        reduced = super().reducer_override(value)
        is_module = isinstance(value, type) and issubclass(value, eqx.Module)
        return _reduce_class(value) if is_module and reduced is not NotImplemented else reduced

    def _carry(self, module: types.ModuleType | None) -> None:
        """Send its code, if a worker cannot be expected to have it."""
        if module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value():
            return
        if module.__name__ in self._neighbours or _is_script(module):
            cloudpickle.register_pickle_by_value(module)
            self.scripts.append(module)


def _names(module: types.ModuleType) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if name != "__builtins__"}


def _is_script(module: types.ModuleType) -> bool:
    """Whether it is a lone file of the user's, outside every package and installation."""
    file = getattr(module, "__file__", None) or ""
    if module.__package__ or not file.endswith(".py"):
        return False
    installed = "site-packages" in file or "dist-packages" in file
    return not (installed or Path(file).is_relative_to(sysconfig.get_path("stdlib")))


def _reduce_class(kind: Any) -> tuple[Any, ...]:
    token = _tokens.setdefault(kind, uuid.uuid4().hex)
    _classes[token] = kind
    fields = {
        field.name: {
            key: getattr(field, key)
            for key in _FIELD_SETTINGS
            if getattr(field, key) is not dataclasses.MISSING
        }
        | {"metadata": dict(field.metadata)}
        for field in dataclasses.fields(kind)
    }
    members = {name: each for name, each in vars(kind).items() if not name.startswith(_REMADE)}
    return _shell, (token, kind.__name__, kind.__bases__, fields), members, None, None, _fill


def _shell(token: str, name: str, bases: tuple[type, ...], fields: dict[str, Any]) -> type:
    if (known := _classes.get(token)) is not None:
        return known
    body = {key: dataclasses.field(**settings) for key, settings in fields.items()}
    body |= {"__annotations__": dict.fromkeys(fields, Any), "__module__": __name__}
    kind = types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))
    _classes[token], _tokens[kind] = kind, token
    _unfilled.add(kind)
    return kind


def _fill(kind: type, members: dict[str, Any]) -> None:
    if kind in _unfilled:
        for name, member in members.items():
            setattr(kind, name, member)
        abc.update_abstractmethods(kind)
        _unfilled.discard(kind)
