"""LLVM, which is loaded when the first kernel needs it."""

import functools
from types import ModuleType
from typing import Any

import jaxepi
from jaxepi._kernels.values import Unsupported


@functools.cache
def binding() -> ModuleType:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    except Exception as error:
        raise Unsupported(f"llvmlite, which compiles kernels, could not be loaded ({error})") from error
    return llvm


def versions() -> tuple[object, ...]:
    """The versions that compiled code depends on, besides its text and its processor."""
    import llvmlite

    return jaxepi.__version__, llvmlite.__version__, binding().llvm_version_info


def context() -> Any:
    """A context with opaque pointers, which llvmlite 0.44 gives only on request. Later ones ignore that."""
    llvm = binding()
    return llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
