"""Profile likelihoods. Both sides of every unknown walk outward together, as one batch of refits a step."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi._errors import warn
from jaxepi._inference.problem.box import Bounds
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.identifiability import weak_axes
from jaxepi._inference.uncertainty.modes import Mode, modes
from jaxepi._inference.uncertainty.sandwich import covariance_root

# A walk aims to raise the square root of the deviance by this share of its last value at each step.
_STRIDE = 0.3
_FIRST_STEP, _LONGEST_STEP, _MOST_ROUNDS = 0.05, 0.25, 40
# An end is found when the square root of the deviance is within this share of that of the threshold.
_NEAR = 0.01
_LOOSER, _TOLERANCE, _MOST_STEPS = 100, 1e-7, 80
_BETTER = 0.5


class Profile(NamedTuple):
    """The rise in deviance at rising values of one unknown, and its interval. An open end is infinite."""

    values: np.ndarray
    rises: np.ndarray
    low: float
    high: float


class _ProfileSide:
    """One side of one axis. A place is a share of the axis' own range, whatever the constraints."""

    def __init__(self, estimate: Estimate, axis: int, side: int, goal: float) -> None:
        self.estimate, self.axis, self.side, self.goal = estimate, axis, side, goal
        problem, box = estimate.problem, estimate.problem.box
        self.low = float(problem.bounds.low[axis])
        self.high = float(box.join(problem.values_at(np.ones(box.size)))[axis])
        self.log = bool(box.log_axes[axis])
        values = box.join(estimate.values)
        self.places, self.roots, self.found = [self.place_of(values[axis])], [0.0], [values]
        # The nearest place known to lie past the end, and the root there.
        self.beyond: tuple[float, float] | None = None
        self.end, self.rises = side * np.inf, {float(values[axis]): 0.0}
        self.step = min(_STRIDE * goal * estimate.spread[axis], _FIRST_STEP)
        self.going = abs(self.places[0] - (side > 0)) > 1e-9

    def pass_on_to(self, mode: Mode) -> None:
        """A rival minimum within the threshold is part of the interval, whatever ridge lies between."""
        values = self.estimate.problem.box.join(mode.estimate.values)
        place = self.place_of(values[self.axis])
        if mode.rise**0.5 < self.goal and self.side * (place - self.places[-1]) > 0:
            self.places, self.roots, self.found = [place], [mode.rise**0.5], [values]
            self.rises[float(values[self.axis])] = mode.rise
            self.going = abs(place - (self.side > 0)) > 1e-9

    def place_of(self, value: float) -> float:
        if self.log:
            return np.log(value / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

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
        """The last minimum, and where the valley was heading."""
        estimate, box, last = self.estimate, self.estimate.problem.box, self.found[-1]
        if len(self.found) > 1:
            heading = last - self.found[-2]
        else:
            root = estimate.jacobian @ estimate.root
            heading = root @ root[self.axis]
        ahead = last + heading * (self.value_at(place) - last[self.axis]) / (heading[self.axis] or np.inf)
        names = [address.name for address in box.addresses]
        return np.array(
            [box.encode(dict(zip(names, box.split(v), strict=True)), bounds) for v in (last, ahead)]
        )

    def record(self, place: float, rise: float, values: np.ndarray, is_held_back: bool) -> None:
        root, stride = np.sqrt(max(rise, 0)), _STRIDE * self.goal
        jump = root - self.roots[-1]
        if self.beyond is None and jump > 3 * stride and self.step > 1e-9:
            # So long a step may have left the valley.
            self.step = abs(place - self.places[-1]) * max(stride / jump, 0.1)
            return
        self.rises[self.value_at(place)] = rise
        narrow = self.beyond is not None and abs(self.beyond[0] - self.places[-1]) < 1e-6 * self.step
        if abs(root - self.goal) <= _NEAR * self.goal or (narrow and root > self.goal):
            self.going = False
            if not is_held_back and np.isfinite(root):
                crossing = (
                    self._crossing(place, root) if jump > 2 * _NEAR * self.goal and not narrow else place
                )
                self.end = self.value_at(crossing) if 0 <= crossing <= 1 else self.end
        elif root > self.goal:
            self.beyond = place, root
        else:
            if self.beyond is not None and abs(self.beyond[0] - place) < 0.02 * self.step:
                # That refit may have stuck in a worse valley than this one, so it closes nothing yet.
                self.rises.pop(self.value_at(self.beyond[0]), None)
                self.beyond = None
            self.places.append(place)
            self.roots.append(root)
            self.found.append(values)
            self.step = min(self.step * np.clip(stride / max(jump, 1e-9), 0.5, 3), _LONGEST_STEP)
            self.going = 0 < place < 1


def profiles(estimate: Estimate, axes: Sequence[int], level: float) -> list[Profile]:
    problem, box = estimate.problem, estimate.problem.box
    thresholds, least = estimate.sandwich.thresholds(level), estimate.deviance(estimate.found.loss)
    walks = [_ProfileSide(estimate, axis, side, thresholds[axis] ** 0.5) for axis in axes for side in (-1, 1)]
    for mode, walk in itertools.product(modes(estimate)[1:], walks):
        walk.pass_on_to(mode)
    rung, rtol = estimate.rung, _LOOSER * problem.setting.accuracy.rtol
    for _ in range(_MOST_ROUNDS):
        going = [walk for walk in walks if walk.going]
        if not going:
            break
        places = [walk.next_place() for walk in going]
        bounds = [
            box.pinned(problem.bounds, w.axis, w.value_at(p)) for w, p in zip(going, places, strict=True)
        ]
        batch = ProblemBatch(problem, [problem.arguments._replace(bounds=each) for each in bounds])
        numbers = np.arange(len(going))
        starts = np.array([w.starts(p, each) for w, p, each in zip(going, places, bounds, strict=True)])
        losses = batch.evaluate(rung, starts.reshape(-1, box.size), np.repeat(numbers, 2)).loss
        chosen = starts[numbers, losses.reshape(-1, 2).argmin(1)]
        options = {"tolerance": _TOLERANCE, "most_steps": _MOST_STEPS, "damping": 1e-4}
        minima, rung = refit(batch, rung, chosen, rtol, **options)
        found = batch.evaluate(rung, minima.points, numbers, order=2)
        for number, walk in enumerate(going):
            point, rise = minima.points[number], estimate.deviance(minima.losses[number]) - least
            relief = _relief(estimate, point, found.gradient[number], found.curvature[number], walk.axis)
            values = box.join(box.decode(point, bounds[number]))
            walk.record(places[number], rise, values, is_held_back=relief > 0.25 * thresholds[walk.axis])
    _warn(estimate, walks)
    return [_joined(*walks[first : first + 2]) for first in range(0, len(walks), 2)]


def _relief(
    estimate: Estimate, point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, axis: int
) -> float:
    """How far the deviance would fall without the bounds that other unknowns have run into on the way.

    An interval that only such a bound closes is open. The edge of a domain, like a rate of 0, is a real
    limit, and a bound that the fit itself sat on is named in its verdict.
    """
    box, bounds = estimate.problem.box, estimate.problem.bounds
    domains = np.repeat(
        [a.domain for a in box.addresses], [np.prod(s, dtype=int) for s in box.shapes], axis=0
    )
    values = box.join(estimate.problem.values_at(point))
    chosen = ((point <= 0) & (bounds.low > domains[:, 0])) | (
        (point >= 1) & (values >= bounds.high) & (bounds.high < domains[:, 1])
    )
    # The fit's own bound counts only where it is the chance end of a flat valley.
    chosen &= ~estimate.on_bound | ((abs(estimate.bound_gradient) < 1) & weak_axes(estimate)[axis])
    chosen &= ~box.nuisance
    free = chosen | ((point > 0) & (point < 1))
    free[axis] = chosen[axis] = False
    if not chosen.any() or not np.isfinite(curvature).all():
        return 0.0
    precision = curvature[np.ix_(free, free)] * estimate.per_loss / 2 + np.eye(free.sum())
    return float(np.sum((gradient[free] * estimate.per_loss / 2 @ covariance_root(precision)) ** 2))


def _warn(estimate: Estimate, walks: list[_ProfileSide]) -> None:
    labels = estimate.problem.box.labels()
    rise, axis = min((min(walk.rises.values()), walk.axis) for walk in walks)
    if rise < -_BETTER:
        warn(
            f"The profile of {labels[axis]} found a better fit, by {-rise:.3g} in deviance. Fit again with "
            "more starts before you use these intervals."
        )
    if lost := dict.fromkeys(labels[walk.axis] for walk in walks if walk.going):
        message = f"The profile of {', '.join(lost)} could not be followed to its end, and is shown as open."
        warn(message)


def _joined(down: _ProfileSide, up: _ProfileSide) -> Profile:
    values, rises = np.array(sorted((down.rises | up.rises).items())).T
    return Profile(values, rises, down.end, up.end)
