"""What the targets share: the code that takes a row from its arguments to its results, and the call."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxepi._kernels import arithmetic, indexing  # noqa: F401  (they register their rules)
from jaxepi._kernels.arrays import Index, KernelCode, Lazy, Tensor, flat_index, indices
from jaxepi._kernels.code import BOOL, BYTE, Value
from jaxepi._kernels.interpreter import interpret
from jaxepi._kernels.program import Program, Variable

Made = TypeVar("Made")
# Called several times a second while a kernel runs. It may raise, to stop the kernel.
Check = Callable[[], None]
_CHECK_SECONDS = 0.05


class Emitted(NamedTuple):
    """A kernel as LLVM text, the constants that follow its results, and the scratch of each thread."""

    text: str
    constants: list[np.ndarray]
    scratch_bytes: int


def row_writer(code: KernelCode, program: Program, shared: int) -> Callable[[Value], None]:
    """Emit the work that all rows share. Returns a function that emits the work of a row, given its index.

    The first `shared` inputs are the same for all rows. The others, and the outputs, have a row axis.
    `code` is asked for their addresses in that order, and then for those of its constants.
    """
    given = [code.shared(each.shape, each.dtype) for each in program.inputs[:shared]]
    sources = [code.pointer() for _ in program.inputs[shared:]]
    targets = [code.pointer() for _ in program.outputs]
    once, each_row = program.split(shared)
    common = [code.materialized(each) for each in interpret(code, once, given)]

    def start(base: Value, row: Value, x: Variable) -> Value:
        return code.address(base, row * x.size, BYTE if x.dtype == BOOL else x.dtype)

    def write(row: Value) -> None:
        def read(base: Value, x: Variable) -> Tensor:
            def element(i: Index) -> Value:
                place = flat_index(code, i, x.shape)
                return code.by_lane(
                    lambda row, place: code.load(start(base, row, x), place, x.dtype, fixed=True), row, place
                )

            return Lazy(x.shape, x.dtype, code.lanes > 1, element, cost=1)

        results = interpret(code, each_row, [*common, *map(read, sources, program.inputs[shared:])])
        for shape in dict.fromkeys(result.shape for result in results):
            alike = [
                (target, x, code.materialized(result) if code.lanes > 1 else result)
                for target, x, result in zip(targets, program.outputs, results, strict=True)
                if x.shape == shape
            ]
            # Store one row at a time, since the processor prefetches only a few streams of writes.
            for lane in range(code.lanes):
                for index in indices(code, shape):
                    for target, x, result in alike:
                        base = start(target, code.lane(row, lane), x)
                        code.store(base, flat_index(code, index, shape), code.lane(result[index], lane))

    return write


class TargetKernel:
    """A program of one row, compiled for many. It may be called from several threads at once.

    Its first `shared` inputs are the same for all rows. Its `operation` is the call under `jit`.

    Raises:
        Unsupported: If this program, or this machine, cannot have such a kernel. A call may raise it too.
    """

    def __init__(self, program: Program, shared: int) -> None:
        self.shared, self.inputs, self.outputs = shared, program.inputs, program.outputs

    def checked(
        self, arguments: Sequence[ArrayLike], count: int, which: slice = np.s_[:], xp: ModuleType = np
    ) -> list[Any]:
        pairs = zip(range(len(self.inputs))[which], arguments, strict=True)
        return [self.checked_input(number, argument, count, xp) for number, argument in pairs]

    def checked_input(self, number: int, argument: ArrayLike, count: int, xp: ModuleType = np) -> Any:
        """Cast an input, and check its shape: generated code would read past the end of a short one."""
        kind = self.inputs[number]
        array = np.asarray(argument, kind.dtype, "C") if xp is np else xp.asarray(argument, kind.dtype)
        if array.shape != (shape := kind.shape if number < self.shared else (count, *kind.shape)):
            raise ValueError(f"An argument of this kernel has shape {array.shape}, not {shape}.")
        return array

    def result_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((count, *each.shape), each.dtype) for each in self.outputs]


def interruptibly(work: Callable[[], Made], check: Check, stop: Callable[[], None], threads: int = 1) -> Made:
    """Run `work` in other threads, since a thread inside a kernel cannot handle Ctrl-C.

    If this thread is interrupted, it calls `stop` until they have ended.
    """
    with ThreadPoolExecutor(threads, "jaxepi") as pool:
        running: list[Future[Made]] = []
        try:
            running += (pool.submit(work) for _ in range(threads))
            while wait(running, _CHECK_SECONDS).not_done:
                check()
        except BaseException:
            stop()
            while wait(running, _CHECK_SECONDS).not_done:
                stop()
            raise
    return [each.result() for each in running][-1]
