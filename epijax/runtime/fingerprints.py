"""Names for what a function computes, and for arrays, that are the same in every process.

A function is traced, and each result is named after its operation and the names of its operands. So
comments, local names, the order of statements, dead code and inner `jit`s do not count, and every
constant does. The lowered text would not do: from JAX 0.12 it leaves out closed-over arrays.
"""

import enum
import hashlib
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

_BITS = 32  # of a number that count, since processors differ in the last few
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_INCIDENTAL = ("name", "weak_type", "preferred_element_type", "linear", "unroll")


def digest(*parts: PyTree) -> str:
    """A name for these arrays and texts, to the last bit."""
    whole = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        whole.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf).tobytes())
    return whole.hexdigest()[:24]


def fingerprint_of(function: Callable[..., Any], *arguments: PyTree) -> str:
    """Of the function as it is traced for arguments of these shapes. Their values play no part."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [f"{at} {np.shape(x)}" for at, x in _by_path(arguments)]
    outputs = zip(_by_path(results), _names(traced, inputs), strict=True)
    return digest(sorted(f"{at} {name}" for (at, _), name in outputs))


def of_numbers(*arrays: Any) -> str:
    """A name that rounding does not change."""
    parts = []
    for array in arrays:
        is_key = hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        numbers = np.asarray(jax.random.key_data(array) if is_key else array) + 0j
        fraction, exponent = np.frexp([numbers.real, numbers.imag])
        with np.errstate(over="ignore"):  # the largest float rounds up
            rounded = np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS) + 0.0
        parts += [str(numbers.shape), np.where(np.isnan(rounded), np.nan, rounded)]
    return digest(parts)


def _by_path(tree: PyTree) -> list[tuple[str, Any]]:
    return [(jax.tree_util.keystr(at), leaf) for at, leaf in jax.tree.leaves_with_path(tree)]


def _names(program: Any, inputs: Sequence[str] | None = None) -> list[str]:
    """Those of a jaxpr's results, given those of its inputs."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    inputs = inputs or [f"input {at}" for at in range(len(jaxpr.invars))]
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, map(of_numbers, constants), strict=True)

    def name(variable: Any) -> str:
        return of_numbers(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _results(equation, [name(each) for each in equation.invars])
        known |= zip(equation.outvars, results, strict=True)
    return [name(each) for each in jaxpr.outvars]


def _results(equation: Any, operands: list[str]) -> list[str]:
    operation, settings = equation.primitive.name, equation.params
    if operation in _CALLS:
        return _names(settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if operation == "convert_element_type" and settings["new_dtype"].kind == "f":
        return operands
    stated = {key: text for key, x in settings.items() if (text := _described(x))}
    text = str(sorted(pair for pair in stated.items() if pair[0] not in _INCIDENTAL))
    return [digest(operation, text, operands, str(at)) for at in range(len(equation.outvars))]


def _described(setting: Any) -> str:
    """An operation's setting. Empty if it is unset, or only says where or how to compute."""
    if hasattr(setting, "eqns"):
        return digest(_names(setting))
    if isinstance(setting, Mapping):
        return _described(sorted(setting.items()))
    if isinstance(setting, tuple | list):
        parts = [_described(each) for each in setting]
        return str(parts) if any(parts) else ""
    if function := getattr(setting, "callback_func", None):  # all that can be known of a callback
        code = getattr(function, "__code__", None)
        constants = code and [x for x in code.co_consts if not isinstance(x, types.CodeType)]
        return str(code and (code.co_code, code.co_names, constants))
    is_plain = isinstance(setting, int | float | str | enum.Enum | np.dtype | np.number)
    return str(setting) if is_plain and setting is not False else ""
