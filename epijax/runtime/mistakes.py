"""Errors in a user's code, told with their line and, for the usual ones under JAX, the remedy."""

import contextlib
import dataclasses
import linecache
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax

from epijax.runtime.errors import EpijaxError, InputError

_LIBRARIES = {"epijax", "jax", "jaxlib", "equinox", "diffrax", "numpy", "numpyro", "scipy"}
_LIBRARIES |= sys.stdlib_module_names

_UNKNOWN = "The states, the parameters and t have no value yet when JAX reads the equations"
_BRANCH = (
    f"{_UNKNOWN}, so `if`, `while`, `and`, `or`, `not`, `max` and `min` cannot use them. Write "
    "jnp.where(condition, a, b), `&`, `|`, `~`, jnp.maximum(a, b) or jnp.minimum(a, b)."
)
_NUMPY = (
    f"{_UNKNOWN}, so NumPy and SciPy cannot use them. Import jax.numpy as jnp, and write jnp.exp "
    "for np.exp and so on. To index a NumPy array by them, wrap it in jnp.asarray."
)
_MATH = (
    f"{_UNKNOWN}, so `math`, `float`, `int` and `round` cannot use them. Import jax.numpy as jnp, "
    "and write jnp.cos for math.cos, jnp.floor(x) for int(x) and so on."
)
_LOOKUP = (
    f"{_UNKNOWN}, so they cannot be a key, an index of a list or a length. Look values up with "
    "jnp.asarray(values)[t.astype(int)] or an epijax.Series, and declare a length as an "
    "epijax.option."
)
_MASK = f"{_UNKNOWN}, so a mask of them has no size. Write jnp.where(mask, x, 0) for x[mask]."
_ASSIGN = "A JAX array cannot be changed in place. Write x = x.at[i].set(y), or .add(y)."
_FROZEN = "A model cannot change while it runs. Keep what changes in its state."

# The first that matches counts.
_REMEDIES: list[tuple[type[Exception], str, str]] = [
    (jax.errors.TracerBoolConversionError, "", _BRANCH),
    (jax.errors.TracerArrayConversionError, "", _NUMPY),
    (jax.errors.TracerIntegerConversionError, "", _LOOKUP),
    (jax.errors.NonConcreteBooleanIndexError, "", _MASK),
    (jax.errors.ConcretizationTypeError, "", _MATH),
    (dataclasses.FrozenInstanceError, "", _FROZEN),
    (TypeError, "immutable|item assignment", _ASSIGN),
    (Exception, "unhashable type.*Tracer|Indexer must have integer|concrete values of", _LOOKUP),
    (Exception, "setting an array element with a sequence", _NUMPY),
]


@contextlib.contextmanager
def explaining(what: str) -> Iterator[None]:
    """Turn the usual mistakes of the user's code in this block into an `InputError`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, EpijaxError) or not (remedy := remedy_for(error)):
            raise
        raise InputError(f"{what} cannot be compiled{at_line(error)}. {remedy}") from None


def remedy_for(error: BaseException) -> str:
    """Empty unless it is one of the usual mistakes."""
    matches = (
        remedy
        for kind, words, remedy in _REMEDIES
        if isinstance(error, kind) and re.search(words, str(error))
    )
    return next(matches, "")


def at_line(error: BaseException) -> str:
    """`, at line 9 of sir.py (x = ...)`: the last that ran outside the libraries."""
    for frame, number in reversed([*traceback.walk_tb(error.__traceback__)]):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            file = frame.f_code.co_filename
            if file != "<string>":  # a dataclass's own methods
                text = linecache.getline(file, number).strip()
                return f", at line {number} of {Path(file).name}" + f" ({text})" * bool(text)
    return ""
