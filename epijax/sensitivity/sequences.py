"""Random and quasi-random sequences that can be entered at any row.

Any stretch of a design can then be made on its own, on any machine, in bounded memory.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, UInt32

_BITS = 32
_BYTE = 8
_ROUNDS = 6


def uniform(seed: int, rows: range, width: int) -> Float[np.ndarray, "row width"]:
    """Some rows of an endless table of independent numbers between 0 and 1."""
    bits = np.random.PCG64(seed).advance(rows.start * width)
    return np.random.Generator(bits).random((len(rows), width))


def shuffled(seed: int, rows: range, width: int, length: int) -> Int[np.ndarray, "row width"]:
    """Some rows of a table in which each column is a random order of `range(length)`."""
    half = max(2, -(-(length - 1).bit_length() // 2))
    keys = np.random.default_rng([seed, 1]).integers(2**32, size=(width, _ROUNDS), dtype=np.uint32)
    table = np.empty((width, len(rows)), np.uint32)
    for column, key in zip(table, keys, strict=True):
        column[:] = _feistel(np.arange(rows.start, rows.stop, dtype=np.uint32), key, half)
        # The cipher shuffles a larger range. Following it until it comes back is one to one.
        outside = np.flatnonzero(column >= length)
        while outside.size:
            column[outside] = moved = _feistel(column[outside], key, half)
            outside = outside[moved >= length]
    return table.T


def _feistel(numbers: np.ndarray, keys: np.ndarray, half: int) -> np.ndarray:
    left, right = numbers >> half, numbers & (2**half - 1)
    for key in keys:
        mixed = (right ^ key) * np.uint32(0x7FEB352D)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x846CA68B)
        left, right = right, left ^ (mixed >> (_BITS - half))
    return (left << half) | right


class SobolSequence(NamedTuple):
    """SciPy's scrambled Sobol points, which SciPy itself can only step through.

    Row i is the first point XOR one direction for each set bit of i. That is another order than
    SciPy's, but every power of two of rows holds the same points.

    Attributes:
        tables: What each value of each byte of i contributes.
    """

    tables: UInt32[np.ndarray, "byte width value"]

    @classmethod
    def of(cls, seed: int, width: int, length: int) -> "SobolSequence":
        from scipy.stats import qmc

        engine = qmc.Sobol(width, bits=_BITS, rng=np.random.default_rng(seed))

        def draw() -> np.ndarray:
            return (engine.random(1)[0] * 2.0**_BITS).astype(np.uint32)

        first, tables = draw(), np.zeros((_BITS // _BYTE, width, 2**_BYTE), np.uint32)
        for bit in range((length - 1).bit_length()):
            # In SciPy's order, point 2^(b+1) - 1 differs from the first by direction b alone.
            engine.fast_forward(2**bit - 1)
            table, filled = tables[bit // _BYTE], 2 ** (bit % _BYTE)
            table[:, filled : 2 * filled] = table[:, :filled] ^ (draw() ^ first)[:, None]
        tables[0] ^= first[:, None]
        return cls(tables)

    def rows(self, rows: range) -> Float[np.ndarray, "row width"]:
        size = 2**_BYTE
        high = self._digits(np.arange(rows.start - rows.start % size, rows.stop, size), 1)
        # Stored column by column, because NumPy is slow along a short axis.
        columns = (high[:, :, None] ^ self.tables[0][:, None]).reshape(len(high), -1)
        return (columns[:, rows.start % size :][:, : len(rows)] * 2.0**-_BITS).T

    def stretch(self, start: int, length: int) -> "SobolSequence":
        """With fewer look-ups a row. `length` is a power of two that divides `start`."""
        count = max(-(-(length - 1).bit_length() // _BYTE), 1)
        own = SobolSequence(self.tables[:count].copy())
        own.tables[0] ^= (self._digits(start, 0) ^ self._digits(0, 0))[:, None]
        return own

    def row(self, number: UInt32[Array, ""]) -> Float[Array, " width"]:
        """For compiled code."""
        return self._digits(number, 0).astype(float) * 2.0**-_BITS

    def _digits(self, numbers: Any, first_byte: int) -> Any:
        parts = (
            self.tables[byte][:, (numbers >> _BYTE * byte) % 2**_BYTE]
            for byte in range(first_byte, len(self.tables))
        )
        return functools.reduce(operator.xor, parts)
