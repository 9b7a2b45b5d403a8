"""Arrays in generated code. Each is a function from an index to a value.

A small one lives in registers, and work on it is unrolled. A large one lives in scratch memory with its lanes
interleaved, or is lazy: its elements are computed inside the loop that reads them.
"""

import math
import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxepi._kernels.code import INDEX, Code, Slot, Value, where

Shape = tuple[int, ...]
# Each entry is a Python integer, or a value of the type INDEX. It is always within bounds.
Index = tuple[Any, ...]
Element = Callable[[Index], Value]

UNROLLED = 3


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= UNROLLED


def indices(code: Code, shape: Shape) -> Iterator[Index]:
    """Iterate over all indices: unrolled if they are few, and otherwise as loops with one emitted body."""
    return iter(np.ndindex(shape)) if is_small(shape) else _loops(code, shape)


def _loops(code: Code, shape: Shape) -> Iterator[Index]:
    if not shape:
        yield ()
        return
    for first in (0,) if shape[0] == 1 else code.count(shape[0]):
        for rest in _loops(code, shape[1:]):
            yield (first, *rest)


def replaced(index: Index, axis: int, entry: int | Value) -> Index:
    return (*index[:axis], entry, *index[axis + 1 :])


def inserted(index: Index, axis: int, entry: int | Value) -> Index:
    return (*index[:axis], entry, *index[axis:])


def flat_index(code: Code, index: Index, shape: Shape) -> Value:
    flat: int | Value = 0
    for entry, length in zip(index, shape, strict=True):
        flat = flat * length + entry
    return code.constant(0, INDEX).like(flat)


class KernelCode(Code, ABC):
    """A kernel under construction, with its caller's arrays, its own constants, and its scratch.

    Each target has its own layout of these, and its own way of being interrupted.
    """

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.pointers = self.scratch_bytes = 0
        self.constants: dict[int, np.ndarray] = {}
        self._free: dict[tuple[int, int], list[Any]] = defaultdict(list)

    @abstractmethod
    def check_interrupt(self) -> None:
        """End an iteration of a loop that may be long: count its `work`, and go to `leave` if interrupted."""

    @abstractmethod
    def address_of(self, number: int) -> Value:
        """The address of one of the arrays that the kernel is called with."""

    @abstractmethod
    def allocate(self, size: int, itemsize: int) -> Callable[[], tuple[Value, int]]:
        """Allocate `size` bytes of scratch. Returns a function that gives its address and element stride."""

    def pointer(self) -> Value:
        """The address of the caller's next array."""
        self.pointers += 1
        return self.address_of(self.pointers - 1)

    def shared(self, shape: Shape, dtype: np.dtype) -> "Tensor":
        """The caller's next array, which is the same for all lanes."""
        base = self.pointer()
        return Lazy(
            shape, dtype, False, lambda i: self.load(base, flat_index(self, i, shape), dtype, fixed=True)
        )

    def constant_array(self, array: np.ndarray) -> "Tensor":
        if is_small(array.shape):
            return Unrolled(array.shape, array.dtype, lambda i: self.constant(array[i], array.dtype))
        self.constants[self.pointers] = np.ascontiguousarray(array)
        return self.shared(array.shape, array.dtype)

    def reserve(self, owner: object, count: int, itemsize: int) -> tuple[Value, int]:
        """Scratch for `count` elements, which is reused once nothing refers to `owner`."""
        free = self._free[count, itemsize]
        block = free.pop() if free else self.allocate(count * itemsize, itemsize)
        weakref.finalize(owner, free.append, block)
        return block()

    def copy(self, tensor: "Tensor", varies: bool | None = None) -> "Buffer":
        buffer = Buffer(self, tensor.shape, tensor.dtype, tensor.varies if varies is None else varies)
        assign(self, [(buffer, tensor)])
        return buffer

    def materialized(self, tensor: "Tensor") -> "Tensor":
        """`tensor` in a form that is cheap to read many times."""
        if is_small(tensor.shape) and not isinstance(tensor, Unrolled):
            return Unrolled(tensor.shape, tensor.dtype, tensor.__getitem__)
        return self.copy(tensor) if tensor.cost else tensor

    def variable(self, shape: Shape, dtype: np.dtype, varies: bool) -> "Slots | Buffer":
        """Storage for an array that is written at the indices that `indices` gives."""
        return (Slots if is_small(shape) else Buffer)(self, shape, dtype, varies)


