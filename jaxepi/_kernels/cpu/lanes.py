"""Lane kernels: a loop over groups of rows, in which every value is a vector with a row in each lane.

Under `jit` they are called through XLA's foreign function interface, with no Python. One handler serves all
kernels. It divides the rows among XLA's own threads, and waits for none of them. The structs are those of
`xla/ffi/api/c_api.h`, which later versions only extend.
"""

import ctypes
import struct
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxepi._kernels.arrays import KernelCode, is_small
from jaxepi._kernels.code import BYTE, INDEX, INT64, POINTER, Code, Slot, Unsupported, Value, minimum
from jaxepi._kernels.cpu import machine
from jaxepi._kernels.program import Program
from jaxepi._kernels.rows import Check, Emitted, TargetKernel, interruptibly, row_writer

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 3)
# The instructions that the calling thread runs itself. On one core it must return within 0.1 s to handle
# Ctrl-C. With more cores, it continues until other threads are worth starting.
_ALONE, _BEFORE_SHARING = 200_000_000, 2_000_000
_PARTS_PER_CORE = 8
_ARRAY_SHARE = 0.15
# Limits on each thread's scratch. An index into one array must also fit into 31 bits.
_MAX_BYTES, _MAX_ARRAY_BYTES = 1 << 32, 1 << 31
# Programs hold addresses of this process, so another one must not find the handler.
_NAME = f"jaxepi_lanes_{uuid.uuid4().hex}"
_FAILURE = b"A kernel of jaxepi could not be loaded. Set JAXEPI_KERNELS=0.\0"
_LINE, _NO_LIMIT = 64, 2**63 - 1
# The offsets of fields, in words: of XLA_FFI_CallFrame, XLA_FFI_Buffer and XLA_FFI_Api.
_EXTENSION, _API, _CONTEXT, _OPERAND_COUNT, _OPERANDS = 1, 2, 3, 7, 9
_RESULT_COUNT, _RESULTS, _FUTURE, _DATA = 12, 14, 21, 3
_ERROR_CREATE, _SCHEDULE, _FUTURE_CREATE, _FUTURE_SET_AVAILABLE = 6, 17, 19, 20
# A call's first operand is its plan, as `operation` writes it. The addresses of the constants come last.
_LIMIT, _KERNEL, _WAIT, _ROWS, _PART, _THREADS, _HEADER, _SCRATCH, _CONSTANTS = range(9)
# Its last result is the job: counters, then the address of every array, then each thread's scratch.
_TAKEN, _BEGUN, _ENDED, _JOB_API, _JOB_FUTURE, _PLAN, _ORDER, _TABLE = range(8)

# XLA does not say when it has finished with a program, so everything that a program calls is kept alive.
_keep_alive: list[object] = []
_lock = threading.Lock()


