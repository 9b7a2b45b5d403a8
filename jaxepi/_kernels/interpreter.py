"""Lowers a program to LLVM by the rule for each primitive, with elementwise loops of one shape fused.

A loop iterates while any lane is active, and a finished lane keeps its values.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from jaxepi._kernels.arrays import (
    Buffer,
    Element,
    KernelCode,
    Lazy,
    Shape,
    Slots,
    Tensor,
    Undefined,
    assign,
    indices,
    is_small,
)
from jaxepi._kernels.code import INDEX, Unsupported, maximum, minimum
from jaxepi._kernels.program import ANY_LANE, Equation, Program, Variable, loop_varies

# A costlier lazy array is materialized, which bounds the size of a loop's body and Python's recursion.
_MAX_COST = 48


# What a rule returns: its result as an array or as a function of an index, or a list of such results.
Written = Tensor | Element | Sequence[Tensor | Element]


class Rule(NamedTuple):
    """A lowering rule. `write(operation, *operands, **params)` emits code, and returns what is `Written`.

    Attributes:
        cost: What it adds to `Tensor.cost`. A rule that only reindexes adds nothing.
        rereads: It may read an element of an operand more than once.
        elementwise: Each element of its result comes from the operands' elements at the same index.
    """

    write: Callable[..., Any]
    cost: int
    rereads: bool
    elementwise: bool


RULES: dict[str, Rule] = {}


def rule(*names: str, cost: int = 1, rereads: bool = False, elementwise: bool = False) -> Callable[..., None]:
    """Register a function as the rule of these primitives."""
    return lambda write: RULES.update(dict.fromkeys(names, Rule(write, cost, rereads, elementwise)))


class Operation:
    """The context of the equation that a rule lowers. `shape` and `dtype` are those of the first result."""

    def __init__(self, frame: "_Frame", eqn: Equation, operands: list[Tensor]) -> None:
        self.frame, self.code, self.eqn, self.operands = frame, frame.code, eqn, operands
        self.shape, self.dtype = eqn.outputs[0].shape, eqn.outputs[0].dtype
        self.varies = any(each.varies for each in operands)

    def in_place(self, n: int, varies: bool) -> Buffer | None:
        """The operand at `n`, if it is a buffer that can be updated in place: nothing else reads it."""
        tensor, frame = self.operands[n], self.frame
        if not isinstance(tensor, Buffer) or tensor.varies != varies or is_small(tensor.shape):
            return None
        others = (*self.operands[:n], *self.operands[n + 1 :], *frame.live.values(), *frame.borrowed)
        return None if any(id(tensor) in other.reads for other in others) else tensor

    def writable(self, n: int, varies: bool) -> Buffer:
        return self.in_place(n, varies) or self.code.copy(self.operands[n], varies)


class _Frame:
    def __init__(self, code: KernelCode, program: Program, borrowed: list[Tensor]) -> None:
        self.code, self.program, self.borrowed, self.left = code, program, borrowed, program.uses.copy()
        self.live: dict[Variable, Tensor] = {}

    def define(self, variable: Variable, tensor: Tensor) -> None:
        if self.left[variable]:
            is_fused = self.left[variable] == 1 and tensor.cost <= _MAX_COST and not is_small(tensor.shape)
            self.live[variable] = tensor if is_fused else self.code.materialized(tensor)

    def use(self, variable: Variable) -> Tensor:
        if variable not in self.live:
            assert variable.value is not None
            self.live[variable] = self.code.constant_array(variable.value)
        self.left[variable] -= 1
        return self.live[variable] if self.left[variable] else self.live.pop(variable)

    def lower(self, eqn: Equation) -> None:
        if eqn.name not in RULES:
            raise Unsupported(f"kernels lack the operation {eqn.name!r}")
        write, cost, rereads, _ = RULES[eqn.name]
        operands = [self.use(each) for each in eqn.inputs]
        if rereads and (cost or eqn.outputs[0].size > math.prod(operands[0].shape)):
            operands = [self.code.materialized(each) for each in operands]
        operation = Operation(self, eqn, operands)
        results = write(operation, *operands, **eqn.params)
        results = results if type(results) is list else [results]
        for x, result in zip(eqn.outputs, results, strict=True):
            if self.left[x] and not isinstance(result, Tensor):
                result = Lazy(x.shape, x.dtype, operation.varies, result, *operands, cost=cost)
            self.define(x, result)


def interpret(
    code: KernelCode, program: Program, arguments: Sequence[Tensor], donated: Collection[Tensor] = ()
) -> list[Tensor]:
    """Emit `program` and return its outputs. Of its arguments, it may overwrite only those `donated`."""
    if any(not is_small(eqn.outputs[0].shape) for eqn in program.eqns):
        program = _fuse_loops(program)
    frame = _Frame(code, program, [each for each in arguments if each.reads and each not in donated])
    for variable, tensor in zip(program.inputs, arguments, strict=True):
        frame.define(variable, tensor)
    for eqn in program.eqns:
        frame.lower(eqn)
    return [frame.use(each) for each in program.outputs]


def _fuse_loops(program: Program) -> Program:
    """Join elementwise equations on large arrays of one shape into one "each", which applies its `body`.

    Stages are counted from the end. Each runs a loop for each shape, and then its other equations.
    An equation is in the latest stage that its readers allow, so many join a loop and few results are live.
    """
    readers = defaultdict[Variable, set[tuple[int, Shape]]](set)
    groups = defaultdict[tuple[int, Shape], list[Equation]](list)
    for eqn in reversed(program.eqns):
        loop = _loop_of(eqn)
        later = (reader for each in eqn.outputs for reader in readers[each])
        stage = max((number + (theirs not in (loop, ())) for number, theirs in later), default=0)
        groups[stage, loop].append(eqn)
        for each in eqn.inputs:
            readers[each].add((stage, loop))
    eqns = []
    for (_, loop), backwards in sorted(groups.items(), reverse=True):
        group = backwards[::-1]
        eqns += [_joined(group, program.uses)] if loop and len(group) > 1 else group
    return Program(program.inputs, eqns, program.outputs)


def _loop_of(eqn: Equation) -> Shape:
    """The shape of the loop that an equation can join, or ()."""
    shape = eqn.outputs[0].shape
    return shape if eqn.name in RULES and RULES[eqn.name].elementwise and not is_small(shape) else ()


def _joined(group: list[Equation], uses: Counter[Variable]) -> Equation:
    inside = Counter(each for eqn in group for each in eqn.inputs)
    made = dict.fromkeys(eqn.outputs[0] for eqn in group)
    inputs = [each for each in inside if each not in made]
    outputs = [each for each in made if uses[each] > inside[each]]
    return Equation("each", inputs, outputs, {"body": Program(inputs, group, outputs)})


def _begin(op: Operation, carry: slice, varying: list[bool]) -> tuple[list[Tensor], list[Slots | Buffer]]:
    """A loop's constants, and the variables of its carry with their first values."""
    fixed, first = [*map(op.code.materialized, op.operands[: carry.start])], op.operands[carry]
    state = [
        op.in_place(carry.start + n, varying[n]) or op.code.variable(x.shape, x.dtype, varying[n])
        for n, x in enumerate(first)
    ]
    assign(op.code, [(new, x) for new, x in zip(state, first, strict=True) if new is not x])
    return fixed, state


