"""Maximum likelihood and profiles by iterated filtering (IF2; Ionides and others 2015).

Each particle carries its own unknowns, which take random steps in the logits of the unit box. The swarm that
one pass leaves begins the next, with smaller steps. The points of a profile are noisy, so they are smoothed,
and the threshold is raised by the Monte Carlo error of the maximum (Ionides and others 2017).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, logsumexp

from jaxepi._batching.workers import ProgressBar
from jaxepi._inference.filtering.bootstrap import REPLICATES, BootstrapFilter, Seed
from jaxepi._inference.problem.box import Bounds
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.uncertainty.intervals import Profile
from jaxepi._inference.uncertainty.posterior import log_priors, logits_of, points_of

# Every start gets a few cheap passes, and only the best are cooled to the end. Each round lists: how many
# starts continue, their fraction of the particles, the passes, and the first and last random-walk SD.
_ROUNDS = (None, 1 / 16, 16, 1.5, 0.4), (8, 1 / 4, 30, 0.6, 0.12), (4, 1 / 2, 30, 0.2, 0.02)
_FEWEST_PARTICLES = 100
# A profile's initial grid points, the filter passes at each, and how often its range may be extended.
_POINTS, _PASSES, _WIDENINGS = 16, 14, 3
# The smoother is loess (Cleveland 1979), of degree 2 and with this span.
_SPAN = 0.6
# Log-likelihoods further than this below the top would distort the curve where it matters.
_DEPTH = 12


@dataclass(frozen=True, eq=False)
class ParticleEstimate:
    """The best point of a search.

    Attributes:
        finalists: The logits at which the last few starts ended, best first.
        log_post: The log-likelihood plus the log prior at which each start ended, highest first.
        replicates: Fresh log-likelihoods at the best point, free of the bias of selecting it.
        gain: How much the best start's log posterior rose in its last round.
    """

    system: BootstrapFilter
    finalists: np.ndarray
    log_post: np.ndarray
    replicates: np.ndarray
    gain: float

    @property
    def problem(self) -> FitProblem:
        return self.system.problem

    @property
    def point(self) -> np.ndarray:
        return points_of(self.finalists[0])

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self.problem.values_at(self.point)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`."""
        logs = self.replicates
        return float(logs.std(ddof=1) / np.sqrt(len(logs))) if np.isfinite(logs).all() else np.inf

    def log_likelihood(self) -> float:
        return float(logsumexp(self.replicates) - np.log(len(self.replicates)))


def _log_post(
    system: BootstrapFilter, logits: np.ndarray, particles: int, replicates: int, seed: Seed, bounds: Bounds
) -> np.ndarray:
    """The log-likelihood plus the log prior. Where the data are impossible it is very low, but finite."""
    rows, *ends = (np.repeat(x, replicates, axis=0) for x in np.broadcast_arrays(logits, *bounds))
    logs = system(rows, particles, seed, bounds=Bounds(*ends)).finite_logs.reshape(-1, replicates)
    values = system.problem.box.decode(points_of(logits), bounds)
    return logsumexp(logs, 1) - np.log(replicates) + log_priors(system.problem, values)


def maximise(system: BootstrapFilter) -> ParticleEstimate:
    problem, seed, particles = system.problem, system.problem.calibration.seed, system.terms.particles
    logits = logits_of(np.clip(problem.starts(), 0.01, 0.99))
    logs, order = np.full(len(logits), -np.inf), np.arange(len(logits))
    total = sum(passes for _, _, passes, _, _ in _ROUNDS)
    with ProgressBar("Iterated filtering", total, problem.setting.workers.progress) as bar:
        for number, (starts, share, passes, wide, fine) in enumerate(_ROUNDS):
            alive, count = order[:starts], max(int(share * particles), _FEWEST_PARTICLES)
            swarms, before = logits[alive], logs.max()
            for turn, step in enumerate(np.geomspace(wide, fine, passes)):
                swarms = system(swarms, count, [seed, number, turn], jitter=step).logits
                bar.advance(1)
            logits[alive], last = swarms.mean(1), [seed, number, passes]
            logs[alive] = _log_post(system, logits[alive], 2 * count, 2 + 2 * number, last, problem.bounds)
            order = np.concatenate([alive[np.argsort(-logs[alive])], order[len(alive) :]])
    best = np.tile(logits[order[0]], (REPLICATES, 1))
    replicates = system(best, particles, [seed, len(_ROUNDS)]).log_likelihoods
    finalists = logits[order[: len(alive)]]
    return ParticleEstimate(system, finalists, logs[order], replicates, logs[order[0]] - before)


