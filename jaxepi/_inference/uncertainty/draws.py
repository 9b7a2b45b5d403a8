"""Draws of the unknowns, as points of the unit box, and the bands that follow from them.

The method is randomize-then-optimize (Bardsley, Solonen, Haario and Laine 2014), from a split normal and
without importance weights. One check tells whether its draws fit the data. Where too many do not, the
bootstrap takes over.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.workers import Workers
from jaxepi._engines.run import Run, labels
from jaxepi._errors import SolverError, warn
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.minimisers import Stopping
from jaxepi._inference.searching.search import refit
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.schedules import Piecewise
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_share
from jaxepi._running.runner import Runner
from jaxepi._running.setting import Setting
from jaxepi._thresholds.reproduction import effective_r, require_infection

if TYPE_CHECKING:
    import pandas as pd

# Far from a bound, one sweep of the Gibbs sampler is exact. The rest are for corners of the box.
_GIBBS_SWEEPS = 12
# The split normal probes its widest axes, at these multiples of two standard deviations.
_MOST_AXES, _SCALES = 4, np.array([1, 1.25, 1.5, 2, 2.5, 3])
# Newton's steps end once every draw is within this many standard deviations of its goal.
_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE = 3, 0.05
# A draw fails the check if its deviance lies in this tail, or is this many times what a quadratic predicts.
_TAIL, _MOST_OVER_QUADRATIC = 1e-3, 4
# The fraction of draws or refits that may fail, and the fewest draws that are checked to estimate it.
_MOST_FAILED, _FEWEST_CHECKED = 0.1, 48
# A refit's sampling error in deviance is about the variance inflation, so it needs far less accuracy.
_RTOL_FACTOR, _LEAST_GAIN, _MOST_REFIT_STEPS = 100, 0.02, 150
_METROPOLIS_STEPS = 300
# The relative error allowed in the curves of a band, and the share of them that must meet it.
_BAND_RTOL, _ACCURATE_SHARE = 1e-3, 0.99

Sampler = Callable[[Estimate, int, np.random.Generator], np.ndarray]
# Noise is cheap beside a run of the model, so each run gets several draws of it.
NOISY_COPIES = 10


def draw_points(estimate: Estimate, count: int, seed: int, method: str | None) -> np.ndarray:
    """`method` is "laplace", "bootstrap", or `None` for the checked default."""
    if method is None:
        tried = max(int(np.ceil(count / (1 - _MOST_FAILED))), _FEWEST_CHECKED)
        points = around_modes(estimate, tried, np.random.default_rng(seed), _randomize_then_optimize)
        fitting = points[excess_deviance(estimate, points) <= 0]
        if len(fitting) >= max((1 - _MOST_FAILED) * tried, count):
            return fitting[:count]
        if estimate.problem.calibration.custom_noises:
            return _by_metropolis(estimate, points, np.random.default_rng([seed, 1]))[:count]
    random = np.random.default_rng(seed)
    points = around_modes(estimate, count, random)
    # Starts that failed the check lie far from the ridge, where heavy damping saves a third of the steps.
    return points if method == "laplace" else _bootstrap(estimate, points, random, 1e-4 if method else 1)


def excess_deviance(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """How far each draw's deviance lies above the limit of the check."""
    from scipy import special

    losses, away = estimate.evaluate(points, are_draws=True).loss, points - estimate.point
    delta = estimate.deltas(losses) / estimate.dof_factor
    # A wide sandwich sets a high limit, which must not excuse a draw near the estimate that fits badly.
    quadratic = ((away @ estimate.precision + 2 * estimate.bound_gradient) * away).sum(1)
    limit = _MOST_OVER_QUADRATIC * quadratic + special.chdtri(away.shape[1] + estimate.on_bound.sum(), _TAIL)
    return delta - np.minimum(estimate.sandwich.critical_delta(_TAIL), limit)


