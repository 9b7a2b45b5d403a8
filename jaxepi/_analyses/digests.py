"""Numbers as short text by which a store knows them again."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

MOST_LISTED = 8
# Processors and libraries differ in the last bits.
_BITS = 36


def digest(arrays: Iterable[np.ndarray]) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        flat = np.ravel(array)
        for first in range(0, len(flat), 1 << 20):
            mantissa, exponent = np.frexp(flat[first : first + (1 << 20)].astype(float))
            rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0
            hashed.update(np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes())
    return hashed.hexdigest()[:16]


def in_brief(values: Any) -> str:
    """A few numbers as they are, and more by their hash."""
    values = np.asarray(values, float)
    if values.size > MOST_LISTED:
        return f"{' × '.join(map(str, values.shape))} values with hash {digest([values])}"
    return str(np.reshape([float(f"{each:.12g}") for each in values.flat], values.shape).tolist())