class Tensor:
    """The base class of arrays in generated code.

    Attributes:
        cost: The number of operations that computing one element takes.
        reads: The `id` of each buffer that it depends on.
    """

    shape: Shape
    dtype: np.dtype
    varies: bool
    cost = 0
    reads: frozenset[int] = frozenset()

    def __getitem__(self, index: Index) -> Value:
        raise NotImplementedError


class Lazy(Tensor):
    def __init__(
        self, shape: Shape, dtype: np.dtype, varies: bool, element: Element, *sources: Tensor, cost: int = 0
    ) -> None:
        self.shape, self.dtype, self.varies, self.element = shape, dtype, varies, element
        self.cost = cost + sum(each.cost for each in sources)
        self.reads = frozenset().union(*(each.reads for each in sources))

    def __getitem__(self, index: Index) -> Value:
        return self.element(index)


class Undefined(Lazy):
    """An uninitialised array. Copying it emits no code."""


class Unrolled(Tensor):
    """A small array of values."""

    def __init__(self, shape: Shape, dtype: np.dtype, element: Element) -> None:
        self.shape, self.dtype = shape, dtype
        self.values = {index: element(index) for index in (np.ndindex(shape) if shape else [()])}
        self.varies = any(value.varies for value in self.values.values())

    def __getitem__(self, index: Index) -> Value:
        for axis, entry in enumerate(index):
            if isinstance(entry, Value):
                chosen, *others = (self[replaced(index, axis, n)] for n in range(self.shape[axis]))
                for number, other in enumerate(others, 1):
                    chosen = chosen if other is chosen else where(entry.equals(number), other, chosen)
                return chosen
        return self.values[index]


class Slots(Tensor):
    """A small array of variables."""

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype, varies: bool) -> None:
        self.code, self.shape, self.dtype, self.varies = code, shape, dtype, varies
        self.initial_mask = code.mask
        self.slots = {index: Slot(code, dtype, varies) for index in np.ndindex(shape)}

    def __getitem__(self, index: Index) -> Value:
        return self.slots[index].get()

    def put(self, index: Index, value: Value) -> None:
        self.slots[index].set(value, _mask_for(self))


class Buffer(Tensor):
    """An array in scratch memory. An extra element at its end absorbs the writes of masked lanes."""

    def __init__(self, code: KernelCode, shape: Shape, dtype: np.dtype, varies: bool) -> None:
        self.code, self.shape, self.dtype, self.varies = code, shape, dtype, varies
        self.initial_mask = code.mask
        self.width = code.lanes if varies else 1
        self.base, self.stride = code.reserve(self, (math.prod(shape) + 1) * self.width, dtype.itemsize)
        self.reads = frozenset([id(self)])

    def _offset(self, flat: Value) -> Value:
        offset = flat * (self.width * self.stride)
        return offset + self.code.lane_numbers(INDEX) if self.varies and flat.varies else offset

    def __getitem__(self, index: Index) -> Value:
        flat = flat_index(self.code, index, self.shape)
        return self.code.load(self.base, self._offset(flat), self.dtype, wide=self.varies and not flat.varies)

    def put(self, index: Index, value: Value, only_if: Value | None = None) -> None:
        flat, mask = flat_index(self.code, index, self.shape), _mask_for(self)
        if only_if is not None:
            mask = only_if if mask is None else mask & only_if
        if mask is not None and flat.varies:
            flat = where(mask, flat, math.prod(self.shape))
        elif mask is not None:
            value = where(mask, value, self[index])
        self.code.store(self.base, self._offset(flat), self.code.broadcast(value) if self.varies else value)


def _mask_for(target: Slots | Buffer) -> Value | None:
    """The mask for writes to `target`. One created under this mask needs none: its other lanes are dead."""
    return target.code.mask if target.varies and target.initial_mask is not target.code.mask else None


def assign(code: Code, pairs: Iterable[tuple[Slots | Buffer, Tensor]]) -> None:
    """Assign several arrays in the active lanes, with one loop for each shape."""
    pairs = [pair for pair in pairs if not isinstance(pair[1], Undefined)]
    for shape in dict.fromkeys(target.shape for target, _ in pairs):
        for index in indices(code, shape):
            for target, source in pairs:
                if target.shape == shape:
                    target.put(index, source[index])
