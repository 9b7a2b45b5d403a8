"""Reverse mode through loops of unknown length, which JAX cannot transpose.

A loop writes its carry to a tape in each iteration. The backward pass reads the tape from its end, and
applies one iteration's VJP at a time. So every method has a discrete adjoint, on the steps that it chose.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import ad

from jaxepi._engines.lockstep import any_lane, row_at, with_row
from jaxepi._kernels.program import ANY_LANE, CALLS, bind, eval_with, scan_operands
from jaxepi._model.numbers import Array

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# The iterations that a tape holds. A longer loop is recomputed from its start for each earlier segment.
_TAPE_LENGTH = 256
# Sparse cotangents, keyed by the position of their variable. Those left out are zero.
Cotangents = dict[int, Array]
Positions = tuple[int, ...]
# The iterations so far, the carry, and the tape.
_Recording = tuple[jax.Array, list[Array], list[jax.Array]]
# The iterations left, the tape, and the cotangents so far.
_Rewinding = tuple[jax.Array, list[jax.Array], Cotangents]
Pullback = Callable[[Cotangents], Cotangents]


def vjp(function: Callable[[Any], tuple[Any, Any]], primal: Any) -> tuple[Any, Callable[[Any], Any], Any]:
    """As `jax.vjp` with `has_aux`, for one argument. What it returns cannot be transposed again."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)(primal)
    leaves, structure = jax.tree.flatten(primal)
    found, pullback = _Reverse().call(code, leaves, range(len(leaves)))
    results, aux = jax.tree.unflatten(jax.tree.structure(shapes), found)

    def backward(cotangents: object) -> object:
        pulled = pullback(dict(enumerate(jax.tree.leaves(cotangents))))
        return jax.tree.unflatten(structure, _zero_filled(pulled, leaves, range(len(leaves))).values())

    return results, backward, aux