def laplace(estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws from the Laplace approximation with sandwich covariance, truncated to the box by Gibbs sampling.

    Moves along its principal axes mix at once far from a bound. Moves along the box's axes escape corners.
    """
    precision, factors = estimate.sandwich.precision, estimate.sandwich.variance_factors(random, count)
    gradient = estimate.bound_gradient * np.diag(precision) / np.diag(estimate.precision)
    directions = np.concatenate([np.eye(len(precision)), covariance_root(precision).T])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = np.tile(estimate.point, (count, 1))
    for direction in np.tile(directions, (_GIBBS_SWEEPS, 1)):
        product = precision @ direction
        curvature = max(direction @ product, VAGUE)
        mean = -((points - estimate.point) @ product + gradient @ direction) / curvature
        deviation, moving = np.sqrt(factors / curvature), abs(direction) > 1e-14
        to_faces = (np.array([0, 1])[:, None, None] - points[:, moving]) / direction[moving]
        low, high = to_faces.min(0).max(1), to_faces.max(0).min(1)
        step = mean + deviation * _truncated_normal(random, *(np.array([low, high]) - mean) / deviation)
        points = np.clip(points + np.clip(step, low, high)[:, None] * direction, 0, 1)
    # For a dispersion too small to measure, the likelihood is flat in the logarithm but normal in the value.
    box, bounds = estimate.problem.box, estimate.problem.bounds
    for axis in np.flatnonzero(box.axes_of("dispersion") & box.log_axes):
        width, best = np.log(bounds.high[axis] / bounds.low[axis]), estimate.point[axis]
        if (relative_error := width / np.sqrt(estimate.found.curvature[axis, axis] / 2 + 1e-30)) > 1:
            ends = np.expm1(width * (np.array([0, 1]) - best)) / relative_error
            ratios = 1 + relative_error * _truncated_normal(random, *np.tile(ends, (count, 1)).T)
            points[:, axis] = np.clip(best + np.log(np.maximum(ratios, 1e-300)) / width, 0, 1)
    return points


def _truncated_normal(random: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Standard normal draws between `low` and `high`, however far out these lie."""
    from scipy import special

    sign = np.where(low + high > 0, -1, 1)
    below, above = special.log_ndtr(np.sort([sign * low, sign * high], axis=0))
    # Stratified, so that the ends of an interval depend less on the seed.
    uniform = (random.permutation(len(low)) + random.random(len(low))) / len(low)
    return sign * special.ndtri_exp(np.logaddexp(below + np.log1p(-uniform), above + np.log(uniform)))


def around_modes(
    estimate: Estimate, count: int, random: np.random.Generator, draw: Sampler = laplace
) -> np.ndarray:
    """`draw` at each minimum that fits, in proportion to its probability."""
    if len(modes := estimate.modes) == 1:
        return draw(estimate, count, random)
    # The posterior probability of each mode is by Laplace's approximation.
    inflation = estimate.sandwich.inflation.mean()
    deviances = np.array([x.delta / inflation + np.linalg.slogdet(x.precision)[1] for x in modes])
    weights = np.exp((deviances.min() - deviances) / 2)
    counts = random.multinomial(count, weights / weights.sum())
    parts = [draw(mode, n, random) for mode, n in zip(modes, counts, strict=True) if n]
    return random.permutation(np.concatenate(parts))


def _randomize_then_optimize(estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
    return _project(estimate, _split_normal(estimate, laplace(estimate, count, random)))


def _is_inside(points: np.ndarray) -> np.ndarray:
    return (points >= 0) & (points <= 1)


def _split_normal(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Laplace's draws, rescaled on each side until the deviance rises as its quadratic does (Geweke 1989).

    Without it, the draws for delayed reports in benchmarks/coverage.py cover 86% of the time, not 90%. No
    side shrinks, since a probe can leave a curved valley and find it too steep.
    """
    if not (free := ~estimate.on_bound).any():
        return points
    factor = covariance_root(estimate.sandwich.precision[np.ix_(free, free)])
    widest = np.argsort(-np.linalg.norm(factor, axis=0))[:_MOST_AXES]
    axes = factor.T[widest] @ np.eye(len(free))[free]
    moves = 2 * np.vstack([-axes, axes])
    probes = (estimate.point + _SCALES[:, None, None] * moves).reshape(-1, len(free))
    losses = estimate.evaluate(_project(estimate, np.clip(probes, 0, 1)), are_draws=True).loss
    # This uses the fitted noise variance, since the draws already have Student's tails.
    deltas = (losses - estimate.found.loss) * estimate.loss_scale / estimate.dof_factor
    deltas = np.where(_is_inside(probes).all(1) & np.isfinite(deltas), np.maximum(deltas, 0), 1e30)
    ratios = deltas.reshape(len(_SCALES), -1) / ((moves @ estimate.precision) * moves).sum(1)
    scales = np.array([np.interp(1, np.sqrt(np.maximum.accumulate(x)), _SCALES) for x in ratios.T])
    along = np.linalg.solve(factor, (points - estimate.point)[:, free].T).T[:, widest]
    moved = points + (along * (np.where(along < 0, *np.split(scales, 2)) - 1)) @ axes
    return np.where(_is_inside(moved).all(1, keepdims=True), moved, points)


def _project(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Each point, moved until its predictions, projected on the Jacobian, are those of the linear model.

    So the points follow a curved ridge. Newton's method keeps the estimate's Jacobian for all its steps.
    """
    basis, series = estimate.sandwich.basis, estimate.sandwich.residuals.values()
    jacobian = np.vstack([each.jacobian for each in series])
    projection = jacobian / np.sqrt(np.concatenate([each.stated for each in series]))[:, None]
    information, goals = jacobian.T @ jacobian, np.linalg.solve(basis, (points - estimate.point).T).T

    def errors_at(points: np.ndarray) -> np.ndarray:
        along = np.linalg.solve(basis, (points - estimate.point).T).T
        with np.errstate(all="ignore"):
            predicted = estimate.evaluate(points, are_draws=True).predicted
            changes = (predicted - estimate.predicted) @ projection
        # The part that the priors determine is linear already.
        return goals - changes - (along - along @ information)

    errors, lengths = np.nan_to_num(errors_at(points), posinf=0, neginf=0), np.ones((len(points), 1))
    for _ in range(_MOST_NEWTON_STEPS):
        if abs(errors).max() < _NEWTON_TOLERANCE:
            break
        moved = points + lengths * errors @ basis.T
        after = errors_at(moved := np.where(_is_inside(moved), moved, points))
        is_closer = abs(after).sum(1, keepdims=True) < abs(errors).sum(1, keepdims=True)
        points, errors = np.where(is_closer, moved, points), np.where(is_closer, after, errors)
        lengths = np.where(is_closer, lengths, lengths / 2)
    return points


def differential_evolution(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each of many Markov chains, a step along the difference of two others (ter Braak 2006)."""
    apart = random.permutation(points) - random.permutation(points)
    lengths = 2.38 / np.sqrt(2 * points.shape[1]) * np.exp(random.uniform(-1.2, 0.3, (len(points), 1)))
    return points + lengths * apart


def _by_metropolis(estimate: Estimate, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The end of a Markov chain from each point. It stands in for the bootstrap, which needs a sampler."""
    losses = estimate.evaluate(points, are_draws=True).loss
    for step in range(_METROPOLIS_STEPS):
        if step == _METROPOLIS_STEPS // 2:
            # A chain whose loss is two IQRs above the upper quartile is stuck, and restarts from another.
            low, high = np.quantile(losses, [0.25, 0.75], method="lower")
            is_stuck, chains = losses + 2 * low > 3 * high, np.arange(len(points))
            chains[is_stuck] = random.choice(chains[~is_stuck], is_stuck.sum())
            points, losses = points[chains], losses[chains]
        tried = differential_evolution(points, random)
        found = estimate.evaluate(np.clip(tried, 0, 1), are_draws=True).loss
        limits = losses + 2 * estimate.sandwich.tempering * random.exponential(size=len(points))
        is_taken = _is_inside(tried).all(1) & (found < limits)
        points, losses = np.where(is_taken[:, None], tried, points), np.where(is_taken, found, losses)
    return points


def _simulated_data(estimate: Estimate, count: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Data for each series, from the fit; by the wild bootstrap (Wu 1986) where least squares holds."""
    for series, (name, fitted) in zip(estimate.series, estimate.means.items(), strict=True):
        noise, report, mean = series.model.noise, series.report, np.tile(fitted, (count, 1))
        is_as_stated = name not in estimate.sandwich.error_models
        if is_as_stated and series.model.unknowns("dispersion", estimate.values):
            report = report._replace(dispersion=noise.inflate(report.dispersion, estimate.dof_factor))
        if is_as_stated and noise.pooled:
            yield mean + (series.data - mean) * estimate.dof_factor**0.5 * random.choice([-1, 1], mean.shape)
        else:
            yield estimate.sandwich.observed(name, random, mean, report, about_truth=True)


def _bootstrap(
    estimate: Estimate, starts: np.ndarray, random: np.random.Generator, damping: float
) -> np.ndarray:
    """A refit to simulated data from each start. What the data do not determine stays as it starts."""
    problem, count = estimate.problem, len(starts)
    members = [problem.with_data(data) for data in np.hstack([*_simulated_data(estimate, count, random)])]
    if problem.objective.priors:
        # The priors and penalties are perturbed too, or all refits would agree where they dominate.
        no_data = ProblemBatch(problem, [problem.with_data(np.full(estimate.count, np.nan))])
        hessian = no_data.evaluate(estimate.rung, estimate.point[None], order=2).curvature[0]
        hessian = hessian if problem.pooled_excess is None else hessian + 2 * problem.pooled_excess
        terms = random.multivariate_normal(0 * starts[0], 2 * hessian, count, check_valid="ignore")
        members = [replace(each, linear_term=term) for each, term in zip(members, terms, strict=True)]
    batch, rtol = ProblemBatch(problem, members), _RTOL_FACTOR * problem.setting.accuracy.rtol
    rung = estimate.batch.rung_for(estimate.point[None], estimate.member, rtol) or estimate.rung
    usable = np.isfinite(batch.evaluate(rung, starts, np.arange(count)).loss)
    starts = np.where(usable[:, None], starts, estimate.point)
    deviance = max(estimate.loss_scale * abs(float(estimate.found.loss)), estimate.count)
    gain = _LEAST_GAIN * max(estimate.sandwich.inflation.min(), 1) / deviance
    minima, _ = refit(batch, rung, starts, rtol, Stopping(damping, gain, _MOST_REFIT_STEPS))
    if (failed := np.isinf(minima.losses)).any():
        _check_failures(~failed)
        warn(f"{failed.sum()} of {count} refits could not be run. Copies of the others stand in for them.")
        minima.points[failed] = random.choice(minima.points[~failed], failed.sum())
    return minima.points


def equal_tailed(rows: np.ndarray, level: float) -> np.ndarray:
    """The low and the high end of each column's equal-tailed interval."""
    tail = (1 - as_share(level, "level")) / 2
    return np.quantile(rows, [tail, 1 - tail], axis=0)


def _check_failures(is_ok: np.ndarray) -> None:
    if is_ok.mean() < 1 - _MOST_FAILED:
        raise SolverError(f"{(~is_ok).sum()} of {len(is_ok)} draws could not be run. Narrow the bounds.")


def predictive(estimate: Estimate, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the model's mean and of new observations, one a row. The columns follow the data."""
    problem = estimate.problem
    # A draw far from the estimate may need shorter steps than it does, or be stiff.
    rtol = max(problem.setting.accuracy.rtol, _BAND_RTOL)
    rung = estimate.batch.rung_for(points, estimate.member, rtol, _ACCURATE_SHARE, estimate.rung)
    found = replace(estimate, rung=rung or estimate.rung).evaluate(points, are_draws=True)
    _check_failures(is_ok := np.isfinite(found.loss))
    means, values = found.predicted[is_ok], problem.values_at(np.tile(points[is_ok], (NOISY_COPIES, 1)))
    every = problem.series_at({name: each[:, None] for name, each in values.items()}, estimate.deviation)

    def noisy(number: range, _: jax.Device) -> np.ndarray:
        series, random = every[number.start], np.random.default_rng([seed, 1, number.start])
        name, data = series.model.name, problem.series[series.model.name].data
        copies = np.tile(problem.by_series(means)[name], (NOISY_COPIES, 1))
        columns = estimate.sandwich.observed(name, random, copies, series.report).T
        return columns.round() if series.model.noise.discrete and (data == data.round()).all() else columns

    return means, Workers().map(noisy, len(every), 1).T


@shared_by_threads
def reproduction_kernel(model: Model, addresses: tuple[Address, ...]) -> RowKernel:
    """The effective reproduction number of rows of unknowns, trajectories and daily random factors."""

    def one(shared: tuple[Inputs, Array], row: tuple[dict[str, Array], ...]) -> Array:
        (inputs, times), (values, series, factors) = shared, row
        daily = {name: Piecewise._of(times[1:-1], each) for name, each in factors.items()}
        parameters = substitute(inputs, addresses, values).parameters | daily
        found = effective_r(Run(series, times, jnp.zeros((), jnp.int8), parameters, model, None))
        return jnp.where(jnp.isfinite(series[model._variables[0]]).all(), found, np.nan)

    require_infection(model)
    return RowKernel(one)


def reproduction(estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effective reproduction number at the estimate, and a row for each point; NaN if that fails."""
    require_infection((setting := estimate.problem.setting).model)
    values = estimate.problem.values_at(np.vstack([estimate.point, points]))
    rows = {address.name: values[address.name] for address in setting.addresses}
    found = Runner(setting, {"R": effective_r}, rows)(rows)[0]["R"]
    _check_failures(~np.isnan(found).all(1))
    return found[0], found[1:]


def reproduction_table(
    setting: Setting, estimate: np.ndarray, rows: np.ndarray, level: float
) -> "pd.DataFrame":
    import pandas as pd

    low, high = equal_tailed(rows[~np.isnan(rows).all(1)], level)
    index = pd.Index(labels(setting.model, setting.times, setting.start)["time"], name="time")
    table = pd.DataFrame({"estimate": estimate, "low": low, "high": high}, index)
    table.attrs["time_unit"] = setting.model.time_unit
    return table
