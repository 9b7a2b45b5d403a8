"""Taylor-mode differentiation of a jaxpr: series of results from series of arguments, by primitive rules.

A series is only valid locally. It cannot show a branch that is taken later, or a pulse whose tail is still
far below rounding error. So such operations record a `Guard`, which ends the step before that.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxepi._engines.ode.series import Series, Term, WeightedSum, scaled, summed
from jaxepi._kernels.decompositions import SHORTHANDS
from jaxepi._kernels.program import HIGH_LEVEL, bind, eval_with, expanded
from jaxepi._model.numbers import Array


class NoSeries(Exception):
    """An operation on time or the state has no Taylor rule."""


class Guard(NamedTuple):
    """A limit on the step: `of` may move by at most `room`, down if `side` is 1, and up if it is -1.

    Attributes:
        is_kink: The branch is a kink: the rates are continuous there, but their derivatives are not.
    """

    of: Series
    side: Array | int
    room: Array
    is_branch: bool = False
    is_kink: bool = False


class Expansion:
    """A jaxpr interpreter. A value is a `Series` if it changes within a step, and otherwise an array.

    Args:
        spacing: Each discontinuity is shifted by a different multiple of this fraction of its argument.
            Simultaneous ones are then crossed one by one, and each has its own derivative.
    """

    def __init__(self, spacing: Array | None = None) -> None:
        self.spacing, self.jumps = spacing, 0
        self.guards: list[Guard] = []
        # In order of creation. Computing terms in that order keeps Python's recursion shallow.
        self.made: list[Series] = []

    def evaluate(self, code: ClosedJaxpr, arguments: Sequence[object]) -> list[Series | Array]:
        return eval_with(code, arguments, self._eval_eqn)

    def _eval_eqn(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        label = type(eqn.params["_prim"]).__name__ if name == HIGH_LEVEL else str(eqn.params.get("name"))
        is_search = label.lower().removesuffix("_impl").endswith("searchsorted")
        if is_search and isinstance(operands[1], Series) and getattr(operands[0], "ndim", 0) == 1:
            return [_search(_Operation(self.guards, eqn), *operands)]
        if name == "jit":
            return self.evaluate(eqn.params["jaxpr"], operands)
        if not any(isinstance(each, Series) for each in operands):
            return bind(eqn, operands)
        if name == HIGH_LEVEL and label == "Einsum":
            return self.evaluate(expanded(eqn), operands)
        if name == "custom_jvp_call" and _is_from_jax(eqn.params["call_jaxpr"]):
            return self.evaluate(eqn.params["call_jaxpr"], operands)
        if name in _TIES and self.spacing is not None:
            operands = self._displace_jump(eqn, operands)
        if name in SHORTHANDS:
            blanks = (jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in eqn.invars)
            return self.evaluate(jax.make_jaxpr(SHORTHANDS[name])(*blanks), operands)
        if name not in _RULES:
            raise NoSeries(name)
        lifted = map(_as_series, operands, (atom.aval.dtype for atom in eqn.invars))
        found = _RULES[name](_Operation(self.guards, eqn), *lifted)
        results = found if isinstance(found, list) else [found]
        results = [_at_full_shape(x, out.aval.shape) for x, out in zip(results, eqn.outvars, strict=True)]
        self.made += [each for each in results if type(each) is Series]
        return results

    def _displace_jump(self, eqn: Any, operands: list[Any]) -> list[Any]:
        n = 0 if isinstance(operands[0], Series) else 1
        x, result = operands[n], eqn.outvars[0].aval
        if eqn.params.get("new_dtype", np.dtype(int)).kind == "f" or not x.parts:
            return operands
        multiples = self.jumps + 1 + np.arange(result.size, dtype=x[0].dtype).reshape(result.shape)
        self.jumps += result.size
        size = lax.stop_gradient(summed(lax.abs(scaled(part[0], weight)) for part, weight in x.parts.items()))
        direction = _TIES[eqn.primitive.name] * (-1) ** n or _side(x[0] >= 0, x[0])
        shift = size * self.spacing * multiples * direction
        return [*operands[:n], _at_full_shape(x + Series(shift), result.shape), *operands[n + 1 :]]


def _is_from_jax(code: ClosedJaxpr) -> bool:
    """Whether a `custom_jvp` is JAX's own, like `relu`. A user's JVP rule may disagree with its function."""
    return str(code.jaxpr.debug_info.func_filename).startswith(jax.__path__[0] + os.sep)


def _as_series(x: Series | Array, dtype: np.dtype) -> Series | Array:
    return x if isinstance(x, Series) or dtype.kind != "f" else Series(jnp.asarray(x, dtype))


def _at_full_shape(x: Series | Array, shape: tuple[int, ...]) -> Series | Array:
    if not shape or not isinstance(x, Series):
        return x
    if isinstance(x, WeightedSum) and all(part[0].shape == shape for part in (x, *x.parts)):
        return x
    return Series.of(lambda k: x[k] if x[k] is None or x[k].shape == shape else jnp.broadcast_to(x[k], shape))


def _side(is_above: Array, like: Array) -> Array:
    return lax.select(is_above, lax.full_like(like, 1), lax.full_like(like, -1))


class _Operation(NamedTuple):
    guards: list[Guard]
    eqn: Any

    def now(self, *operands: Series | Array) -> Any:
        """The ordinary result of the operation, at the start of the step."""
        found = bind(self.eqn, [each[0] if isinstance(each, Series) else each for each in operands])
        return found if self.eqn.primitive.multiple_results else found[0]

    def branch(self, gap: Series, is_above: Array, is_kink: bool = False) -> None:
        side = _side(is_above, gap[0])
        self.guards.append(Guard(gap, side, lax.mul(side, gap[0]), True, is_kink))

    def approach(self, x: Series, fraction: float, beyond: float = 0) -> None:
        """Add a guard that lets `x` move this `fraction` of its distance to 0, plus `beyond`."""
        self.guards.append(Guard(x, _side(x[0] >= 0, x[0]), lax.abs(x[0]) * fraction + beyond))

    def between(self, x: Series, below: Any, above: Any, is_branch: bool) -> None:
        self.guards.extend([Guard(x, 1, below, is_branch), Guard(x, -1, above, is_branch)])


def _linear(op: _Operation, *operands: Series | Array) -> list[Series]:
    """The rule for a linear primitive: apply it to each term. Indices and conditions stay as they are."""

    @functools.cache
    def terms(k: int) -> list[Term]:
        if k and all(each[k] is None for each in operands if isinstance(each, Series)):
            return [None] * len(op.eqn.outvars)
        given = [each[k] if isinstance(each, Series) else each for each in operands]
        pairs = zip(given, (atom.aval for atom in op.eqn.invars), strict=True)
        return bind(op.eqn, [lax.full(like.shape, 0, like.dtype) if x is None else x for x, like in pairs])

    return [Series.of(lambda k, n=n: terms(k)[n]) for n in range(len(op.eqn.outvars))]  # type: ignore[misc]


def _select(is_first: Array, a: Series, b: Series) -> Series:
    def term(k: int) -> Term:
        if a[k] is None and b[k] is None:
            return None
        return jnp.where(is_first, *(0 if each[k] is None else each[k] for each in (a, b)))

    return Series.of(term)


def _maximum(op: _Operation, a: Series, b: Series, sign: int = 1) -> Series:
    gap = a - b if sign > 0 else b - a
    op.branch(gap, is_first := gap[0] >= 0, is_kink=True)
    return Series((lax.max if sign > 0 else lax.min)(a[0], b[0]), _select(is_first, a, b).__getitem__)


def _compare(op: _Operation, a: Series, b: Series | None = None) -> Array:
    gap, name = a if b is None else a - b, op.eqn.primitive.name
    if name not in ("gt", "le"):
        op.branch(gap, gap[0] >= 0)
    if name not in ("ge", "lt"):
        op.branch(gap, gap[0] > 0)
    return op.now(a) if b is None else op.now(a, b)


def _piecewise_constant(op: _Operation, x: Series, lowest: Array) -> Array:
    """A piecewise constant result, which holds while `x` is between `lowest` and `lowest + 1`."""
    op.between(x, x[0] - lowest, lowest + 1 - x[0], is_branch=True)
    return op.now(x)


def _search(op: _Operation, knots: Array, x: Series) -> Array:
    """The index of `x` among increasing `knots`, as in `jnp.interp`. It holds until the next knot."""
    index, far = op.now(knots, x), np.finfo(x[0].dtype).max ** 0.25
    index = index[0] if op.eqn.primitive.multiple_results else index
    ends = jnp.pad(jnp.asarray(knots, x[0].dtype), 1, constant_values=(-far, far))
    op.between(x, x[0] - ends[index], ends[index + 1] - x[0], is_branch=True)
    return index


def _convert(op: _Operation, x: Series) -> list[Series] | Array:
    kind = op.eqn.outvars[0].aval.dtype.kind
    if kind not in "fbiu":
        raise NoSeries("complex numbers")
    if kind in "iu":
        return _piecewise_constant(op, x, lax.select(x[0] < 0, lax.ceil(x[0]) - 1, lax.floor(x[0])))
    return _linear(op, x) if kind == "f" else _compare(op, x)


def _remainder(op: _Operation, a: Series, b: Series) -> Series:
    first = op.now(a, b)
    left = Series(first, (a - b * Series(lax.round((a[0] - first) / b[0]))).__getitem__)
    is_above, size = a[0] >= 0, _select(b[0] >= 0, b, -b)
    op.branch(left, jnp.broadcast_to(is_above, first.shape))
    op.branch(size - _select(is_above, left, -left), jnp.ones(first.shape, bool))
    return left


def _divide(op: _Operation, a: Series, b: Series) -> Series:
    op.approach(b, 0.5)
    return a / b


def _integer_power(op: _Operation, x: Series) -> Series:
    n = op.eqn.params.get("y", 2)
    # A high power can hide a pulse, and the logarithm that would reveal it fails where x crosses 0.
    if abs(n) > 4:
        raise NoSeries("a high power")
    one = Series(lax.full_like(x[0], 1))
    power = functools.reduce(Series.__mul__, [x] * abs(n)) if n else one
    return power if n >= 0 else _divide(op, one, power)


def _exp(op: _Operation, x: Series, first: Array) -> Series:
    op.guards.append(Guard(x, -1, 2 - 0.25 * lax.min(x[0], x[0].dtype.type(0))))
    return Series.integral(first, lambda f: f * x.derivative)


def _log(op: _Operation, x: Series, first: Array) -> Series:
    op.approach(x, 0.5)
    return Series.integral(first, lambda _: x.derivative / x)


def _power(op: _Operation, x: Series, y: Series | Array) -> Series:
    exponent = y if isinstance(y, Series) else Series(jnp.asarray(y, x[0].dtype))
    return _exp(op, exponent * _log(op, x, lax.log(lax.abs(x[0]))), op.now(x, y))


def _sqrt(op: _Operation, x: Series) -> Series:
    op.approach(x, 0.5)
    return Series.integral(lax.sqrt(x[0]), lambda f: x.derivative / f * 0.5)


def _sine_and_cosine(op: _Operation, x: Series) -> tuple[Series, Series]:
    op.between(x, 2, 2, is_branch=False)
    sine = Series.integral(lax.sin(x[0]), lambda _: cosine * x.derivative)
    cosine = Series.integral(lax.cos(x[0]), lambda _: -(sine * x.derivative))
    return sine, cosine


def _sigmoid_rule(derivative: Callable[[Series, Series], Series]) -> Callable[..., Series]:
    """The rule for a sigmoid, which is flat except near 0. `derivative(f, x)` is its derivative in x."""

    def rule(op: _Operation, x: Series) -> Series:
        op.approach(x, 0.25, beyond=1)
        return Series.integral(op.now(x), lambda f: derivative(f, x) * x.derivative)

    return rule


def _gaussian(x: Series, factor: float) -> Series:
    exponent, height = -(x * x), factor / math.sqrt(math.pi)
    return Series.integral(lax.exp(exponent[0]), lambda f: f * exponent.derivative) * height


# Discontinuous operations, and the way that the first operand can move and keep a tie's result: 0 is outward.
_TIES = {"ceil": -1, "convert_element_type": 0, "floor": 1, "ge": 1, "gt": -1, "le": -1, "lt": 1, "rem": 0}
_LINEAR = (
    "broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather pad reduce_sum "
    "reshape rev scatter-add select_n slice split squeeze stack stop_gradient tile transpose unstack"
)
_RULES: dict[str, Callable[..., Series | Array | list[Series]]] = {
    **dict.fromkeys(_LINEAR.split(), _linear),
    **dict.fromkeys(("dot_general", "conv_general_dilated"), lambda op, a, b: a.product(b, op.now)),
    **dict.fromkeys(("eq", "ge", "gt", "le", "lt", "ne", "sign"), _compare),
    **dict.fromkeys(("integer_pow", "square"), _integer_power),
    "abs": lambda op, x: _maximum(op, x, -x),
    "add": lambda op, a, b: a + b,
    "atan": _sigmoid_rule(lambda f, x: Series(x[0].dtype.type(1)) / (x * x + 1)),
    "ceil": lambda op, x: _piecewise_constant(op, x, op.now(x) - 1),
    "clamp": lambda op, least, x, most: _maximum(op, _maximum(op, x, least), most, -1),
    "convert_element_type": _convert,
    "cos": lambda op, x: _sine_and_cosine(op, x)[1],
    "div": _divide,
    "erf": _sigmoid_rule(lambda f, x: _gaussian(x, 2)),
    "erfc": _sigmoid_rule(lambda f, x: _gaussian(x, -2)),
    "exp": lambda op, x: _exp(op, x, op.now(x)),
    "expm1": lambda op, x: Series(op.now(x), _exp(op, x, lax.exp(x[0])).__getitem__),
    "floor": lambda op, x: _piecewise_constant(op, x, op.now(x)),
    "is_finite": lambda op, x: op.now(x),
    "log": lambda op, x: _log(op, x, op.now(x)),
    "log1p": lambda op, x: _log(op, x + 1, op.now(x)),
    "logistic": _sigmoid_rule(lambda f, x: f * Series(lax.logistic(-x[0]), (-f).__getitem__)),
    "max": _maximum,
    "min": functools.partial(_maximum, sign=-1),
    "mul": lambda op, a, b: a * b,
    "neg": lambda op, x: -x,
    "pow": _power,
    "rem": _remainder,
    "round": lambda op, x: _piecewise_constant(op, x, op.now(x) - 0.5),
    "sin": lambda op, x: _sine_and_cosine(op, x)[0],
    "sqrt": _sqrt,
    "sub": lambda op, a, b: a - b,
    "tanh": _sigmoid_rule(lambda f, x: -(f * f) + 1),
}
