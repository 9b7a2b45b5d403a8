"""GPU kernels: a row in each thread, launched from inside XLA on its own arrays and stream."""

import math
from collections import defaultdict
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.typing import ArrayLike

from jaxepi._kernels.code import BOOL, BYTE, INDEX
from jaxepi._kernels.cuda import driver, ptx
from jaxepi._kernels.program import Program
from jaxepi._kernels.rows import Check, TargetKernel, watched

# Up to this many stragglers of a launch, and at most a sixteenth of its rows, may be left to the CPU.
_STRAGGLERS = 1024
_NEVER = 2**31 - 1


class _Entry:
    """One program, loaded on a GPU as a kernel entry point."""

    def __init__(self, program: Program, shared: int, gpu: driver.Gpu) -> None:
        text, self.constants, self.scratch_bytes = ptx.write(program, shared)
        self.function = gpu.load(ptx.to_ptx(text, gpu.capability))
        self._outputs = program.outputs

    def buffers(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """The buffers that it writes, in the order of its parameters."""
        scratch = -(-count // ptx.WARP), ptx.WARP * self.scratch_bytes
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
        self._device, self._gpu = device, driver.gpu(device.local_hardware_id)
        prologue, rest = ptx.with_prologue(program, shared)
        self._prologue = _Entry(prologue, shared, self._gpu) if prologue.outputs else None
        self._main = _Entry(rest, len(prologue.outputs) + shared, self._gpu)
        own = (*self.inputs[shared:], *self.outputs)
        self.row_bytes = (
            1 + self._main.scratch_bytes + sum(math.prod(x.shape) * x.dtype.itemsize for x in own)
        )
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
                packed[x.dtype.name] += math.prod(x.shape) * x.dtype.itemsize
            if self._prologue:
                given = counts, stop, *first[:3], *shared, *first[3:], *constants[0]
                gpu.zero(first[0], 1, context.stream)
                gpu.launch(self._prologue.function, 1, 1, given, context.stream)
            counts += 2 * INDEX.itemsize
            given = counts, stop, *second[:3], *first[3:], *shared, *rows, *second[3:], *constants[1]
            gpu.zero(second[0], 1, context.stream)
            gpu.launch(self._main.function, -(-size // ptx.BLOCK), ptx.BLOCK, given, context.stream)

        written = self._prologue.buffers(1) if self._prologue else [], self._main.buffers(size)
        constants = self._prologue.constants if self._prologue else [], self._main.constants
        first, second = buffer_callback(run, written, vmap_method="sequential")(
            counts, packed, rows, constants
        )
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
        packed, double = self._packed(arguments[: self.shared], np), jax.enable_x64.value
        was_stopped = False

        def work() -> tuple[list[np.ndarray], np.ndarray]:
            with jax.enable_x64(double), jax.default_device(self._device):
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
            return watched(work, check, stop)
        finally:
            if was_stopped:
                self._gpu.stop.value = 0
