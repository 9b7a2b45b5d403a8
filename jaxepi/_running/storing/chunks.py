"""Maps the flat indices of runs to chunks and slices of a grid's arrays, which have an axis per input."""

import math
from collections.abc import Iterable, Iterator

Region = tuple[slice, ...]


def chunk_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of a chunk that holds at most `most` consecutive runs."""
    chunk = []
    for length in reversed(shape):
        pieces = -(-length // max(most, 1))
        chunk.append(-(-length // pieces))
        most //= length
    return tuple(reversed(chunk))


def boxes(shape: tuple[int, ...], runs: range) -> Iterator[tuple[Region, range]]:
    """A few rectangular slices of the array that cover `runs` in order, each with the runs that it holds."""
    first, strides = runs.start, [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while first < runs.stop:
        # Extend the slice along the outermost axis whose stride divides `first` and fits in the range.
        place = [first // stride % length for stride, length in zip(strides, shape, strict=True)]
        axis = next(
            a for a, stride in enumerate(strides) if not first % stride and first + stride <= runs.stop
        )
        steps = min(shape[axis] - place[axis], (runs.stop - first) // strides[axis])
        extent = (*[1] * axis, steps, *shape[axis + 1 :])
        last = first + steps * strides[axis]
        yield tuple(slice(at, at + size) for at, size in zip(place, extent, strict=True)), range(first, last)
        first = last


def adjoining(blocks: Iterable[range], most: float = math.inf) -> list[list[range]]:
    """The blocks in order, in groups that have no gap and span at most `most` runs, or one block."""
    groups: list[list[range]] = []
    for block in sorted(blocks, key=lambda block: block.start):
        if groups and groups[-1][-1].stop == block.start and block.stop - groups[-1][0].start <= most:
            groups[-1].append(block)
        else:
            groups.append([block])
    return groups
