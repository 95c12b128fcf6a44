"""Which compiled programs stay in memory.

JAX keeps them all. Each maps memory in hundreds of places, and Linux ends a process at about 65,000
maps, so a few hundred models would be too many. A program that is dropped is only compiled again.
"""

import dataclasses
import gc
import itertools
import sys
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax

from epijax.runtime import disk_cache

_MOST_PROGRAMS, _MOST_MAPS = 256, 30_000
_MOST_DROPPED = 128  # programs, whose traces JAX still holds


@dataclasses.dataclass
class _Kept:
    program: Any
    classes: frozenset[type]
    used: int


class Retention:
    """Programs by key. Those of a class that no module names go when a new class comes.

    Such a class was defined again, as in a notebook or an edited file, or inside a function. If it
    is used after that, it is kept like any other: until its programs are the least recently used.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}
        self._classes: set[type] = set()
        self._dropped_once: set[type] = set()
        self._dropped, self._clock, self._lock = 0, itertools.count(), threading.Lock()

    def get(self, key: Hashable) -> Any:
        if kept := self._kept.get(key):
            kept.used = next(self._clock)
        return kept and kept.program

    def add(self, key: Hashable, program: Any, arguments: jax.tree_util.PyTreeDef) -> None:
        classes = frozenset(_classes_in(arguments))
        disk_cache.trim_now_and_then()
        with self._lock:
            if classes - self._classes:
                unnamed = set(filter(_is_unnamed, self._classes - self._dropped_once - classes))
                self._drop([key for key, kept in self._kept.items() if kept.classes & unnamed])
                self._classes |= classes
                self._dropped_once |= unnamed
            if len(self._kept) >= _MOST_PROGRAMS:
                by_use = sorted(self._kept.items(), key=lambda item: item[1].used)
                self._drop([key for key, _ in by_use[: _MOST_PROGRAMS // 2]])
            if self._dropped >= _MOST_DROPPED or _maps() > _MOST_MAPS:
                self.clear()
            self._kept[key] = _Kept(program, classes, next(self._clock))

    def clear(self) -> None:
        """Forget every trace and program, so that each function's code is run afresh."""
        self._kept, self._dropped = {}, 0
        jax.clear_caches()
        gc.collect()

    def _drop(self, keys: list[Hashable]) -> None:
        for key in keys:
            del self._kept[key]
        self._dropped += len(keys)


retention = Retention()


def _classes_in(structure: jax.tree_util.PyTreeDef) -> Iterator[type]:
    if node := structure.node_data():
        yield node[0]
    for child in structure.children():
        yield from _classes_in(child)


def _is_unnamed(kind: type) -> bool:
    names = getattr(sys.modules.get(kind.__module__), "__dict__", {})
    return kind.__module__ != "builtins" and all(each is not kind for each in [*names.values()])


def _maps() -> int:
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0
