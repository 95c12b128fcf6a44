"""Process-wide JAX settings. This is the only module that changes any.

`import epijax` calls `configure`. `EPIJAX_SETUP=0` opts out, and a setting that the user has made
through JAX's own environment variables or `XLA_FLAGS` always stands, as does one made later.
"""

import contextlib
import os
import threading
import time
from collections.abc import Mapping
from typing import Any

from epijax.runtime import disk_cache
from epijax.runtime.errors import InputError, unknown

# XLA otherwise dispatches a small loop operation by operation, at ten times the cost. But a loop
# that is compiled whole gets one thread and naive matrix products. So where the user's own loops
# run too, that is only for those that touch under a megabyte a turn.
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1048576"
_ALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# LLVM otherwise leaves a loop over many arrays scalar, rather than check that none overlap.
_WIDE_LOOPS = "-vectorize-memory-check-threshold=2000"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
# Not `jax_num_cpu_devices`, which would overrule a later `numpyro.set_host_device_count`.
_DEVICES = "--xla_force_host_platform_device_count"
_MAX_CPU_DEVICES = 64
_ADDED = "_EPIJAX_XLA_FLAGS"  # tells a child process which of its flags are not the user's
_LEVEL, _EMITTERS = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
_FULL_LEVEL = 3

IMPORTED = time.time()
_command = threading.Event()


def configure() -> None:
    """Switch on float64, compile small loops whole, and give each core a device.

    Once JAX has run a computation only float64 can still change. Results are then the same,
    but slower.
    """
    if _opted_out():
        return
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    users, ours = " ".join(_users_flags()), []
    if _EXTRA_OPTIONS not in users:
        # LLVM exits at an option that it does not know, so this goes only to those that do.
        options = ",".join([_SMALL_LOOPS, *[_WIDE_LOOPS] * (_jaxlib() <= (0, 12))])
        ours.append(f"{_EXTRA_OPTIONS}={options}")
    if _DEVICES not in users:
        ours.append(f"{_DEVICES}={min(cores(), _MAX_CPU_DEVICES)}")
    _add_flags(ours)


def _users_flags() -> list[str]:
    added = os.environ.get(_ADDED, "").split()
    return [flag for flag in os.environ.get("XLA_FLAGS", "").split(" ") if flag not in added]


def _add_flags(flags: list[str]) -> None:
    """In place of those that were added before, here or in a parent process on other cores."""
    os.environ["XLA_FLAGS"] = " ".join(_users_flags() + flags).strip()
    os.environ[_ADDED] = " ".join(flags)


def keep_compilations() -> None:
    """Store compiled programs on disk, as the command line does, so that later runs start sooner.

    Call it before the first computation. A program is found by its whole text, so a model whose
    equations have changed is always compiled anew. The least recently used go beyond 1 GB.
    """
    import jax

    if _opted_out() or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = disk_cache.folder()
    with contextlib.suppress(OSError):  # a read-only home only costs time
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        disk_cache.look_after()


def begin_command() -> None:
    """Suit JAX to a process that runs one command, in which most programs run once."""
    keep_compilations()
    if not _opted_out():
        _command.set()
        ours = os.environ.get(_ADDED, "")
        _add_flags(ours.replace(_SMALL_LOOPS, _ALL_LOOPS).split())
        compile_hastily()


def compile_hastily() -> None:
    """Without optimisation programs compile three times sooner. `compiler_options` restores it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _LEVEL not in flags and _EMITTERS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_hasty_flags()}".strip()


def is_command() -> bool:
    return _command.is_set()


def compiler_options(*, hot: bool, own: Mapping[str, Any]) -> dict[str, Any]:
    """For a program of epijax's, less any that the user has set."""
    flags = os.environ.get("XLA_FLAGS", "")
    users = flags.replace(_hasty_flags(), "")
    options = {_EMITTERS: False} | ({_LEVEL: _FULL_LEVEL} if hot and users != flags else {})
    options = options | dict(own) if hot else dict(own)
    if _opted_out() or not _has_old_emitters():
        options.pop(_EMITTERS, None)
    return {name: value for name, value in options.items() if name not in users}


def _hasty_flags() -> str:
    return f"--{_LEVEL}=0" + f" --{_EMITTERS}=false" * _has_old_emitters()


def _has_old_emitters() -> bool:
    """They compile in half the time, and later releases of XLA abort at their name."""
    return _jaxlib() == (0, 10)


def _jaxlib() -> tuple[int, ...]:
    import jaxlib

    return tuple(map(int, jaxlib.__version__.split(".")[:2]))


def has_wide_loops() -> bool:
    """Whether a loop with several results is still vector arithmetic."""
    return _WIDE_LOOPS in os.environ.get("XLA_FLAGS", "")


def choose_device(name: str) -> None:
    """Compute on the `cpu` or insist on a `gpu`. This must come before JAX's first computation."""
    import jax

    if name not in ("cpu", "gpu"):
        raise unknown("device", name, ("cpu", "gpu"))
    if name == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if jax.default_backend() == name:
        return
    if name == "cpu":
        raise InputError("JAX has already started on another device. Set JAX_PLATFORMS=cpu.")
    raise InputError(
        "JAX finds no GPU. Install the extra epijax[cuda] (in a clone, `pip install '.[cuda]'`), "
        "check the driver with `nvidia-smi` and that JAX_PLATFORMS is unset, or leave out --device."
    )


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _opted_out() -> bool:
    return os.environ.get("EPIJAX_SETUP") == "0"
