"""Confidence intervals, by Laplace's approximation or by profile likelihood. An unbounded end is infinite.

Both sides of every unknown's profile are traced together, with one batch of refits at each step.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._errors import warn
from jaxepi._inference.problem.box import fraction_of
from jaxepi._inference.problem.objective import Evaluation
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.minimisers import Stopping
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.sandwich import covariance_root
from jaxepi._running.ranges import Range

# Profiling is steered by the likelihood root z (the square root of the increase in deviance), which is nearly
# linear. Each step aims to raise z by `_STRIDE` of its critical value, and a side ends within `_NEAR` of it.
_STRIDE, _NEAR = 0.3, 0.01
# Steps are fractions of the unknown's range.
_FIRST_STEP, _LONGEST_STEP, _MOST_ROUNDS = 0.05, 0.25, 40
# The refits need less accuracy than the fit.
_RTOL_FACTOR, _STOPPING = 100, Stopping(1e-4, 1e-7, 80)
# A refit whose deviance is this much below the fit's causes a warning.
_BETTER = 0.5
# An end is unbounded if removing other bounds would lower the deviance by this fraction of the threshold.
_BOUND_MATTERS = 0.25


def wald_intervals(best: Estimate, level: float) -> np.ndarray:
    """The lower and upper ends of Wald intervals around each mode, symmetric on the scale of the search."""
    box, thresholds, ends = best.problem.box, best.sandwich.thresholds(level), []
    for estimate in best.modes:
        values, sd = estimate.vector, np.linalg.norm(estimate.jacobian @ estimate.cov_root, axis=1)
        # On a bound the likelihood falls off like an exponential, whose tail is longer.
        sandwich = estimate.sandwich
        is_active = abs(estimate.bound_gradient) * estimate.sd > 0.5 * sandwich.inflation**0.5
        half_width = np.where(is_active, -np.log1p(-level) * sandwich.inflation, sandwich.quantiles(level))
        with np.errstate(all="ignore"):
            half_width = np.array([[-1], [1]]) * half_width * sd * np.sqrt(1 - estimate.delta / thresholds)
            ends.append(np.where(box.log_axes, values * np.exp(half_width / values), values + half_width))
    return mark_unbounded(best, np.array([np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]]))


def mark_unbounded(estimate: Estimate, ends: np.ndarray) -> np.ndarray:
    """Make infinite the ends that reach a bound, and both ends of a weakly identified unknown."""
    (low, high), weak, values = map(np.asarray, estimate.problem.bounds), estimate.weak, estimate.vector
    below = weak | (np.minimum(ends[0], values) <= low + 1e-9 * abs(low))
    above = weak | (np.maximum(ends[1], values) >= high - 1e-9 * abs(high))
    return np.array([np.where(below, -np.inf, ends[0]), np.where(above, np.inf, ends[1])])


class Profile(NamedTuple):
    """The increase in deviance at sorted values of one unknown, and the ends of its interval."""

    values: np.ndarray
    deltas: np.ndarray
    threshold: float
    low: float
    high: float


# A generator that yields a value to fix and two starts for the refit. It receives the increase in deviance,
# all refitted values, and the part of that increase due to bounds. It returns the end of the interval.
_Walk = Generator[tuple[float, np.ndarray, np.ndarray], tuple[float, np.ndarray, float], float]


def _walk(estimate: Estimate, axis: int, side: int, threshold: float, deltas: dict[float, float]) -> _Walk:
    """Follow one side of a profile, and record it in `deltas`. `u` is a fraction of the unknown's range."""
    problem, box, z_end = estimate.problem, estimate.problem.box, threshold**0.5
    highest = box.join(problem.values_at(np.ones(box.size)))[axis]
    span = Range(float(problem.bounds.low[axis]), float(highest), box.log_axes[axis])
    # Another mode within the threshold is part of the interval, whatever ridge lies between.
    inside = [mode for mode in estimate.modes if mode.delta < threshold]
    deltas |= {float(mode.vector[axis]): mode.delta for mode in inside}
    outermost = max(inside, key=lambda mode: side * mode.vector[axis])
    last, last_z = outermost.vector, outermost.delta**0.5
    last_u = float(fraction_of(last[axis], span.low, span.high, span.log))
    deviations = estimate.jacobian @ estimate.cov_root
    tangent, step = deviations @ deviations[axis], min(_STRIDE * z_end * estimate.sd[axis], _FIRST_STEP)
    # The nearest point known to lie past the end: its u, its z and its value.
    bracket: tuple[float, float, float] | None = None
    while abs(last_u - (side > 0)) > 1e-9:
        move = side * step
        if bracket:
            move = (bracket[0] - last_u) * np.clip((z_end - last_z) / (bracket[1] - last_z), 0.2, 0.95)
        value = float(span.quantile(u := np.clip(last_u + move, 0, 1)))
        ahead = last + tangent * (value - last[axis]) / (tangent[axis] or np.inf)
        delta, found, from_bounds = yield value, last, ahead
        z = np.sqrt(max(delta, 0))
        strides = (z - last_z) / (_STRIDE * z_end)
        if not bracket and strides > 3 and step > 1e-9:
            # The step was so long that the refit may have found another local minimum. Retry a shorter one.
            step = abs(u - last_u) * max(1 / strides, 0.1)
            continue
        deltas[value], is_narrow = delta, bracket and abs(bracket[0] - last_u) < 1e-6 * step
        if abs(z - z_end) <= _NEAR * z_end or (is_narrow and z > z_end):
            if z - last_z > 2 * _NEAR * z_end and not is_narrow:
                u = last_u + (u - last_u) * (z_end - last_z) / (z - last_z)
            is_unbounded = from_bounds > _BOUND_MATTERS * threshold or not (np.isfinite(z) and 0 <= u <= 1)
            return side * np.inf if is_unbounded else float(span.quantile(u))
        if z > z_end:
            bracket = u, z, value
            continue
        if bracket and abs(bracket[0] - u) < 0.02 * step:
            # The refit beyond may have stuck in a worse local minimum, so it no longer brackets the end.
            deltas.pop(bracket[2], None)
            bracket = None
        tangent, last, last_u, last_z = found - last, found, u, z
        step = min(step / np.clip(strides, 1 / 3, 2), _LONGEST_STEP)
    return side * np.inf


