"""The rules that move elements, to fixed or computed indices. One out of range never touches other memory."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxepi._kernels.arithmetic import COMBINE
from jaxepi._kernels.arrays import (
    Buffer,
    Index,
    Shape,
    Tensor,
    Unrolled,
    indices,
    inserted,
    is_small,
    replaced,
)
from jaxepi._kernels.code import INDEX, Unsupported, Value, maximum, minimum, where
from jaxepi._kernels.interpreter import Operation, Written, rule


@rule("broadcast_in_dim", cost=0, rereads=True)
def _broadcast(op: Operation, x: Tensor, *, broadcast_dimensions: Shape, **_: object) -> Written:
    return lambda i: x[tuple(0 if x.shape[n] == 1 else i[d] for n, d in enumerate(broadcast_dimensions))]


@rule("reshape", "squeeze", cost=0)
def _reshape(op: Operation, x: Tensor, *, dimensions: Shape | None, **_: object) -> Written:
    order = dimensions if op.eqn.name == "reshape" and dimensions else range(len(x.shape))
    old, new = [axis for axis in order if x.shape[axis] > 1], op.shape

    def element(i: Index) -> Value:
        entries, lengths = [at for at, n in zip(i, new, strict=True) if n > 1], [n for n in new if n > 1]
        if lengths != [x.shape[axis] for axis in old]:
            flat: int | Value = 0
            for entry, length in zip(entries, lengths, strict=True):
                flat = flat * length + entry
            entries = []
            for axis in old[:0:-1]:
                flat, entries = flat // x.shape[axis], [flat % x.shape[axis], *entries]
            entries = [flat, *entries]
        found = dict(zip(old, entries, strict=True))
        return x[tuple(found.get(axis, 0) for axis in range(len(x.shape)))]

    return element


@rule("transpose", cost=0)
def _transpose(op: Operation, x: Tensor, *, permutation: Shape) -> Written:
    return lambda i: x[tuple(i[permutation.index(axis)] for axis in range(len(i)))]


@rule("rev", cost=0)
def _reverse(op: Operation, x: Tensor, *, dimensions: Shape) -> Written:
    return lambda i: x[tuple(x.shape[d] - 1 - at if d in dimensions else at for d, at in enumerate(i))]


@rule("slice", cost=0)
def _slice(op: Operation, x: Tensor, *, start_indices: Shape, strides: Shape | None, **_: object) -> Written:
    steps = strides or [1] * len(x.shape)
    return lambda i: x[tuple(at * int(n) + int(a) for at, n, a in zip(i, steps, start_indices, strict=True))]


@rule("split", cost=0)
def _split(op: Operation, x: Tensor, *, sizes: Shape, axis: int) -> Written:
    firsts = itertools.accumulate(map(int, sizes[:-1]), initial=0)
    return [lambda i, first=first: x[replaced(i, axis, i[axis] + first)] for first in firsts]


@rule("unstack", cost=0)
def _unstack(op: Operation, x: Tensor, *, axis: int) -> Written:
    return [lambda i, n=n: x[inserted(i, axis, n)] for n in range(x.shape[axis])]


@rule("tile", cost=0, rereads=True)
def _tile(op: Operation, x: Tensor, **_: object) -> Written:
    return lambda i: x[tuple(at % n for at, n in zip(i, x.shape, strict=True))]


@rule("iota", cost=0)
def _iota(op: Operation, *, dimension: int, **_: object) -> Written:
    code, dtype = op.code, op.dtype
    return lambda i: code.constant(0, INDEX).like(i[dimension]).to(dtype)


# A shape, and for each index in it an index in the result and the value that goes there.
_Piece = tuple[Shape, Callable[[Index], tuple[Index, Value]]]


def _assemble(op: Operation, pieces: Sequence[_Piece]) -> Tensor:
    if is_small(op.shape):
        cells = dict(entry(i) for shape, entry in pieces for i in indices(op.code, shape))
        return Unrolled(op.shape, op.dtype, cells.__getitem__)
    result = Buffer(op.code, op.shape, op.dtype, op.varies)
    for shape, entry in pieces:
        for i in indices(op.code, shape):
            result.put(*entry(i))
    return result


@rule("concatenate", "stack")
def _concatenate(op: Operation, *parts: Tensor, dimension: int = 0, axis: int | None = None) -> Tensor:
    def entry(x: Tensor, first: int, i: Index) -> tuple[Index, Value]:
        target = replaced(i, dimension, i[dimension] + first) if axis is None else inserted(i, axis, first)
        return target, x[i]

    firsts = itertools.accumulate((x.shape[dimension] if axis is None else 1 for x in parts), initial=0)
    return _assemble(op, [(x.shape, partial(entry, x, n)) for x, n in zip(parts, firsts, strict=False)])


def _padded(op: Operation, x: Tensor, padding_config: Sequence[Shape]) -> _Piece:
    lows, steps = [int(low) for low, _, _ in padding_config], [int(gap) + 1 for _, _, gap in padding_config]
    # Padding below zero cuts elements off.
    kept = [
        range(max(0, -(low // step)), min(old, -((low - new) // step)))
        for low, step, old, new in zip(lows, steps, x.shape, op.shape, strict=True)
    ]

    def entry(i: Index) -> tuple[Index, Value]:
        i = tuple(at + part.start for at, part in zip(i, kept, strict=True))
        return tuple(at * step + low for at, step, low in zip(i, steps, lows, strict=True)), x[i]

    return tuple(map(len, kept)), entry


@rule("pad")
def _pad(op: Operation, x: Tensor, fill: Tensor, *, padding_config: Sequence[Shape]) -> Tensor:
    return _assemble(op, [(op.shape, lambda i: (i, fill[()])), _padded(op, x, padding_config)])


@rule("add_padded")
def _add_padded(op: Operation, base: Tensor, x: Tensor, *, padding_config: Sequence[Shape]) -> Tensor:
    result, (shape, entry) = op.writable(0, op.varies), _padded(op, x, padding_config)
    for i in indices(op.code, shape):
        target, value = entry(i)
        result.put(target, result[target] + value)
    return result


def _clamp_start(start: Value, limit: int) -> tuple[int | Value, Value]:
    """`start` clamped to an index from 0 to `limit`, and whether it was in that range already."""
    most = min(int(limit), np.iinfo(start.dtype).max)
    return minimum(maximum(start, 0), most).to(INDEX) if limit else 0, (start >= 0) & (start <= most)


def _corner(starts: Sequence[Tensor], shape: Shape, part: Shape) -> list[int | Value]:
    return [_clamp_start(start[()], n - m)[0] for start, n, m in zip(starts, shape, part, strict=True)]


def _offset(index: Index, corner: Sequence[int | Value]) -> Index:
    return tuple(at + first for at, first in zip(index, corner, strict=True))


@rule("dynamic_slice", cost=0)
def _dynamic_slice(op: Operation, x: Tensor, *starts: Tensor, **_: object) -> Written:
    corner = _corner(starts, x.shape, op.shape)
    return lambda i: x[_offset(i, corner)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(op: Operation, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    result, corner = op.writable(0, op.varies), _corner(starts, x.shape, update.shape)
    for i in indices(op.code, update.shape):
        result.put(_offset(i, corner), update[i])
    return result


def _locate(
    index: Index, starts: Tensor, shape: Shape, window: Shape, numbers: Sequence[Shape]
) -> tuple[Index, Value | None]:
    """Map an index of a gather's result, or of a scatter's updates, to one in the operand of `shape`.

    Also returns whether its whole window was in bounds. `numbers` are either primitive's dimension numbers.
    """
    window_axes, collapsed, start_axes, batching, starts_batching = numbers
    batch = tuple(at for axis, at in enumerate(index) if axis not in window_axes)
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batching)]
    target: dict[int, int | Value] = dict.fromkeys(range(len(shape)), 0)
    target.update(zip(spanned, (index[axis] for axis in window_axes), strict=True))
    target.update(zip(batching, (batch[axis] for axis in starts_batching), strict=True))
    inside = None
    for number, axis in enumerate(start_axes):
        start, fits = _clamp_start(starts[*batch, number], shape[axis] - window[axis])
        target[axis], inside = target[axis] + start, fits if inside is None else inside & fits
    return tuple(target.values()), inside


@rule("gather", rereads=True)
def _gather(op: Operation, x: Tensor, starts: Tensor, *, slice_sizes: Shape, **params: Any) -> Written:
    def element(i: Index) -> Value:
        target, inside = _locate(i, starts, x.shape, slice_sizes, params["dimension_numbers"])
        if inside is None or params["mode"].name != "FILL_OR_DROP":
            return x[target]
        return where(inside, x[target], params["fill_value"])

    return element


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(op: Operation, x: Tensor, starts: Tensor, updates: Tensor, **params: Any) -> Tensor:
    kind, dimension_numbers = op.eqn.name.partition("-")[2], params["dimension_numbers"]
    if not kind and params["update_jaxpr"] is not None:
        raise Unsupported("kernels lack the operation 'scatter_apply'")
    window_axes, collapsed, _, batching, _ = dimension_numbers
    lengths = iter(updates.shape[axis] for axis in window_axes)
    window = tuple(1 if axis in (*collapsed, *batching) else next(lengths) for axis in range(len(x.shape)))
    result = op.writable(0, op.varies)
    for i in indices(op.code, updates.shape) if all(x.shape) else ():
        target, inside = _locate(i, starts, x.shape, window, dimension_numbers)
        value = COMBINE[kind](result[target], updates[i]) if kind else updates[i]
        result.put(target, value, None if params["mode"].name == "CLIP" else inside)
    return result
