"""Jaxprs, JAX's traced programs: evaluating one by other rules, and simplifying one for a kernel.

In a `Program`, calls are inlined, dead code is removed, and multiply-adds are fused.
"""

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxepi._kernels.code import POINTER, TYPES, Unsupported
from jaxepi._kernels.decompositions import DECOMPOSITIONS, stored

# Primitives that only call a jaxpr, with the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
_IDENTITIES = frozenset({"copy", "device_put", "name", "optimization_barrier", "stop_gradient"})
# A boolean with this `checkpoint_name` is true if it is in any lane. A loop or a branch may depend on one
# only if it has no effect on the rows that do not need it.
ANY_LANE = "any_lane"
# Later versions of JAX keep `einsum`, `searchsorted` and others as one equation until they compile.
HIGH_LEVEL = "call_hi_primitive"
_LOOPS = "while", "scan"


def eval_with(
    code: Jaxpr | ClosedJaxpr,
    arguments: Sequence[object],
    rule: Callable[[JaxprEqn, list[Any]], Any],
    consts: Sequence[object] | None = None,
) -> list[Any]:
    """The results of `code`. `rule(equation, operands)` returns the list of each equation's results."""
    jaxpr, consts = getattr(code, "jaxpr", code), getattr(code, "consts", ()) if consts is None else consts
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))

    def read(atom: Var | Literal) -> object:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, rule(step, [*map(read, step.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(step: JaxprEqn, operands: Sequence[object]) -> list[Any]:
    """An equation's ordinary results."""
    found = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return found if step.primitive.multiple_results else [found]


class Variable:
    """An array of a program. A constant has its `value`."""

    __slots__ = ("dtype", "shape", "size", "value")

    def __init__(self, aval: Any, value: ArrayLike | None = None) -> None:
        if value is not None and aval.dtype == jax.dtypes.float0:
            aval = value = np.zeros(aval.shape, bool)
        self.shape, self.dtype = aval.shape, stored(aval.dtype) if value is None else aval.dtype
        self.size = math.prod(self.shape)
        if self.dtype not in TYPES or self.dtype == POINTER:
            raise Unsupported(f"kernels have no numbers of the type {self.dtype}")
        self.value = None if value is None else np.asarray(value).astype(self.dtype, copy=False)


class Equation(NamedTuple):
    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    params: dict[str, Any]


class Program:
    def __init__(self, inputs: list[Variable], eqns: list[Equation], outputs: list[Variable]) -> None:
        self.inputs, self.eqns, self.outputs = inputs, eqns, outputs
        self.uses = Counter([*(each for eqn in eqns for each in eqn.inputs), *outputs])
        self._outputs_vary: dict[tuple[bool, ...], list[bool]] = {}
        self._by_outputs = {(True,) * len(outputs): self}

    @classmethod
    def of(cls, code: ClosedJaxpr) -> "Program":
        inputs, eqns = [Variable(each.aval) for each in code.jaxpr.invars], list[Equation]()
        outputs = _inline(code, inputs, eqns)
        return cls(inputs, _fuse_eqns(_live(eqns, outputs), outputs), outputs)

    def pruned(self) -> "Program":
        """This program with only the equations that its outputs need."""
        return Program(self.inputs, _live(self.eqns, self.outputs), self.outputs)

    def with_outputs(self, wanted: Sequence[bool]) -> "Program":
        """This program with only the `wanted` outputs."""
        if (key := tuple(wanted)) not in self._by_outputs:
            self._by_outputs[key] = Program(self.inputs, self.eqns, _where(self.outputs, key)).pruned()
        return self._by_outputs[key]

    def with_inputs(self, kept: Sequence[bool]) -> "Program":
        """This program with only the `kept` inputs. It must read no others."""
        return self if all(kept) else Program(_where(self.inputs, kept), self.eqns, self.outputs)

    @property
    def reads(self) -> list[bool]:
        return [each in self.uses for each in self.inputs]

    def all_eqns(self) -> Iterator[Equation]:
        """Iterate over all equations, including those inside loops and branches."""
        for eqn in self.eqns:
            yield eqn
            for inner in _inner(eqn):
                yield from inner.all_eqns()

    def outputs_vary(self, given: Sequence[bool]) -> list[bool]:
        """Which outputs may differ between lanes, if the inputs flagged in `given` do."""
        if (key := tuple(given)) not in self._outputs_vary:
            found = set(_where(self.inputs, given))
            for eqn in self.eqns:
                flags = [each in found for each in eqn.inputs]
                if eqn.name in _LOOPS and any(flags):
                    found.update(_where(eqn.outputs, loop_varies(flags, **eqn.params)))
                elif eqn.name != ANY_LANE and any(flags):
                    found.update(eqn.outputs)
            self._outputs_vary[key] = [each in found for each in self.outputs]
        return self._outputs_vary[key]

    @functools.cached_property
    def sampled(self) -> set[Variable]:
        """The variables that only feed a lookup of one element. Most are never computed in full."""
        found = set[Variable]()
        for eqn in reversed(self.eqns):
            size = eqn.outputs[0].size
            looks_up = eqn.name == "dynamic_slice" and size == 1
            if looks_up or found.issuperset(eqn.outputs):
                passed = (x for x in eqn.inputs if looks_up or x.size == size)
                found.update(x for x in passed if self.uses[x] == 1 and eqn.name != "dot_general")
        return found

    def split(
        self, count: int, stays: Callable[[Equation], bool] = lambda _: False
    ) -> tuple["Program", "Program"]:
        """Split into what needs only the first `count` inputs, and the rest, which keeps whatever `stays`.

        The first inputs of the rest are the outputs of the first part.
        """
        shared, others = self.inputs[:count], self.inputs[count:]
        varying = set(others)
        common, per_row = list[Equation](), list[Equation]()
        for eqn in self.eqns:
            if varying.isdisjoint(eqn.inputs) and not stays(eqn):
                common.append(eqn)
            else:
                per_row.append(eqn)
                varying.update(eqn.outputs)
        made = {*shared, *(each for eqn in common for each in eqn.outputs)}
        read = dict.fromkeys([*(each for eqn in per_row for each in eqn.inputs), *self.outputs])
        passed_on = [each for each in read if each in made]
        return Program(shared, common, passed_on), Program(passed_on + others, per_row, self.outputs)


def loop_varies(given: list[bool], test: Program, body: Program, carry: slice, **_: object) -> list[bool]:
    """Which results of a loop may differ between lanes, if the operands flagged in `given` do."""
    given = given.copy()
    while True:
        after, ends_apart = body.outputs_vary(given), any(test.outputs_vary(given))
        carried = [a or b or ends_apart for a, b in zip(given[carry], after, strict=False)]
        if carried == given[carry]:
            return carried + after[len(carried) :]
        given[carry] = carried


def _inline(code: ClosedJaxpr | Jaxpr, arguments: list[Variable], eqns: list[Equation]) -> list[Variable]:
    jaxpr, consts = getattr(code, "jaxpr", code), getattr(code, "consts", [])
    if jaxpr.effects:
        raise Unsupported("kernels cannot call back into Python")
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {name: Variable(name.aval, value) for name, value in zip(jaxpr.constvars, consts, strict=True)}

    def read(atom: Var | Literal) -> Variable:
        return Variable(atom.aval, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, params, inputs = equation.primitive.name, equation.params, [*map(read, equation.invars)]
        results: list[Any] = [each.aval for each in equation.outvars]
        name = ANY_LANE if name == "name" and params["name"] == ANY_LANE else name
        if name in CALLS:
            outputs = _inline(params[CALLS[name]], inputs, eqns)
        elif name == HIGH_LEVEL:
            outputs = _inline(expanded(equation), inputs, eqns)
        elif name in DECOMPOSITIONS:
            # `Variable` raises `Unsupported` for any random key that is not Threefry.
            kinds = tuple((each.shape, each.dtype) for each in inputs)
            Variable(results[0])
            outputs = _inline(_decomposed(name, kinds, tuple(params.items())), inputs, eqns)
        elif name == "cond" and None in (platforms := params.get("branches_platforms") or ()):
            # The branch for the CPU is meant for XLA.
            outputs = _inline(params["branches"][platforms.index(None)], inputs[1:], eqns)
        elif name == "while" and params["cond_jaxpr"].out_avals[0].shape:
            outputs = _inline(_with_one_condition(equation), inputs, eqns)
        elif name in _IDENTITIES:
            outputs = inputs
        else:
            outputs = [*map(Variable, results)]
            if name == "gather" and jax.dtypes.issubdtype(results[0].dtype, jax.dtypes.prng_key):
                raise Unsupported("kernels cannot look random keys up")
            if name == "cond":
                params = {"branches": [*map(Program.of, params["branches"])]}
            eqn = Equation(name, inputs, outputs, params)
            eqns += _while(eqn) if name == "while" else [_scan(eqn) if name == "scan" else eqn]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def scan_operands(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are its carry."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = map(len, params["ft_in"].unpack())  # later versions of JAX group them in a tree
    return fixed, carried


def _with_one_condition(loop: JaxprEqn) -> ClosedJaxpr:
    """Rewrite a vmapped `while`, which has a condition for each element, to iterate until all are done."""
    holds, iterate = (jaxpr_as_fun(loop.params[key]) for key in ("cond_jaxpr", "body_jaxpr"))
    tested = loop.params["cond_nconsts"]
    first = tested + loop.params["body_nconsts"]

    def function(*operands: jax.Array) -> list[jax.Array]:
        def going(state: list[jax.Array]) -> jax.Array:
            return holds(*operands[:tested], *state)[0]

        def body(state: list[jax.Array]) -> list[jax.Array]:
            mask = going(state)
            return [
                jax.lax.select(jax.lax.broadcast_in_dim(mask, old.shape, range(mask.ndim)), new, old)
                for new, old in zip(iterate(*operands[tested:first], *state), state, strict=True)
            ]

        return jax.lax.while_loop(lambda state: going(state).any(), body, list(operands[first:]))

    return jax.make_jaxpr(function)(*(each.aval for each in loop.invars))


def _scan(loop: Equation) -> Equation:
    """A loop's `test` and `body` both take all its operands: constants, the `carry`, and scanned rows."""
    body, (fixed, carried) = Program.of(loop.params["jaxpr"]), scan_operands(loop.params)
    parts = {"test": Program(body.inputs, [], []), "body": body, "carry": slice(fixed, fixed + carried)}
    return loop._replace(params=loop.params | parts)


def _while(loop: Equation) -> list[Equation]:
    """The invariant equations of a `while`'s body, followed by the loop in the form of `_scan`."""
    test, body = Program.of(loop.params["cond_jaxpr"]), Program.of(loop.params["body_jaxpr"])
    tested, fixed = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    before, rest = body.split(fixed, _may_not_end)
    outer = dict(zip(before.inputs, loop.inputs[tested : tested + fixed], strict=True))
    eqns = [eqn._replace(inputs=[outer.get(each, each) for each in eqn.inputs]) for eqn in before.eqns]
    constants = loop.inputs[:tested] + [outer.get(each, each) for each in before.outputs]
    test = Program(test.inputs[:tested] + before.outputs + test.inputs[tested:], test.eqns, test.outputs)
    body = Program(test.inputs[:tested] + rest.inputs, rest.eqns, rest.outputs)
    params = {"test": test, "body": body, "carry": slice(len(constants), None)}
    return [*eqns, Equation("while", constants + loop.inputs[tested + fixed :], loop.outputs, params)]


def _inner(eqn: Equation) -> list[Program]:
    return [eqn.params["test"], eqn.params["body"]] if eqn.name in _LOOPS else eqn.params.get("branches", [])


def _may_not_end(eqn: Equation) -> bool:
    return eqn.name == "while" or any(_may_not_end(each) for inner in _inner(eqn) for each in inner.eqns)


def expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """Expand a `HIGH_LEVEL` equation into ordinary ones."""
    function = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(function)(*(each.aval for each in equation.invars))


@functools.lru_cache(maxsize=256)
def _decomposed(name: str, kinds: Any, params: Any) -> ClosedJaxpr:
    function = functools.partial(DECOMPOSITIONS[name], **dict(params))
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))


def _live(eqns: list[Equation], outputs: list[Variable]) -> list[Equation]:
    wanted, kept = set(outputs), []
    for eqn in reversed(eqns):
        if not wanted.isdisjoint(eqn.outputs):
            eqn = _prune_operands(eqn, [each in wanted for each in eqn.outputs]) if _inner(eqn) else eqn
            wanted.update(eqn.inputs)
            kept.append(eqn)
    return kept[::-1]


def _prune_operands(eqn: Equation, wanted: list[bool]) -> Equation:
    """A loop or a branch without the operands and results that the `wanted` results do not need."""
    params = eqn.params
    if eqn.name == "cond":
        branches = [each.with_outputs(wanted) for each in params["branches"]]
        read = [*map(any, zip(*(each.reads for each in branches), strict=True))]
        params = {"branches": [each.with_inputs(read) for each in branches]}
        return Equation("cond", _where(eqn.inputs, [True, *read]), _where(eqn.outputs, wanted), params)
    test, body, carry = params["test"], params["body"], params["carry"]
    read = test.reads
    while True:
        carried = [*map(operator.or_, wanted, read[carry])]
        wanted = carried + wanted[len(carried) :]
        read = [*map(operator.or_, test.reads, body.with_outputs(wanted).reads)]
        if not any(map(operator.gt, read[carry], carried)):
            break
    read[carry], first = carried, sum(read[: carry.start])
    test, body = test.with_inputs(read), body.with_outputs(wanted).with_inputs(read)
    params = params | {"test": test, "body": body, "carry": slice(first, first + sum(carried))}
    return Equation(eqn.name, _where(eqn.inputs, read), _where(eqn.outputs, wanted), params)


def _where(variables: list[Variable], flags: Sequence[bool]) -> list[Variable]:
    return list(itertools.compress(variables, flags))


def _fuse_eqns(eqns: list[Equation], outputs: list[Variable]) -> list[Equation]:
    """Fuse a * b + c into an FMA, as XLA may. Doing it here gives the same bits at every vector width."""
    uses = Counter([*(each for eqn in eqns for each in eqn.inputs), *outputs])
    products: dict[Variable, Equation] = {}
    pads: dict[Variable, Equation] = {}
    fused = []
    for eqn in eqns:
        result = eqn.outputs[0]
        if eqn.name == "mul" and uses[result] == 1 and all(x.dtype == result.dtype for x in eqn.inputs):
            products[result] = eqn
        elif eqn.name == "pad" and uses[result] == 1 and eqn.inputs[1].value == 0:
            pads[result] = eqn
        elif eqn.name == "add_any" and not pads.keys().isdisjoint(eqn.inputs):
            # Reverse mode turns each slice into a pad and an add, which need not pass over the whole array.
            base, part = eqn.inputs if eqn.inputs[1] in pads else eqn.inputs[::-1]
            eqn = Equation("add_padded", [base, pads[part].inputs[0]], eqn.outputs, pads[part].params)
        elif eqn.name in ("add", "add_any", "sub") and result.dtype.kind == "f":
            for side in (1, 0):
                product, other = eqn.inputs[side], eqn.inputs[1 - side]
                if product in products and product.shape == result.shape:
                    name = "multiply_add" if eqn.name != "sub" else ("multiply_sub", "sub_product")[side]
                    eqn = Equation(name, [*products[product].inputs, other], eqn.outputs, {})
                    break
        fused.append(eqn)
    return _live(fused, outputs)
