"""The few calls to NVIDIA's driver. JAX owns the memory and the stream, in the same context."""

import contextlib
import ctypes
import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxepi._kernels.code import Unsupported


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


class LoadedCode:
    """A kernel's code on one GPU."""

    def __init__(self, handle: object) -> None:
        self.handle = handle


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

    def load(self, ptx: bytes) -> LoadedCode:
        """Load PTX. The driver compiles it, and keeps the result in a cache of its own."""
        with self._current():
            # The garbage collector may run anywhere, so it only lists what is to be unloaded.
            while self._unused:
                _call("cuModuleUnload", self._unused.pop())
            module = _call("cuModuleLoadData", ptx + b"\0")
            function = LoadedCode(_call("cuModuleGetFunction", module, b"rows"))
        weakref.finalize(function, self._unused.append, module)
        return function

    def zero(self, address: int, words: int, stream: int) -> None:
        with self._current():
            _call("cuMemsetD32Async", address, 0, words, stream)

    def launch(
        self, function: LoadedCode, blocks: int, threads: int, addresses: Sequence[int], stream: int
    ) -> None:
        values = np.array(addresses, np.uint64)
        parameters = values.ctypes.data + 8 * np.arange(len(values), dtype=np.uint64)
        shape = blocks, 1, 1, threads, 1, 1
        with self._current():
            _call("cuLaunchKernel", function.handle, *shape, 0, stream, parameters.ctypes.data, 0)


gpu = functools.cache(Gpu)
