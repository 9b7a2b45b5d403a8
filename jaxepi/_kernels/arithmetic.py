"""The rules for arithmetic: on one element at a time, and along axes. JAX's meaning is the specification.

Reductions and contractions accumulate in index order.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxepi._kernels import functions
from jaxepi._kernels.arrays import Buffer, Index, Lazy, Shape, Tensor, indices, inserted, is_small, replaced
from jaxepi._kernels.code import BOOL, INDEX, Code, Unsupported, Value, fma, maximum, minimum, where
from jaxepi._kernels.interpreter import Operation, Written, rule
from jaxepi._kernels.program import Equation, Program

_ACCUMULATORS = 8

COMBINE: dict[str, Callable[[Value, Value], Value]] = {
    **dict.fromkeys(("sum", "add"), lambda a, b: a | b if a.dtype == BOOL else a + b),
    **dict.fromkeys(("prod", "mul"), operator.mul),
    **{"sub": operator.sub, "max": maximum, "min": minimum},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
}


def _divide(a: Value, b: Value, remainder: bool = False) -> Value:
    """As in XLA, an integer divided by 0 is -1 with itself as the remainder, and no division traps."""
    if a.dtype.kind == "f":
        return functions.fmod(a, b) if remainder else a / b
    signed = a.dtype.kind == "i"
    unsafe = b.equals(0) | (a.equals(np.iinfo(a.dtype).min) & b.equals(-1)) if signed else b.equals(0)
    name = ("s" if signed else "u") + ("rem" if remainder else "div")
    return where(b.equals(0), a if remainder else -1, a.code.apply(name, a.dtype, a, where(unsafe, 1, b)))


def _shift(name: str, a: Value, b: Value) -> Value:
    bits = 8 * a.dtype.itemsize
    inside = b.view(np.dtype(f"u{b.dtype.itemsize}")) < bits
    if inside.known:
        return a.code.apply(name, a.dtype, a, b)
    shifted = a.code.apply(name, a.dtype, a, where(inside, b, bits - 1))
    return shifted if name == "ashr" else where(inside, shifted, 0)


def _sign(x: Value) -> Value:
    zero = x.like(0).call("copysign", x) if x.dtype.kind == "f" else x
    return where(x > 0, 1, where(x < 0, -1, where(x.equals(0), zero, x)))


def _integer_power(x: Value, n: int) -> Value:
    if n < 0:
        return _divide(x.like(1), _integer_power(x, -n))
    if n < 2:
        return x if n else x.like(1)
    rest = _integer_power(x * x, n // 2)
    return x * rest if n % 2 else rest


def _select(which: Value, *cases: Value) -> Value:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = where(which if which.dtype == bool else which >= number, case, chosen)
    return chosen


def ordinal(x: Value) -> Value:
    """An integer key for the total order of floats: -NaN, -inf, ..., -0, 0, ..., inf, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = functions.bits_of(x)
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


_ELEMENTARY = "cos cosh exp expm1 log log1p sin sinh tanh "
_SPECIAL = "acos acosh asin asinh atan atan2 atanh cbrt digamma erf erfc lgamma"
_TO_EVEN = lax.RoundingMethod.TO_NEAREST_EVEN
_OPERATORS = "abs add ge gt le lt neg sub xor"