class _LaneCode(KernelCode):
    """The caller passes a table of addresses, one block of scratch, and a `limit` on the instructions run."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._spent = Slot(self, INT64, False, 0)

    def check_interrupt(self) -> None:
        spent = self._spent.get() + self.work
        self._spent.set(spent)
        self.continue_if(spent < self.ordered("load volatile i64, ptr %limit", INT64, False), "leave")

    def address_of(self, number: int) -> Value:
        return self.load(self.parameter("table", POINTER), self.constant(number, INDEX), POINTER, fixed=True)

    def allocate(self, size: int, itemsize: int) -> Callable[[], tuple[Value, int]]:
        scratch, offset = self.parameter("scratch", POINTER), self.constant(self.scratch_bytes, INT64)
        self.scratch_bytes += _align(size)
        if self.scratch_bytes > _MAX_BYTES or size >= _MAX_ARRAY_BYTES:
            raise Unsupported("the arrays of one run are too large for kernels")
        return lambda: (self.address(scratch, offset, BYTE), 1)


def write(program: Program, shared: int, lanes: int, processor: machine.Processor) -> Emitted:
    """Emit a function that runs the rows `order[first:last]`, and returns the position that it reached."""
    code = _LaneCode(lanes)
    done = Slot(code, INT64, False, code.parameter("first", INT64))
    last, order = code.parameter("last", INT64), code.parameter("order", POINTER)
    write_row = row_writer(code, program, shared)
    with code.loop() as continue_if:
        first = done.get()
        continue_if(first < last)
        # Unused lanes repeat the last row.
        positions = minimum(first + code.lane_numbers(INT64), last - 1) if lanes > 1 else first
        write_row(code.load(order, positions, INDEX, fixed=True).to(INT64))
        done.set(first + lanes)
        code.check_interrupt()
    code.write("br label %leave\nleave:")
    code.write(f"ret {done.get()}")
    body = "\n".join([*code.allocations, code.body()])
    text = machine.module(processor, "\n".join(code.declarations), body)
    return Emitted(text, list(code.constants.values()), code.scratch_bytes)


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

    def operation(self, *arguments: jax.Array) -> list[jax.Array]:
        """The call under `jit`. The kernel may compile while JAX does, since the first call waits."""
        register_handler()
        count, library, constants = len(arguments[-1]), self._library, self._constants
        given, results = self.checked(arguments, count, xp=jnp), self.result_types(count)
        threads, cell = max(min(machine.cores(), -(-count // self.lanes)), 1), ctypes.c_void_p()
        wait = ctypes.CFUNCTYPE(None)(lambda: setattr(cell, "value", library.result()["rows"]))
        _keep_alive.append((library, constants, cell, wait))
        header = _align(8 * (_TABLE + len(given) + len(results) + len(constants)))
        plan = [_NO_LIMIT, ctypes.addressof(cell), ctypes.cast(wait, ctypes.c_void_p).value, count]
        plan += [self._part(count, threads), threads, header, self._scratch_bytes, len(constants)]
        # The plan goes as pairs of 32-bit words, since x64 may be off in JAX.
        words = np.array([*plan, *map(_address, constants)], np.int64).view(np.int32)
        job = jax.ShapeDtypeStruct(((header + threads * self._scratch_bytes) // _LINE, _LINE), np.uint8)
        call = jax.ffi.ffi_call(_NAME, [*results, job], vmap_method="sequential")
        return list(call(words, jnp.arange(count, dtype=np.int32), *given)[:-1])

    def _part(self, count: int, cores: int) -> int:
        """The rows that a thread takes at a time."""
        return self.lanes * max(-(-count // (self.lanes * cores * _PARTS_PER_CORE)), 1)

    def bound(
        self,
        others: Sequence[ArrayLike],
        count: int,
        check: Check,
        cores: int = 1,
        order: np.ndarray | None = None,
    ) -> Callable[..., list[np.ndarray]]:
        """The call on `count` rows of NumPy's arrays, as a function of the first argument and of `out`.

        That function costs a few microseconds. Rows that are neighbours in `order` share a vector.
        """
        function = _SIGNATURE(self._library.result()["rows"])
        kinds = [((count, *each.shape), each.dtype) for each in self.outputs]
        fixed = self.checked(others, count, slice(1, None))
        rows = np.arange(count, dtype=INDEX) if order is None else np.asarray(order, INDEX, "C")
        before, after, listed = _table(fixed), _table(self._constants), _address(rows)
        cores = min(cores, -(-count // self.lanes))

        def call(first: ArrayLike, out: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
            results = [np.empty(*kind) for kind in kinds] if out is None else list(out)
            if out is not None and [x.flags.carray and (x.shape, x.dtype) for x in out] != kinds:
                raise ValueError("This kernel cannot write its results into these arrays.")
            leading = self.checked_input(0, first, count)
            table = _table([leading]) + before + _table(results) + after
            limit = ctypes.c_int64(_ALONE if cores == 1 else _BEFORE_SHARING)

            def run(
                parts: Iterable[tuple[int, int]], _kept_alive: object = (self, leading, fixed, rows, results)
            ) -> int:
                scratch, done = np.empty(self._scratch_bytes + _LINE, BYTE), count
                aligned = _align(_address(scratch))
                for part in parts:
                    done = function(table, *part, listed, aligned, ctypes.byref(limit))
                return done

            check()
            if (done := run([(0, count)])) < count:
                size = self._part(count - done, cores)
                parts = iter([(row, min(row + size, count)) for row in range(done, count, size)])
                limit.value = _NO_LIMIT
                interruptibly(lambda: run(parts), check, lambda: setattr(limit, "value", 0), cores)
            return results

        return call


def _align(size: int) -> int:
    return -(-size // _LINE) * _LINE


def _table(arrays: Sequence[np.ndarray]) -> bytes:
    return struct.pack(f"{len(arrays)}P", *map(_address, arrays))


def _address(array: np.ndarray) -> int:
    if array.flags.writeable and array.size:
        # This is several times faster than `array.ctypes`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


class _Handler(Code):
    """A C function of one address. It holds addresses as integers, and reads structs as 64-bit words."""

    def word(self, base: Value, offset: Value | int) -> Value:
        return self.load(base.cast("inttoptr", POINTER), base.like(offset), INT64)

    def put(self, base: Value, first: Value | int, *words: Value | int) -> None:
        for number, word in enumerate(words):
            self.store(base.cast("inttoptr", POINTER), base.like(first + number), base.like(word))

    def fetch_add(self, base: Value, offset: int, amount: Value | int) -> Value:
        address = (base + 8 * offset).cast("inttoptr", POINTER)
        return self.ordered(f"atomicrmw add {address}, {base.like(amount)} acq_rel", INT64, False)

    def call(self, function: Value, *arguments: Value | int) -> Value:
        listed = ", ".join(str(function.like(each)) for each in arguments)
        return self.ordered(f"call i64 {function.cast('inttoptr', POINTER).name}({listed})", INT64, False)

    def ask(self, api: Value, function: int, *fields: Value | int) -> tuple[Value, Value]:
        """Call XLA with a struct of these fields. Returns its result, and the first field afterwards."""
        struct = self.parameter("struct", POINTER).cast("ptrtoint", INT64)
        self.put(struct, 0, 40, 0, *fields)
        return self.call(self.word(api, function), struct), self.word(struct, 2)

    def range(self, count: Value) -> Iterator[Value]:
        counter = Slot(self, INT64, False, 0)
        with self.loop() as continue_if:
            continue_if((number := counter.get()) < count)
            yield number
            counter.set(number + 1)

    def leave(self, result: Value | int) -> None:
        self.write(f"ret {self.parameter('given', INT64).like(result)}\n{self.label()}:")

    def defined(self, name: str) -> str:
        header = f"define i64 @{name}(i64 %given) {{\n%struct = alloca [5 x i64]"
        return "\n".join([*self.declarations, header, *self.allocations, self.body(), "ret i64 0\n}\n"])


def _work() -> str:
    """A thread's work: it takes parts of the rows until none is left. The last one to end tells XLA."""
    code = _Handler(lanes=1)
    job = code.parameter("given", INT64)
    plan, order = code.word(job, _PLAN), code.word(job, _ORDER)
    rows, part = code.word(plan, _ROWS), code.word(plan, _PART)
    kernel = code.word(code.word(plan, _KERNEL), 0)
    scratch = job + code.word(plan, _HEADER) + code.fetch_add(job, _BEGUN, 1) * code.word(plan, _SCRATCH)
    with code.loop() as continue_if:
        continue_if((first := code.fetch_add(job, _TAKEN, part)) < rows)
        code.call(kernel, job + 8 * _TABLE, first, minimum(first + part, rows), order, scratch, plan)
    others = code.word(plan, _THREADS) - 1
    with code.when(code.fetch_add(job, _ENDED, 1).equals(others)):
        code.ask(code.word(job, _JOB_API), _FUTURE_SET_AVAILABLE, code.word(job, _JOB_FUTURE))
    return code.defined("work")


