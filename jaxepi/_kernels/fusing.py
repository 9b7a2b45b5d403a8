"""Loop fusion: elementwise equations on large arrays of one shape are joined into one loop."""

import copy
import heapq
from collections import Counter, defaultdict
from collections.abc import Container, Iterator

from jaxepi._kernels.arrays import Shape, is_small
from jaxepi._kernels.program import Equation, Program, Variable


def fuse_loops(program: Program, elementwise: Container[str]) -> Program:
    """`program`, with each group of such equations fused into one named "each", whose `body` is scalar."""

    def loop_of(eqn: Equation) -> Shape | None:
        shape = eqn.outputs[0].shape
        return shape if eqn.name in elementwise and not is_small(shape) else None

    groups = _groups(program.eqns, [*map(loop_of, program.eqns)])
    eqns = [group[0] if len(group) == 1 else _joined(group, program.uses) for group in groups]
    return Program(program.inputs, eqns, program.outputs)


def _groups(eqns: list[Equation], loops: list[Shape | None]) -> list[list[Equation]]:
    """Group the equations in topological order. A loop waits until no other is ready, so more can join.

    The order is built backwards. Each equation then runs as late as it can, so fewer results are live.
    """
    maker = {variable: number for number, eqn in enumerate(eqns) for variable in eqn.outputs}
    needs = [{maker[each] for each in eqn.inputs if each in maker} for eqn in eqns]
    readers = Counter(earlier for needed in needs for earlier in needed)
    # Heaps of negated indices, so that the last equation comes first.
    ready = defaultdict[Shape | None, list[int]](list)
    for number in reversed(range(len(eqns))):
        if not readers[number]:
            ready[loops[number]].append(-number)

    def take(loop: Shape | None) -> Iterator[Equation]:
        while ready[loop]:
            number = -heapq.heappop(ready[loop])
            for earlier in needs[number]:
                readers[earlier] -= 1
                if not readers[earlier]:
                    heapq.heappush(ready[loops[earlier]], -earlier)
            yield eqns[number]

    groups = [[eqn] for eqn in take(None)]
    while waiting := [numbers[0] for numbers in ready.values() if numbers]:
        groups.append(list(take(loops[-min(waiting)]))[::-1])
        groups += ([eqn] for eqn in take(None))
    return groups[::-1]


def _joined(group: list[Equation], uses: Counter[Variable]) -> Equation:
    inside = Counter(each for eqn in group for each in eqn.inputs)
    made = dict.fromkeys(eqn.outputs[0] for eqn in group)
    inputs = [each for each in inside if each not in made]
    outputs = [each for each in made if uses[each] > inside[each]]
    elements = {each: copy.copy(each) for each in (*inputs, *made)}
    for element in elements.values():
        element.shape, element.value = (), None
    eqns = [
        eqn._replace(inputs=[elements[each] for each in eqn.inputs], outputs=[elements[eqn.outputs[0]]])
        for eqn in group
    ]
    body = Program([elements[each] for each in inputs], eqns, [elements[each] for each in outputs])
    return Equation("each", inputs, outputs, {"body": body})
