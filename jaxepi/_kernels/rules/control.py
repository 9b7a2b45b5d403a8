"""Loops and branches. A loop iterates while any lane is active, and a finished lane keeps its values."""

from collections.abc import Sequence
from typing import Any

from jaxepi._kernels.arrays import Buffer, Lazy, Slots, Tensor, Undefined, assign, assign_all, indices
from jaxepi._kernels.interpreter import Operation, Written, interpret, rule
from jaxepi._kernels.program import ANY_LANE, Program, loop_varies
from jaxepi._kernels.values import INDEX, maximum, minimum


def _begin(op: Operation, carry: slice, varying: list[bool]) -> tuple[list[Tensor], list[Slots | Buffer]]:
    """A loop's constants, and the variables of its carry with their first values."""
    fixed, first = [*map(op.memory.materialized, op.operands[: carry.start])], op.operands[carry]
    state = [
        op.in_place(carry.start + n, varying[n]) or op.memory.variable(x.shape, x.dtype, varying[n])
        for n, x in enumerate(first)
    ]
    assign_all(op.code, [(new, x) for new, x in zip(state, first, strict=True) if new is not x])
    return fixed, state


def _update_carry(op: Operation, state: Sequence[Slots | Buffer], after: Sequence[Tensor]) -> None:
    """Update the carry as a parallel assignment: what reads it is stored before any of it changes."""
    changed = [(old, new) for old, new in zip(state, after, strict=True) if new is not old]
    overwritten = {id(old) for old, _ in changed}
    ready = [(old, op.memory.copy(new) if new.reads & overwritten else new) for old, new in changed]
    assign_all(op.code, ready)


@rule("while")
def _while(op: Operation, *operands: Tensor, test: Program, body: Program, carry: slice) -> list[Tensor]:
    code, memory = op.code, op.memory
    fixed, state = _begin(op, carry, loop_varies([each.varies for each in operands], test, body, carry))
    with code.loop() as continue_if:
        now = [memory.materialized(each) for each in state]
        wanted = interpret(memory, test, fixed + now)[0][()]
        going = code.within_mask(wanted) if wanted.varies else wanted
        continue_if(going)
        with code.masked(going if going.varies else code.mask):
            _update_carry(op, state, interpret(memory, body, fixed + now, now))
        code.check_interrupt()
    return list(state)


@rule("scan")
def _scan(op: Operation, *operands: Tensor, **params: Any) -> list[Tensor]:
    code, memory, length = op.code, op.memory, params["length"]
    varying = loop_varies([each.varies for each in operands], **params)
    fixed, state = _begin(op, params["carry"], varying)
    count = len(state)
    stacked = [
        Buffer(memory, result.shape, result.dtype, varies)
        for result, varies in zip(op.results[count:], varying[count:], strict=True)
    ]
    for iteration in code.count(length):
        at = length - 1 - iteration if params["reverse"] else iteration
        now = [memory.materialized(each) for each in state]
        rows = [
            Lazy(x.shape[1:], x.dtype, x.varies, lambda i, x=x, at=at: x[at, *i], [x])  # type: ignore[misc]
            for x in operands[len(fixed) + count :]
        ]
        after = interpret(memory, params["body"], [*fixed, *now, *rows], now)
        for whole, row in zip(stacked, after[count:], strict=True):
            for i in indices(code, row.shape):
                whole.put((at, *i), row[i])
        _update_carry(op, state, after[:count])
        code.check_interrupt()
    return [*state, *stacked]


@rule("cond")
def _cond(op: Operation, which: Tensor, *operands: Tensor, branches: list[Program]) -> list[Tensor]:
    code, chosen = op.code, minimum(maximum(which[()], 0), len(branches) - 1)
    results = [op.memory.variable(each.shape, each.dtype, op.varies) for each in op.results]
    # A lane that takes no branch, being masked, must still hold a defined value.
    for slot in (slot for each in results if isinstance(each, Slots) for slot in each.slots.values()):
        slot.set(code.constant(0, slot.dtype))
    for number, branch in enumerate(branches):
        taken = chosen.equals(number)
        taken = code.within_mask(taken) if taken.varies else taken
        with code.when(taken), code.masked(taken if taken.varies else code.mask):
            for result, value in zip(results, interpret(op.memory, branch, operands), strict=True):
                assign(code, result, value, taken if taken.varies else None)
    return list(results)


@rule("empty")
def _empty(op: Operation, **_: object) -> Tensor:
    return Undefined(op.shape, op.dtype, False, lambda _: op.code.constant(0, op.dtype))


@rule(ANY_LANE)
def _any_lane(op: Operation, truth: Tensor, **_: object) -> Written:
    return lambda i: op.code.any_lane(op.code.within_mask(truth[i])) if truth.varies else truth[i]


@rule("platform_index")
def _platform(op: Operation, *, platforms: Sequence[Any]) -> Written:
    number = next(n for n, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda _: op.code.constant(number, INDEX)
