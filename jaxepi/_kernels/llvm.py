"""LLVM, which is loaded when the first kernel needs it."""

import functools
from typing import Any

import jaxepi
from jaxepi._kernels.values import Unsupported


@functools.cache
def binding() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    except Exception as error:
        raise Unsupported(f"llvmlite, which compiles kernels, could not be loaded ({error})") from error
    return llvm


def versions() -> tuple[Any, ...]:
    """What compiled code depends on, besides its text and its processor."""
    import llvmlite

    return jaxepi.__version__, llvmlite.__version__, binding().llvm_version_info
