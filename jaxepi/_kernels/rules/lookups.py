"""Primitives that read and write at computed indices. An index out of range never touches other memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi._kernels.arrays import Index, Shape, Tensor, indices, mask_for
from jaxepi._kernels.interpreter import Operation, Written, rule
from jaxepi._kernels.rules.reductions import COMBINE
from jaxepi._kernels.values import INDEX, Unsupported, Value, maximum, minimum, where


def _clamped(start: Value, room: int) -> tuple[int | Value, Value]:
    """`start` clamped to an index from 0 to `room`, and whether it was in that range already."""
    most = min(int(room), np.iinfo(start.dtype).max)
    return minimum(maximum(start, 0), most).to(INDEX) if room else 0, (start >= 0) & (start <= most)


def _corner(starts: Sequence[Tensor], whole: Shape, part: Shape) -> list[int | Value]:
    return [_clamped(start[()], n - m)[0] for start, n, m in zip(starts, whole, part, strict=True)]


def _moved(index: Index, corner: Sequence[int | Value]) -> Index:
    return tuple(at + first for at, first in zip(index, corner, strict=True))


@rule("dynamic_slice", cost=0)
def _dynamic_slice(op: Operation, x: Tensor, *starts: Tensor, **_: object) -> Written:
    corner = _corner(starts, x.shape, op.shape)
    return lambda i: x[_moved(i, corner)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(op: Operation, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    result, corner = op.writable(0, op.varies), _corner(starts, x.shape, update.shape)
    for i in indices(op.code, update.shape):
        result.put(_moved(i, corner), update[i], mask_for(op.code, result))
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
    place: dict[int, int | Value] = dict.fromkeys(range(len(shape)), 0)
    place.update(zip(spanned, (index[axis] for axis in window_axes), strict=True))
    place.update(zip(batching, (batch[axis] for axis in starts_batching), strict=True))
    inside = None
    for number, axis in enumerate(start_axes):
        start, fits = _clamped(starts[*batch, number], shape[axis] - window[axis])
        place[axis], inside = place[axis] + start, fits if inside is None else inside & fits
    return tuple(place.values()), inside


@rule("gather", rereads=True)
def _gather(op: Operation, x: Tensor, starts: Tensor, *, slice_sizes: Shape, **params: Any) -> Written:
    def element(i: Index) -> Value:
        place, inside = _locate(i, starts, x.shape, slice_sizes, params["dimension_numbers"])
        if inside is None or params["mode"].name != "FILL_OR_DROP":
            return x[place]
        return where(inside, x[place], params["fill_value"])

    return element


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(op: Operation, x: Tensor, starts: Tensor, updates: Tensor, **params: Any) -> Tensor:
    kind, dimension_numbers = op.name.partition("-")[2], params["dimension_numbers"]
    if not kind and params["update_jaxpr"] is not None:
        raise Unsupported("kernels lack the operation 'scatter_apply'")
    window_axes, collapsed, _, batching, _ = dimension_numbers
    lengths = iter(updates.shape[axis] for axis in window_axes)
    window = tuple(1 if axis in (*collapsed, *batching) else next(lengths) for axis in range(len(x.shape)))
    result = op.writable(0, op.varies)
    for i in indices(op.code, updates.shape) if all(x.shape) else ():
        place, inside = _locate(i, starts, x.shape, window, dimension_numbers)
        mask = mask_for(op.code, result)
        if inside is not None and params["mode"].name != "CLIP":
            mask = inside if mask is None else mask & inside
        result.put(place, COMBINE[kind](result[place], updates[i]) if kind else updates[i], mask)
    return result
