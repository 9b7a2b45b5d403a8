"""The series of a traced function's results from those of its arguments, by a rule for each primitive.

A series knows its function only near where it was made. It cannot see a branch that is taken later, or a
pulse whose foot is still far below rounding. So such operations leave a `Guard`, which ends the step first.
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

from jaxepi._engines.jaxprs import bind, evaluate
from jaxepi._engines.ode.series import Series, Term, WeightedSum, scaled, summed
from jaxepi._kernels.decompositions import SHORTHANDS
from jaxepi._kernels.program import HIGH_LEVEL, expanded
from jaxepi._model.numbers import Array


class NoSeries(Exception):
    """An operation on time or the state has no rule here."""


class Guard(NamedTuple):
    """The series hold only until `of` has moved by `room`: down if `side` is 1, and up if it is -1.

    Attributes:
        is_corner: It is a branch at which the rates bend, but cannot jump.
    """

    of: Series
    side: Array | int
    room: Array
    is_branch: bool = False
    is_corner: bool = False


class Expansion:
    """Follows jaxprs. A value is a `Series` if it changes within a step, and otherwise an array.

    Args:
        spacing: Each jump is displaced by another multiple of this share of its argument. Jumps that would
            fall on one moment are then passed one by one, and each has its own derivative.
    """

    def __init__(self, spacing: Array | None = None) -> None:
        self.spacing, self.jumps = spacing, 0
        self.guards: list[Guard] = []
        # In the order of their making. Asking for a term in that order keeps Python's recursion shallow.
        self.made: list[Series] = []

    def follow(self, code: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        return evaluate(code, arguments, self._take)

    def _take(self, step: Any, operands: list[Any]) -> list[Any]:
        name = step.primitive.name
        label = type(step.params["_prim"]).__name__ if name == HIGH_LEVEL else str(step.params.get("name"))
        is_search = label.lower().removesuffix("_impl").endswith("searchsorted")
        if is_search and isinstance(operands[1], Series) and getattr(operands[0], "ndim", 0) == 1:
            return [_search(_Operation(self.guards, step), *operands)]
        if name == "jit":
            return self.follow(step.params["jaxpr"], operands)
        if not any(isinstance(each, Series) for each in operands):
            return bind(step, operands)
        if name == HIGH_LEVEL and label == "Einsum":
            return self.follow(expanded(step), operands)
        if name == "custom_jvp_call" and _is_from_jax(step.params["call_jaxpr"]):
            return self.follow(step.params["call_jaxpr"], operands)
        if name in _TIES and self.spacing is not None:
            operands = self._displaced(step, operands)
        if name in SHORTHANDS:
            blanks = (jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in step.invars)
            return self.follow(jax.make_jaxpr(SHORTHANDS[name])(*blanks), operands)
        if name not in _RULES:
            raise NoSeries(name)
        lifted = (
            Series(jnp.asarray(each, atom.aval.dtype))
            if _is_real(atom) and not isinstance(each, Series)
            else each
            for each, atom in zip(operands, step.invars, strict=True)
        )
        found = _RULES[name](_Operation(self.guards, step), *lifted)
        results = found if type(found) is list else [found]
        results = [
            _at_full_shape(each, out.aval.shape) for each, out in zip(results, step.outvars, strict=True)
        ]
        self.made += [each for each in results if type(each) is Series]
        return results

    def _displaced(self, step: Any, operands: list[Any]) -> list[Any]:
        place = 0 if isinstance(operands[0], Series) else 1
        x, result = operands[place], step.outvars[0].aval
        if step.params.get("new_dtype", np.dtype(int)).kind == "f" or not x.parts:
            return operands
        multiples = self.jumps + 1 + np.arange(result.size, dtype=x[0].dtype).reshape(result.shape)
        self.jumps += result.size
        size = lax.stop_gradient(summed(lax.abs(scaled(part[0], weight)) for part, weight in x.parts.items()))
        way = _TIES[step.primitive.name] * (-1) ** place or _side(x[0] >= 0, x[0])
        shift = size * self.spacing * multiples * way
        return [*operands[:place], _at_full_shape(x + Series(shift), result.shape), *operands[place + 1 :]]


def _is_from_jax(code: ClosedJaxpr) -> bool:
    """Such as `relu`. A user's own rule of differentiation may say something else than its function does."""
    return str(code.jaxpr.debug_info.func_filename).startswith(jax.__path__[0] + os.sep)


def _is_real(atom: Any) -> bool:
    return atom.aval.dtype.kind == "f"


def _at_full_shape(x: Any, shape: tuple[int, ...]) -> Any:
    if not shape or not isinstance(x, Series):
        return x
    if isinstance(x, WeightedSum) and all(part[0].shape == shape for part in (x, *x.parts)):
        return x
    return Series.of(lambda k: x[k] if x[k] is None or x[k].shape == shape else jnp.broadcast_to(x[k], shape))


