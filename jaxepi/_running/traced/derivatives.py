"""Derivatives of a run, of any order and in either mode, as attempts that the error check can compare.

A derivative can cross zero, so its error is scaled by the size of the run's values as well: as if each input
were perturbed by its own size.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi._engines import reverse, status
from jaxepi._model.numbers import Array
from jaxepi._model.views import total
from jaxepi._running.error_check import Attempt

# Arrays keyed by their index among the inputs of a run, or among its results. Those left out are zero.
Sparse = dict[int, Array]
Solve = Callable[[Sparse], Attempt]


class Operands(NamedTuple):
    """A run's inputs, and the factors (tangents or a cotangent) in which one of its derivatives is linear.

    Attributes:
        ok: For a derivative, whether the run itself succeeded.
        factors: A tangent of the inputs for each order. In reverse mode the first is a cotangent instead.
    """

    inputs: Sparse
    ok: Array | None = None
    factors: tuple[Sparse, ...] = ()


def tolerance(order: int) -> float:
    """The tolerance of a derivative, as a multiple of rtol. Each order may err ten times as much.

    Of the 6, `_compared` takes a factor of 3. The 2 is a measured margin against runs that agree by chance.
    """
    return 10**order / 6 if order else 1


def _largest(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.abs(each).max(initial=0) for each in arrays))


def _size(x: Array) -> Array:
    return jnp.where((largest := _largest([x])) > 0, largest, 1)


def normalised(operands: Operands, is_reverse: bool) -> tuple[Operands, Array]:
    """Scale each factor to size 1. Also returns the product of their sizes, which is 0 if any factor is."""
    factors, sizes = [], []
    for number, factor in enumerate(operands.factors):
        is_cotangent = is_reverse and not number
        size = _largest(x if is_cotangent else x / _size(operands.inputs[n]) for n, x in factor.items())
        factors.append({n: x / size for n, x in factor.items()})
        sizes.append(size)
    product = jnp.where((jnp.stack(sizes) == 0).any(), 0, functools.reduce(jnp.multiply, sizes))
    return operands._replace(factors=tuple(factors)), product


def _jvp(
    function: Callable[[Sparse], tuple[Sparse, Attempt]], tangent: Sparse, inputs: Sparse
) -> tuple[Sparse, Attempt]:
    moving = {n: inputs[n] for n in tangent}
    return jax.jvp(lambda moved: function(inputs | moved), (moving,), (tangent,), has_aux=True)[1:]


def _along(solve: Solve, tangents: Iterable[Sparse]) -> Callable[[Sparse], tuple[Sparse, Attempt]]:
    function = lambda inputs: ((run := solve(inputs)).values, run)  # noqa: E731
    for tangent in tangents:
        function = functools.partial(_jvp, function, tangent)
    return function


def _compared(derivatives: Sparse, sizes: Sparse, run: Attempt) -> Attempt:
    """Each derivative, shifted away from zero by one to three times its size or that of the values."""
    shifted = {n: 2 * jnp.hypot(sizes[n], x) + x for n, x in derivatives.items()}
    is_broken = (run.status == status.OK) & ~jnp.isfinite(_largest(derivatives.values()))
    zero = jnp.zeros((), jnp.result_type(*shifted.values()))
    return Attempt(shifted, jnp.where(is_broken, status.SOLVER_FAILED, run.status), zero, derivatives)


def in_forward_mode(solve: Solve, operands: Operands) -> Attempt:
    """The derivative of each result along the factors, as its `others`."""
    derivatives, run = _along(solve, operands.factors)(operands.inputs)
    return _compared(derivatives, {n: jnp.maximum(abs(y), run.floor[n]) for n, y in run.values.items()}, run)


def in_reverse_mode(solve: Solve, operands: Operands, wanted: Iterable[int]) -> Attempt:
    """The gradient in the `wanted` inputs, as its `others`."""
    inputs, (cotangent, *tangents) = operands.inputs, operands.factors
    function = _along(solve, tangents)
    _, pullback, run = reverse.vjp(lambda moved: function(inputs | moved), {n: inputs[n] for n in wanted})
    # A run that failed may have a very long tape.
    gradient = jax.lax.cond(
        run.status == status.OK,
        lambda: pullback(cotangent),
        lambda: {n: jnp.zeros_like(inputs[n]) for n in wanted},
    )
    size = total(
        (jnp.abs(cotangent[n]) * jnp.maximum(abs(y), run.floor[n])).sum() for n, y in run.values.items()
    )
    return _compared(gradient, {n: size / _size(inputs[n]) for n in gradient}, run)