PLAIN: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{name: operator.methodcaller("call", name) for name in ("ceil", "floor", "sqrt")},
    **{name: getattr(functions, name) for name in (_ELEMENTARY + _SPECIAL).split()},
    "add_any": operator.add,
    "and": operator.and_,
    "clamp": lambda least, x, most: minimum(maximum(x, least), most),
    "div": _divide,
    "eq": Value.equals,
    "eq_to": lambda a, b: ordinal(a).equals(ordinal(b)),
    "exp2": lambda x: functions.power(x.like(2), x),
    "is_finite": lambda x: abs(x) < math.inf,
    "le_to": lambda a, b: ordinal(a) <= ordinal(b),
    "logistic": lambda x: 1 / (functions.exp(-x) + 1),
    "lt_to": lambda a, b: ordinal(a) < ordinal(b),
    "max": maximum,
    "min": minimum,
    "multiply_add": fma,
    "multiply_sub": lambda a, b, c: fma(a, b, -c),
    "ne": Value.differs,
    "not": operator.invert,
    "or": operator.or_,
    "population_count": lambda x: x.call("ctpop"),
    "pow": functions.power,
    "rem": functools.partial(_divide, remainder=True),
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "select_n": _select,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "sign": _sign,
    "square": lambda x: x * x,
    "sub_product": lambda a, b, c: fma(-a, b, c),
    "tan": lambda x: functions.sin(x) / functions.cos(x),
}
# These take the result's type and the equation's parameters too.
_WITH_PARAMETERS: dict[str, Callable[..., Value]] = {
    "convert_element_type": lambda dtype, x, **_: x.to(dtype),
    "integer_pow": lambda _, x, y: _integer_power(x, y),
    "mul": lambda dtype, a, b, **_: a.to(dtype) * b.to(dtype),
    "round": lambda _, x, rounding_method: x.call("rint" if rounding_method == _TO_EVEN else "round"),
}


def _map_elements(op: Operation, function: Callable[..., Any]) -> Callable[[Index], Any]:
    """Apply `function` elementwise. Scalars, and axes of length 1, are broadcast."""
    operands = [each if each.shape == op.shape else op.code.materialized(each) for each in op.operands]
    return lambda i: function(
        *[x[tuple(0 if n == 1 else at for n, at in zip(x.shape, i, strict=False))] for x in operands]
    )


def _scalar_function(eqn: Equation) -> Callable[..., Value]:
    dtype = eqn.outputs[0].dtype
    return PLAIN.get(eqn.name) or functools.partial(_WITH_PARAMETERS[eqn.name], dtype, **eqn.params)


@rule("each", cost=8)
def _each(op: Operation, *operands: Tensor, body: Program) -> Written:
    def on_elements(*values: Value) -> list[Value]:
        known = dict(zip(body.inputs, values, strict=True))
        for eqn in body.eqns:
            known[eqn.outputs[0]] = _scalar_function(eqn)(*(known[each] for each in eqn.inputs))
        return [known[each] for each in body.outputs]

    elements = _map_elements(op, on_elements)
    if len(body.outputs) == 1:
        return lambda i: elements(i)[0]
    varying = body.outputs_vary([each.varies for each in operands])
    results = [
        Buffer(op.code, op.shape, x.dtype, flag) for x, flag in zip(body.outputs, varying, strict=True)
    ]
    for i in indices(op.code, op.shape):
        for result, value in zip(results, elements(i), strict=True):
            result.put(i, value)
    return results


@rule(*PLAIN, *_WITH_PARAMETERS, elementwise=True)
def _elementwise(op: Operation, *operands: Tensor, **_: object) -> Written:
    return _map_elements(op, _scalar_function(op.eqn))


@rule("bitcast_convert_type")
def _bitcast(op: Operation, x: Tensor, *, new_dtype: np.dtype) -> Written:
    if x.shape != op.shape:
        raise Unsupported("kernels cannot split or join the bits of numbers")
    return _map_elements(op, lambda x: x.view(new_dtype))


def _identity(code: Code, kind: str, dtype: np.dtype) -> Value:
    limits = np.iinfo(dtype) if dtype.kind in "iu" else None
    least, most = (limits.min, limits.max) if limits else (0, 1) if dtype == BOOL else (-math.inf, math.inf)
    neutrals = {"prod": 1, "and": 1 if dtype == BOOL else -1, "max": least, "min": most}
    return code.constant(neutrals.get(kind, 0), dtype)


def _fold(
    code: Code, shape: Shape, varies: bool, first: Sequence[Value], step: Callable[..., Sequence[Value]]
) -> Sequence[Value]:
    """Carry values through `step(index, *values)` for every index."""
    if is_small(shape):
        return functools.reduce(lambda values, i: step(i, *values), indices(code, shape), first)
    return code.fold(indices(code, shape), varies, first, step)


