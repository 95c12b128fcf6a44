"""Telling a listener, such as a progress bar, how far long work has come. Silent by default."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Call `listener(what, done, total)` for the work inside the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def track(items: Iterable[T], what: str, total: int) -> Iterator[T]:
    """Yield the items, counting each as done when the next is asked for."""
    listener = _listener.get() or (lambda *_: None)
    listener(what, 0, total)
    try:
        for done, item in enumerate(items, start=1):
            yield item
            listener(what, done, total)
    finally:
        listener(what, total, total)


@contextlib.contextmanager
def under_way(what: str) -> Iterator[None]:
    """Work that has no steps to count."""
    listener = _listener.get() or (lambda *_: None)
    listener(what, 0, 1)
    try:
        yield
    finally:
        listener(what, 1, 1)
