"""Projected Levenberg-Marquardt steps in the unit box: in a kernel for one start, driven from the host.

The damping follows Nielsen (1999), and is scaled by the curvature of each unknown (Moré 1978).
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.rows import put, take
from jaxepi._engines import status
from jaxepi._engines.elimination import solved
from jaxepi._inference.problem.objective import A, Evaluation
from jaxepi._model.numbers import Array

# A descent ends after this many negligible steps in a row, or when its damping has grown this large.
_STALLS, _MOST_DAMPING = 3, 1e13
# At a minimum, no single unknown can lower the loss by more than this fraction of it.
_STATIONARY = 1e-6
# Steps in one call of the kernel. Finished starts are dropped between calls, so that few lanes idle.
_STEPS_A_CALL = 6
# How often a step is solved again, with the unknowns that would cross a bound held on it.
_ACTIVE_SET_PASSES = 3


class Stopping(NamedTuple):
    """The initial damping and the stopping rule of a search.

    Attributes:
        damping: The initial damping, relative to each unknown's curvature.
        tolerance: A step is negligible if it lowers the loss by less than this fraction of it.
    """

    damping: float = 1.0
    tolerance: float = 1e-8
    most_steps: int = 400


class Descent(NamedTuple, Generic[A]):
    """The state of one start. Its loss is NaN before the first evaluation, and infinite if that failed.

    Attributes:
        scales: A decaying maximum of each unknown's curvature.
        damping: The damping, relative to the scales. A step that fails multiplies it by `growth`.
        stalls: How many steps in a row have gained less than `tolerance` times the loss and its `floor`.
        linear_term: A vector whose product with the point is added to the loss.
    """

    point: A
    loss: A
    gradient: A
    curvature: A
    scales: A
    damping: A
    growth: A
    stalls: A
    tolerance: A
    floor: A
    linear_term: A

    @staticmethod
    def begun(
        points: np.ndarray,
        linear_terms: np.ndarray,
        damping: float = 1,
        tolerance: float = 0,
        floors: np.ndarray | float = 0,
    ) -> "Descent[np.ndarray]":
        """The initial state of many starts, on the host."""
        (count, size), dtype = points.shape, points.dtype
        loss, *scalars = (np.full(count, x, dtype) for x in (np.nan, damping, 2, 0, tolerance, floors))
        gradient, scales = np.zeros((2, count, size), dtype)
        curvature = np.zeros((count, size, size), dtype)
        return Descent._make(
            (points, loss, gradient, curvature, scales, *scalars, linear_terms.astype(dtype))
        )

    @property
    def going(self) -> Array:
        return (self.loss != np.inf) & (self.stalls < _STALLS) & (self.damping < _MOST_DAMPING)


def _damped_step(point: Array, gradient: Array, curvature: Array, damping: Array) -> Array:
    """The minimum of the damped quadratic model. An unknown that would cross a bound stops on it."""
    identity, zeros = np.eye(len(point), dtype=point.dtype), np.zeros(len(point), point.dtype)
    system = curvature + lax.mul(lax.expand_dims(damping, [0]), identity)

    def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        free, inside = found
        held = lax.select(free, zeros, inside)
        both = lax.bitwise_and(*(lax.broadcast_in_dim(free, identity.shape, [axis]) for axis in (0, 1)))
        right = lax.select(free, -gradient - lax.dot(system, held), held)
        step = lax.squeeze(solved(lax.select(both, system, identity), lax.expand_dims(right, [1])), [1])
        inside = lax.clamp(-point, step, 1 - point)
        return free & (inside == step), inside

    pressed = ((point <= 0) & (gradient >= 0)) | ((point >= 1) & (gradient <= 0))
    return lax.fori_loop(0, _ACTIVE_SET_PASSES, refine, (~pressed, zeros))[1]


def _step(
    evaluate: Callable[[Array], Evaluation[Array]], now: Descent[Array]
) -> tuple[Descent[Array], Array, Array]:
    point, loss, gradient, curvature = now[:4]
    is_first, tiny = loss != loss, np.finfo(point.dtype).tiny * 1e8
    # The scales decay slowly, so that an unknown whose curvature vanishes still takes bounded steps.
    diagonal = lax.slice(lax.reshape(curvature, [curvature.size]), [0], [curvature.size], [len(point) + 1])
    scales = lax.max(diagonal, 0.25 * now.scales)
    scales = lax.max(scales, 1e-12 * lax.reduce_max(scales, [0]) + tiny)
    step = _damped_step(point, gradient, curvature, now.damping * scales)
    predicted = jnp.abs(lax.dot(step, gradient + 0.5 * lax.dot(curvature, step)))
    tried = lax.select(
        is_first, point, lax.select(step >= 1 - point, np.ones(len(point), point.dtype), point + step)
    )
    found = evaluate(tried)
    trial = (
        tried,
        found.loss + lax.dot(now.linear_term, tried),
        found.gradient + now.linear_term,
        found.curvature,
    )
    # The curvature is not finite if any derivative is not.
    is_sound = lax.is_finite(trial[1] + lax.reduce_sum(trial[2], [0]) + lax.reduce_sum(trial[3], [0, 1]))
    outcome = jnp.where(is_sound | (found.status != status.OK), found.status, status.SOLVER_FAILED)
    trial = tried, jnp.where(outcome == status.OK, trial[1], np.inf), *trial[2:]
    gained = loss - trial[1]
    better = gained > 0
    point, loss, gradient, curvature = (
        lax.select(better | is_first, *pair) for pair in zip(trial, now, strict=False)
    )
    # The gain ratio, of the actual to the predicted decrease, sets the next damping.
    ratio = lax.min(gained, predicted) / (predicted + tiny)
    factor = jnp.where(better, jnp.maximum(0.2, 1 - (2 * ratio - 1) ** 3), jnp.where(is_first, 1, now.growth))
    small = now.tolerance * (jnp.abs(loss) + now.floor)
    stalls = jnp.where(
        (jnp.abs(gained) <= small) & (predicted <= small), now.stalls + 1, jnp.where(better, 0, now.stalls)
    )
    damping = jnp.maximum(now.damping * factor, 1 / _MOST_DAMPING)
    growth = jnp.where(better | is_first, 2, 2 * now.growth)
    after = Descent(point, loss, gradient, curvature, scales, damping, growth, stalls, *now[-3:])
    return after, found.predicted, outcome


def descend(
    evaluate: Callable[[Array], Evaluation[Array]], now: Descent[Array], steps: Array, values: int
) -> tuple[Descent[Array], Array, Array]:
    """Up to `steps` evaluations. Also the last one's predictions, which are `values` long, and its status."""
    begun: tuple[Descent[Array], Array, Array] = (
        now,
        lax.full([values], 0, now.point.dtype),
        np.array(status.OK, np.int8),
    )
    return jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & carry[1][0].going,
        lambda carry: (carry[0] + 1, _step(evaluate, carry[1][0])),
        (np.int32(0), begun),
    )[1]


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray
    losses: np.ndarray
    converged: np.ndarray