def _handler() -> str:
    code = _Handler(lanes=1)
    word, frame = code.word, code.parameter("given", INT64)
    extension = word(frame, _EXTENSION)
    with code.when(extension.differs(0)), code.when((word(extension, 1) & 0xFFFFFFFF).equals(1)):
        code.put(word(extension, 3), 3, 3 << 32, 0)  # a query for metadata: version 0.3, and no traits
        code.leave(0)
    api, operands, results = word(frame, _API), word(frame, _OPERANDS), word(frame, _RESULTS)
    operand_count, output_count = word(frame, _OPERAND_COUNT), word(frame, _RESULT_COUNT) - 1
    plan, job = word(word(operands, 0), _DATA), word(word(results, output_count), _DATA)
    with code.when(code.fetch_add(word(plan, _KERNEL), 0, 0).equals(0)):
        code.call(word(plan, _WAIT))
        with code.when(word(word(plan, _KERNEL), 0).equals(0)):
            message = code.table(list(_FAILURE), BYTE).cast("ptrtoint", INT64)
            code.leave(code.ask(api, _ERROR_CREATE, message, 13)[0])  # 13 is INTERNAL
    _, future = code.ask(api, _FUTURE_CREATE, 0)
    code.put(frame, _FUTURE, future)
    code.put(job, _TAKEN, 0, 0, 0, api, future)
    for n in code.range(operand_count):
        code.put(job, _PLAN + n, word(word(operands, n), _DATA))
    for n in code.range(output_count):
        code.put(job, _PLAN + operand_count + n, word(word(results, n), _DATA))
    for n in code.range(word(plan, _CONSTANTS)):
        code.put(job, _PLAN + operand_count + output_count + n, word(plan, _CONSTANTS + 1 + n))
    work = Value(code, "@work", POINTER, False, 0).cast("ptrtoint", INT64)
    for _ in code.range(word(plan, _THREADS) - 1):
        with code.when(code.ask(api, _SCHEDULE, word(frame, _CONTEXT), work, job)[0].differs(0)):
            code.call(work, job)
    code.call(work, job)
    return code.defined("rows")


def register_handler() -> None:
    """Raises `Unsupported` where no kernel can be loaded."""
    with _lock:
        if not _keep_alive:
            _keep_alive.append(library := machine.load(_work() + _handler()))
            jax.ffi.register_ffi_target(_NAME, jax.ffi.pycapsule(ctypes.c_void_p(library["rows"])))
