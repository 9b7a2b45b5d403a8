"""One pure function over any number of rows, on the target that suits them."""

import contextlib
import functools
import gc
import logging
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxepi._batching import ran_on
from jaxepi._batching.blocks import cores_of_this_block, stop_if_unwanted
from jaxepi._batching.offloading import Declined, Offloaded, in_batches
from jaxepi._batching.rows import Drawn, count_of, morton_order, on_host, put, take
from jaxepi._batching.xla import OnXla
from jaxepi._kernels.cpu import ffi
from jaxepi._kernels.cpu.lanes import LaneKernel, lanes_for
from jaxepi._kernels.devices import accelerators, is_chosen, is_cpu, is_cuda, local_devices
from jaxepi._kernels.program import Program
from jaxepi._kernels.values import Unsupported
from jaxepi._model.numbers import is_traced, whole_products

_log = logging.getLogger("jaxepi")
_MIN_SORTED = 256


def turned_off() -> bool:
    return os.environ.get("JAXEPI_KERNELS", "").strip().lower() in ("0", "false", "no", "off")


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause garbage collection. Tracing makes little garbage, yet collecting takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Traced:
    """The function for one shape of its arguments. Each target compiles it when it is first needed."""

    def __init__(self, kernel: "RowKernel", shared: object, row: object) -> None:
        with whole_products((shared, row)), _gc_paused():
            self.code, self.results = jax.make_jaxpr(kernel.function, return_shape=True)(shared, row)
        self.shared, self.refusal, self._kernel = len(jax.tree.leaves(shared)), kernel.unfit, kernel
        self.structure = jax.tree.structure(self.results)
        self._made: dict[Any, Any] = {}

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        # One thread compiles while the others wait, rather than all compiling the same thing.
        if key not in self._made:
            with self._kernel.lock, _gc_paused():
                if key not in self._made:
                    self._made[key] = make()
        return self._made[key]

    def why_no_kernel(self, device: jax.Device) -> str:
        if turned_off():
            return "JAXEPI_KERNELS turns kernels off"
        if not is_cpu(device) and not is_cuda(device) and is_chosen():
            return f"there are no kernels for the device {device.device_kind}"
        return self.refusal

    def program(self) -> Program:
        return self._once("program", lambda: Program.of(self.code))

    def lanes(self) -> LaneKernel:
        program, count = self.program(), self._kernel.count
        return self._once("lanes", lambda: LaneKernel(program, self.shared, lanes_for(program, count)))

    def offloaded(self, device: jax.Device) -> Offloaded:
        return self._once(device, lambda: Offloaded(self.program(), self.lanes(), device))

    def xla(self) -> OnXla:
        lone, adaptive = bool(self._kernel.count), bool(self._kernel.unfit)
        return self._once("xla", lambda: OnXla(self.code, self.shared, lone, adaptive))


