"""Follows a program step by step, and has the rule for each primitive write its code."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from jaxepi._kernels.arrays import Buffer, Index, Lazy, Memory, Tensor, Unrolled, is_small
from jaxepi._kernels.fusing import with_shared_loops
from jaxepi._kernels.program import Equation, Program, Variable
from jaxepi._kernels.values import Unsupported, Value

# A longer recipe is worked out and stored, which bounds the size of a loop's body and Python's recursion.
_MOST_COST = 48


# What a rule returns: its result as an array or as a function of an index, or a list of such results.
Written = Tensor | Callable[[Index], Value] | Sequence[Tensor | Callable[[Index], Value]]


class Rule(NamedTuple):
    """`write(operation, *operands, **params)` returns each result, as an array or a function of an index.

    Attributes:
        cost: What it adds to the cost of an element. A rule that only picks elements adds nothing.
        rereads: It may read an element of an operand more than once.
        elementwise: Each element of its result comes from the operands' elements at the same index.
    """

    write: Callable[..., Any]
    cost: int
    rereads: bool
    elementwise: bool


RULES: dict[str, Rule] = {}


def rule(
    *names: str, cost: int = 1, rereads: bool = False, elementwise: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    def register(write: Callable[..., Any]) -> Any:
        RULES.update(dict.fromkeys(names, Rule(write, cost, rereads, elementwise)))
        return write

    return register


class Operation:
    """What a rule knows of its step. `shape` and `dtype` are those of the first result."""

    def __init__(self, frame: "_Frame", step: Equation, operands: list[Tensor]) -> None:
        self._frame, self.name, self.operands, self.results = frame, step.name, operands, step.outputs
        self.memory, self.code = frame.memory, frame.memory.code
        self.shape, self.dtype = step.outputs[0].shape, step.outputs[0].dtype
        self.varies = any(each.varies for each in operands)

    @property
    def is_sampled(self) -> bool:
        return self.results[0] in self._frame.program.sampled

    def spare(self, place: int, varies: bool) -> Buffer | None:
        """An operand, if it may be overwritten because nothing else will read it."""
        tensor, frame = self.operands[place], self._frame
        if not isinstance(tensor, Buffer) or tensor.varies != varies or is_small(tensor.shape):
            return None
        others = (*self.operands[:place], *self.operands[place + 1 :], *frame.live.values(), *frame.lent)
        return None if any(id(tensor) in other.reads for other in others) else tensor

    def writable(self, place: int, varies: bool) -> Buffer:
        return self.spare(place, varies) or self.memory.copy(self.operands[place], varies)


class _Frame:
    def __init__(self, memory: Memory, program: Program, lent: list[Tensor]) -> None:
        self.memory, self.program, self.lent, self.left = memory, program, lent, program.uses.copy()
        self.live: dict[Variable, Tensor] = {}

    def define(self, variable: Variable, tensor: Tensor) -> None:
        if self.left[variable]:
            is_fused = self.left[variable] == 1 and tensor.cost <= _MOST_COST and not is_small(tensor.shape)
            self.live[variable] = tensor if is_fused else self.memory.materialized(tensor)

    def use(self, variable: Variable) -> Tensor:
        if variable not in self.live:
            assert variable.value is not None
            self.live[variable] = self.memory.constant(variable.value)
        self.left[variable] -= 1
        return self.live[variable] if self.left[variable] else self.live.pop(variable)

    def take(self, step: Equation) -> None:
        if step.name not in RULES:
            raise Unsupported(f"kernels lack the operation {step.name!r}")
        write, cost, rereads, _ = RULES[step.name]
        operands = [self.use(each) for each in step.inputs]
        if rereads and (cost or math.prod(step.outputs[0].shape) > math.prod(operands[0].shape)):
            operands = [self.memory.materialized(each) for each in operands]
        operation = Operation(self, step, operands)
        results = write(operation, *operands, **step.params)
        for variable, result in zip(
            step.outputs, results if type(results) is list else [results], strict=True
        ):
            if not self.left[variable]:
                continue
            if not isinstance(result, Tensor):
                if is_small(variable.shape):
                    result = Unrolled(variable.shape, variable.dtype, result)
                else:
                    result = Lazy(variable.shape, variable.dtype, operation.varies, result, operands, cost)
            self.define(variable, result)


def interpret(
    memory: Memory, program: Program, arguments: Sequence[Tensor], given: Collection[Tensor] = ()
) -> list[Tensor]:
    """The outputs of `program`. It may overwrite the arguments that are `given` to it, and no others."""
    if any(not is_small(step.outputs[0].shape) for step in program.steps):
        program = with_shared_loops(program, {name for name, each in RULES.items() if each.elementwise})
    frame = _Frame(memory, program, [each for each in arguments if each.reads and each not in given])
    for variable, tensor in zip(program.inputs, arguments, strict=True):
        frame.define(variable, tensor)
    for step in program.steps:
        frame.take(step)
    return [frame.use(each) for each in program.outputs]
