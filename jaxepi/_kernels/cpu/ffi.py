"""Lane kernels under `jit`, through XLA's foreign function interface. A call needs no Python.

One handler serves all kernels. It divides the rows among XLA's own threads, and waits for none of them. The
structs are those of `xla/ffi/api/c_api.h`, which later versions only extend.
"""

import ctypes
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._kernels.code import BYTE, INT64, POINTER, Code, Slot, Value, minimum
from jaxepi._kernels.cpu import machine

# Programs hold addresses of this process, so another one must not find the handler.
_NAME = f"jaxepi_lanes_{uuid.uuid4().hex}"
_FAILURE = b"A kernel of jaxepi could not be loaded. Set JAXEPI_KERNELS=0.\0"
LINE, NO_LIMIT = 64, 2**63 - 1
# The places of fields, in words: of XLA_FFI_CallFrame, XLA_FFI_Buffer and XLA_FFI_Api.
_EXTENSION, _API, _CONTEXT, _OPERAND_COUNT, _OPERANDS = 1, 2, 3, 7, 9
_RESULT_COUNT, _RESULTS, _FUTURE, _DATA = 12, 14, 21, 3
_ERROR_CREATE, _SCHEDULE, _FUTURE_CREATE, _FUTURE_SET_AVAILABLE = 6, 17, 19, 20
# A call's first operand is its plan, as `launch` writes it. The addresses of the constants come last.
_LIMIT, _KERNEL, _WAIT, _ROWS, _PART, _THREADS, _HEADER, _SCRATCH, _CONSTANTS = range(9)
# Its last result is the job: counters, then the address of every array, then each thread's scratch.
_TAKEN, _BEGUN, _ENDED, _JOB_API, _JOB_FUTURE, _PLAN, _ORDER, _TABLE = range(8)

# XLA does not say when it has finished with a program, so everything that a program calls is kept alive.
_kept: list[object] = []
_lock = threading.Lock()


class _Handler(Code):
    """A C function of one address. It holds addresses as integers, and reads structs as 64-bit words."""

    def word(self, base: Value, place: Value | int) -> Value:
        return self.load(base.cast("inttoptr", POINTER), base.like(place), INT64)

    def put(self, base: Value, first: Value | int, *words: Value | int) -> None:
        for number, word in enumerate(words):
            self.store(base.cast("inttoptr", POINTER), base.like(first + number), base.like(word))

    def fetch_add(self, base: Value, place: int, amount: Value | int) -> Value:
        address = (base + 8 * place).cast("inttoptr", POINTER)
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
        opening = f"define i64 @{name}(i64 %given) {{\n%struct = alloca [5 x i64]"
        return "\n".join([*self.declarations, opening, *self.allocations, self.body(), "ret i64 0\n}\n"])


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


def register() -> None:
    """Raises `Unsupported` where no kernel can be loaded."""
    with _lock:
        if not _kept:
            _kept.append(library := machine.load(_work() + _handler()))
            jax.ffi.register_ffi_target(_NAME, jax.ffi.pycapsule(ctypes.c_void_p(library["rows"])))


def launch(
    library: Future[Any],
    constants: list[np.ndarray],
    scratch_bytes: int,
    part: int,
    threads: int,
    arguments: list[jax.Array],
    results: list[jax.ShapeDtypeStruct],
) -> list[jax.Array]:
    """Call a kernel, `part` rows at a time. It may compile while JAX does, since the first call waits."""
    register()
    cell, rows = ctypes.c_void_p(), len(arguments[-1])
    wait = ctypes.CFUNCTYPE(None)(lambda: setattr(cell, "value", library.result()["rows"]))
    _kept.append((library, constants, cell, wait))
    header = -(-8 * (_TABLE + len(arguments) + len(results) + len(constants)) // LINE) * LINE
    plan = [NO_LIMIT, ctypes.addressof(cell), ctypes.cast(wait, ctypes.c_void_p).value, rows, part, threads]
    plan += [header, scratch_bytes, len(constants), *(each.ctypes.data for each in constants)]
    job = jax.ShapeDtypeStruct(((header + threads * scratch_bytes) // LINE, LINE), np.uint8)
    call = jax.ffi.ffi_call(_NAME, [*results, job], vmap_method="sequential")
    # The plan goes as pairs of 32-bit words, since x64 may be off in JAX.
    words = np.array(plan, np.int64).view(np.int32)
    return list(call(words, jnp.arange(rows, dtype=np.int32), *arguments)[:-1])
