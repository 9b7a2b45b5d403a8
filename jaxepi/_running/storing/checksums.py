"""Short texts that identify a store's numbers on any processor. They are part of the stored format."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

MOST_LISTED = 8
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
# A little more than the last of the twelve digits that are written.
_TOLERANCE = 2e-11
_GOLDEN_TURN = (5**0.5 - 1) / 2
_CHUNK = 1 << 20


def checksum(arrays: Iterable[np.ndarray]) -> str:
    """A floating-point checksum that depends on the order of the values and on relative changes in each.

    Processors and libraries differ in the last bits. Among a million values, some then fall on the other side
    of any rounding, so a hash would not do.
    """
    total, count = 0.0, 0
    for flat in map(np.ravel, arrays):
        for first in range(0, len(flat), _CHUNK):
            values = flat[first : first + _CHUNK].astype(float)
            with np.errstate(divide="ignore"):
                sizes = np.nan_to_num(np.log(abs(values)), nan=800, posinf=900, neginf=-800)
            turns = np.arange(count, count + len(values)) * _GOLDEN_TURN % 1
            total += np.cos(16 * sizes + (values < 0) + 2 * np.pi * turns).sum()
            count += len(values)
    return f"checksum {total / max(count, 1) ** 0.5:.12f}"


def in_brief(given: ArrayLike) -> str:
    """A few numbers as they are, and more by their checksum."""
    values = np.asarray(given, float)
    if values.size > MOST_LISTED:
        return f"{' × '.join(map(str, values.shape))} values with {checksum([values])}"
    return str(np.reshape([float(f"{each:.12g}") for each in values.flat], values.shape).tolist())


def alike(one: object, other: object) -> bool:
    """Whether two settings are equal, or are texts whose numbers differ only in the last digit."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return bool(one == other)
    ours, theirs = _NUMBER.split(one), _NUMBER.split(other)
    # A checksum may lie near 0 by chance, so its error is not relative to it.
    return ours[::2] == theirs[::2] and all(
        math.isclose(float(a), float(b), rel_tol=_TOLERANCE, abs_tol=_TOLERANCE * words.endswith("checksum "))
        for words, a, b in zip(ours[::2], ours[1::2], theirs[1::2], strict=False)
    )
