"""Confidence intervals, by Laplace's approximation or by profile likelihood. An open end is infinite.

Both sides of every unknown's profile are traced together, with one batch of refits at each step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._errors import warn
from jaxepi._inference.problem.box import Bounds, share_of
from jaxepi._inference.problem.objective import Evaluation
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.minimisers import Stopping
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.sandwich import covariance_root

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
        pressed = abs(estimate.bound_gradient) * estimate.spread > 0.5 * sandwich.inflation**0.5
        reach = np.where(pressed, -np.log1p(-level) * sandwich.inflation, sandwich.quantiles(level))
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


class _ProfileSide:
    """One side of one unknown's profile. A `place` is a fraction of its range, ignoring constraints."""

    def __init__(self, estimate: Estimate, axis: int, side: int, goal: float) -> None:
        self.estimate, self.axis, self.side, self.goal = estimate, axis, side, goal
        problem, box = estimate.problem, estimate.problem.box
        self.low = float(problem.bounds.low[axis])
        self.high = float(box.join(problem.values_at(np.ones(box.size)))[axis])
        self.log = bool(box.log_axes[axis])
        # Another mode within the threshold is part of the interval, whatever ridge lies between.
        inside = [mode for mode in estimate.modes if mode.rise**0.5 < goal]
        outermost = max(inside, key=lambda mode: side * mode.vector[axis])
        self.rises = {float(mode.vector[axis]): mode.rise for mode in inside}
        self.places, self.roots = [self.place_of(outermost.vector[axis])], [outermost.rise**0.5]
        self.found, self.end = [outermost.vector], side * np.inf
        # The nearest place known to lie past the end, and the root there.
        self.beyond: tuple[float, float] | None = None
        self.step = min(_STRIDE * goal * estimate.spread[axis], _FIRST_STEP)
        self.going = abs(self.places[0] - (side > 0)) > 1e-9

    def place_of(self, value: float) -> float:
        return float(share_of(value, self.low, self.high, self.log))

    def value_at(self, place: float) -> float:
        low, high = self.low, self.high
        return min(low * (high / low) ** place if self.log else low + (high - low) * place, high)

    def _crossing(self, place: float, root: float) -> float:
        share = (self.goal - self.roots[-1]) / (root - self.roots[-1])
        return self.places[-1] + share * (place - self.places[-1])

    def next_place(self) -> float:
        here = self.places[-1]
        if self.beyond is None:
            return float(np.clip(here + self.side * self.step, 0, 1))
        gap = self.beyond[0] - here
        return here + gap * float(np.clip((self._crossing(*self.beyond) - here) / gap, 0.2, 0.95))

    def starts(self, place: float, bounds: Bounds) -> np.ndarray:
        """Two starting points for the next refit: the last minimum, and its linear extrapolation."""
        estimate, box, last = self.estimate, self.estimate.problem.box, self.found[-1]
        if len(self.found) > 1:
            heading = last - self.found[-2]
        else:
            root = estimate.jacobian @ estimate.root
            heading = root @ root[self.axis]
        ahead = last + heading * (self.value_at(place) - last[self.axis]) / (heading[self.axis] or np.inf)
        return np.array([box.encode(box.by_name(each), bounds) for each in (last, ahead)])

    def record(self, place: float, rise: float, values: np.ndarray, is_bounded: bool) -> None:
        root, stride = np.sqrt(max(rise, 0)), _STRIDE * self.goal
        jump = root - self.roots[-1]
        if self.beyond is None and jump > 3 * stride and self.step > 1e-9:
            # The step was so long that the refit may have found another local minimum. Retry a shorter one.
            self.step = abs(place - self.places[-1]) * max(stride / jump, 0.1)
            return
        self.rises[self.value_at(place)] = rise
        narrow = self.beyond is not None and abs(self.beyond[0] - self.places[-1]) < 1e-6 * self.step
        if abs(root - self.goal) <= _NEAR * self.goal or (narrow and root > self.goal):
            self.going = False
            if not is_bounded and np.isfinite(root):
                may_interpolate = jump > 2 * _NEAR * self.goal and not narrow
                crossing = self._crossing(place, root) if may_interpolate else place
                self.end = self.value_at(crossing) if 0 <= crossing <= 1 else self.end
        elif root > self.goal:
            self.beyond = place, root
        else:
            if self.beyond is not None and abs(self.beyond[0] - place) < 0.02 * self.step:
                # The refit beyond may have stuck in a worse local minimum, so it no longer brackets the end.
                self.rises.pop(self.value_at(self.beyond[0]), None)
                self.beyond = None
            self.places.append(place)
            self.roots.append(root)
            self.found.append(values)
            self.step = min(self.step * np.clip(stride / max(jump, 1e-9), 0.5, 3), _LONGEST_STEP)
            self.going = 0 < place < 1


def profiles(estimate: Estimate, axes: Sequence[int], level: float) -> Iterator[Profile]:
    problem, box = estimate.problem, estimate.problem.box
    thresholds = estimate.sandwich.thresholds(level)
    walks = [_ProfileSide(estimate, axis, side, thresholds[axis] ** 0.5) for axis in axes for side in (-1, 1)]
    rung, rtol = estimate.rung, _RTOL_FACTOR * problem.setting.accuracy.rtol
    for _ in range(_MOST_ROUNDS):
        if not (going := [walk for walk in walks if walk.going]):
            break
        places = [walk.next_place() for walk in going]
        held = [(walk.axis, walk.value_at(place)) for walk, place in zip(going, places, strict=True)]
        bounds = [box.pinned(problem.bounds, *each) for each in held]
        batch = ProblemBatch(problem, [replace(problem.objective, bounds=each) for each in bounds])
        numbers = np.arange(len(going))
        starts = np.array(list(map(_ProfileSide.starts, going, places, bounds)))
        losses = batch.evaluate(rung, starts.reshape(-1, box.size), np.repeat(numbers, 2)).loss
        chosen = starts[numbers, losses.reshape(-1, 2).argmin(1)]
        minima, rung = refit(batch, rung, chosen, rtol, _STOPPING)
        found = batch.evaluate(rung, minima.points, numbers, order=2)
        for number, walk in enumerate(going):
            point, rise = minima.points[number], float(estimate.rises(minima.losses[number]))
            gain = _gain_without_bounds(estimate, point, take(found, number), walk.axis)
            values = box.join(box.decode(point, bounds[number]))
            walk.record(places[number], rise, values, gain > _BOUND_MATTERS * thresholds[walk.axis])
    _warn(estimate, walks)
    for down, up in zip(walks[::2], walks[1::2], strict=True):
        values, rises = np.array(sorted((down.rises | up.rises).items())).T
        yield Profile(values, rises, down.goal**2, down.end, up.end)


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


def _warn(estimate: Estimate, walks: list[_ProfileSide]) -> None:
    labels = estimate.problem.box.labels()
    rise, axis = min((min(walk.rises.values()), walk.axis) for walk in walks)
    if rise < -_BETTER:
        warn(
            f"The profile of {labels[axis]} found a better fit, by {-rise:.3g} in deviance. Fit again with "
            "more starts before you use these intervals."
        )
    if lost := dict.fromkeys(labels[walk.axis] for walk in walks if walk.going):
        warn(f"The profile of {', '.join(lost)} could not be followed to its end, and is shown as open.")