def _local_parabola(xs: np.ndarray, logs: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of loess at one point, in units of its bandwidth, and their covariance."""
    distances = abs(xs - at)
    bandwidth = np.sort(distances)[min(int(_SPAN * _POINTS), len(xs) - 1)] * 1.05
    weights = np.maximum(1 - (distances / bandwidth) ** 3, 0) ** 3
    table = np.vander((xs - at) / bandwidth, 3, increasing=True)
    inverse = np.linalg.pinv((table.T * weights) @ table)
    terms = inverse @ (table.T * weights) @ logs
    variance = weights @ (logs - table @ terms) ** 2 / max(np.sum(weights > 0) - 3, 1)
    return terms, variance * inverse


def _smooth_profile(xs: np.ndarray, logs: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A fine grid, the smoothed increase in deviance on it, and the adjusted threshold."""
    logs, grid = np.maximum(logs, logs.max() - _DEPTH), np.linspace(xs.min(), xs.max(), 301)
    smooth = np.array([_local_parabola(xs, logs, at)[0][0] for at in grid])
    (_, linear, quadratic), covariance = _local_parabola(xs, logs, grid[smooth.argmax()])
    extra = 0.0
    if quadratic < 0:
        gradient = np.array([0, 1, -linear / quadratic]) / (2 * quadratic)
        extra = min(-2 * quadratic * gradient @ covariance @ gradient, 0.5)
    return grid, 2 * (smooth.max() - smooth), float(chdtri(1, 1 - level) * (1 + extra))


def _predict_ridge(seen: np.ndarray, cloud: np.ndarray, x: float) -> tuple[np.ndarray, np.ndarray]:
    """Predict all logits where one unknown equals `x`, by local linear regression, with their spread."""
    near = np.argsort(abs(seen - x))[: len(seen) // 5]
    table = np.vander(seen[near] - x, 2, increasing=True)
    terms = np.linalg.lstsq(table, cloud[near])[0]
    beyond = abs(terms[1]) * max(seen.min() - x, x - seen.max(), 0)
    return np.clip(terms[0], -6, 6), np.clip((cloud[near] - table @ terms).std(0) + 0.3 * beyond, 0.01, 0.6)


def profile(estimate: ParticleEstimate, cloud: np.ndarray, axis: int, level: float) -> Profile:
    """`cloud` holds posterior draws. They set the range, and start each search near the ridge."""
    problem, box, system = estimate.problem, estimate.problem.box, estimate.system
    forward, inverse = (np.log, np.exp) if box.log_axes[axis] else (np.asarray, np.asarray)
    cloud = np.vstack([estimate.finalists[:1], cloud])
    seen = forward(box.join(problem.values_at(points_of(cloud)))[:, axis])
    limits = forward(np.array([problem.bounds.low[axis], problem.bounds.high[axis]]))

    def profile_at(xs: np.ndarray, turn: int) -> np.ndarray:
        values = np.clip(inverse(xs), problem.bounds.low[axis], problem.bounds.high[axis])
        bounds = Bounds(*np.stack([box.pinned(problem.bounds, axis, x) for x in values], axis=1))
        logits, spreads = np.array([_predict_ridge(seen, cloud, x) for x in xs]).swapaxes(0, 1)
        seed, particles = [problem.calibration.seed, 9, axis, turn], system.terms.particles
        if box.size > 1:
            count = max(particles // 4, _FEWEST_PARTICLES)
            for number, step in enumerate(np.geomspace(1, 0.15, _PASSES)):
                logits = system(logits, count, [*seed, number], jitter=step * spreads, bounds=bounds).logits
            logits = logits.mean(1)
        return _log_post(system, logits, particles, 2, [*seed, _PASSES], bounds)

    first, last = np.quantile(seen, [0.005, 0.995])
    first, last = min(first, seen[0]), max(last, seen[0])
    width = max(last - first, 1e-3 * np.ptp(limits))
    xs = np.linspace(max(first - 0.15 * width, limits[0]), min(last + 0.15 * width, limits[1]), _POINTS)
    logs = profile_at(xs, 0)
    for turn in range(1, _WIDENINGS + 2):
        grid, deltas, threshold = _smooth_profile(xs, logs, level)
        is_open = (deltas[[0, -1]] < threshold) & (grid[[0, -1]] != limits)
        if not is_open.any() or turn > _WIDENINGS:
            break
        wider = np.clip(grid[[0, -1]] + np.ptp(grid) * np.array([-0.6, 0.6]), *limits)
        more = np.linspace(grid[[0, -1]], limits if turn == _WIDENINGS else wider, 6)[1:, is_open].ravel()
        xs, logs = np.append(xs, more), np.append(logs, profile_at(more, turn))
    inside = np.flatnonzero(deltas <= threshold)
    low = -np.inf if inside[0] == 0 else float(inverse(grid[inside[0] - 1 : inside[0] + 1].mean()))
    high = np.inf if inside[-1] == len(grid) - 1 else float(inverse(grid[inside[-1] : inside[-1] + 2].mean()))
    return Profile(inverse(grid[::6]), deltas[::6], threshold, low, high)