class RowKernel:
    """`function(shared, row)` over rows, which are pytrees with a leading axis or else `Drawn`.

    One compilation serves any number of rows. NumPy's arrays give NumPy's, and under `jit` a call is one
    operation on JAX's.

    Args:
        unfit: The reason not to try a kernel, as a clause that follows "because".
        count: The number of rows in every call, if it is fixed and small.
        sort: Group similar rows in a vector, since they take similar steps.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        unfit: str = "",
        count: int | None = None,
        sort: bool = False,
    ) -> None:
        self.function, self.unfit, self.count, self._sort = function, unfit, count, sort
        self.lock, self._logged = threading.RLock(), ""
        self._traces: dict[Hashable, _Traced] = {}

    def _traced(self, shared: object, rows: object) -> tuple[_Traced, list[Any]]:
        """The trace for these arguments, and the leaves of `shared`."""
        rows = on_host(take(rows, range(1))) if isinstance(rows, Drawn) else rows
        (common, first), (own, second) = jax.tree.flatten(shared), jax.tree.flatten(rows)
        common = [each if hasattr(each, "dtype") else np.asarray(each) for each in common]
        kinds = (*((x.shape, x.dtype) for x in common), *((x.shape[1:], x.dtype) for x in own))
        key = first, second, kinds, jax.enable_x64.value
        if key not in self._traces:
            blanks = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
            given = (
                jax.tree.unflatten(first, blanks[: len(common)]),
                jax.tree.unflatten(second, blanks[len(common) :]),
            )
            with self.lock:
                self._traces[key] = self._traces.get(key) or _Traced(self, *given)
        return self._traces[key], common

    def prepare(self, shared: object, rows: object) -> None:
        """Begin to compile, in the background."""
        traced, _ = self._traced(shared, rows)
        if not traced.why_no_kernel(local_devices()[0]):
            with contextlib.suppress(Unsupported):
                traced.lanes()

    def __call__(
        self,
        shared: object,
        rows: object,
        device: jax.Device | None = None,
        out: object = None,
        keep: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Run the function on every row, and return the results.

        Args:
            out: Arrays to write them into.
            keep: Selects the part of the results to return. The rest is never copied from a GPU.
        """
        named, device = device, device or local_devices()[0]
        rows = on_host(rows) if is_cpu(device) else rows
        traced, common = self._traced(shared, rows)
        if is_traced((common, rows)):
            # Unless it is told otherwise, `jit` runs on JAX's default device.
            operation = self._operation(traced, named or (accelerators() or [device])[0])
            found: list[Any] = operation(*common, *jax.tree.leaves(rows))
        else:
            count = count_of(rows)
            found = jax.tree.leaves(out) or [
                np.empty((count, *x.shape), x.dtype) for x in traced.code.out_avals
            ]
            numbers = jax.tree.unflatten(traced.structure, range(len(found)))
            wanted = jax.tree.leaves(numbers if keep is None else keep(numbers))
            if not traced.why_no_kernel(device):
                self._by_kernel(traced, common, rows, device, found, wanted)
            if traced.why_no_kernel(device):
                self._by_xla(traced, common, rows, device, found)
        results = jax.tree.unflatten(traced.structure, found)
        return results if keep is None else keep(results)

    def _by_kernel(
        self,
        traced: _Traced,
        common: list[np.ndarray],
        rows: object,
        device: jax.Device,
        out: list[np.ndarray],
        wanted: list[int],
    ) -> None:
        """Fill `out` by a kernel. If none can be compiled, record the reason in `traced.refusal`."""
        try:
            on_lanes, path = functools.partial(self._on_lanes, traced.lanes(), common), self._lanes_label()
            if is_cuda(device):
                try:
                    traced.offloaded(device)(common, rows, out, wanted, on_lanes)
                    path = ran_on.ON_GPU
                except Declined as reason:
                    path = str(reason)
            if path != ran_on.ON_GPU:
                on_lanes(rows, out)
            self._report(path)
        except Unsupported as refusal:
            traced.refusal = str(refusal)

    def _by_xla(
        self,
        traced: _Traced,
        common: list[np.ndarray],
        rows: object,
        device: jax.Device,
        out: list[np.ndarray],
    ) -> None:
        """Use a GPU only if the user chose it: there rows wait for the slowest, and Ctrl-C is ignored."""
        device = device if is_cpu(device) or is_chosen() else local_devices()[0]
        leaves = jax.tree.leaves(on_host(rows))
        self._report(f"XLA, because {traced.why_no_kernel(device)}")

        def on_xla(part: range) -> None:
            found = traced.xla()([*common, *take(leaves, part)], device)
            stop_if_unwanted()
            put(out, part, found)

        in_batches(on_xla, len(leaves[0]), len(leaves[0]))

    def _on_lanes(
        self, kernel: LaneKernel, common: list[np.ndarray], rows: object, out: Any = None
    ) -> list[np.ndarray]:
        leaves = jax.tree.leaves(on_host(rows))
        count = len(leaves[0])
        order = morton_order(leaves) if self._sort and count >= _MIN_SORTED else None
        return kernel([*common, *leaves], count, stop_if_unwanted, out, cores_of_this_block(), order)

    @staticmethod
    def _lanes_label() -> str:
        return ran_on.TOO_SMALL if any(map(is_cuda, accelerators())) else ran_on.ON_LANES

    def _operation(self, traced: _Traced, device: jax.Device) -> Callable[..., list[jax.Array]]:
        if (is_cpu(device) or is_cuda(device)) and not traced.why_no_kernel(device):
            try:
                ffi.register()  # first, since LLVM compiles one thing at a time
                kernel = traced.lanes() if is_cpu(device) else traced.offloaded(device).kernel()
                self._report(ran_on.ON_LANES if is_cpu(device) else ran_on.ON_GPU)
                return kernel.operation
            except Unsupported as refusal:
                traced.refusal = str(refusal)
        self._report(f"XLA, because {traced.why_no_kernel(device) or 'there are no kernels for this device'}")
        return traced.xla().operation

    def bound(self, shared: object, rows: object) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Bind all but the first leaf of `shared`. The call gives the result leaves, on one core if a CPU."""
        (traced, (_, *others)), device = self._traced(shared, rows), local_devices()[0]
        if is_cpu(device) and not traced.why_no_kernel(device):
            with contextlib.suppress(Unsupported):
                call = traced.lanes().bound(
                    [*others, *jax.tree.leaves(rows)], count_of(rows), stop_if_unwanted
                )
                self._report(self._lanes_label())
                return call
        structure = jax.tree.structure(shared)
        return lambda first: jax.tree.leaves(
            self(jax.tree.unflatten(structure, [first, *others]), rows, device)
        )

    def _report(self, path: str) -> None:
        ran_on.record([path])
        if path != self._logged:
            self._logged = path
            _log.info("Running on %s.", path)
