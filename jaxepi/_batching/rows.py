"""Rows: pytrees of arrays with a leading axis, or a rule that makes them where they are needed."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi._model.numbers import cast

Rows = TypeVar("Rows")

_KEY_BITS = 16


@dataclass(frozen=True)
class Drawn:
    """The rows `function(tables, numbers)`, which a GPU works out for itself.

    Attributes:
        function: Hashable, and written for NumPy's arrays and JAX's alike.
        numbers: Rows that are far smaller than the result, such as the numbers of a design's runs.
        dtype: That of the result's floats, if they are to be converted.
    """

    function: Callable[[Any, Any], Any]
    tables: object
    numbers: object
    dtype: np.dtype | None = None

    def on(self, device: jax.Device) -> Any:
        """The rows as arrays of that device; or of the host, if JAX lacks the 64 bits that draws need."""
        if not jax.enable_x64.value:
            return on_host(self)
        with jax.default_device(device):
            return _draw_on_device(self.function, self.dtype, self.tables, self.numbers)


def _draw(function: Any, dtype: np.dtype | None, tables: object, numbers: object) -> Any:
    return function(tables, numbers) if dtype is None else cast(function(tables, numbers), dtype)


_draw_on_device = jax.jit(_draw, static_argnums=(0, 1))


def on_host(rows: object) -> Any:
    return _draw(rows.function, rows.dtype, rows.tables, rows.numbers) if isinstance(rows, Drawn) else rows


def typed(rows: Any, dtype: np.dtype) -> Any:
    """With their floats in `dtype`."""
    is_drawn = isinstance(rows, Drawn)
    return Drawn(rows.function, rows.tables, rows.numbers, dtype) if is_drawn else cast(rows, dtype)


def count_of(rows: object) -> int:
    return len(jax.tree.leaves(rows.numbers if isinstance(rows, Drawn) else rows)[0])


def _each(change: Callable[[np.ndarray], np.ndarray], rows: object) -> Any:
    if isinstance(rows, Drawn):
        return Drawn(rows.function, rows.tables, jax.tree.map(change, rows.numbers), rows.dtype)
    return jax.tree.map(change, rows)


def take(rows: Rows, which: Any) -> Rows:
    """Some rows. A range takes them without a copy."""
    which = slice(which.start, which.stop) if isinstance(which, range) else which
    return _each(lambda leaf: leaf[which], rows)


def put(rows: object, which: Any, part: object) -> None:
    """Write `part` over some rows."""
    which = slice(which.start, which.stop) if isinstance(which, range) else which
    for whole, values in zip(jax.tree.leaves(rows), jax.tree.leaves(part), strict=True):
        whole[which] = values


def padded(rows: Rows, size: int) -> Rows:
    """With the last row repeated up to `size`, so that few sizes are ever compiled."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.broadcast_to(leaf[-1], (size - len(leaf), *leaf.shape[1:]))])

    return rows if count_of(rows) == size else _each(pad, rows)


def power_of_two_within(most: int) -> int:
    """The largest that does not exceed `most`, but at least 1."""
    return 1 << max(most, 1).bit_length() - 1


def power_of_two_for(count: int) -> int:
    """The smallest that holds `count` rows."""
    return 1 << (count - 1).bit_length()


def split(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def joined(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def alike_together(rows: Sequence[np.ndarray]) -> np.ndarray:
    """An order of the rows that puts similar ones side by side, where they wait less for each other.

    It follows a Z-shaped curve through the ranges of their first few numbers.
    """
    count = len(rows[0])
    columns = [each.reshape(count, -1)[:, 0] for each in rows if each.size][:_KEY_BITS]
    bits = min(_KEY_BITS // max(len(columns), 1), 12)
    with np.errstate(all="ignore"):
        table = np.array(columns, np.float32).reshape(-1, count)
        table -= np.fmin.reduce(table[:, ::16], axis=1, keepdims=True)
        table *= (1 << bits) / np.fmax.reduce(table[:, ::16], axis=1, keepdims=True)
        cells = table.astype(np.int16)
    key = np.zeros(count, np.uint16)
    for digits, column in zip(_interleaved(len(columns), bits), cells, strict=True):
        key += digits.take(column, mode="clip")
    return np.argsort(key, kind="stable")


@functools.cache
def _interleaved(columns: int, bits: int) -> np.ndarray:
    """For each column and each of its cells, the cell's bits at their places in the key."""
    spread = sum((np.arange(1 << bits) >> bit & 1) << bit * columns for bit in range(bits))
    return (spread << np.arange(columns)[:, None]).astype(np.uint16)