def _merge_index(rest: Index, axes: Sequence[int], entries: Index) -> Index:
    """An index with `entries` on `axes`, and `rest` on the others."""
    given, others = dict(zip(axes, entries, strict=True)), iter(rest)
    return tuple(given[axis] if axis in given else next(others) for axis in range(len(rest) + len(axes)))


@rule("pmax", *(f"reduce_{kind}" for kind in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(op: Operation, x: Tensor, *, axes: Shape, **_: object) -> Written:
    code, kind = op.code, "max" if op.eqn.name == "pmax" else op.eqn.name.removeprefix("reduce_")
    first, along = _identity(code, kind, x.dtype), tuple(x.shape[axis] for axis in axes)

    def element(i: Index) -> Value:
        def step(j: Index, so_far: Value) -> list[Value]:
            value = x[_merge_index(i, axes, j)]
            return [value if so_far is first else COMBINE[kind](so_far, value)]

        return _fold(code, along, x.varies, [first], step)[0]

    return element


@rule("argmax", "argmin")
def _arg_extreme(op: Operation, x: Tensor, *, axes: Shape, index_dtype: np.dtype) -> Written:
    code, kind = op.code, op.eqn.name.removeprefix("arg")

    def element(i: Index) -> Value:
        def step(j: Index, best: Value, best_at: Value) -> list[Value]:
            value = x[_merge_index(i, axes, j)]
            is_first_nan = value.differs(value) & best.equals(best)
            wins = (value > best if kind == "max" else value < best) | is_first_nan
            return [where(wins, value, best), where(wins, j[0], best_at)]

        first = [_identity(code, kind, x.dtype), code.constant(0, INDEX)]
        return _fold(code, (x.shape[axes[0]],), x.varies, first, step)[1].to(index_dtype)

    return element


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(op: Operation, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    kind, length = op.eqn.name.removeprefix("cum"), x.shape[axis]
    result = op.code.variable(x.shape, x.dtype, x.varies)
    for i in indices(op.code, replaced(x.shape, axis, min(length, 1))):

        def step(j: Index, so_far: Value, i: Index = i) -> list[Value]:
            index = replaced(i, axis, length - 1 - j[0] if reverse else j[0])
            result.put(index, value := COMBINE[kind](so_far, x[index]))
            return [value]

        _fold(op.code, (length,), x.varies, [_identity(op.code, kind, x.dtype)], step)
    return result


def _sum_of_products(op: Operation, along: Shape, pair: Callable[[Index, Index], Sequence[Value]]) -> Written:
    code, dtype, varies = op.code, op.dtype, op.varies

    def elements(targets: list[Index]) -> Sequence[Value]:
        def step(j: Index, *sums: Value) -> list[Value]:
            pairs = [[each.to(dtype) for each in pair(i, j)] for i in targets]
            return [fma(a, b, so_far) for so_far, (a, b) in zip(sums, pairs, strict=True)]

        return _fold(code, along, varies, [code.constant(0, dtype)] * len(targets), step)

    if is_small(op.shape) or is_small(along) or op.eqn.outputs[0] in op.frame.program.sampled:
        return lambda i: elements([i])[0]
    # Several accumulators at once hide latency, and share their loads.
    result, axis = Buffer(op.code, op.shape, dtype, varies), max(n for n, x in enumerate(op.shape) if x > 1)
    length = op.shape[axis]
    blocks = -(-length // (_ACCUMULATORS if code.lanes <= 4 else _ACCUMULATORS // 2))
    size = -(-length // blocks)
    for i in indices(code, replaced(op.shape, axis, 1)):
        for block in code.count(blocks):
            first = minimum(block * size, length - size)
            targets = [replaced(i, axis, first + number) for number in range(size)]
            for index, value in zip(targets, elements(targets), strict=True):
                result.put(index, value)
    return result


@rule("dot_general", rereads=True)
def _dot(op: Operation, a: Tensor, b: Tensor, **params: Sequence[Sequence[Shape]]) -> Written:
    (summed_a, summed_b), (batch_a, batch_b) = params["dimension_numbers"]
    batched, middle = len(batch_a), len(a.shape) - len(summed_a)

    def pair(i: Index, j: Index) -> list[Value]:
        both = (*i[:batched], *j)
        left = a[_merge_index(i[batched:middle], (*batch_a, *summed_a), both)]
        return [left, b[_merge_index(i[middle:], (*batch_b, *summed_b), both)]]

    return _sum_of_products(op, tuple(a.shape[axis] for axis in summed_a), pair)


@rule("conv_general_dilated", rereads=True)
def _convolve(op: Operation, x: Tensor, kernel: Tensor, **params: Any) -> Written:
    if {*params["lhs_dilation"], params["feature_group_count"], params["batch_group_count"]} != {1}:
        raise Unsupported("kernels lack grouped and transposed convolutions")
    code, (x_axes, kernel_axes, result_axes) = op.code, params["dimension_numbers"]
    geometry = params["window_strides"], params["rhs_dilation"], params["padding"], x_axes[2:]

    def pair(i: Index, j: Index) -> list[Value]:
        batch, feature, *where_to = (i[axis] for axis in result_axes)
        index, inside = [batch, j[0]], code.constant(True, BOOL)
        for at, offset, stride, gap, (low, _), axis in zip(where_to, j[1:], *geometry, strict=True):
            entry = code.constant(-low, INDEX) + at * int(stride) + offset * int(gap)
            inside = inside & (entry >= 0) & (entry < x.shape[axis])
            index.append(where(inside, entry, 0))
        value = where(inside, x[_merge_index((), x_axes, tuple(index))], 0)
        return [value, kernel[_merge_index((), kernel_axes, (feature, *j))]]

    return _sum_of_products(op, tuple(kernel.shape[axis] for axis in kernel_axes[1:]), pair)


def _sorting_network(length: int) -> np.ndarray:
    """The comparators of Batcher's odd-even merge sorting network, in order. All lanes use the same ones."""
    sizes = [1 << power for power in range((length - 1).bit_length())]
    pairs = [
        (low, low + gap)
        for size in sizes
        for gap in sizes[: size.bit_length()][::-1]
        for first in range(gap % size, length - gap, 2 * gap)
        for low in range(first, min(first + gap, length - gap))
        if low // (2 * size) == (low + gap) // (2 * size)
    ]
    return np.array(pairs, INDEX).reshape(-1, 2)


def _sort_key(x: Value) -> Value:
    return ordinal(where(x.equals(0), 0, where(x.differs(x), math.nan, x))) if x.dtype.kind == "f" else x


@rule("sort")
def _sort(op: Operation, *operands: Tensor, dimension: int, num_keys: int, **_: object) -> list[Buffer]:
    code, length = op.code, op.shape[dimension]
    if length > 4096:
        raise Unsupported("kernels sort no more than 4,096 numbers")
    # Each element's original index is the last key, which makes the sort stable.
    positions = Lazy(op.shape, INDEX, False, lambda i: code.constant(0, INDEX) + i[dimension])
    arrays = [op.code.copy(each, op.varies) for each in (*operands, positions)]
    pairs = op.code.constant_array(_sorting_network(length))
    for rest in indices(code, op.shape[:dimension] + op.shape[dimension + 1 :]):
        for comparator in code.count(pairs.shape[0]):
            low, high = (inserted(rest, dimension, pairs[comparator, side]) for side in (0, 1))
            values = [(each[low], each[high]) for each in arrays]
            swap = values[-1][0] > values[-1][1]
            for pair in values[:num_keys][::-1]:
                a, b = map(_sort_key, pair)
                swap = (a > b) | (a.equals(b) & swap)
            for each, (a, b) in zip(arrays, values, strict=True):
                each.put(low, where(swap, b, a))
                each.put(high, where(swap, a, b))
    return arrays[:-1]
