"""The target for NVIDIA's GPUs: a program as PTX, with a row in each thread.

It is launched from inside XLA by a few calls to NVIDIA's driver. JAX owns the memory and the stream.
"""

import contextlib
import ctypes
import functools
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.typing import ArrayLike

from jaxepi._kernels.arrays import KernelCode, is_small
from jaxepi._kernels.code import BOOL, BYTE, INDEX, INT64, POINTER, Slot, Unsupported, Value
from jaxepi._kernels.cpu.machine import binding, cached, parsed
from jaxepi._kernels.interpreter import RULES
from jaxepi._kernels.program import Program, Variable
from jaxepi._kernels.rows import Check, Emitted, TargetKernel, interruptibly, row_writer

TRIPLE, WARP, BLOCK = "nvptx64-nvidia-cuda", 32, 64
# The driver reserves local memory for every thread that the GPU could hold, so only small arrays go there.
_MAX_LOCAL_BYTES, _MAX_LOCAL_ARRAY_BYTES = 16 << 10, 1 << 10
# An index into the arrays of a warp must fit into 31 bits, and the parameters of a kernel into 4 kB.
_MAX_ARRAY_BYTES, _MAX_ARRAYS = 1 << 25, 500
# The instructions between two polls of the host's flag, about a millisecond; and the fewest polls of a run.
_POLL_INTERVAL, _MIN_POLLS = 1 << 18, 32

_lock = threading.Lock()
# Up to this many stragglers of a launch, and at most a sixteenth of its rows, may be left to the CPU.
_STRAGGLERS = 1024
_NEVER = 2**31 - 1


