"""A GPU that is none. It takes the place of NVIDIA's driver and of JAX's CUDA devices.

The PTX is made as ever, but what runs is the LLVM text that it was made from, thread by thread on the CPU,
inside XLA's own call. As on a GPU, subnormal doubles are kept, and fresh memory holds rubbish.
"""

import contextlib
import ctypes
import functools
import re
import threading
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from cuda.bindings import driver as real
from jax.experimental.buffer_callback import buffer_callback

from jaxepi._kernels import cuda
from jaxepi._kernels.cpu import machine

SUCCESS, STREAM = real.CUresult.CUDA_SUCCESS, 0x5EA
TO_PTX, DEFAULT_DEVICE, DEVICE_PUT, LOCAL_DEVICES = (
    cuda.to_ptx,
    jax.default_device,
    jax.device_put,
    jax.local_devices,
)
# Kernels outlive a test, and so must what they have loaded.
TEXTS, FLAGS = {}, []


@dataclass(frozen=True)
class Device:
    local_hardware_id: int
    memory: int
    platform = "gpu"
    device_kind = "stand-in"
    client = SimpleNamespace(platform_version="PJRT C API\ncuda 13000")

    def memory_stats(self):
        return {"bytes_limit": self.memory}


@functools.cache
def on_the_cpu(text):
    """A function of the table of parameters, the threads in all, and those in a block."""
    text = re.sub(r"declare i32 @llvm.nvvm.*", "", text)
    for register in "tid", "ctaid":
        text = text.replace(f"call i32 @llvm.nvvm.read.ptx.sreg.{register}.x()", f"add i32 %{register}, 0")
    count = re.search(r"@rows\((.*)\)", text)[1].count("%")
    text = text.replace("ptx_kernel void @rows(", "internal void @thread(i32 %tid, i32 %ctaid, ")
    loads = "\n".join(
        f"%a{n} = getelementptr ptr, ptr %table, i32 {n}\n"
        f"%b{n} = load ptr, ptr %a{n}\n%c{n} = load ptr, ptr %b{n}"
        for n in range(count)
    )
    body = f"""entry:
{loads}
%size = trunc i64 %last to i32
%total = trunc i64 %first to i32
br label %turn
turn:
%n = phi i32 [0, %entry], [%next, %turn]
%tid = urem i32 %n, %size
%ctaid = udiv i32 %n, %size
call void @thread(i32 %tid, i32 %ctaid, {", ".join(f"ptr %c{n}" for n in range(count))})
%next = add i32 %n, 1
%more = icmp ult i32 %next, %total
br i1 %more, label %turn, label %end
end:
ret i64 0"""
    module = machine.module(machine.host(), text, body)
    if "double" in text:
        module = re.sub(r"call void @llvm.(x86.sse.ldmxcsr|aarch64.set.fpcr).*", "", module)
    library = machine.load(module)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    return signature(library["rows"]), library


class Driver:
    """The calls of `cuda.bindings.driver` that jaxepi makes.

    Attributes:
        launches: The GPU and the threads of each launch.
        loaded: The PTX of each module.
        most_threads: A larger launch runs out of memory.
    """

    def __init__(self):
        self.launches, self.loaded, self.most_threads = [], [], np.inf
        self._thread = threading.local()

    def __getattr__(self, name):
        assert not name.startswith("cu"), f"the stand-in lacks {name}"
        return getattr(real, name)

    def _contexts(self):
        return vars(self._thread).setdefault("stack", [])

    def cuDeviceGet(self, number):
        return SUCCESS, number

    cuDevicePrimaryCtxRetain = cuDeviceGet

    def cuDeviceGetAttribute(self, attribute, device):
        return SUCCESS, {"MAJOR": 9, "MINOR": 0}[attribute.name[-5:]]

    def cuCtxPushCurrent(self, context):
        self._contexts().append(context)
        return (SUCCESS,)

    def cuCtxPopCurrent(self):
        return SUCCESS, self._contexts().pop()

    def cuMemHostAlloc(self, size, flags):
        assert self._contexts() and flags == real.CU_MEMHOSTALLOC_DEVICEMAP
        FLAGS.append(np.full(size, 0xAB, np.uint8))
        return SUCCESS, FLAGS[-1].ctypes.data

    def cuMemHostGetDevicePointer(self, address, flags):
        return SUCCESS, address

    def cuModuleLoadData(self, image):
        assert image.endswith(b"\0")
        self.loaded.append(image[:-1].decode())
        return SUCCESS, (self._contexts()[-1], TEXTS[image[:-1]])

    def cuModuleUnload(self, module):
        return (SUCCESS,)

    def cuModuleGetFunction(self, module, name):
        assert name == b"rows"
        return SUCCESS, (module[0], on_the_cpu(module[1])[0])

    def cuMemsetD32Async(self, address, value, count, stream):
        assert self._contexts() and stream == STREAM
        (ctypes.c_uint32 * count).from_address(address)[:] = [value] * count
        return (SUCCESS,)

    def cuLaunchKernel(self, function, blocks, y, z, size, y_size, z_size, shared, stream, parameters, extra):
        if function[0] != self._contexts()[-1] or stream != STREAM:
            return (real.CUresult.CUDA_ERROR_INVALID_HANDLE,)
        if blocks * size > self.most_threads:
            return (real.CUresult.CUDA_ERROR_OUT_OF_MEMORY,)
        self.launches.append((function[0], blocks * size))
        function[1](parameters, blocks * size, size)
        return (SUCCESS,)


def _to_ptx(text, capability):
    made = TO_PTX(text, capability)
    TEXTS[made] = text
    return made


def _buffer_callback(callback, results, **options):
    def as_on_a_gpu(_, written, *given):
        for buffer in jax.tree.leaves(written):
            np.asarray(buffer).reshape(-1).view(np.uint8)[:] = 0xAB

        def on_device(buffer):
            return SimpleNamespace(__cuda_array_interface__={"data": (np.asarray(buffer).ctypes.data, False)})

        callback(SimpleNamespace(stream=STREAM), *jax.tree.map(on_device, (written, *given)))

    return buffer_callback(as_on_a_gpu, results, **options)


def _real(device):
    return LOCAL_DEVICES(backend="cpu")[0] if isinstance(device, Device) else device


class _DefaultDevice(threading.local):
    value = None

    @contextlib.contextmanager
    def __call__(self, device):
        before, self.value = self.value, device
        try:
            with DEFAULT_DEVICE(_real(device)):
                yield
        finally:
            self.value = before


@contextlib.contextmanager
def standing_in(count=1, memory=16 << 30):
    """JAX has `count` GPUs. Yields the driver, which lists them as its `devices`."""
    fake = Driver()
    fake.devices = [Device(number, memory) for number in range(count)]
    with (
        mock.patch.object(cuda, "bindings", lambda: fake),
        mock.patch.object(cuda, "to_ptx", _to_ptx),
        mock.patch.object(cuda, "buffer_callback", _buffer_callback),
        mock.patch.multiple(
            jax,
            default_device=_DefaultDevice(),
            device_put=lambda x, device=None: DEVICE_PUT(x, _real(device)),
            local_devices=lambda backend=None: (
                LOCAL_DEVICES(backend="cpu") if backend == "cpu" else fake.devices
            ),
        ),
    ):
        yield fake
