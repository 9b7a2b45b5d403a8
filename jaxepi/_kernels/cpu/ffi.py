"""Lane kernels under `jit`, through XLA's foreign function interface. A call needs no Python.

One handler serves all kernels. It divides the rows among XLA's own threads, and waits for none of them. The
structs are those of `xla/ffi/api/c_api.h`, which later versions only extend.
"""

import ctypes
import threading
import uuid
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._kernels.cpu import machine

# A call's first operand is its plan, and its second lists the rows. Its last result is the job's workspace.
_HANDLER = """
; Where the kernel's address is, its limit, the rows, those in a part, the threads, where in the job their
; scratch begins, the scratch of each, the number of constants, and what waits for the kernel to be compiled.
; The addresses of the constants follow.
%Plan = type {ptr, i64, i64, i64, i64, i64, i64, i64, ptr}
; The rows taken, the threads begun and ended, the API, the future, and the address of every array.
%Job = type {i64, i64, i64, ptr, ptr, [0 x ptr]}
%Buffers = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, [6 x ptr], ptr}
%Arguments = type {i64, ptr, ptr, ptr, ptr}

define internal ptr @word(ptr %base, i64 %number) {
  %at = getelementptr ptr, ptr %base, i64 %number
  %found = load ptr, ptr %at
  ret ptr %found
}

; Calls the function at this word of the API. Returns its error, or if there is none its first argument.
define internal ptr @ask(ptr %api, i64 %word, ptr %first, ptr %second, ptr %third) {
  %arguments = alloca %Arguments
  %one = insertvalue %Arguments {i64 40, ptr null, ptr null, ptr null, ptr null}, ptr %first, 2
  %two = insertvalue %Arguments %one, ptr %second, 3
  %three = insertvalue %Arguments %two, ptr %third, 4
  store %Arguments %three, ptr %arguments
  %function = call ptr @word(ptr %api, i64 %word)
  %error = call ptr %function(ptr %arguments)
  %answer = call ptr @word(ptr %arguments, i64 2)
  %is_ok = icmp eq ptr %error, null
  %found = select i1 %is_ok, ptr %answer, ptr %error
  ret ptr %found
}

; Lists the addresses in so many buffers, or with `deep` false so many addresses. Returns the list's end.
define internal ptr @list(ptr %table, ptr %sources, i64 %count, i1 %deep) {
entry:
  br label %test
test:
  %number = phi i64 [0, %entry], [%next, %put]
  %at = getelementptr ptr, ptr %table, i64 %number
  %more = icmp slt i64 %number, %count
  br i1 %more, label %get, label %end
get:
  %source = call ptr @word(ptr %sources, i64 %number)
  br i1 %deep, label %open, label %put
open:
  %data = call ptr @word(ptr %source, i64 3)
  br label %put
put:
  %address = phi ptr [%source, %get], [%data, %open]
  store ptr %address, ptr %at
  %next = add i64 %number, 1
  br label %test
end:
  ret ptr %at
}

define internal void @work(ptr %job) {
entry:
  %plan_at = call ptr @word(ptr %job, i64 5)
  %order = call ptr @word(ptr %job, i64 6)
  %table = getelementptr %Job, ptr %job, i32 0, i32 5, i32 2
  %plan = load %Plan, ptr %plan_at
  %cell = extractvalue %Plan %plan, 0
  %kernel = load ptr, ptr %cell
  %limit = getelementptr %Plan, ptr %plan_at, i32 0, i32 1
  %count = extractvalue %Plan %plan, 2
  %part = extractvalue %Plan %plan, 3
  %threads = extractvalue %Plan %plan, 4
  %header = extractvalue %Plan %plan, 5
  %bytes = extractvalue %Plan %plan, 6
  %begun = getelementptr %Job, ptr %job, i32 0, i32 1
  %number = atomicrmw add ptr %begun, i64 1 monotonic
  %others = mul i64 %number, %bytes
  %offset = add i64 %others, %header
  %scratch = getelementptr i8, ptr %job, i64 %offset
  br label %take
take:
  %first = atomicrmw add ptr %job, i64 %part monotonic
  %more = icmp slt i64 %first, %count
  br i1 %more, label %run, label %leave
run:
  %beyond = add i64 %first, %part
  %last = call i64 @llvm.smin.i64(i64 %beyond, i64 %count)
  call i64 %kernel(ptr %table, i64 %first, i64 %last, ptr %order, ptr %scratch, ptr %limit)
  br label %take
leave:
  %ended = getelementptr %Job, ptr %job, i32 0, i32 2
  %before = atomicrmw add ptr %ended, i64 1 acq_rel
  %now = add i64 %before, 1
  %is_last = icmp eq i64 %now, %threads
  br i1 %is_last, label %announce, label %end
announce:
  %api = call ptr @word(ptr %job, i64 3)
  %future = call ptr @word(ptr %job, i64 4)
  call ptr @ask(ptr %api, i64 20, ptr %future, ptr null, ptr null)  ; Future_SetAvailable
  br label %end
end:
  ret void
}

define ptr @rows(ptr %frame_at) {
entry:
  %extension = call ptr @word(ptr %frame_at, i64 1)
  %is_call = icmp eq ptr %extension, null
  br i1 %is_call, label %call, label %extended
extended:
  %kind_at = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind_at
  %is_query = icmp eq i32 %kind, 1
  br i1 %is_query, label %query, label %call
query:
  %metadata = call ptr @word(ptr %extension, i64 3)
  %version = getelementptr i8, ptr %metadata, i64 24
  store [3 x i32] [i32 0, i32 3, i32 0], ptr %version  ; 0.3, and no traits
  ret ptr null
call:
  %frame = load %Frame, ptr %frame_at
  %api = extractvalue %Frame %frame, 2
  %context = extractvalue %Frame %frame, 3
  %operand_count = extractvalue %Frame %frame, 5, 2
  %operands = extractvalue %Frame %frame, 5, 4
  %result_count = extractvalue %Frame %frame, 6, 2
  %results = extractvalue %Frame %frame, 6, 4
  %first = load ptr, ptr %operands
  %plan_at = call ptr @word(ptr %first, i64 3)
  %plan = load %Plan, ptr %plan_at
  %cell = extractvalue %Plan %plan, 0
  %kernel = load atomic ptr, ptr %cell acquire, align 8
  %is_ready = icmp ne ptr %kernel, null
  br i1 %is_ready, label %ready, label %wait
wait:
  %waiting = extractvalue %Plan %plan, 8
  call void %waiting()
  %compiled = load ptr, ptr %cell
  %has_failed = icmp eq ptr %compiled, null
  br i1 %has_failed, label %fail, label %ready
fail:
  %internal = inttoptr i64 13 to ptr
  %error = call ptr @ask(ptr %api, i64 6, ptr @failure, ptr %internal, ptr null)  ; Error_Create
  ret ptr %error
ready:
  %output_count = sub i64 %result_count, 1
  %room = call ptr @word(ptr %results, i64 %output_count)
  %job = call ptr @word(ptr %room, i64 3)
  %future = call ptr @ask(ptr %api, i64 19, ptr null, ptr null, ptr null)  ; Future_Create
  %future_at = getelementptr %Frame, ptr %frame_at, i32 0, i32 8
  store ptr %future, ptr %future_at
  %begun = insertvalue %Job zeroinitializer, ptr %api, 3
  %fresh = insertvalue %Job %begun, ptr %future, 4
  store %Job %fresh, ptr %job
  %table = getelementptr %Job, ptr %job, i32 0, i32 5
  %outputs = call ptr @list(ptr %table, ptr %operands, i64 %operand_count, i1 true)
  %constants = call ptr @list(ptr %outputs, ptr %results, i64 %output_count, i1 true)
  %threads = extractvalue %Plan %plan, 4
  %constant_count = extractvalue %Plan %plan, 7
  %addresses = getelementptr %Plan, ptr %plan_at, i32 1
  call ptr @list(ptr %constants, ptr %addresses, i64 %constant_count, i1 false)
  br label %share
share:
  %started = phi i64 [1, %ready], [%next, %schedule], [%next, %here]
  %next = add i64 %started, 1
  %more = icmp slt i64 %started, %threads
  br i1 %more, label %schedule, label %here
schedule:
  %answer = call ptr @ask(ptr %api, i64 17, ptr %context, ptr @work, ptr %job)  ; ThreadPool_Schedule
  %is_scheduled = icmp eq ptr %answer, %context
  br i1 %is_scheduled, label %share, label %here
here:
  call void @work(ptr %job)
  br i1 %more, label %share, label %end
end:
  ret ptr null
}

@failure = private constant [62 x i8] c"A kernel of jaxepi could not be loaded. Set JAXEPI_KERNELS=0.\\00"
declare i64 @llvm.smin.i64(i64, i64)
"""
# Programs hold addresses of this process, so another one must not find the handler.
_NAME = f"jaxepi_lanes_{uuid.uuid4().hex}"
_JOB_WORDS, _LINE, NO_LIMIT = 7, 64, 2**63 - 1

