"""A program as PTX, with a row in each thread: its entry point, its memory and its interrupt check."""

import threading
from collections.abc import Callable

from jaxepi._kernels.arrays import Memory, is_small
from jaxepi._kernels.code import BYTE, INDEX, INT64, POINTER, Code, Slot, Unsupported, Value
from jaxepi._kernels.cpu.machine import binding, cached, parsed
from jaxepi._kernels.interpreter import RULES
from jaxepi._kernels.program import Program, Variable
from jaxepi._kernels.rows import Emitted, row_writer

TRIPLE, WARP, BLOCK = "nvptx64-nvidia-cuda", 32, 64
# The driver reserves local memory for every thread that the GPU could hold, so only small arrays go there.
_MAX_LOCAL_BYTES, _MOST_LOCAL_BYTES_AN_ARRAY = 16 << 10, 1 << 10
# An index into the arrays of a warp must fit into 31 bits, and the parameters of a kernel into 4 kB.
_MAX_BYTES_AN_ARRAY, _MAX_ARRAYS = 1 << 25, 500
# The instructions between two polls of the host's flag, about a millisecond; and the fewest polls of a run.
_POLL_INTERVAL, _MIN_POLLS = 1 << 18, 32

_lock = threading.Lock()


class _ThreadCode(Code):
    """A thread returns when the host sets `stop`, or when it is a straggler that holds up the launch.

    It is a straggler once `enough` rows are done, and it has run for as long again as it had by then.
    """

    def __init__(self) -> None:
        super().__init__(lanes=1)
        self._until_poll = Slot(self, INDEX, False, _POLL_INTERVAL)
        self._polls_left = Slot(self, INDEX, False, _MIN_POLLS)

    def check_interrupt(self) -> None:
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


class _ThreadMemory(Memory):
    """Small arrays are local, and LLVM moves many of them into registers. The others lie in `scratch`.

    There the elements of a warp's threads are interleaved, so that their accesses are coalesced.
    """

    local_bytes = scratch_bytes = 0

    def address_of(self, number: int) -> Value:
        return self.code.parameter(f"array{number}", POINTER)

    def allocate(self, size: int, itemsize: int) -> Callable[[], tuple[Value, int]]:
        code, offset = self.code, self.scratch_bytes * WARP
        if size <= min(_MOST_LOCAL_BYTES_AN_ARRAY, _MAX_LOCAL_BYTES - self.local_bytes):
            self.local_bytes += size
            local = code.parameter(code.label(), POINTER)
            code.allocations.append(f"{local.name} = alloca [{size // itemsize} x i{8 * itemsize}]")
            return lambda: (local, 1)
        if size > _MAX_BYTES_AN_ARRAY:
            raise Unsupported("the arrays of one run are too large for a thread of a GPU")
        self.scratch_bytes += -(-size // 8) * 8
        scratch, lane = code.parameter("scratch", POINTER), code.parameter("lane", INT64)
        return lambda: (code.address(scratch, lane * itemsize + offset, BYTE), WARP)


def write(program: Program, shared: int) -> Emitted:
    """Emit a kernel, all of whose parameters are addresses.

    They are: the number of rows and how many are enough, as two integers; the stop flag; a counter of
    finished rows; a flag for each row that says if it finished; the scratch; the arguments; the results; and
    the constants.
    """
    code = _ThreadCode()
    memory = _ThreadMemory(code)
    row_writer(memory, program, shared)(code.parameter("row", INT64))
    if memory.pointers > _MAX_ARRAYS:
        raise Unsupported("a run has too many separate arrays for a GPU")
    results = range(len(program.inputs), len(program.inputs) + len(program.outputs))
    arrays = "".join(
        f", ptr noalias {'' if number in results else 'readonly '}%array{number}"
        for number in range(memory.pointers)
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
%scratch = getelementptr [{memory.scratch_bytes} x i8], ptr %room, i64 %warp
%mark = getelementptr i8, ptr %is_done, i64 %row
store i8 0, ptr %mark
{code.body()}
store i8 1, ptr %mark
%earlier = atomicrmw add ptr %done, i32 1 monotonic
br label %leave
leave:
ret void
}}"""
    return Emitted(text, list(memory.constants.values()), memory.scratch_bytes)


def with_prologue(program: Program, shared: int) -> tuple[Program, Program]:
    """Split off the work on large arrays that all rows share, as a prologue that one thread runs for all.

    Returns the prologue and the rest. The outputs of the prologue are the first inputs of the rest.
    """
    once, _ = program.split([number >= shared for number in range(len(program.inputs))])
    costly = set[Variable]()
    for eqn in once.eqns:
        is_large = not all(is_small(each.shape) for each in eqn.outputs)
        if (is_large and eqn.name in RULES and RULES[eqn.name].cost) or not costly.isdisjoint(eqn.inputs):
            costly.update(eqn.outputs)
    handed = [each for each in once.outputs if each in costly]
    rest = [eqn for eqn in program.eqns if costly.isdisjoint(eqn.outputs)]
    return (
        Program.pruned(program.inputs[:shared], once.eqns, handed),
        Program.pruned(handed + program.inputs, rest, program.outputs),
    )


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