def _side(is_above: Array, like: Array) -> Array:
    return lax.select(is_above, lax.full_like(like, 1), lax.full_like(like, -1))


class _Operation(NamedTuple):
    guards: list[Guard]
    step: Any

    def now(self, *operands: Any) -> Any:
        """The plain result, at the start of the step."""
        found = bind(self.step, [each[0] if isinstance(each, Series) else each for each in operands])
        return found if self.step.primitive.multiple_results else found[0]

    def branch(self, gap: Series, is_above: Array, is_corner: bool = False) -> None:
        side = _side(is_above, gap[0])
        self.guards.append(Guard(gap, side, lax.mul(side, gap[0]), True, is_corner))

    def approach(self, x: Series, share: float, beyond: float = 0) -> None:
        """Let `x` go this `share` of its way to 0, and `beyond` that."""
        self.guards.append(Guard(x, _side(x[0] >= 0, x[0]), lax.abs(x[0]) * share + beyond))

    def between(self, x: Series, below: Any, above: Any, is_branch: bool) -> None:
        self.guards.extend([Guard(x, 1, below, is_branch), Guard(x, -1, above, is_branch)])


def _linear(op: _Operation, *operands: Any) -> Any:
    """The same primitive on each term. Indices and conditions stay as they are."""

    @functools.cache
    def terms(k: int) -> list[Term]:
        if k and all(each[k] is None for each in operands if isinstance(each, Series)):
            return [None] * len(op.step.outvars)
        given = [each[k] if isinstance(each, Series) else each for each in operands]
        shapes = [atom.aval for atom in op.step.invars]
        found = op.now(
            *(lax.full(a.shape, 0, a.dtype) if x is None else x for x, a in zip(given, shapes, strict=True))
        )
        return found if op.step.primitive.multiple_results else [found]

    return [Series.of(lambda k, n=n: terms(k)[n]) for n in range(len(op.step.outvars))]  # type: ignore[misc]


def _chosen(first: Array, a: Series, b: Series) -> Series:
    def term(k: int) -> Term:
        if a[k] is None and b[k] is None:
            return None
        return jnp.where(first, *(0 if each[k] is None else each[k] for each in (a, b)))

    return Series.of(term)


def _larger(op: _Operation, a: Series, b: Series, sign: int = 1) -> Series:
    gap = a - b if sign > 0 else b - a
    op.branch(gap, is_first := gap[0] >= 0, is_corner=True)
    return Series((lax.max if sign > 0 else lax.min)(a[0], b[0]), _chosen(is_first, a, b).__getitem__)


def _compare(op: _Operation, a: Series, b: Series | None = None) -> Array:
    gap, name = a if b is None else a - b, op.step.primitive.name
    if name not in ("gt", "le"):
        op.branch(gap, gap[0] >= 0)
    if name not in ("ge", "lt"):
        op.branch(gap, gap[0] > 0)
    return op.now(a) if b is None else op.now(a, b)


def _whole(op: _Operation, x: Series, lowest: Array) -> Array:
    """A result that holds while `x` is between `lowest` and one more."""
    op.between(x, x[0] - lowest, lowest + 1 - x[0], is_branch=True)
    return op.now(x)


def _search(op: _Operation, knots: Array, x: Series) -> Array:
    """The place of `x` among rising `knots`, as in `jnp.interp`. It holds until the next knot."""
    place, far = op.now(knots, x), np.finfo(x[0].dtype).max ** 0.25
    place = place[0] if op.step.primitive.multiple_results else place
    ends = jnp.pad(jnp.asarray(knots, x[0].dtype), 1, constant_values=(-far, far))
    op.between(x, x[0] - ends[place], ends[place + 1] - x[0], is_branch=True)
    return place


def _convert(op: _Operation, x: Series) -> Any:
    kind = op.step.outvars[0].aval.dtype.kind
    if kind not in "fbiu":
        raise NoSeries("complex numbers")
    if kind in "iu":
        return _whole(op, x, lax.select(x[0] < 0, lax.ceil(x[0]) - 1, lax.floor(x[0])))
    return _linear(op, x) if kind == "f" else _compare(op, x)


def _remainder(op: _Operation, a: Series, b: Series) -> Series:
    first = op.now(a, b)
    left = Series(first, (a - b * Series(lax.round((a[0] - first) / b[0]))).__getitem__)
    is_above, size = a[0] >= 0, _chosen(b[0] >= 0, b, -b)
    op.branch(left, jnp.broadcast_to(is_above, first.shape))
    op.branch(size - _chosen(is_above, left, -left), jnp.ones(first.shape, bool))
    return left


def _divide(op: _Operation, a: Series, b: Series) -> Series:
    op.approach(b, 0.5)
    return a / b