class _ThreadCode(KernelCode):
    """Small arrays are local, and LLVM moves many of them into registers. The others lie in `scratch`.

    There the elements of a warp's threads are interleaved, so that their accesses are coalesced.
    """

    def __init__(self) -> None:
        super().__init__(lanes=1)
        self._local_bytes = 0
        self._until_poll = Slot(self, INDEX, False, _POLL_INTERVAL)
        self._polls_left = Slot(self, INDEX, False, _MIN_POLLS)

    def check_interrupt(self) -> None:
        """A thread returns when the host sets `stop`, or when it is a straggler that holds up the launch.

        It is a straggler once `enough` rows are done, and it has run for as long again as it had by then.
        """
        left = self._until_poll.get() - min(self.work, _POLL_INTERVAL)
        self._until_poll.set(left)
        with self.when(left < 0):
            stop, done, enough = (
                self.ordered(f"load volatile i32, ptr %{name}", INDEX, False)
                for name in ("stop", "done", "enough")
            )
            polls_left = self._polls_left.get() + (done < enough).to(INDEX) * 2 - 1
            self._polls_left.set(polls_left)
            self._until_poll.set(self.constant(_POLL_INTERVAL, INDEX))
            self.continue_if(stop.equals(0) & (polls_left > 0), "leave")

    def address_of(self, number: int) -> Value:
        return self.parameter(f"array{number}", POINTER)

    def allocate(self, size: int, itemsize: int) -> Callable[[], tuple[Value, int]]:
        offset = self.scratch_bytes * WARP
        if size <= min(_MAX_LOCAL_ARRAY_BYTES, _MAX_LOCAL_BYTES - self._local_bytes):
            self._local_bytes += size
            local = self.parameter(self.label(), POINTER)
            self.allocations.append(f"{local.name} = alloca [{size // itemsize} x i{8 * itemsize}]")
            return lambda: (local, 1)
        if size > _MAX_ARRAY_BYTES:
            raise Unsupported("the arrays of one run are too large for a thread of a GPU")
        self.scratch_bytes += -(-size // 8) * 8
        scratch, lane = self.parameter("scratch", POINTER), self.parameter("lane", INT64)
        return lambda: (self.address(scratch, lane * itemsize + offset, BYTE), WARP)


def write(program: Program, shared: int) -> Emitted:
    """Emit a kernel, all of whose parameters are addresses.

    They are: the number of rows and how many are enough, as two integers; the stop flag; a counter of
    finished rows; a flag for each row that says if it finished; the scratch; the arguments; the results; and
    the constants.
    """
    code = _ThreadCode()
    row_writer(code, program, shared)(code.parameter("row", INT64))
    if code.pointers > _MAX_ARRAYS:
        raise Unsupported("a run has too many separate arrays for a GPU")
    results = range(len(program.inputs), len(program.inputs) + len(program.outputs))
    arrays = "".join(
        f", ptr noalias {'' if number in results else 'readonly '}%array{number}"
        for number in range(code.pointers)
    )
    declarations, allocations = "\n".join(code.declarations), "\n".join(code.allocations)
    # Subnormal singles count as zero, as on a CPU. A GPU cannot be told to treat doubles so.
    text = f"""{declarations}
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @rows(ptr %counts, ptr %stop, ptr %done, ptr %is_done, ptr noalias %room{arrays})
nounwind "denormal-fp-math-f32"="preserve-sign,preserve-sign" {{
{allocations}
%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%before = mul i32 %block, {BLOCK}
%number = add i32 %before, %thread
%count = load i32, ptr %counts
%is_wanted = icmp ult i32 %number, %count
br i1 %is_wanted, label %run, label %leave
run:
%enough = getelementptr i32, ptr %counts, i32 1
%row = zext i32 %number to i64
%lane = urem i64 %row, {WARP}
%warp = sub i64 %row, %lane
%scratch = getelementptr [{code.scratch_bytes} x i8], ptr %room, i64 %warp
%mark = getelementptr i8, ptr %is_done, i64 %row
store i8 0, ptr %mark
{code.body()}
store i8 1, ptr %mark
%earlier = atomicrmw add ptr %done, i32 1 monotonic
br label %leave
leave:
ret void
}}"""
    return Emitted(text, list(code.constants.values()), code.scratch_bytes)


def with_prologue(program: Program, shared: int) -> tuple[Program, Program]:
    """Split off the work on large arrays that all rows share, as a prologue that one thread runs for all.

    Returns the prologue and the rest. The outputs of the prologue are the first inputs of the rest.
    """
    once, _ = program.split(shared)
    costly = set[Variable]()
    for eqn in once.eqns:
        is_large = not all(is_small(each.shape) for each in eqn.outputs)
        if (is_large and eqn.name in RULES and RULES[eqn.name].cost) or not costly.isdisjoint(eqn.inputs):
            costly.update(eqn.outputs)
    passed_on = [each for each in once.outputs if each in costly]
    rest = [eqn for eqn in program.eqns if costly.isdisjoint(eqn.outputs)]
    prologue = Program(program.inputs[:shared], once.eqns, passed_on)
    return prologue.pruned(), Program(passed_on + program.inputs, rest, program.outputs).pruned()


def to_ptx(text: str, capability: int) -> bytes:
    """Compile for GPUs of this compute capability, such as 90, or later. The driver compiles it further."""
    llvm, name = binding(), f"sm_{min(capability, 80)}"

    def translate() -> bytes:
        target = llvm.Target.from_triple(TRIPLE).create_target_machine(name, "+ptx70", opt=2)
        with _lock, parsed(text, TRIPLE, target) as module:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_vectorization = options.slp_vectorization = False
            passes = llvm.create_pass_builder(target, options)
            passes.getModulePassManager().run(module, passes)
            return target.emit_assembly(module).encode()

    return cached(name, text, translate)


@functools.cache
def bindings() -> Any:
    try:
        from cuda.bindings import driver

        driver.cuInit(0)
    except (ImportError, RuntimeError) as error:
        raise Unsupported(f"GPU kernels need jaxepi's 'cuda' extra and NVIDIA's driver ({error})") from error
    return driver


def _call(name: str, *arguments: Any) -> Any:
    error, *results = getattr(bindings(), name)(*arguments)
    if error:
        # Use XLA's name for it, since it may arrive inside one of XLA's errors.
        cause = "RESOURCE_EXHAUSTED" if error.name == "CUDA_ERROR_OUT_OF_MEMORY" else error.name
        raise Unsupported(f"NVIDIA's driver answered {name} with {cause}")
    return results[0] if results else None


class Gpu:
    """One GPU, by its number.

    Attributes:
        capability: Its compute capability, such as 90.
        stop: A flag in the host's memory, which running kernels read at `stop_address`.
    """

    def __init__(self, number: int) -> None:
        driver, device = bindings(), _call("cuDeviceGet", number)
        names = driver.CUdevice_attribute
        major = _call("cuDeviceGetAttribute", names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, device)
        minor = _call("cuDeviceGetAttribute", names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, device)
        self.capability, self._context = 10 * major + minor, _call("cuDevicePrimaryCtxRetain", device)
        self._unused: list[object] = []
        with self._current():
            flag = _call("cuMemHostAlloc", 4, driver.CU_MEMHOSTALLOC_DEVICEMAP)
            self.stop_address = int(_call("cuMemHostGetDevicePointer", flag, 0))
        self.stop = ctypes.c_int32.from_address(int(flag))
        self.stop.value = 0

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent")

    def load(self, ptx: bytes, owner: object) -> object:
        """Load PTX for as long as `owner` lives. The driver compiles it, and has a cache of its own."""
        with self._current():
            # The garbage collector may run anywhere, so it only lists what is to be unloaded.
            while self._unused:
                _call("cuModuleUnload", self._unused.pop())
            module = _call("cuModuleLoadData", ptx + b"\0")
            weakref.finalize(owner, self._unused.append, module)
            return _call("cuModuleGetFunction", module, b"rows")

    def launch(self, function: object, blocks: int, threads: int, given: Sequence[int], stream: int) -> None:
        """Launch a kernel with the parameters that `write` lists, after zeroing its counter of rows."""
        values = np.array(given, np.uint64)
        parameters = values.ctypes.data + 8 * np.arange(len(values), dtype=np.uint64)
        shape = blocks, 1, 1, threads, 1, 1
        with self._current():
            _call("cuMemsetD32Async", given[2], 0, 1, stream)
            _call("cuLaunchKernel", function, *shape, 0, stream, parameters.ctypes.data, 0)


gpu = functools.cache(Gpu)


class _Entry:
    """One program, loaded on a GPU as a kernel entry point."""

    def __init__(self, program: Program, shared: int, gpu: Gpu) -> None:
        text, self.constants, self.scratch_bytes = write(program, shared)
        self.function = gpu.load(to_ptx(text, gpu.capability), self)
        self._outputs = program.outputs

    def buffers(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """The buffers that it writes, in the order of its parameters."""
        scratch = -(-count // WARP), WARP * self.scratch_bytes
        kinds = [((1,), INDEX), ((count,), BOOL), (scratch, BYTE)]
        kinds += [((count, *each.shape), each.dtype) for each in self._outputs]
        return [jax.ShapeDtypeStruct(*kind) for kind in kinds]


class ThreadKernel(TargetKernel):
    """A kernel on one of JAX's CUDA devices.

    Attributes:
        row_bytes: The device's memory that each row takes.
    """

    def __init__(self, program: Program, shared: int, device: jax.Device) -> None:
        super().__init__(program, shared)
        self._device, self._gpu = device, gpu(device.local_hardware_id)
        prologue, rest = with_prologue(program, shared)
        self._prologue = _Entry(prologue, shared, self._gpu) if prologue.outputs else None
        self._main = _Entry(rest, len(prologue.outputs) + shared, self._gpu)
        per_row = (*self.inputs[shared:], *self.outputs)
        self.row_bytes = 1 + self._main.scratch_bytes + sum(x.size * x.dtype.itemsize for x in per_row)
        self._stoppable = jax.jit(self._launch)

    def _packed(self, shared: Sequence[ArrayLike], xp: ModuleType) -> dict[str, Any]:
        """Pack into one vector for each dtype, since every transfer to a GPU costs tens of microseconds."""
        parts = defaultdict(list)
        for each in self.checked(shared, 0, slice(self.shared), xp):
            parts[each.dtype.name].append(each.ravel())
        return {name: xp.concatenate(each) for name, each in parts.items()}

    def _launch(
        self, counts: Any, packed: dict[str, Any], rows: Sequence[jax.Array], can_stop: bool = True
    ) -> Any:
        """How many rows each entry has done, which rows those are, and the results.

        Args:
            counts: The rows and how many are enough, for the prologue and for the main entry; then a zero.
        """
        gpu, size = self._gpu, len(rows[0])
        rows = self.checked(rows, size, slice(self.shared, None), jnp)

        def run(context: Any, *buffers: Any) -> None:
            addresses = jax.tree.map(lambda buffer: buffer.__cuda_array_interface__["data"][0], buffers)
            (first, second), counts, packed, rows, constants = addresses
            shared, stop = [], gpu.stop_address if can_stop else counts + 4 * INDEX.itemsize
            for x in self.inputs[: self.shared]:
                shared.append(packed[x.dtype.name])
                packed[x.dtype.name] += x.size * x.dtype.itemsize
            if self._prologue:
                given = counts, stop, *first[:3], *shared, *first[3:], *constants[0]
                gpu.launch(self._prologue.function, 1, 1, given, context.stream)
            counts += 2 * INDEX.itemsize
            given = counts, stop, *second[:3], *first[3:], *shared, *rows, *second[3:], *constants[1]
            gpu.launch(self._main.function, -(-size // BLOCK), BLOCK, given, context.stream)

        written = self._prologue.buffers(1) if self._prologue else [], self._main.buffers(size)
        constants = self._prologue.constants if self._prologue else [], self._main.constants
        call = buffer_callback(run, written, vmap_method="sequential")
        first, second = call(counts, packed, rows, constants)
        return [each[0] for each in (first, second) if each], second[1], second[3:]

    def operation(self, *arguments: jax.Array) -> list[jax.Array]:
        shared, rows = arguments[: self.shared], arguments[self.shared :]
        if not len(rows[0]):
            return [jnp.zeros(each.shape, each.dtype) for each in self.result_types(0)]
        counts = np.array([1, _NEVER, len(rows[0]), _NEVER, 0], INDEX)
        return self._launch(counts, self._packed(shared, jnp), rows, can_stop=False)[2]

    def __call__(
        self, arguments: Sequence[ArrayLike], count: int, wanted: Sequence[int], check: Check
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The `wanted` outputs of the first `count` rows, and the numbers of those that were left undone.

        Args:
            arguments: NumPy's arrays; the rows may also be on the device. Each number of rows compiles anew.
        """
        counts = np.array([1, _NEVER, count, count - min(_STRAGGLERS, count // 16), 0], INDEX)
        packed, x64 = self._packed(arguments[: self.shared], np), jax.enable_x64.value
        was_stopped = False

        def work() -> tuple[list[np.ndarray], np.ndarray]:
            with jax.enable_x64(x64), jax.default_device(self._device):
                done, is_done, results = self._stoppable(counts, packed, arguments[self.shared :])
            done, found = jax.device_get((done, [results[number] for number in wanted]))
            # If the prologue was interrupted, no row is valid.
            left = np.arange(0 if all(done) else count)
            if all(done) and done[-1] < count:
                left = np.flatnonzero(~np.asarray(is_done)[:count])
            return [each[:count] for each in found], left

        def stop() -> None:
            nonlocal was_stopped
            was_stopped, self._gpu.stop.value = True, 1

        try:
            return interruptibly(work, check, stop)
        finally:
            if was_stopped:
                self._gpu.stop.value = 0
