"""Points that fit the data about as well as the best one: by Laplace's approximation, or by the bootstrap."""

from collections.abc import Callable

import numpy as np

from jaxepi._errors import SolverError, unknown_name, warn
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.modes import modes, weights
from jaxepi._inference.uncertainty.nonlinearity import corrected
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._model.numbers import Array

METHODS = ("laplace", "bootstrap")
_SWEEPS = 12
# Laplace's draws are kept unless, in a pilot, more than this share fit far worse than it promises.
_PILOT, _MOST_ASTRAY = 48, 0.1
_RARE, _MOST_OVER_PROMISE = 1e-3, 4
# A refit needs less accuracy than the fit: its own noise is far larger.
_LOOSER, _LEAST_GAIN, _MOST_STEPS = 100, 0.02, 150


def draw_points(estimate: Estimate, count: int, seed: int, method: str | None) -> np.ndarray:
    """`count` points of the unit box. With no method, by Laplace's approximation if it holds."""
    if method is not None and method not in METHODS:
        raise unknown_name("method", method, METHODS)
    random = np.random.default_rng(seed)
    if method is None and laplace_holds(estimate):
        points = around_modes(estimate, count, random, _corrected_laplace)
        # The few that a bend in the valley leaves far from the data would set the ends of every band.
        if len(astray := np.flatnonzero(_are_astray(estimate, points))):
            spare = around_modes(estimate, 2 * len(astray) + 4, random, _corrected_laplace)
            spare = spare[~_are_astray(estimate, spare)][: len(astray)]
            points[astray[: len(spare)]] = spare
        return points
    points = around_modes(estimate, count, random)
    return points if method == "laplace" else bootstrap(estimate, points, random)