def profiles(estimate: Estimate, axes: Sequence[int], level: float) -> Iterator[Profile]:
    problem, box = estimate.problem, estimate.problem.box
    thresholds, deltas = estimate.sandwich.thresholds(level), {axis: dict[float, float]() for axis in axes}
    walks = {(n, side): _walk(estimate, n, side, thresholds[n], deltas[n]) for n in axes for side in (-1, 1)}
    rung, rtol = estimate.rung, _RTOL_FACTOR * problem.setting.accuracy.rtol
    answers, ends = dict.fromkeys(walks), {}
    for turn in range(_MOST_ROUNDS + 1):
        asked, bounds, starts = [], [], []
        for key, answer in answers.items():
            try:
                value, *guesses = walks[key].send(answer) if answer else next(walks[key])
            except StopIteration as stop:
                ends[key] = stop.value
                continue
            asked.append(key)
            bounds.append(box.pinned(problem.bounds, key[0], value))
            starts.append([box.encode(box.by_name(each), bounds[-1]) for each in guesses])
        if not asked or turn == _MOST_ROUNDS:
            break
        batch = ProblemBatch(problem, [replace(problem.objective, bounds=each) for each in bounds])
        numbers = np.arange(len(asked))
        losses = batch.evaluate(rung, np.vstack(starts), numbers.repeat(2)).loss.reshape(-1, 2)
        minima, rung = refit(batch, rung, np.array(starts)[numbers, losses.argmin(1)], rtol, _STOPPING)
        found, answers = batch.evaluate(rung, minima.points, numbers, order=2), {}
        for n, (key, point) in enumerate(zip(asked, minima.points, strict=True)):
            delta, values = float(estimate.deltas(minima.losses[n])), box.join(box.decode(point, bounds[n]))
            answers[key] = delta, values, _gain_without_bounds(estimate, point, take(found, n), key[0])
    delta, axis = min((min(deltas[axis].values()), axis) for axis in axes)
    if delta < -_BETTER:
        warn(
            f"The profile of {box.labels()[axis]} found a better fit, by {-delta:.3g} in deviance. Fit again "
            "with more starts before you use these intervals."
        )
    if lost := dict.fromkeys(box.labels()[axis] for axis, _ in asked):
        warn(f"The profile of {', '.join(lost)} did not reach its end, which is reported as unbounded.")
    for axis in axes:
        low, high = (ends.get((axis, side), side * np.inf) for side in (-1, 1))
        values, increases = np.array(sorted(deltas[axis].items())).T
        yield Profile(values, increases, thresholds[axis], low, high)


def _gain_without_bounds(
    estimate: Estimate, point: np.ndarray, at: Evaluation[np.ndarray], axis: int
) -> float:
    """How far the deviance would fall without the bounds that became active along the profile.

    An end that exists only because of such a bound is reported as unbounded. A domain's edge, like a rate of
    0, is a real limit, and a bound that was active at the estimate itself is named in the fit's verdict.
    """
    box, bounds = estimate.problem.box, estimate.problem.bounds
    lowest, highest = box.per_axis(np.transpose([each.domain for each in box.addresses]))
    values = box.join(estimate.problem.values_at(point))
    released = (point <= 0) & (bounds.low > lowest)
    released |= (point >= 1) & (values >= bounds.high) & (bounds.high < highest)
    # A bound that is active at the estimate counts only if the likelihood is nearly flat there.
    released &= ~estimate.on_bound | ((abs(estimate.bound_gradient) < 1) & estimate.weak[axis])
    released &= ~box.axes_of("dispersion", "past")
    free = released | ((point > 0) & (point < 1))
    free[axis] = released[axis] = False
    if not released.any() or not np.isfinite(at.curvature).all():
        return 0.0
    precision = at.curvature[np.ix_(free, free)] * estimate.loss_scale / 2 + np.eye(free.sum())
    return float(np.sum((at.gradient[free] * estimate.loss_scale / 2 @ covariance_root(precision)) ** 2))
