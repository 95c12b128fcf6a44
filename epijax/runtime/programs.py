"""`jax.jit` for the verbs' own programs, which a user waits for longer than for their arithmetic.

In a command, a program is compiled once whichever thread asks, and is kept in the `Store`.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from epijax.runtime import setup
from epijax.runtime.fingerprints import fingerprint_of
from epijax.runtime.jaxprs import count_steps
from epijax.runtime.progress import under_way
from epijax.runtime.retention import retention
from epijax.runtime.store import Store

T = TypeVar("T")

with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()

# XLA hoists out of one loop in each round of all its passes. For a large program, such as a descent
# through an adaptive solver, that takes half the time to compile, and saves a fifth of a run.
_HOISTING = "while-loop-invariant-code-motion,while-loop-constant-sinking"
_LARGE = 5000  # steps

_last_seen: dict[Any, str] = {}
_in_compiler = threading.Event()
_is_ahead = ContextVar("is_ahead", default=False)


class _Compiled(Exception):
    """Ends a call that was made only for its program."""


class Program:
    """A function that is compiled for each structure and shape of its positional arguments.

    Args:
        static: The positions of hashable arguments that are compiled in.
        hot: Whether it runs for long enough to repay the compiler's optimisations in a command.
        options: Further ones for the compiler.
        identity: What tells it from other programs on disk, if its function's name does not.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        static: tuple[int, ...] = (),
        hot: bool = False,
        options: Mapping[str, Any] | None = None,
        identity: object = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self.jitted = jax.jit(function, static_argnums=static)
        self._function, self._static, self._hot, self._options = function, static, hot, options
        self._identity = identity or (function.__module__, function.__qualname__)
        self._locks: dict[_Signature, threading.Lock] = collections.defaultdict(threading.Lock)

    def __call__(self, *arguments: Any) -> Any:
        if is_tracing():  # part of a larger program, with its options
            return self.jitted(*arguments)
        signature, leaves = self._split(arguments)
        if not (ready := retention.get((self, signature))):
            with self._locks[signature]:
                ready = retention.get((self, signature)) or self._prepare(signature, leaves)
            self._locks.pop(signature, None)
            if _is_ahead.get():
                raise _Compiled
        return ready(*leaves)

    def __get__(self, instance: object, kind: type | None = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def eval_shape(self, *arguments: Any) -> Any:
        """The result with no numbers. A later call reuses the trace that this makes."""

        def shapes() -> Any:
            found = self.jitted.eval_shape(*arguments)
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), found)

        return self._recalled("shapes", shapes, arguments)

    def fingerprint(self, *arguments: Any) -> str:
        """Equal only for programs with the same equations and constants."""
        signature, leaves = self._split(arguments)
        make = functools.partial(fingerprint_of, self._of_leaves(signature), *leaves)
        return self._recalled("fingerprint", make, arguments)

    def _recalled(self, kind: str, make: Callable[[], T], arguments: tuple[Any, ...]) -> T:
        return recalled(kind, make, self._identity, self._split(arguments)[0])

    def _prepare(self, signature: "_Signature", leaves: list[Any]) -> Callable[..., Any]:
        """A function of the leaves, which alone holds its compiled code."""
        if setup.is_command() and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            ready = self._stored(signature, leaves)
        else:
            ready = self._jit(self._of_leaves(signature), signature, leaves)
        retention.add((self, signature), ready, signature.structure)
        return ready

    def _stored(self, signature: "_Signature", leaves: list[Any]) -> Callable[..., Any]:
        lower = functools.partial(self._lower, signature, leaves)
        with under_way("Compiling"):
            executable, structure = Store(self._identity, signature).executable(lower)
        _in_compiler.set()
        return lambda *leaves: jax.tree.unflatten(structure, executable(*leaves))

    def _jit(self, function: Callable[..., Any], signature: "_Signature", leaves: list[Any]) -> Any:
        own = dict(self._options or {})
        if count_steps(jax.make_jaxpr(self._of_leaves(signature))(*leaves).jaxpr) > _LARGE:
            own["xla_disable_hlo_passes"] = _HOISTING
        options = setup.compiler_options(hot=self._hot, own=own)
        return jax.jit(function, compiler_options=options)

    def _of_leaves(self, signature: "_Signature") -> Callable[..., Any]:
        def of_leaves(*leaves: Any) -> Any:
            arguments = jax.tree.unflatten(signature.structure, leaves)
            for at, value in zip(self._static, signature.static, strict=True):
                arguments[at] = value
            return self.jitted(*arguments)

        of_leaves.__name__ = self._function.__name__
        return of_leaves

    def _split(self, arguments: tuple[Any, ...]) -> tuple["_Signature", list[Any]]:
        numbers = [None if at in self._static else x for at, x in enumerate(arguments)]
        leaves, structure = jax.tree.flatten(numbers)
        types = tuple(map(_type_of, leaves))
        return _Signature(tuple(arguments[at] for at in self._static), structure, types), leaves

    def _lower(
        self, signature: "_Signature", leaves: list[Any], mark: str
    ) -> tuple[jax.stages.Lowered, Any]:
        """From leaves to leaves, with the result's structure apart, as Equinox's do not pickle."""
        structures = []

        def flat(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(self._of_leaves(signature)(*leaves))
            structures.append(structure)
            return results

        flat.__name__ = self._function.__name__ + mark
        lowered = self._jit(flat, signature, leaves).lower(*leaves)
        _in_compiler.set()
        return lowered, structures[0]


class _Signature(NamedTuple):
    """All of the arguments that a compiled program depends on."""

    static: tuple[Any, ...]
    structure: Any
    types: tuple[Any, ...]


def _type_of(leaf: Any) -> tuple[Any, ...]:
    known = leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)
    return known.shape, known.dtype, getattr(known, "weak_type", False)


