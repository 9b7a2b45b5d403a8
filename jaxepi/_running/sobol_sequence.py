"""SciPy's scrambled Sobol sequence as lookup tables, from which any device computes any point by its index.

Point i is the first point XOR one direction number for each set bit of i's Gray code. That is linear in the
bits of i, so it is the XOR of one table entry for each digit of i in base 2**11.
"""

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.numbers import Array

_BITS, _DIGIT_BITS = 32, 11


def sobol_tables(dimensions: int, count: int, seed: int) -> np.ndarray:
    """The tables for the first `count` points, indexed by dimension, digit position and digit value."""
    from scipy.stats import qmc

    if count > 2**_BITS:
        raise InputError(f"A quasi-random design holds at most {2**_BITS:,} runs, not {count:,}.")
    sequence = qmc.Sobol(dimensions, bits=_BITS, rng=seed)

    def point(number: int) -> np.ndarray:
        if skipped := number - sequence.num_generated:
            sequence.fast_forward(skipped)
        return np.round(sequence.random(1).T * 2.0**_BITS).astype(np.uint32)

    first, bits = point(0), (count - 1).bit_length()
    tables = np.zeros((dimensions, max(-(-bits // _DIGIT_BITS), 1), 1 << _DIGIT_BITS), np.uint32)
    for bit in range(bits):
        table, digit = tables[:, bit // _DIGIT_BITS], 1 << bit % _DIGIT_BITS
        table[:, digit : 2 * digit] = table[:, :digit] ^ point(1 << bit) ^ first
    tables[:, 0] ^= first
    return tables


def sobol_points(tables: Array, numbers: Array, scrambles: int = 1) -> list[Array]:
    """Each coordinate of the points with these indices, strictly between 0 and 1.

    Args:
        scrambles: The number of interleaved sequences. Their tables are concatenated along the last axis.
    """
    index, offset = numbers // scrambles, numbers % scrambles << _DIGIT_BITS
    digits = [
        offset + (index >> _DIGIT_BITS * place & 2**_DIGIT_BITS - 1) for place in range(tables.shape[1])
    ]
    points = []
    for places in tables:
        word = places[0][digits[0]]
        for table, digit in zip(places[1:], digits[1:], strict=True):
            word = word ^ table[digit]
        points.append((word.astype(float) + 0.5) * 2.0**-_BITS)
    return points
