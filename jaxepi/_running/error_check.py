"""The error check. Each run is repeated at finer tolerances, and by more robust methods, until two agree.

Comparing a fine run with a coarse one, at a far looser tolerance, estimates the global error of the results.
At a high order the coarse run costs little, and no run's outcome depends on any other run.
"""

import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import put, take
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import MAX_LEVELS, Accuracy, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._errors import warn
from jaxepi._model.numbers import Array

# A gap (the relative difference of a coarse and a fine run) can be small by chance, where error terms cancel.
# So it counts as at least the gap of the previous level, divided by this.
_MAX_GAIN = 30


class Attempt(NamedTuple):
    """A run at one tolerance level. On the host it holds many runs, with one row of `values` for each.

    Attributes:
        values: Results whose error is relative down to the `floor`: one for all, or a pytree like them.
        others: Results that are derived from the values, and are not compared.
    """

    values: Any
    status: Array
    floor: Any
    others: Any = None


class Ladder(NamedTuple):
    """One method's tolerance levels, as arrays padded to a fixed shape. The first `rungs` are in use."""

    levels: Array
    rungs: Array
    rtol: Array

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(levels: tuple[Level, ...], rtol: float, dtype: np.dtype) -> "Ladder":
        pad = levels[-1:] * (MAX_LEVELS - len(levels))
        return Ladder(np.array(levels + pad, dtype), np.array(len(levels), np.int32), np.array(rtol, dtype))


class Checked(NamedTuple):
    """A kernel's output. A run that is not settled (accepted) goes on to a more robust method, if any."""

    results: Any
    status: Array
    is_settled: Array


def _difference(coarse: Array, fine: Array, floor: Array, xp: ModuleType) -> Array:
    return abs(coarse - fine) / xp.maximum(abs(fine), floor)


def _gap(difference: Array, coarse: Array, fine: Array, xp: ModuleType) -> Array:
    """The `difference` of two runs with these statuses; infinity if those differ or the solver failed."""
    alike = (coarse == fine) & (fine != status.SOLVER_FAILED) & (difference < np.inf)
    # A finer step cannot fix these failures.
    is_final = (fine == status.INVALID_INPUT) | (fine >= status.CHATTER) & (coarse == fine)
    return xp.where(is_final, 0, xp.where(alike, difference, np.inf))


def _largest_difference(coarse: Attempt, fine: Attempt, dtype: np.dtype) -> Array:
    """The largest relative difference. Nonnegative floats order as their bits, NaN last, which is faster."""
    bits = np.dtype(f"i{dtype.itemsize}")
    largest, floors = jnp.zeros((), bits), jax.tree.broadcast(fine.floor, fine.values)
    for old, new, floor in zip(*map(jax.tree.leaves, (coarse.values, fine.values, floors)), strict=True):
        largest = jnp.maximum(largest, jnp.abs(_difference(old, new, floor, jnp)).view(bits).max(initial=0))
    return largest.view(dtype)


def refined(attempt: Callable[[Level], Attempt], ladder: Ladder) -> tuple[Attempt, Array]:
    """Refine one run until a tolerance level agrees with the previous one. This is a pure function.

    Returns the last attempt, and whether it is settled. If no two levels agreed it is not, and its status is
    not OK. A single level is accepted without a check.
    """
    attempt, rtol = jax.jit(attempt), ladder.rtol

    def level(number: Array) -> Level:
        return Level(*lax.dynamic_index_in_dim(ladder.levels, number, 0, False, allow_negative_indices=False))

    def refine(carry: Any) -> Any:
        number, coarse, before, _, _ = carry
        fine = attempt(level(number))
        is_first, is_last = number == 0, number + 1 == ladder.rungs
        difference = lax.cond(
            is_first, lambda: 0 * rtol, lambda: _largest_difference(coarse, fine, rtol.dtype)
        )
        gap = _gap(difference, coarse.status, fine.status, jnp)
        agrees = (lax.max(gap, before / _MAX_GAIN) <= rtol) | (gap <= rtol / 1000)
        is_settled = lax.select(is_first, is_last, agrees)
        is_broken = ~is_first & (fine.status == status.SOLVER_FAILED)
        return number + 1, fine, jnp.where(is_first, 0, gap), is_settled, is_settled | is_broken | is_last

    blank = jax.tree.map(
        lambda x: lax.full(x.shape, 0, x.dtype), attempt.eval_shape(level(np.zeros((), np.int32)))
    )
    begun = np.int32(0), blank, 0 * rtol, np.array(False), np.array(False)
    _, found, _, is_settled, _ = lax.while_loop(lambda carry: ~carry[-1], refine, begun)
    missed = ~is_settled & (found.status == status.OK)
    return found._replace(status=jnp.where(missed, status.NOT_ACCURATE, found.status)), is_settled


def within_rtol(
    kernel_of: Callable[[Method], RowKernel],
    stages: Iterable[Stage],
    accuracy: Accuracy,
    shared: tuple[object, ...],
    rows: object,
    device: jax.Device | None = None,
    out: Checked | None = None,
) -> Checked:
    """The results of `rows`, each within rtol or with the status that says why not.

    Args:
        kernel_of: Gives a method's kernel, which runs `refined` on the `Ladder` that follows `shared`.
    """
    found, left = out, None
    for method, levels in stages:
        given = *shared, Ladder.of(levels, accuracy.rtol, accuracy.dtype)
        if left is None:
            found = kernel_of(method)(given, rows, device, out)
            left = np.flatnonzero(~found.is_settled)
        else:
            part = kernel_of(method)(given, take(rows, left), device)
            put(found, left, part)
            left = left[~part.is_settled]
        if not len(left):
            break
    assert found is not None
    return found


def gaps(coarse: Attempt, fine: Attempt) -> np.ndarray:
    """The gap of each of many runs, on the host. A run has one floor, or one for each of its values."""
    floor = fine.floor.reshape(len(fine.values), -1)
    with np.errstate(all="ignore"):
        largest = _difference(coarse.values, fine.values, floor, np).max(axis=1, initial=0)
    return np.asarray(_gap(largest, coarse.status, fine.status, np))


def warn_if_step_is_coarse(accuracy: Accuracy, error: float) -> list[str]:
    """Warn if a fixed step's `error` exceeds rtol. The warning is also returned, for a fit's verdict."""
    if not error > accuracy.rtol:
        return []
    message = (
        f"With step={accuracy.step:g} the results err by about {error:.2e}, more than "
        f"rtol={accuracy.rtol:g}. Shorten the step, or leave it out."
    )
    warn(message)
    return [message]