def _corrected_laplace(estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
    return corrected(estimate, laplace(estimate, count, random))


def around_modes(
    estimate: Estimate, count: int, random: np.random.Generator, draw: Callable[..., np.ndarray] | None = None
) -> np.ndarray:
    """`draw`, by default `laplace`, at each minimum that fits, in proportion to its probability."""
    draw = draw or laplace
    if len(found := modes(estimate)) == 1:
        return draw(estimate, count, random)
    counts = random.multinomial(count, weights(found))
    parts = [draw(mode.estimate, n, random) for mode, n in zip(found, counts, strict=True) if n]
    return random.permutation(np.concatenate(parts))


def laplace_holds(estimate: Estimate) -> bool:
    """Whether its draws fit the data as well as they should. They do not along a curved valley."""
    return bool(
        _are_astray(estimate, around_modes(estimate, _PILOT, np.random.default_rng(0))).mean() <= _MOST_ASTRAY
    )


def _are_astray(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    return ~(excess_deviance(estimate, points) <= 0)


def excess_deviance(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """How much worse each draw fits than all but one in a thousand of Laplace's should."""
    from scipy import special

    losses = estimate.evaluate(points).loss
    rise = (estimate.deviance(losses) - estimate.deviance(estimate.found.loss)) / estimate.widening
    # A wide sandwich lets a few draws fit very badly. That must not excuse those which promised better.
    away = points - estimate.point
    promised = ((away @ estimate.precision + 2 * estimate.bound_gradient) * away).sum(1)
    own = _MOST_OVER_PROMISE * promised + special.chdtri(len(estimate.point) + estimate.on_bound.sum(), _RARE)
    return rise - np.minimum(estimate.sandwich.usual_rise(_RARE), own)


def laplace(estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
    """The normal approximation, cut to the box, by Gibbs sampling.

    Steps along its independent directions mix at once where no bound is near. Steps along the axes get out
    of corners.
    """
    precision, pull, size = estimate.sandwich.precision, estimate.sandwich.pull, len(estimate.point)
    tails = estimate.sandwich.tails(random, count)
    directions = np.concatenate([np.eye(size), covariance_root(precision).T])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = np.tile(estimate.point, (count, 1))
    for direction in np.tile(directions, (_SWEEPS, 1)):
        bent = precision @ direction
        strength = max(direction @ bent, VAGUE)
        centre = -((points - estimate.point) @ bent + pull @ direction) / strength
        strength = strength / tails
        moving = abs(direction) > 1e-14
        walls = (np.array([0, 1])[:, None, None] - points[:, moving]) / direction[moving]
        ends = walls.min(0).max(1), walls.max(0).min(1)
        step = centre + _cut_normal(random, *((end - centre) * strength**0.5 for end in ends)) / strength**0.5
        points = np.clip(points + np.clip(step, *ends)[:, None] * direction, 0, 1)
    return _with_small_dispersions(estimate, points, random)


def _with_small_dispersions(
    estimate: Estimate, points: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A dispersion too small to measure is flat in its logarithm, but not in its value. Draw that instead."""
    box, (low, high) = estimate.problem.box, estimate.problem.bounds
    dispersions = box.axes_of(address for address in box.own if address.key == "dispersion")
    for axis in np.flatnonzero(dispersions & box.log_axes):
        width, bend = np.log(high[axis] / low[axis]), estimate.found.curvature[axis, axis]
        relative = width / np.sqrt(bend / 2 + 1e-30)
        if relative > 1:
            ends = np.expm1(width * (np.array([0, 1]) - estimate.point[axis])) / relative
            factors = 1 + relative * _cut_normal(random, *np.tile(ends, (len(points), 1)).T)
            points[:, axis] = np.clip(
                estimate.point[axis] + np.log(np.maximum(factors, 1e-300)) / width, 0, 1
            )
    return points


def _cut_normal(random: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Standard normal draws between `low` and `high`, however far out these lie."""
    from scipy import special

    sign = np.where(low + high > 0, -1, 1)
    below, above = special.log_ndtr(np.sort([sign * low, sign * high], axis=0))
    # One from each slice of probability, so that the ends of an interval hang less on the seed.
    share = (random.permutation(len(low)) + random.random(len(low))) / len(low)
    return sign * special.ndtri_exp(np.logaddexp(below + np.log1p(-share), above + np.log(share)))


def replicas(estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
    """Data sets as the fitted model would give them.

    A series whose residuals bear least squares out gets its own residuals, with random signs.
    """
    problem, parts = estimate.problem, []
    for observation, report in ((each.model, each.report) for each in estimate.series):
        name, mean = observation.name, np.tile(estimate.means[observation.name], (count, 1))
        if name not in estimate.sandwich.scatters:
            if observation.noise.pooled:
                misses = (problem.series[name].data - mean) * estimate.widening**0.5
                parts.append(mean + misses * random.choice([-1, 1], mean.shape))
                continue
            if observation.unknowns("dispersion", estimate.values):
                wider = observation.noise.widened(report.dispersion, estimate.widening)
                report = report._replace(dispersion=wider)
        parts.append(estimate.sandwich.observed(name, random, mean, report))
    return np.concatenate(parts, axis=1)


def bootstrap(estimate: Estimate, starts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A refit to a replica of the data from each start. What the data do not see stays as it starts."""
    problem, count = estimate.problem, len(starts)
    members = [problem.with_data(data) for data in replicas(estimate, count, random)]
    batch, numbers = ProblemBatch(problem, members, _tilts(estimate, count, random)), np.arange(count)
    rtol = _LOOSER * problem.setting.accuracy.rtol
    rung = estimate.batch.rung_for(estimate.point[None], estimate.member, rtol) or estimate.rung
    usable = np.isfinite(batch.evaluate(rung, starts, numbers).loss)
    starts = np.where(usable[:, None], starts, estimate.point)
    tolerance = _LEAST_GAIN / max(estimate.per_loss * abs(estimate.found.loss), estimate.count)
    minima, _ = refit(batch, rung, starts, rtol, tolerance=tolerance, most_steps=_MOST_STEPS, damping=1e-4)
    failed = np.isinf(minima.losses)
    if failed.mean() > _MOST_ASTRAY:
        raise SolverError(f"{failed.sum()} of {count} refits of the bootstrap could not be run.")
    if failed.any():
        message = (
            f"{failed.sum()} of {count} refits could not be run. Copies of the others stand in for them."
        )
        warn(message)
        minima.points[failed] = random.choice(minima.points[~failed], failed.sum())
    return minima.points


def _tilts(estimate: Estimate, count: int, random: np.random.Generator) -> Array:
    """Shake the priors and penalties as the data are shaken, or every refit would agree where they rule."""
    problem = estimate.problem
    if not problem.objective.priors:
        return 0.0
    blank = ProblemBatch(problem, [problem.with_data(np.full(estimate.count, np.nan))])
    curvature = blank.evaluate(estimate.rung, estimate.point[None], order=2).curvature[0]
    curvature = curvature if problem.borrowed_excess is None else curvature + 2 * problem.borrowed_excess
    return random.multivariate_normal(np.zeros(len(curvature)), 2 * curvature, count, check_valid="ignore")
