"""Tracing without Equinox's runtime checks, which diffrax and lineax use.

They call back to the host. That defeats the cache on disk, and lets one failed run abort its batch.
Equinox's own switch, `EQX_ON_ERROR`, acts on the whole process, so a private function of Equinox's
is wrapped instead, for as long as a solve is being traced. If a release lacks that function, the
checks simply stay in.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

_MODULE, _FUNCTION = "equinox._errors", "_error"

# It holds only on the thread that sets it, and is part of `jit`'s cache key.
_is_unchecked = jax.make_user_context(False)
_lock = threading.Lock()


class _Skippable:
    """Stands in for the check while any thread traces a solve."""

    def __init__(self, check: Any) -> None:
        self.check, self.users = check, 0

    def __call__(self, value: Any, *arguments: Any, **options: Any) -> Any:
        return value if _is_unchecked.value else self.check(value, *arguments, **options)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """What this thread traces meanwhile has no runtime checks."""
    module = sys.modules.get(_MODULE)
    if not hasattr(module, _FUNCTION):
        yield
        return
    with _lock:
        check = getattr(module, _FUNCTION)
        stand_in = check if isinstance(check, _Skippable) else _Skippable(check)
        stand_in.users += 1
        setattr(module, _FUNCTION, stand_in)
    try:
        with _is_unchecked(True):
            yield
    finally:
        with _lock:
            stand_in.users -= 1
            if not stand_in.users:
                setattr(module, _FUNCTION, stand_in.check)
