"""Primitives that work on one element at a time."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxepi._kernels import functions
from jaxepi._kernels.arrays import Buffer, Index, Tensor, Unrolled, indices
from jaxepi._kernels.interpreter import Operation, Written, interpret, rule
from jaxepi._kernels.program import Program
from jaxepi._kernels.values import Unsupported, Value, fma, maximum, minimum, where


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
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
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


def _mapped(op: Operation, function: Callable[..., Any]) -> Callable[[Index], Any]:
    """Apply `function` elementwise. Scalars, and axes of length 1, are broadcast."""
    operands = [each if each.shape == op.shape else op.memory.materialized(each) for each in op.operands]
    return lambda i: function(
        *[x[tuple(0 if n == 1 else at for n, at in zip(x.shape, i, strict=False))] for x in operands]
    )


@rule("each", cost=8)
def _each(op: Operation, *operands: Tensor, body: Program) -> Written:
    memory = op.memory

    def on_elements(*values: Value) -> list[Value]:
        given = [Unrolled((), value.dtype, lambda _, value=value: value) for value in values]  # type: ignore[misc]
        return [each[()] for each in interpret(memory, body, given)]

    elements = _mapped(op, on_elements)
    if len(op.results) == 1:
        return lambda i: elements(i)[0]
    varying = body.outputs_vary([each.varies for each in operands])
    results = [
        Buffer(memory, op.shape, x.dtype, varies) for x, varies in zip(op.results, varying, strict=True)
    ]
    for i in indices(op.code, op.shape):
        for result, value in zip(results, elements(i), strict=True):
            result.put(i, value)
    return results


@rule(*PLAIN, *_WITH_PARAMETERS, elementwise=True)
def _elementwise(op: Operation, *_: Tensor, **params: object) -> Written:
    return _mapped(op, PLAIN.get(op.name) or functools.partial(_WITH_PARAMETERS[op.name], op.dtype, **params))


@rule("bitcast_convert_type")
def _bitcast(op: Operation, x: Tensor, *, new_dtype: np.dtype) -> Written:
    if x.shape != op.shape:
        raise Unsupported("kernels cannot split or join the bits of numbers")
    return _mapped(op, lambda x: x.view(new_dtype))