def with_adjoint(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Wrap a scalar `function`, so that `jax.grad` can differentiate it through any loops."""

    def forward(x: Array) -> tuple[Array, Array]:
        value, pullback, _ = vjp(lambda x: (function(x), None), x)
        return value, pullback(jnp.ones_like(value))

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(forward, lambda gradient, cotangent: (gradient * cotangent,))
    return wrapped


def nan_safe_call(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, whose NaNs do not reach a gradient if its results are unused."""

    def _trial(*arguments: object) -> Result:
        return function(*arguments)

    return jax.jit(_trial)(*arguments)


def _mask_unused_nans(pullback: Pullback, given: Cotangents) -> Cotangents:
    is_used = functools.reduce(lax.bitwise_or, (jnp.any(each != 0) for each in given.values()))
    return {n: jnp.where(is_used | lax.is_finite(x), x, 0) for n, x in pullback(given).items()}


def _zero_filled(cotangents: Cotangents, like: Sequence[Array], positions: Iterable[int]) -> Cotangents:
    return {n: cotangents[n] if n in cotangents else jnp.zeros_like(like[n]) for n in positions}


def _shift_keys(cotangents: Cotangents, by: int) -> Cotangents:
    return {n + by: each for n, each in cotangents.items()}


def _compose(links: Sequence[frozenset[int]], sources: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    return [frozenset[int]().union(*(sources[n] for n in link)) for link in links]


def _if(is_due: Array, update: Callable[[Carry], Carry], state: Carry) -> Carry:
    """A conditional update, as a loop of at most one iteration, since kernels update a carry in place."""
    init = jnp.asarray(is_due), state
    return lax.while_loop(lambda x: x[0], lambda x: (jnp.array(False), update(x[1])), init)[1]


def _loop_parts(eqn: JaxprEqn) -> tuple[ClosedJaxpr, int, range]:
    """A loop's body, the index of the body's first operand, and the indices of the carry in the body."""
    if eqn.primitive.name == "while":
        body, skipped = eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
        return body, skipped, range(eqn.params["body_nconsts"], len(eqn.invars) - skipped)
    fixed, carried = scan_operands(eqn.params)
    return eqn.params["jaxpr"], 0, range(fixed, fixed + carried)


class _Reverse:
    """A variable is *active* if it has a derivative in the inputs. Only those get cotangents."""

    def __init__(self) -> None:
        self.sources, self.links = functools.cache(self._sources), functools.cache(self._links)
        self.compiled = functools.cache(lambda code: jax.jit(core.jaxpr_as_fun(code)))

    def _sources(self, code: Jaxpr | ClosedJaxpr) -> list[frozenset[int]]:
        """For each result of a jaxpr, the indices of the inputs in which it has a derivative."""

        def rule(eqn: JaxprEqn, operands: list[Array]) -> list[frozenset[int]]:
            return _compose(self.links(eqn), [x if type(x) is frozenset else frozenset() for x in operands])

        given = [frozenset([n]) for n in range(len(getattr(code, "jaxpr", code).invars))]
        return [x if type(x) is frozenset else frozenset() for x in eval_with(code, given, rule)]

    def _links(self, eqn: Any) -> list[frozenset[int]]:
        """For each result of one equation, the indices of the operands in which it has a derivative."""
        name, positions = eqn.primitive.name, [frozenset([n]) for n in range(len(eqn.invars))]
        if name in CALLS and not name.startswith(("custom_jvp", "custom_vjp")):
            return self.sources(eqn.params[CALLS[name]])
        if name == "cond":
            branches = (_compose(self.sources(each), positions[1:]) for each in eqn.params["branches"])
            return [frozenset[int]().union(*each) for each in zip(*branches, strict=True)]
        if name in ("while", "scan"):
            body, skipped, carry = _loop_parts(eqn)
            positions, before = positions[skipped:], None
            while positions != before:
                before, after = positions.copy(), _compose(self.sources(body), positions)
                positions[carry.start : carry.stop] = (positions[n] | after[n - carry.start] for n in carry)
            return positions[carry.start : carry.stop] + after[len(carry) :]
        every = frozenset(range(len(positions) * (name != "stop_gradient")))
        return [every if jnp.issubdtype(x.aval.dtype, jnp.inexact) else frozenset() for x in eqn.outvars]

    def call(
        self, code: Jaxpr | ClosedJaxpr, arguments: Sequence[Array], active: Iterable[int]
    ) -> tuple[list[Array], Pullback]:
        """The results of a jaxpr, and their pullback to the `active` arguments."""
        jaxpr, active = getattr(code, "jaxpr", code), list(active)
        moving, recorded = {jaxpr.invars[n] for n in active}, []

        def rule(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
            inputs = tuple(n for n, x in enumerate(eqn.invars) if not isinstance(x, Literal) and x in moving)
            results, pullback = self._eqn(eqn, operands, inputs)
            if inputs:
                links = zip(eqn.outvars, self.links(eqn), strict=True)
                moving.update(result for result, link in links if not link.isdisjoint(inputs))
                recorded.append((eqn, pullback))
            return results

        def backward(given: Cotangents) -> Cotangents:
            sums: dict[Var, Array] = {}

            def add(variables: Sequence[Var | Literal], cotangents: Cotangents) -> None:
                for n, each in cotangents.items():
                    if not isinstance(x := variables[n], Literal) and x in moving:
                        sums[x] = ad.add_jaxvals(sums[x], each) if x in sums else each

            add(jaxpr.outvars, given)
            for eqn, pullback in reversed(recorded):
                if due := {n: sums.pop(x) for n, x in enumerate(eqn.outvars) if x in sums}:
                    add(eqn.invars, pullback(due))
            return {n: sums[jaxpr.invars[n]] for n in active if jaxpr.invars[n] in sums}

        return eval_with(code, arguments, rule), backward

    def _eqn(self, eqn: JaxprEqn, operands: list[Array], active: Positions) -> tuple[list[Any], Any]:
        name = eqn.primitive.name
        # Work that a lane does only because others need it may be NaN, and a zero cotangent times that too.
        if name == "name" and eqn.params["name"] == ANY_LANE:
            return operands, None
        if name in CALLS and not name.startswith(("custom_jvp", "custom_vjp")):
            results, inner = self.call(eqn.params[CALLS[name]], operands, active)
            is_trial = eqn.params.get("name") == "_trial"
            return results, functools.partial(_mask_unused_nans, inner) if is_trial else inner
        if name in ("while", "scan") and any(not link.isdisjoint(active) for link in self.links(eqn)):
            return (self._while if name == "while" else self._scan)(eqn, operands, active)
        pullback = self._cond if name == "cond" else _primitive
        return bind(eqn, operands), functools.partial(pullback, eqn, operands, active)

    def _cond(self, eqn: JaxprEqn, operands: list[Array], active: Positions, given: Cotangents) -> Cotangents:
        wanted = [n - 1 for n in active if any(n in self.links(eqn)[index] for index in given)]

        def through(branch: ClosedJaxpr) -> Cotangents:
            return _zero_filled(self.call(branch, operands[1:], wanted)[1](given), operands[1:], wanted)

        branches = [functools.partial(through, each) for each in eqn.params["branches"]]
        return _shift_keys(lax.switch(operands[0], branches), 1)

    def _iteration_vjp(
        self, eqn: JaxprEqn, operands: list[Array], active: Positions, given: Cotangents
    ) -> tuple[Cotangents, Callable[..., tuple[Cotangents, Cotangents]]]:
        """A loop's cotangents after its last iteration, and the VJP of one iteration.

        They are those of its constants and its carry, keyed by their index among the body's operands.
        """
        (body, skipped, carry), links = _loop_parts(eqn), self.links(eqn)
        like = operands[skipped:]
        reached = frozenset[int]().union(*(links[n] for n in given))
        moving = {*active, *(skipped + n for n in carry if not links[n - carry.start].isdisjoint(active))}
        wanted = sorted(n - skipped for n in reached & moving)
        last = _zero_filled(_shift_keys(given, carry.start), like, (n for n in wanted if n < carry.stop))

        def back(
            arguments: list[Array], after: Cotangents, stacked: Cotangents
        ) -> tuple[Cotangents, Cotangents]:
            carried = {n - carry.start: each for n, each in after.items() if n in carry}
            pulled = _zero_filled(self.call(body, arguments, wanted)[1](carried | stacked), arguments, wanted)
            before = {n: pulled[n] if n in carry else ad.add_jaxvals(after[n], pulled[n]) for n in after}
            return before, {n: each for n, each in pulled.items() if n >= carry.stop}

        return last, back

    def _scan(self, eqn: JaxprEqn, operands: list[Array], active: Positions) -> tuple[list[Array], Pullback]:
        body, _, carry = _loop_parts(eqn)
        fixed, rows = operands[: carry.start], operands[carry.stop :]
        length, reverse = eqn.params["length"], eqn.params["reverse"]

        def iterate(state: list[Array], row: list[Array]) -> Any:
            found = self.compiled(body)(*fixed, *state, *row)
            return found[: len(carry)], (found[len(carry) :], state)

        def backward(given: Cotangents) -> Cotangents:
            last, back = self._iteration_vjp(eqn, operands, active, given)
            scanned = tape, rows, {n: each for n, each in given.items() if n >= len(carry)}
            found = lax.scan(
                lambda x, row: back([*fixed, *row[0], *row[1]], x, row[2]), last, scanned, length, not reverse
            )
            return found[0] | found[1]

        final, (stacked, tape) = lax.scan(iterate, operands[carry.start : carry.stop], rows, length, reverse)
        return final + stacked, backward

    def _while(self, eqn: Any, operands: list[Array], active: Positions) -> tuple[list[Array], Pullback]:
        """Tape a `while`. All runs of a batch share one iteration count, so they write whole vectors."""
        body, skipped, carry = _loop_parts(eqn)
        fixed, first = operands[skipped : skipped + carry.start], operands[skipped + carry.start :]

        def going(state: list[Array]) -> Array:
            return self.call(eqn.params["cond_jaxpr"], [*operands[:skipped], *state], ())[0][0]

        def iterate(state: _Recording) -> _Recording:
            count, now, tape = state
            index = count & (_TAPE_LENGTH - 1)
            tape = [with_row(rows, index, x) for rows, x in zip(tape, now, strict=True)]
            return count + 1, _if(going(now), lambda now: self.compiled(body)(*fixed, *now), now), tape

        @jax.jit
        def record(most: Array, tape: list[jax.Array]) -> _Recording:
            init = jnp.int32(0), first, tape
            return lax.while_loop(lambda x: (x[0] < most) & any_lane(going(x[1])), iterate, init)

        def backward(given: Cotangents) -> Cotangents:
            last, back = self._iteration_vjp(eqn, operands, active, given)

            def undo(state: _Rewinding) -> _Rewinding:
                left, tape, after = state
                is_spent = (left < length) & ((length - left) & (_TAPE_LENGTH - 1) == 0)
                tape = record(lax.select(is_spent, left, np.int32(0)), tape)[2]
                index = (left - 1) & (_TAPE_LENGTH - 1)
                now = [row_at(each, index) for each in tape]
                return left - 1, tape, _if(going(now), lambda x: back([*fixed, *now], x, {})[0], after)

            return _shift_keys(lax.while_loop(lambda x: x[0] > 0, undo, (length, tape, last))[2], skipped)

        blank = [lax.empty((_TAPE_LENGTH, *x.aval.shape), x.aval.dtype) for x in eqn.outvars]
        length, final, tape = record(np.int32(np.iinfo(np.int32).max), blank)
        return final, backward


def _primitive(eqn: Any, operands: list[Array], active: Positions, given: Cotangents) -> Cotangents:
    """Apply JAX's own VJP rule. Equal equations share its trace, which is most of the compile time."""
    name, shapes = eqn.primitive.name, {(x.aval.shape, x.aval.dtype) for x in (*eqn.invars, *eqn.outvars)}
    # Most equations are of these two kinds, and binding them is quicker than calling a rule.
    if name == "add" and len(shapes) == 1:
        return dict.fromkeys(active, given[0])
    if name == "mul" and len(shapes) == 1:
        return {n: bind(eqn, [given[0], operands[1 - n]])[0] for n in active}
    if name == "dynamic_update_slice":
        # JAX's rule writes before it reads, which would copy the whole array.
        _, update, *corner = operands
        part = lax.dynamic_slice(given[0], corner, np.shape(update), allow_negative_indices=False)
        return {0: bind(eqn, [given[0], jnp.zeros_like(part), *corner])[0], 1: part}
    rule = _rule.__wrapped__ if any(core.jaxprs_in_params(eqn.params)) else _rule
    return rule(eqn.primitive, tuple(eqn.params.items()), active)(operands, given)


@functools.lru_cache(maxsize=1024)
def _rule(
    primitive: core.Primitive, params: tuple[tuple[str, object], ...], active: Positions
) -> Callable[..., Cotangents]:
    @jax.jit
    def pullback(operands: list[Array], given: Cotangents) -> Cotangents:
        def results(inputs: dict[int, Array]) -> Cotangents:
            filled = (inputs.get(n, each) for n, each in enumerate(operands))
            found = primitive.bind(*filled, **primitive.get_bind_params(dict(params)))
            return {n: found[n] for n in given} if primitive.multiple_results else {0: found}

        return jax.vjp(results, {n: operands[n] for n in active})[1](given)[0]

    return pullback
