"""Projected Levenberg-Marquardt steps in the unit box: in a kernel for one start, driven from the host."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.rows import take
from jaxepi._engines import status
from jaxepi._engines.elimination import solved
from jaxepi._inference.posing.objective import Evaluation
from jaxepi._model.numbers import Array

_STALLS, _MOST_DAMPING = 3, 1e13
# At a minimum, no single unknown can lower the loss by more than this share of it.
_STATIONARY = 1e-6
# Steps in one call. Between calls the starts that are left close ranks, so that few lanes idle.
_TURNS = 6


class Descent(NamedTuple):
    """A start on its way down. Its loss is NaN before the first evaluation, and infinite if that failed.

    Attributes:
        scales: A fading memory of each unknown's curvature.
        damping: As a share of the scales. A step that fails multiplies it by `growth`.
        stalls: How many steps in a row have gained less than `tolerance` times the loss and its `floor`.
        tilt: A vector whose product with the point is added to the loss.
    """

    point: Array
    loss: Array
    gradient: Array
    curvature: Array
    scales: Array
    damping: Array
    growth: Array
    stalls: Array
    tolerance: Array
    floor: Array
    tilt: Array

    @classmethod
    def begun(
        cls, points: np.ndarray, tilt: Array = 0, damping: float = 1, tolerance: float = 0, floor: Array = 0
    ) -> "Descent":
        """For many starts, on the host."""
        count, size = points.shape
        scalars = np.empty((6, count), points.dtype)
        scalars[:5], scalars[5] = np.array([np.nan, damping, 2, 0, tolerance])[:, None], floor
        gradient, scales, tilts = np.zeros((3, count, size), points.dtype)
        tilts[:] = tilt
        curvature = np.zeros((count, size, size), points.dtype)
        return cls._make((points, scalars[0], gradient, curvature, scales, *scalars[1:], tilts))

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
        pull = lax.select(free, -gradient - lax.dot(system, held), held)
        step = lax.squeeze(solved(lax.select(both, system, identity), lax.expand_dims(pull, [1])), [1])
        inside = lax.clamp(-point, step, 1 - point)
        return free & (inside == step), inside

    pressed = ((point <= 0) & (gradient >= 0)) | ((point >= 1) & (gradient <= 0))
    return lax.fori_loop(0, 3, refine, (~pressed, zeros))[1]


def _step(evaluate: Callable[[Array], Evaluation], now: Descent) -> tuple[Descent, Array, Array]:
    point, loss, gradient, curvature = now[:4]
    is_first, tiny = loss != loss, np.finfo(point.dtype).tiny * 1e8
    # The memory keeps an unknown that has lost its effect from flying off.
    own = lax.slice(lax.reshape(curvature, [curvature.size]), [0], [curvature.size], [len(point) + 1])
    scales = lax.max(own, 0.25 * now.scales)
    scales = lax.max(scales, 1e-12 * lax.reduce_max(scales, [0]) + tiny)
    step = _damped_step(point, gradient, curvature, now.damping * scales)
    promised = abs(lax.dot(step, gradient + 0.5 * lax.dot(curvature, step)))
    tried = lax.select(
        is_first, point, lax.select(step >= 1 - point, np.ones(len(point), point.dtype), point + step)
    )
    found = evaluate(tried)
    trial = tried, found.loss + lax.dot(now.tilt, tried), found.gradient + now.tilt, found.curvature
    # The curvature is not finite if any derivative is not.
    is_sound = lax.is_finite(trial[1] + lax.reduce_sum(trial[2], [0]) + lax.reduce_sum(trial[3], [0, 1]))
    outcome = jnp.where(is_sound | (found.status != status.OK), found.status, status.SOLVER_FAILED)
    trial = tried, jnp.where(outcome == status.OK, trial[1], np.inf), *trial[2:]
    gained = loss - trial[1]
    better = gained > 0
    point, loss, gradient, curvature = (
        lax.select(better | is_first, *pair) for pair in zip(trial, now, strict=False)
    )
    # Nielsen's rule: ease the damping as far as the quadratic model kept its promise.
    kept = lax.min(gained, promised) / (promised + tiny)
    factor = jnp.where(better, jnp.maximum(0.2, 1 - (2 * kept - 1) ** 3), jnp.where(is_first, 1, now.growth))
    small = now.tolerance * (abs(loss) + now.floor)
    stalls = jnp.where(
        (abs(gained) <= small) & (promised <= small), now.stalls + 1, jnp.where(better, 0, now.stalls)
    )
    damping, growth = (
        jnp.maximum(now.damping * factor, 1e-13),
        jnp.where(better | is_first, 2, 2 * now.growth),
    )
    after = Descent(point, loss, gradient, curvature, scales, damping, growth, stalls, *now[-3:])
    return after, found.predicted, outcome


def descend(
    evaluate: Callable[[Array], Evaluation], now: Descent, turns: Array, values: int
) -> tuple[Descent, Array, Array]:
    """Up to `turns` evaluations. Also the last one's status, and its predictions, which are `values` long."""
    begun = np.int32(0), (now, lax.full([values], 0, now.point.dtype), np.int8(status.OK))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < turns) & carry[1][0].going,
        lambda carry: (carry[0] + 1, _step(evaluate, carry[1][0])),
        begun,
    )[1]


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray
    losses: np.ndarray
    converged: np.ndarray


def _gain_left(points: np.ndarray, gradient: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The most that moving one unknown within its bounds would lower the quadratic model."""
    with np.errstate(over="ignore"):
        move = np.clip(-gradient / np.maximum(diagonal, 1e-300), -points, 1 - points)
    return np.max(-move * (gradient + 0.5 * diagonal * move), axis=1)


def is_stationary(points: Array, loss: Array, gradient: Array, curvature: Array, floor: Array) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        left = _gain_left(points, gradient, np.einsum("nii->ni", curvature))
        return np.isfinite(loss) & (left <= _STATIONARY * abs(loss) + floor)


def levenberg_marquardt(
    advance: Callable[[Descent, np.ndarray, int], Descent],
    starts: np.ndarray,
    tilts: np.ndarray,
    damping: float,
    floor: np.ndarray,
    tolerance: float = 1e-8,
    most_steps: int = 400,
) -> Minima:
    """Descend from each start. Those that are done are evaluated no more.

    Args:
        advance: Takes the starts of the given numbers on by some evaluations.
        floor: A loss so small that it counts as zero.
        tolerance: A start is done when its steps lower the loss by less than this share of it.
        damping: The first damping, as a share of each unknown's curvature.
    """
    every, going = Descent.begun(starts.copy(), tilts, damping, tolerance, floor), np.arange(len(starts))
    for done in range(0, most_steps + 1, _TURNS):
        moved = advance(take(every, going), going, min(_TURNS, most_steps + 1 - done))
        for whole, part in zip(every, moved, strict=True):
            whole[going] = part
        going = going[moved.going]
        if not len(going):
            break
    points, loss, gradient, curvature = (part.astype(float) for part in every[:4])
    converged = is_stationary(points, loss, gradient, curvature, floor)
    converged[going] &= abs(loss[going]) <= every.floor[going]
    return Minima(points, loss, converged)