def _update_carry(op: Operation, state: Sequence[Slots | Buffer], after: Sequence[Tensor]) -> None:
    """Update the carry as a parallel assignment: what reads it is stored before any of it changes."""
    changed = [(old, new) for old, new in zip(state, after, strict=True) if new is not old]
    overwritten = {id(old) for old, _ in changed}
    ready = [(old, op.code.copy(new) if new.reads & overwritten else new) for old, new in changed]
    assign(op.code, ready)


@rule("while")
def _while(op: Operation, *operands: Tensor, test: Program, body: Program, carry: slice) -> list[Tensor]:
    code = op.code
    fixed, state = _begin(op, carry, loop_varies([each.varies for each in operands], test, body, carry))
    with code.loop() as continue_if:
        now = [code.materialized(each) for each in state]
        going = code.within_mask(interpret(code, test, fixed + now)[0][()])
        continue_if(going)
        with code.masked(going):
            _update_carry(op, state, interpret(code, body, fixed + now, now))
        code.check_interrupt()
    return list(state)


@rule("scan")
def _scan(op: Operation, *operands: Tensor, **params: Any) -> list[Tensor]:
    code, length = op.code, params["length"]
    varying = loop_varies([each.varies for each in operands], **params)
    fixed, state = _begin(op, params["carry"], varying)
    count = len(state)
    stacked = [
        Buffer(code, result.shape, result.dtype, varies)
        for result, varies in zip(op.eqn.outputs[count:], varying[count:], strict=True)
    ]
    for iteration in code.count(length):
        at = length - 1 - iteration if params["reverse"] else iteration
        now = [code.materialized(each) for each in state]
        rows = [
            Lazy(x.shape[1:], x.dtype, x.varies, lambda i, x=x, at=at: x[at, *i], x)  # type: ignore[misc]
            for x in operands[len(fixed) + count :]
        ]
        after = interpret(code, params["body"], [*fixed, *now, *rows], now)
        for stack, row in zip(stacked, after[count:], strict=True):
            for i in indices(code, row.shape):
                stack.put((at, *i), row[i])
        _update_carry(op, state, after[:count])
        code.check_interrupt()
    return [*state, *stacked]


@rule("cond")
def _cond(op: Operation, which: Tensor, *operands: Tensor, branches: list[Program]) -> list[Tensor]:
    code, chosen = op.code, minimum(maximum(which[()], 0), len(branches) - 1)
    results = [op.code.variable(each.shape, each.dtype, op.varies) for each in op.eqn.outputs]
    # A lane that takes no branch, being masked, must still hold a defined value.
    for slot in (slot for each in results if isinstance(each, Slots) for slot in each.slots.values()):
        slot.set(code.constant(0, slot.dtype))
    for number, branch in enumerate(branches):
        taken = code.within_mask(chosen.equals(number))
        with code.when(taken), code.masked(taken):
            assign(code, zip(results, interpret(op.code, branch, operands), strict=True))
    return list(results)


@rule("empty")
def _empty(op: Operation, **_: object) -> Tensor:
    return Undefined(op.shape, op.dtype, False, lambda _: op.code.constant(0, op.dtype))


@rule(ANY_LANE)
def _any_lane(op: Operation, truth: Tensor, **_: object) -> Written:
    return lambda i: op.code.any_lane(op.code.within_mask(truth[i]))


@rule("platform_index")
def _platform(op: Operation, *, platforms: Sequence[Any]) -> Written:
    number = next(n for n, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda _: op.code.constant(number, INDEX)