def is_stationary(
    points: np.ndarray, loss: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Whether no move of one unknown within its bounds would lower the quadratic model noticeably."""
    diagonal = np.einsum("nii->ni", curvature)
    with np.errstate(over="ignore", invalid="ignore"):
        move = np.clip(-gradient / np.maximum(diagonal, 1e-300), -points, 1 - points)
        gain = np.max(-move * (gradient + 0.5 * diagonal * move), axis=1)
        return np.isfinite(loss) & (gain <= _STATIONARY * abs(loss) + floors)


def levenberg_marquardt(
    advance: Callable[[Descent[np.ndarray], np.ndarray, int], Descent[np.ndarray]],
    starts: np.ndarray,
    linear_terms: np.ndarray,
    floors: np.ndarray,
    stopping: Stopping,
) -> Minima:
    """Minimise from each start. Those that have finished are not evaluated again.

    Args:
        advance: Advances the starts with the given indices by a number of evaluations.
        floors: For each start, a loss so small that it counts as zero.
    """
    every = Descent.begun(starts.copy(), linear_terms, stopping.damping, stopping.tolerance, floors)
    going = np.arange(len(starts))
    for left in range(stopping.most_steps + 1, 0, -_STEPS_A_CALL):
        moved = advance(take(every, going), going, min(_STEPS_A_CALL, left))
        put(every, going, moved)
        if not len(going := going[moved.going]):
            break
    points, loss, gradient, curvature = (part.astype(float) for part in every[:4])
    converged = is_stationary(points, loss, gradient, curvature, floors)
    converged[going] &= abs(loss[going]) <= every.floor[going]
    return Minima(points, loss, converged)
