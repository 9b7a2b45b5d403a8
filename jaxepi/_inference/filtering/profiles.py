"""Profile likelihoods whose points are noisy: Monte Carlo adjusted profiles (Ionides and others 2017).

A smooth curve is laid through the points, and the threshold is raised by the error of its maximum.
"""

from typing import NamedTuple

import numpy as np

from jaxepi._inference.filtering.iterated import ParticleEstimate, cooled, scored
from jaxepi._inference.filtering.result import points_of
from jaxepi._inference.problem.box import Bounds

_POINTS, _PASSES, _WIDENINGS, _SPAN = 16, 14, 3, 0.6


class NoisyProfile(NamedTuple):
    """`rises` are those of minus twice the smoothed log-likelihood, at `values`."""

    values: np.ndarray
    rises: np.ndarray
    threshold: float
    low: float
    high: float


def _local_parabola(places: np.ndarray, logs: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The terms of a weighted fit about `at`, in units of its reach, and their covariance."""
    distances = abs(places - at)
    reach = np.sort(distances)[min(max(int(_SPAN * _POINTS), 5), len(places) - 1)] * 1.05
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    table = np.vander((places - at) / reach, 3, increasing=True)
    inverse = np.linalg.pinv((table.T * weights) @ table)
    terms = inverse @ (table.T * weights) @ logs
    variance = weights @ (logs - table @ terms) ** 2 / max(np.sum(weights > 0) - 3, 1)
    return terms, variance * inverse


def adjusted(places: np.ndarray, logs: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A fine grid, the smoothed rise on it, and the threshold."""
    from scipy.stats import chi2

    # Points far below the top would bend the curve where it matters.
    logs, grid = np.maximum(logs, logs.max() - 12), np.linspace(places.min(), places.max(), 301)
    smooth = np.array([_local_parabola(places, logs, at)[0][0] for at in grid])
    (_, slope, bend), covariance = _local_parabola(places, logs, grid[smooth.argmax()])
    extra = 0.0
    if bend < 0:
        gradient = np.array([0, 1, -slope / bend]) / (2 * bend)
        extra = min(-2 * bend * gradient @ covariance @ gradient, 0.5)
    return grid, 2 * (smooth.max() - smooth), float(chi2.ppf(level, 1) * (1 + extra))


def _on_the_ridge(seen: np.ndarray, cloud: np.ndarray, place: float) -> tuple[np.ndarray, np.ndarray]:
    """The logits that go with one unknown's `place`, by a line through near points; and their scatter."""
    near = np.argsort(abs(seen - place))[: len(seen) // 5]
    table = np.vander(seen[near] - place, 2, increasing=True)
    terms = np.linalg.lstsq(table, cloud[near])[0]
    beyond = abs(terms[1]) * max(seen.min() - place, place - seen.max(), 0)
    return np.clip(terms[0], -6, 6), np.clip((cloud[near] - table @ terms).std(0) + 0.3 * beyond, 0.01, 0.6)


def profile(
    estimate: ParticleEstimate, cloud: np.ndarray, axis: int, particles: int, level: float
) -> NoisyProfile:
    """The points of `cloud` say where to look, and start each search near the ridge."""
    problem, box = estimate.problem, estimate.problem.box
    forth, back = (np.log, np.exp) if box.log_axes[axis] else (np.asarray, np.asarray)
    cloud = np.vstack([estimate.finalists[:1], cloud])
    seen = forth(box.join(problem.values_at(points_of(cloud)))[:, axis])
    limits = forth(np.array([problem.bounds.low[axis], problem.bounds.high[axis]]))

    def heights(places: np.ndarray, turn: int) -> np.ndarray:
        values = np.clip(back(places), problem.bounds.low[axis], problem.bounds.high[axis])
        bounds = Bounds(
            *map(np.array, zip(*(box.pinned(problem.bounds, axis, x) for x in values), strict=True))
        )
        logits, spreads = np.array([_on_the_ridge(seen, cloud, place) for place in places]).swapaxes(0, 1)
        seed = [problem.calibration.seed, 9, axis, turn]
        if box.size > 1:
            steps = np.geomspace(1, 0.15, _PASSES)[:, None, None] * spreads
            logits = cooled(estimate.system, logits, max(particles // 4, 100), steps, seed, bounds)
        return scored(estimate.system, logits, particles, 2, [*seed, _PASSES], bounds)

    first, last = np.quantile(seen, [0.005, 0.995])
    first, last = min(first, seen[0]), max(last, seen[0])
    width = max(last - first, 1e-3 * np.ptp(limits))
    places = np.linspace(max(first - 0.15 * width, limits[0]), min(last + 0.15 * width, limits[1]), _POINTS)
    logs = heights(places, 0)
    for turn in range(1, _WIDENINGS + 2):
        grid, rises, threshold = adjusted(places, logs, level)
        is_open = (rises[[0, -1]] < threshold) & (grid[[0, -1]] != limits)
        if not is_open.any() or turn > _WIDENINGS:
            break
        goals = (
            limits
            if turn == _WIDENINGS
            else np.clip(grid[[0, -1]] + np.ptp(grid) * np.array([-0.6, 0.6]), *limits)
        )
        more = np.linspace(grid[[0, -1]], goals, 6)[1:, is_open].ravel()
        places, logs = np.append(places, more), np.append(logs, heights(more, turn))
    inside = np.flatnonzero(rises <= threshold)
    low = -np.inf if inside[0] == 0 else float(back(grid[inside[0] - 1 : inside[0] + 1].mean()))
    high = np.inf if inside[-1] == len(grid) - 1 else float(back(grid[inside[-1] : inside[-1] + 2].mean()))
    return NoisyProfile(back(grid[::6]), rises[::6], threshold, low, high)
