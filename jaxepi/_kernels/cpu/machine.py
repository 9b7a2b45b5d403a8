"""From LLVM text to machine code in this process."""

import contextlib
import functools
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jaxepi
from jaxepi._kernels import cache
from jaxepi._kernels.code import Unsupported

# XLA flushes subnormal numbers to zero, and so must we. These set the processor's flags, and restore them.
_FLUSHING = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        "%cell = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %cell)\n%old = load i32, ptr %cell\n"
        "%new = or i32 %old, 32832\nstore i32 %new, ptr %cell\ncall void @llvm.x86.sse.ldmxcsr(ptr %cell)",
        "store i32 %old, ptr %cell\ncall void @llvm.x86.sse.ldmxcsr(ptr %cell)",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        "%old = call i64 @llvm.aarch64.get.fpcr()\n%new = or i64 %old, 16777216\n"
        "call void @llvm.aarch64.set.fpcr(i64 %new)",
        "call void @llvm.aarch64.set.fpcr(i64 %old)",
    ),
}
_PARAMETERS = "ptr %table, i64 %first, i64 %last, ptr %order, ptr %scratch, ptr %limit"

# LLVM's older linker may put code and its constants gigabytes apart, and then aborts on 32-bit relocations.
# JITLink keeps them together. Windows lacks it, and gets 64-bit addresses.
_HAS_JITLINK = sys.platform != "win32"

_lock, _numbers = threading.Lock(), itertools.count()


class Processor(NamedTuple):
    """The compilation target, in LLVM's names."""

    triple: str
    name: str = ""
    features: str = ""

    @property
    def family(self) -> str:
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    @property
    def vector_bytes(self) -> int:
        return 64 if "+avx512f" in self.features else 32 if "+avx" in self.features else 16


def cores() -> int:
    """The cores that this process may use, by its affinity and by the quota of its container or job."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


@functools.cache
def _cpu_quota() -> float:
    import proclimits

    return proclimits.get_cpu_limit() or math.inf


@functools.cache
def binding() -> ModuleType:
    """LLVM, which is loaded when the first kernel needs it."""
    try:
        import llvmlite.binding as llvm

        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    except Exception as error:
        raise Unsupported(f"llvmlite, which compiles kernels, could not be loaded ({error})") from error
    return llvm


@contextlib.contextmanager
def parsed(text: str, triple: str, machine: Any) -> Iterator[Any]:
    llvm = binding()
    # llvmlite 0.44 gives opaque pointers only on this request. Later ones ignore it.
    context = llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
    with context, llvm.parse_assembly(text, context) as found:
        found.triple, found.data_layout = triple, str(machine.target_data)
        found.verify()
        yield found


def cached(target: object, text: str, make: Callable[[], bytes]) -> bytes:
    versions = jaxepi.__version__, binding().llvm_version_info, sys.modules["llvmlite"].__version__
    return cache.get_or_make(repr((target, versions)) + text, make)


@functools.cache
def host() -> Processor:
    llvm = binding()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    found = Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    if found.family not in _FLUSHING or (found.family == "x86_64" and "+fma" not in features.split(",")):
        raise Unsupported("lane kernels need an AArch64 processor, or an x86-64 one with FMA")
    return found


def module(processor: Processor, declarations: str, body: str) -> str:
    """A module whose function `rows` runs `body`."""
    declared, before, after = _FLUSHING[processor.family]
    wide = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
    # Without a frame pointer LLVM spills vectors to places that straddle cache lines.
    aligned = 'alignstack(64) "frame-pointer"="all"'
    return f"""{declarations}
{declared}
define internal i64 @body({_PARAMETERS}) noinline nounwind {aligned} {wide} {{
{body}
}}
define i64 @rows({_PARAMETERS}) nounwind {{
{before}
%done = call i64 @body({_PARAMETERS})
{after}
ret i64 %done
}}"""


def object_code(processor: Processor, text: str) -> bytes:
    llvm = binding()
    addresses = {"reloc": "pic", "codemodel": "small"} if _HAS_JITLINK else {"codemodel": "jitdefault"}
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, **addresses
    )
    with parsed(text, processor.triple, machine) as code:
        if llvm.llvm_version_info < (16,):  # llvmlite 0.44 has these passes only in LLVM's older manager
            passes, builder = llvm.create_module_pass_manager(), []
            passes.add_sroa_pass()
            passes.add_aggressive_dead_code_elimination_pass()
        else:
            passes = llvm.create_new_module_pass_manager()
            builder = [llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())]
            passes.add_sroa_pass()
            passes.add_aggressive_dce_pass()
        passes.run(code, *builder)
        return machine.emit_object(code)


@functools.cache
def _linker() -> Any:
    return binding().create_lljit_compiler(use_jit_link=_HAS_JITLINK, suppress_errors=True)


def load(text: str) -> Any:
    """Compile and link. The result maps "rows" to its address, and must be kept while that is in use."""
    with _lock:
        made = cached(host(), text, lambda: object_code(host(), text))
        library = binding().JITLibraryBuilder().add_object_img(made)
        try:
            return library.add_current_process().export_symbol("rows").link(_linker(), f"k{next(_numbers)}")
        except RuntimeError as error:
            raise Unsupported(f"this system did not let lane kernels be loaded ({error})") from error
