"""Confidence intervals, by Laplace's approximation or by profile likelihood. An open end is infinite.

Both sides of every unknown's profile are traced together, with one batch of refits at each step.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._errors import warn
from jaxepi._inference.problem.box import share_of
from jaxepi._inference.problem.objective import Evaluation
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.minimisers import Stopping
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.sandwich import covariance_root
from jaxepi._running.ranges import Range

# Profiling is steered by the likelihood root (the square root of the rise in deviance), which is near linear.
# Each step aims to raise it by `_STRIDE` of its target, and a side ends within `_NEAR` of the target.
_STRIDE, _NEAR = 0.3, 0.01
# Steps are fractions of the unknown's range.
_FIRST_STEP, _LONGEST_STEP, _MOST_ROUNDS = 0.05, 0.25, 40
# The refits need less accuracy than the fit.
_RTOL_FACTOR, _STOPPING = 100, Stopping(1e-4, 1e-7, 80)
# A refit whose deviance is this much below the fit's causes a warning.
_BETTER = 0.5
# An end is open if dropping others' bounds would lower the deviance by this fraction of the threshold.
_BOUND_MATTERS = 0.25


def by_laplace(best: Estimate, level: float) -> np.ndarray:
    """The lower and upper ends of Wald intervals around each mode, symmetric on the scale of the search."""
    box, thresholds, ends = best.problem.box, best.sandwich.thresholds(level), []
    for estimate in best.modes:
        values, spread = estimate.vector, np.linalg.norm(estimate.jacobian @ estimate.root, axis=1)
        # On a bound the likelihood falls off like an exponential, whose tail is longer.
        sandwich = estimate.sandwich
        is_active = abs(estimate.bound_gradient) * estimate.spread > 0.5 * sandwich.inflation**0.5
        reach = np.where(is_active, -np.log1p(-level) * sandwich.inflation, sandwich.quantiles(level))
        with np.errstate(all="ignore"):
            reach = np.array([[-1], [1]]) * reach * spread * np.sqrt(1 - estimate.rise / thresholds)
            ends.append(np.where(box.log_axes, values * np.exp(reach / values), values + reach))
    return opened(best, np.array([np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]]))


def opened(estimate: Estimate, ends: np.ndarray) -> np.ndarray:
    """Make infinite the ends that reach a bound, and both ends of a weakly identified unknown."""
    (low, high), weak, values = map(np.asarray, estimate.problem.bounds), estimate.weak, estimate.vector
    below = weak | (np.minimum(ends[0], values) <= low + 1e-9 * abs(low))
    above = weak | (np.maximum(ends[1], values) >= high - 1e-9 * abs(high))
    return np.array([np.where(below, -np.inf, ends[0]), np.where(above, np.inf, ends[1])])


class Profile(NamedTuple):
    """The rise in deviance at increasing values of one unknown, and the ends of its interval."""

    values: np.ndarray
    rises: np.ndarray
    threshold: float
    low: float
    high: float


# Asks for a refit with a value held, from the better of two starts. It is sent the rise in deviance, the
# values of all unknowns, and what their bounds add to that rise. It returns the end of the interval.
_Walk = Generator[tuple[float, np.ndarray, np.ndarray], tuple[float, np.ndarray, float], float]


def _walk(estimate: Estimate, axis: int, side: int, threshold: float, rises: dict[float, float]) -> _Walk:
    """Follow one side of a profile, and record it in `rises`. A place is a fraction of the whole range."""
    problem, box, goal = estimate.problem, estimate.problem.box, threshold**0.5
    highest = box.join(problem.values_at(np.ones(box.size)))[axis]
    span = Range(float(problem.bounds.low[axis]), float(highest), box.log_axes[axis])
    # Another mode within the threshold is part of the interval, whatever ridge lies between.
    inside = [mode for mode in estimate.modes if mode.rise < threshold]
    rises |= {float(mode.vector[axis]): mode.rise for mode in inside}
    outermost = max(inside, key=lambda mode: side * mode.vector[axis])
    last, last_root = outermost.vector, outermost.rise**0.5
    last_place = float(share_of(last[axis], span.low, span.high, span.log))
    deviations = estimate.jacobian @ estimate.root
    heading, step = deviations @ deviations[axis], min(_STRIDE * goal * estimate.spread[axis], _FIRST_STEP)
    # The nearest place known to lie past the end, the root there, and its value.
    beyond: tuple[float, float, float] | None = None
    while abs(last_place - (side > 0)) > 1e-9:
        move = side * step
        if beyond:
            move = (beyond[0] - last_place) * np.clip((goal - last_root) / (beyond[1] - last_root), 0.2, 0.95)
        value = float(span.quantile(place := np.clip(last_place + move, 0, 1)))
        ahead = last + heading * (value - last[axis]) / (heading[axis] or np.inf)
        rise, found, from_bounds = yield value, last, ahead
        root = np.sqrt(max(rise, 0))
        strides = (root - last_root) / (_STRIDE * goal)
        if not beyond and strides > 3 and step > 1e-9:
            # The step was so long that the refit may have found another local minimum. Retry a shorter one.
            step = abs(place - last_place) * max(1 / strides, 0.1)
            continue
        rises[value], is_narrow = rise, beyond and abs(beyond[0] - last_place) < 1e-6 * step
        if abs(root - goal) <= _NEAR * goal or (is_narrow and root > goal):
            if root - last_root > 2 * _NEAR * goal and not is_narrow:
                place = last_place + (place - last_place) * (goal - last_root) / (root - last_root)
            is_open = from_bounds > _BOUND_MATTERS * threshold or not (np.isfinite(root) and 0 <= place <= 1)
            return side * np.inf if is_open else float(span.quantile(place))
        if root > goal:
            beyond = place, root, value
            continue
        if beyond and abs(beyond[0] - place) < 0.02 * step:
            # The refit beyond may have stuck in a worse local minimum, so it no longer brackets the end.
            rises.pop(beyond[2], None)
            beyond = None
        heading, last, last_place, last_root = found - last, found, place, root
        step = min(step / np.clip(strides, 1 / 3, 2), _LONGEST_STEP)
    return side * np.inf


def profiles(estimate: Estimate, axes: Sequence[int], level: float) -> Iterator[Profile]:
    problem, box = estimate.problem, estimate.problem.box
    thresholds, rises = estimate.sandwich.thresholds(level), {axis: dict[float, float]() for axis in axes}
    walks = {(n, side): _walk(estimate, n, side, thresholds[n], rises[n]) for n in axes for side in (-1, 1)}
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
            rise, values = float(estimate.rises(minima.losses[n])), box.join(box.decode(point, bounds[n]))
            answers[key] = rise, values, _gain_without_bounds(estimate, point, take(found, n), key[0])
    rise, axis = min((min(rises[axis].values()), axis) for axis in axes)
    if rise < -_BETTER:
        warn(
            f"The profile of {box.labels()[axis]} found a better fit, by {-rise:.3g} in deviance. Fit again "
            "with more starts before you use these intervals."
        )
    if lost := dict.fromkeys(box.labels()[axis] for axis, _ in asked):
        warn(f"The profile of {', '.join(lost)} could not be followed to its end, and is shown as open.")
    for axis in axes:
        low, high = (ends.get((axis, side), side * np.inf) for side in (-1, 1))
        values, heights = np.array(sorted(rises[axis].items())).T
        yield Profile(values, heights, thresholds[axis], low, high)


def _gain_without_bounds(
    estimate: Estimate, point: np.ndarray, at: Evaluation[np.ndarray], axis: int
) -> float:
    """How far the deviance would fall without the bounds that became active along the profile.

    An end that exists only because of such a bound is reported as open. The edge of a domain, like a rate of
    0, is a real limit, and a bound that was active at the estimate itself is named in the fit's verdict.
    """
    box, bounds = estimate.problem.box, estimate.problem.bounds
    lowest, highest = box.per_axis(np.transpose([each.domain for each in box.addresses]))
    values = box.join(estimate.problem.values_at(point))
    chosen = (point <= 0) & (bounds.low > lowest)
    chosen |= (point >= 1) & (values >= bounds.high) & (bounds.high < highest)
    # A bound that is active at the estimate counts only if the likelihood is nearly flat there.
    chosen &= ~estimate.on_bound | ((abs(estimate.bound_gradient) < 1) & estimate.weak[axis])
    chosen &= ~box.axes_of("dispersion", "past")
    free = chosen | ((point > 0) & (point < 1))
    free[axis] = chosen[axis] = False
    if not chosen.any() or not np.isfinite(at.curvature).all():
        return 0.0
    precision = at.curvature[np.ix_(free, free)] * estimate.per_loss / 2 + np.eye(free.sum())
    return float(np.sum((at.gradient[free] * estimate.per_loss / 2 @ covariance_root(precision)) ** 2))