def is_tracing() -> bool:
    """Whether this runs inside `jit`, `grad` or the like."""
    return get_opaque_trace_state() != _UNTRACED


def recalled(kind: str, make: Callable[[], T], *description: Any) -> T:
    """A small fact that takes a trace to find. A command keeps it, under what it depends on."""
    if is_tracing() or not setup.is_command():
        return make()
    return Store(*description).recalled(kind, make)


def fresh_fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """That of the code as it is now, which is then also the code that programs run.

    JAX does not notice when a function's globals change, so then its traces are dropped.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = function.__qualname__, structure, tuple(map(_type_of, leaves))
    # A new function, since JAX would remember the trace of this one.
    make = functools.partial(fingerprint_of, lambda *given: function(*given), *arguments)
    if _last_seen.setdefault(key, found := recalled("fingerprint", make, *key)) != found:
        _last_seen[key] = found
        retention.clear()
    return found


def program(**settings: Any) -> Callable[[Callable[..., Any]], Program]:
    """`Program` as a decorator."""
    return functools.partial(Program, **settings)


@contextlib.contextmanager
def meanwhile(*calls: Callable[[], object]) -> Iterator[None]:
    """On another core of a command, make each call as far as the first program that it compiles.

    They begin once the block has traced a program, since Python runs one thread at a time.
    Their errors are dropped: the call that needs a result will meet and report them.
    """

    waiting = collections.deque(calls if setup.is_command() and setup.cores() > 1 else ())

    def make_all() -> None:
        _is_ahead.set(True)
        _in_compiler.wait()
        while waiting:
            with contextlib.suppress(Exception):
                waiting.popleft()()

    _in_compiler.clear()
    with ThreadPoolExecutor(2) as pool:
        pool.submit(make_all)
        try:
            yield
        except BaseException:
            waiting.clear()
            raise
        finally:
            _in_compiler.set()
        pool.submit(make_all)  # the block's own core is free now
