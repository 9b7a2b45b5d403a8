"""Rows of a batch: pytrees of arrays with a leading axis, or a function that generates them on a device."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi._model.numbers import Array, cast

Rows = TypeVar("Rows")

_KEY_BITS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawn:
    """Lazy rows, `function(tables, numbers)`, which a GPU computes itself to save their transfer.

    As a pytree it holds only `numbers`, so it is counted, cut and padded like any other rows.

    Attributes:
        function: A hashable function that accepts both NumPy and JAX arrays.
        numbers: Rows that are far smaller than the result, such as the indices of a design's runs.
        dtype: The type to which the result's floats are cast, if any.
    """

    function: Callable[[Any, Any], Any] = field(metadata={"static": True})
    tables: object = field(metadata={"static": True})
    numbers: object
    dtype: np.dtype | None = field(default=None, metadata={"static": True})

    def on(self, device: jax.Device) -> Any:
        """Compute the rows on `device`; or on the host if x64, which the draws need, is off in JAX."""
        if not jax.enable_x64.value:
            return on_host(self)
        with jax.default_device(device):
            return _draw_on_device(self.function, self.dtype, self.tables, self.numbers)


def _draw(function: Callable, dtype: np.dtype | None, tables: object, numbers: object) -> Any:
    return function(tables, numbers) if dtype is None else cast(function(tables, numbers), dtype)


_draw_on_device = jax.jit(_draw, static_argnums=(0, 1))


def on_host(rows: object) -> Any:
    return _draw(rows.function, rows.dtype, rows.tables, rows.numbers) if isinstance(rows, Drawn) else rows


def typed(rows: Any, dtype: np.dtype) -> Any:
    """The rows with their floats cast to `dtype`."""
    return replace(rows, dtype=dtype) if isinstance(rows, Drawn) else cast(rows, dtype)


def count_of(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def take(rows: Rows, which: object) -> Rows:
    """Select the rows `which`. A range gives views, not copies."""
    which = slice(which.start, which.stop) if isinstance(which, range) else which
    return jax.tree.map(lambda leaf: leaf[which], rows)


def put(rows: object, which: object, part: object) -> None:
    """Write `part` in place over the rows `which`."""
    which = slice(which.start, which.stop) if isinstance(which, range) else which
    for array, values in zip(jax.tree.leaves(rows), jax.tree.leaves(part), strict=True):
        array[which] = values


def padded(rows: Rows, size: int) -> Rows:
    """Pad to `size` rows by repeating the last, so that few sizes are ever compiled."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.broadcast_to(leaf[-1], (size - len(leaf), *leaf.shape[1:]))])

    return rows if count_of(rows) == size else jax.tree.map(pad, rows)


def power_of_two_within(most: int) -> int:
    """The largest power of two that does not exceed `most`, but at least 1."""
    return 1 << max(most, 1).bit_length() - 1


def power_of_two_for(count: int) -> int:
    """The smallest power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def split(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def joined(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def morton_order(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A permutation that puts similar rows side by side, so that the lanes of a vector diverge less.

    It sorts by Morton code (Z-order) of the first element of each of the first few arrays.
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
    """For each column and each of its bins, the bin's bits at their positions in the Morton code."""
    spread = sum((np.arange(1 << bits) >> bit & 1) << bit * columns for bit in range(bits))
    return (spread << np.arange(columns)[:, None]).astype(np.uint16)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of host arrays, as one vector for each dtype."""

    vectors: Mapping[str, Array]
    structure: PyTreeDef = field(metadata={"static": True})
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        arrays, by_type = [*map(np.asarray, leaves)], dict[str, list[np.ndarray]]()
        for each in arrays:
            by_type.setdefault(each.dtype.char, []).append(each)
        vectors = {kind: np.concatenate(parts, axis=None) for kind, parts in by_type.items()}
        return cls(vectors, structure, tuple((each.dtype.char, each.shape) for each in arrays))

    def unpack(self) -> Any:
        used, leaves = dict.fromkeys(self.vectors, 0), []
        for kind, shape in self.layout:
            first, used[kind] = used[kind], used[kind] + math.prod(shape)
            leaves.append(self.vectors[kind][first : used[kind]].reshape(shape))
        return self.structure.unflatten(leaves)