def _integer_power(op: _Operation, x: Series) -> Any:
    n = op.step.params.get("y", 2)
    # A high power can hide a pulse, and the logarithm that would show it fails where x passes 0.
    if abs(n) > 4:
        raise NoSeries("a high power")
    one = Series(lax.full_like(x[0], 1))
    power = functools.reduce(Series.__mul__, [x] * abs(n)) if n else one
    return power if n >= 0 else _divide(op, one, power)


def _exp(op: _Operation, x: Series, first: Array) -> Series:
    op.guards.append(Guard(x, -1, 2 - 0.25 * lax.min(x[0], x[0].dtype.type(0))))
    return Series.integral(first, lambda f: f * x.slope)


def _log(op: _Operation, x: Series, first: Array) -> Series:
    op.approach(x, 0.5)
    return Series.integral(first, lambda _: x.slope / x)


def _power(op: _Operation, x: Series, y: Any) -> Series:
    exponent = y if isinstance(y, Series) else Series(jnp.asarray(y, x[0].dtype))
    return _exp(op, exponent * _log(op, x, lax.log(lax.abs(x[0]))), op.now(x, y))


def _root(op: _Operation, x: Series) -> Series:
    op.approach(x, 0.5)
    return Series.integral(lax.sqrt(x[0]), lambda f: x.slope / f * 0.5)


def _waves(op: _Operation, x: Series) -> tuple[Series, Series]:
    op.between(x, 2, 2, is_branch=False)
    sine = Series.integral(lax.sin(x[0]), lambda _: cosine * x.slope)
    cosine = Series.integral(lax.cos(x[0]), lambda _: -(sine * x.slope))
    return sine, cosine


def _switch(slope: Callable[[Series, Series], Series]) -> Callable[..., Series]:
    """A function that is flat but near 0. `slope(f, x)` is its derivative in x."""

    def rule(op: _Operation, x: Series) -> Series:
        op.approach(x, 0.25, beyond=1)
        return Series.integral(op.now(x), lambda f: slope(f, x) * x.slope)

    return rule


def _bell(x: Series, factor: float) -> Series:
    exponent = -(x * x)
    return Series.integral(lax.exp(exponent[0]), lambda f: f * exponent.slope) * (factor / math.sqrt(math.pi))


# The operations that jump, and the way that their first operand can move without undoing a tie: 0 is outward.
_TIES = {"ceil": -1, "convert_element_type": 0, "floor": 1, "ge": 1, "gt": -1, "le": -1, "lt": 1, "rem": 0}
_LINEAR = (
    "broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather pad reduce_sum "
    "reshape rev scatter-add select_n slice split squeeze stack stop_gradient tile transpose unstack"
)
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_LINEAR.split(), _linear),
    **dict.fromkeys(("dot_general", "conv_general_dilated"), lambda op, a, b: a.product(b, op.now)),
    **dict.fromkeys(("eq", "ge", "gt", "le", "lt", "ne", "sign"), _compare),
    **dict.fromkeys(("integer_pow", "square"), _integer_power),
    "abs": lambda op, x: _larger(op, x, -x),
    "add": lambda op, a, b: a + b,
    "atan": _switch(lambda f, x: Series(x[0].dtype.type(1)) / (x * x + 1)),
    "ceil": lambda op, x: _whole(op, x, op.now(x) - 1),
    "clamp": lambda op, least, x, most: _larger(op, _larger(op, x, least), most, -1),
    "convert_element_type": _convert,
    "cos": lambda op, x: _waves(op, x)[1],
    "div": _divide,
    "erf": _switch(lambda f, x: _bell(x, 2)),
    "erfc": _switch(lambda f, x: _bell(x, -2)),
    "exp": lambda op, x: _exp(op, x, op.now(x)),
    "expm1": lambda op, x: Series(op.now(x), _exp(op, x, lax.exp(x[0])).__getitem__),
    "floor": lambda op, x: _whole(op, x, op.now(x)),
    "is_finite": lambda op, x: op.now(x),
    "log": lambda op, x: _log(op, x, op.now(x)),
    "log1p": lambda op, x: _log(op, x + 1, op.now(x)),
    "logistic": _switch(lambda f, x: f * Series(lax.logistic(-x[0]), (-f).__getitem__)),
    "max": _larger,
    "min": functools.partial(_larger, sign=-1),
    "mul": lambda op, a, b: a * b,
    "neg": lambda op, x: -x,
    "pow": _power,
    "rem": _remainder,
    "round": lambda op, x: _whole(op, x, op.now(x) - 0.5),
    "sin": lambda op, x: _waves(op, x)[0],
    "sqrt": _root,
    "sub": lambda op, a, b: a - b,
    "tanh": _switch(lambda f, x: -(f * f) + 1),
}
