"""One pure function over any number of rows, on the target that suits them."""

import contextlib
import functools
import gc
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi._batching import ran_on
from jaxepi._batching.blocks import cores_of_this_block, stop_if_unwanted
from jaxepi._batching.compiling import Keys, Made, shared_by_threads
from jaxepi._batching.offloading import Offloaded, in_batches
from jaxepi._batching.rows import Drawn, count_of, morton_order, on_host, take
from jaxepi._batching.xla import OnXla
from jaxepi._kernels.code import Unsupported
from jaxepi._kernels.cpu import ffi
from jaxepi._kernels.cpu.lanes import LaneKernel, lanes_for
from jaxepi._kernels.devices import accelerators, is_chosen, is_cpu, is_cuda, local_devices
from jaxepi._kernels.program import Program
from jaxepi._model.numbers import is_traced, whole_products

_log = logging.getLogger("jaxepi")
_MIN_SORTED = 256
Arrays = list[np.ndarray]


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


def _once(make: Callable[Keys, Made]) -> Callable[Keys, Made]:
    return shared_by_threads(_gc_paused()(make))


class _Traced:
    """The function for one shape of its arguments. Each target compiles it when it is first needed."""

    def __init__(self, kernel: "RowKernel", trees: PyTreeDef, kinds: tuple[Any, ...], x64: bool) -> None:
        given = trees.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)
        with whole_products(given):
            code, results = jax.make_jaxpr(kernel.function, return_shape=True)(*given)
        self.results, self.structure = code.out_avals, jax.tree.structure(results)
        self.refusal, self._sort, self._logged = kernel.unfit, kernel.sort, ""
        shared, program = len(jax.tree.leaves(given[0])), _once(lambda: Program.of(code))
        self.lanes = _once(lambda: LaneKernel(program(), shared, lanes_for(program(), kernel.count)))
        self.offloaded = _once(lambda device: Offloaded(program(), self.lanes(), device))
        self.xla = _once(lambda: OnXla(code, shared, bool(kernel.count), bool(kernel.unfit)))

    def why_no_kernel(self, device: jax.Device) -> str:
        if turned_off():
            return "JAXEPI_KERNELS turns kernels off"
        if not is_cpu(device) and not is_cuda(device) and is_chosen():
            return f"there are no kernels for the device {device.device_kind}"
        return self.refusal

    def fill(self, common: Arrays, rows: object, device: jax.Device, out: Arrays, wanted: list[int]) -> None:
        """Fill at least the `wanted` arrays of `out`, on the first target that can."""

        def on_lanes(rows: object, out: Arrays | None = None) -> Arrays:
            leaves = jax.tree.leaves(on_host(rows))
            order = morton_order(leaves) if self._sort and len(leaves[0]) >= _MIN_SORTED else None
            cores = cores_of_this_block()
            return self.lanes()([*common, *leaves], len(leaves[0]), stop_if_unwanted, out, cores, order)

        if not self.why_no_kernel(device):
            try:
                path = _lanes_label()
                if is_cuda(device):
                    path = self.offloaded(device)(common, rows, out, wanted, on_lanes)
                if path != ran_on.ON_GPU:
                    on_lanes(rows, out)
                self.report(path)
                return
            except Unsupported as refusal:
                self.refusal = str(refusal)
        # XLA uses a GPU only if the user chose it: there rows wait for the slowest, and Ctrl-C is ignored.
        device = device if is_cpu(device) or is_chosen() else local_devices()[0]
        self.report(f"XLA, because {self.why_no_kernel(device)}")
        leaves, count = jax.tree.leaves(on_host(rows)), count_of(rows)
        in_batches(lambda x: self.xla()([*common, *take(leaves, x)], take(out, x), device), count, count)

    def operation(self, device: jax.Device) -> Callable[..., list[jax.Array]]:
        if (is_cpu(device) or is_cuda(device)) and not self.why_no_kernel(device):
            try:
                ffi.register()  # first, since LLVM compiles one thing at a time
                kernel = self.lanes() if is_cpu(device) else self.offloaded(device).kernel()
                self.report(ran_on.ON_LANES if is_cpu(device) else ran_on.ON_GPU)
                return kernel.operation
            except Unsupported as refusal:
                self.refusal = str(refusal)
        self.report(f"XLA, because {self.why_no_kernel(device) or 'there are no kernels for this device'}")
        return self.xla().operation

    def report(self, path: str) -> None:
        ran_on.record([path])
        if path != self._logged:
            self._logged = path
            _log.info("Running on %s.", path)


def _lanes_label() -> str:
    return ran_on.TOO_SMALL if any(map(is_cuda, accelerators())) else ran_on.ON_LANES


@dataclass(eq=False)
class RowKernel:
    """`function(shared, row)` over rows, which are pytrees with a leading axis or else `Drawn`.

    One compilation serves any number of rows. NumPy's arrays give NumPy's, and under `jit` a call is one
    operation on JAX's.

    Args:
        unfit: The reason not to try a kernel, as a clause that follows "because".
        count: The number of rows in every call, if it is fixed and small.
        sort: Group similar rows in a vector, since they take similar steps.
    """

    function: Callable[[Any, Any], Any]
    unfit: str = ""
    count: int | None = None
    sort: bool = False

    def __post_init__(self) -> None:
        self._trace = _once(functools.partial(_Traced, self))

    def _traced(self, shared: object, rows: object) -> tuple[_Traced, list[Any]]:
        """The trace for these arguments, and the leaves of `shared`."""
        rows = on_host(take(rows, range(1))) if isinstance(rows, Drawn) else rows
        leaves, trees = jax.tree.flatten((shared, rows))
        first = len(jax.tree.leaves(shared))
        common = [each if hasattr(each, "dtype") else np.asarray(each) for each in leaves[:first]]
        kinds = (*((x.shape, x.dtype) for x in common), *((x.shape[1:], x.dtype) for x in leaves[first:]))
        return self._trace(trees, kinds, jax.enable_x64.value), common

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
        keep: Callable[[Any], Any] = lambda results: results,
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
            operation = traced.operation(named or (accelerators() or [device])[0])
            found: list[Any] = operation(*common, *jax.tree.leaves(rows))
        else:
            count = count_of(rows)
            found = jax.tree.leaves(out) or [np.empty((count, *x.shape), x.dtype) for x in traced.results]
            numbers = jax.tree.unflatten(traced.structure, range(len(found)))
            traced.fill(common, rows, device, found, jax.tree.leaves(keep(numbers)))
        return keep(jax.tree.unflatten(traced.structure, found))

    def bound(self, shared: object, rows: object) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Bind all but the first leaf of `shared`. The call gives the result leaves, on one core if a CPU."""
        (traced, (_, *others)), device = self._traced(shared, rows), local_devices()[0]
        if is_cpu(device) and not traced.why_no_kernel(device):
            with contextlib.suppress(Unsupported):
                call = traced.lanes().bound(others + jax.tree.leaves(rows), count_of(rows), stop_if_unwanted)
                traced.report(_lanes_label())
                return call
        tree = jax.tree.structure(shared)
        return lambda first: jax.tree.leaves(self(jax.tree.unflatten(tree, [first, *others]), rows, device))
