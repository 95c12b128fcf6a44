"""Random and quasi-random sequences that can be entered at any row.

Any stretch of a design can then be made on its own, on any machine, in bounded memory.
"""

import numpy as np
from jaxtyping import Float, Int

_BITS = 32
_TABLE_BITS = 8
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


class SobolSequence:
    """SciPy's scrambled Sobol points, which SciPy itself can only step through.

    Row i is the first point XOR one direction for each set bit of i. That is another order than
    SciPy's, but every power of two of rows holds the same points.
    """

    def __init__(self, seed: int, width: int, length: int) -> None:
        from scipy.stats import qmc

        engine = qmc.Sobol(width, bits=_BITS, rng=np.random.default_rng(seed))

        def draw() -> np.ndarray:
            return (engine.random(1)[0] * 2.0**_BITS).astype(np.uint32)

        first = draw()
        directions = []
        for bit in range(max((length - 1).bit_length(), _TABLE_BITS)):
            # In SciPy's order, point 2^(b+1) - 1 differs from the first by direction b alone.
            engine.fast_forward(2**bit - 1)
            directions.append(draw() ^ first)
        self._directions = np.array(directions)
        self._low = first[:, None] ^ self._combined(np.arange(2**_TABLE_BITS))

    def __getitem__(self, rows: range) -> Float[np.ndarray, "row width"]:
        size = 2**_TABLE_BITS
        high = self._combined(np.arange(rows.start - rows.start % size, rows.stop, size))
        # Stored column by column, because NumPy is slow along a short axis.
        columns = (high[:, :, None] ^ self._low[:, None]).reshape(len(high), -1)
        return (columns[:, rows.start % size :][:, : len(rows)] * 2.0**-_BITS).T

    def _combined(self, numbers: np.ndarray) -> Int[np.ndarray, "width number"]:
        bits = (numbers >> np.arange(len(self._directions))[:, None] & 1).astype(np.uint32)
        return np.bitwise_xor.reduce(self._directions[:, :, None] * bits[:, None])
