"""Lane kernels: a loop over groups of rows, in which every value is a vector with a row in each lane."""

import ctypes
import struct
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxepi._kernels.arrays import Memory, is_small
from jaxepi._kernels.code import BYTE, INDEX, INT64, POINTER, Code, Slot, Unsupported, Value, minimum
from jaxepi._kernels.cpu import ffi, machine
from jaxepi._kernels.program import Program
from jaxepi._kernels.rows import Check, Emitted, TargetKernel, row_writer, watched

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 3)
# The instructions that the calling thread runs itself. On one core it must return within 0.1 s to handle
# Ctrl-C. With more cores, it continues until other threads are worth starting.
_ALONE, _BEFORE_SHARING = 200_000_000, 2_000_000
_PARTS_FOR_A_CORE = 8
_ARRAY_SHARE = 0.15
# Limits on each thread's scratch. An index into one array must also fit into 31 bits.
_MOST_BYTES, _MAX_BYTES_AN_ARRAY = 1 << 32, 1 << 31


class _LaneCode(Code):
    """Returns from the function once it has run as many instructions as its caller's `limit` allows."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._spent = Slot(self, INT64, False, 0)

    def check_interrupt(self) -> None:
        spent = self._spent.get() + self.work
        self._spent.set(spent)
        self.continue_if(spent < self.ordered("load volatile i64, ptr %limit", INT64, False), "leave")


class _LaneMemory(Memory):
    """The caller passes a table of addresses, and one block of scratch."""

    scratch_bytes = 0

    def address_of(self, number: int) -> Value:
        table = self.code.parameter("table", POINTER)
        return self.code.load(table, self.code.constant(number, INDEX), POINTER, fixed=True)

    def allocate(self, size: int, itemsize: int) -> Callable[[], tuple[Value, int]]:
        code, offset = self.code, self.scratch_bytes
        self.scratch_bytes += -(-size // ffi.LINE) * ffi.LINE
        if self.scratch_bytes > _MOST_BYTES or size >= _MAX_BYTES_AN_ARRAY:
            raise Unsupported("the arrays of one run are too large for kernels")
        scratch = code.parameter("scratch", POINTER)
        return lambda: (code.address(scratch, code.constant(offset, INT64), BYTE), 1)


def write(program: Program, shared: int, lanes: int, processor: machine.Processor) -> Emitted:
    """Emit a function that runs the rows `order[first:last]`, and returns the position that it reached."""
    code = _LaneCode(lanes)
    memory, done = _LaneMemory(code), Slot(code, INT64, False, code.parameter("first", INT64))
    last, order = code.parameter("last", INT64), code.parameter("order", POINTER)
    write_row = row_writer(memory, program, shared)
    with code.loop() as continue_if:
        first = done.get()
        continue_if(first < last)
        # Unused lanes repeat the last row.
        places = minimum(first + code.lane_numbers(INT64), last - 1) if lanes > 1 else first
        write_row(code.load(order, places, INDEX, fixed=True).to(INT64))
        done.set(first + lanes)
        code.check_interrupt()
    code.write("br label %leave\nleave:")
    code.write(f"ret {done.get()}")
    body = "\n".join([*code.allocations, code.body()])
    text = machine.module(processor, "\n".join(code.declarations), body)
    return Emitted(text, list(memory.constants.values()), memory.scratch_bytes)


def lanes_for(program: Program, count: int | None = None) -> int:
    """How many rows to run side by side, in calls of `count` rows or of any number. It changes no result."""
    size, eqns = machine.host().vector_bytes, list(program.all_eqns())
    is_single = not any(each.dtype == np.float64 for each in program.outputs)
    # Scalar code is latency-bound, and a second vector hides that latency if there are registers for it.
    # Loops over arrays hide it anyway, and would only outgrow the cache.
    is_scalar = sum(not is_small(eqn.outputs[0].shape) for eqn in eqns) < _ARRAY_SHARE * len(eqns)
    lanes = max(size // (4 if is_single else 8), 4) * (2 if is_scalar and size == 64 else 1)
    return min(lanes, 1 << (count - 1).bit_length()) if count else lanes


class LaneKernel(TargetKernel):
    def __init__(self, program: Program, shared: int, lanes: int) -> None:
        super().__init__(program, shared)
        self.lanes = lanes
        text, self._constants, self._scratch_bytes = write(program, shared, lanes, machine.host())
        # LLVM releases the GIL, so the caller can do other work until the first call.
        compiler = ThreadPoolExecutor(1, "jaxepi")
        self._library = compiler.submit(machine.load, text)
        compiler.shutdown(wait=False)

    def __call__(
        self,
        arguments: Sequence[ArrayLike],
        count: int,
        check: Check = lambda: None,
        out: Sequence[np.ndarray] | None = None,
        cores: int = 1,
        order: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """The outputs of `count` rows of NumPy arrays. Rows that are neighbours in `order` share a vector."""
        return self.bound(arguments[1:], count, check, cores, order)(arguments[0], out)

    def operation(self, *arguments: jax.Array) -> list[jax.Array]:
        count = len(arguments[-1])
        threads = max(min(machine.cores(), -(-count // self.lanes)), 1)
        compiled = self._library, self._constants, self._scratch_bytes
        given = self.checked(arguments, count, xp=jnp), self.result_types(count)
        return ffi.launch(*compiled, self._part(count, threads), threads, *given)

    def _part(self, count: int, cores: int) -> int:
        """The rows that a thread takes at a time."""
        return self.lanes * max(-(-count // (self.lanes * cores * _PARTS_FOR_A_CORE)), 1)

    def bound(
        self,
        others: Sequence[ArrayLike],
        count: int,
        check: Check,
        cores: int = 1,
        order: np.ndarray | None = None,
    ) -> Callable[..., list[np.ndarray]]:
        """Bind all but the first argument and `out`. The resulting call costs a few microseconds."""
        function = _SIGNATURE(self._library.result()["rows"])
        kinds = [((count, *each.shape), each.dtype) for each in self.outputs]
        fixed, opening = self.checked(others, count, slice(1, None)), self.inputs[0]
        shape = opening.shape if self.shared else (count, *opening.shape)
        rows = np.arange(count, dtype=INDEX) if order is None else np.asarray(order, INDEX, "C")
        before, after, listed = _table(fixed), _table(self._constants), _address(rows)
        cores = min(cores, -(-count // self.lanes))

        def call(first: ArrayLike, out: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
            results = [np.empty(*kind) for kind in kinds] if out is None else list(out)
            if out is not None and [x.flags.carray and (x.shape, x.dtype) for x in out] != kinds:
                raise ValueError("This kernel cannot write its results into these arrays.")
            if (first := np.asarray(first, opening.dtype, "C")).shape != shape:
                raise ValueError(f"An argument of this kernel has shape {first.shape}, not {shape}.")
            table = _table([first]) + before + _table(results) + after
            limit = ctypes.c_int64(_ALONE if cores == 1 else _BEFORE_SHARING)

            def run(
                parts: Iterable[tuple[int, int]], _kept_alive: object = (self, first, fixed, rows, results)
            ) -> int:
                scratch, done = np.empty(self._scratch_bytes + ffi.LINE, BYTE), count
                aligned = -(-_address(scratch) // ffi.LINE) * ffi.LINE
                for part in parts:
                    done = function(table, *part, listed, aligned, ctypes.byref(limit))
                return done

            check()
            if (done := run([(0, count)])) < count:
                size = self._part(count - done, cores)
                parts = iter([(row, min(row + size, count)) for row in range(done, count, size)])
                limit.value = ffi.NO_LIMIT
                watched(lambda: run(parts), check, lambda: setattr(limit, "value", 0), cores)
            return results

        return call


def _table(arrays: Sequence[np.ndarray]) -> bytes:
    return struct.pack(f"{len(arrays)}P", *map(_address, arrays))


def _address(array: np.ndarray) -> int:
    if array.flags.writeable and array.size:
        # This is several times faster than `array.ctypes`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data