# XLA does not say when it has finished with a program, so everything that a program calls is kept alive.
_kept: list[object] = []
_lock = threading.Lock()


def register() -> None:
    """Raises `Unsupported` where no kernel can be loaded."""
    with _lock:
        if not _kept:
            _kept.append(library := machine.load(_HANDLER))
            jax.ffi.register_ffi_target(_NAME, jax.ffi.pycapsule(ctypes.c_void_p(library["rows"])))


class Launch(NamedTuple):
    """How a kernel is called. Its `library` may compile while JAX does, since the first call waits for it."""

    library: Future[Any]
    constants: list[np.ndarray]
    scratch_bytes: int
    rows: int
    part: int
    threads: int

    def __call__(self, arguments: list[jax.Array], results: list[jax.ShapeDtypeStruct]) -> list[jax.Array]:
        register()
        cell = ctypes.c_void_p()
        wait = ctypes.CFUNCTYPE(None)(lambda: setattr(cell, "value", self.library.result()["rows"]))
        _kept.append((self, cell, wait))
        words = _JOB_WORDS + len(arguments) + len(results) + len(self.constants)
        header = -(-8 * words // _LINE) * _LINE
        plan = (
            ctypes.addressof(cell),
            NO_LIMIT,
            self.rows,
            self.part,
            self.threads,
            header,
            self.scratch_bytes,
        )
        addresses = ctypes.cast(wait, ctypes.c_void_p).value, *(each.ctypes.data for each in self.constants)
        # As pairs of 32-bit words, since x64 may be off in JAX.
        numbers = np.array([*plan, len(self.constants), *addresses], np.int64).view(np.int32)
        order = jnp.arange(self.rows, dtype=np.int32)
        room = jax.ShapeDtypeStruct(((header + self.threads * self.scratch_bytes) // _LINE, _LINE), np.uint8)
        call = jax.ffi.ffi_call(_NAME, [*results, room], vmap_method="sequential")
        return list(call(numbers, order, *arguments)[:-1])
