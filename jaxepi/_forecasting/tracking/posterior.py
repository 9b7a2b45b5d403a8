"""Draws of the future from a tracked window, by randomised maximum likelihood (Kitanidis 1995).

Each is a draw from the prior, moved by Gauss-Newton steps to fit the data. The variances are drawn too.
"""

import functools

import jax
import numpy as np

from jaxepi._forecasting.draws import ForecastDraws, SeriesDraws, sample_scenarios
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.tracking.smoother import Smoother
from jaxepi._forecasting.tracking.state_space import NOISE, Assumptions

_VARIANCE_DRAWS = 16  # the number of variance draws, each used for an equal part of the forecast draws
_NONLINEAR_STEPS = 2  # without them, the weighted interval score on Novosibirsk is 30% worse
_HALF_LIFE, _PRIOR_VALUES = 7, 2  # the half-life and prior weight of variance discounting, in values
SPARSE = 10  # a window with fewer counts says little of their rate


def track(
    projection: Projection, origin: int, assumed: Assumptions, device: jax.Device | None
) -> ForecastDraws:
    """Fit the window that ends at `origin`, and draw the reports that follow it."""
    random = np.random.default_rng(projection.terms.seed)
    smoother = Smoother(projection, origin, assumed, device)
    converged, reports = smoother.fit(assumed.guess, random), smoother.reports
    latents = _linear_draws(smoother, projection.terms.options.n, random)
    latents = _refined(smoother, _rescaled(smoother, latents))
    rows = smoother.latents.rows(latents[:, : smoother.latents.size])
    courses, ran, error = projection.run_scenarios(origin, rows, smoother.targets, device)
    series = {
        name: _series_draws(smoother, number, courses, latents[ran], random)
        for number, name in enumerate(smoother.targets)
    }
    too_rough = any(each.is_too_rough() for each in reports.tracked)
    return ForecastDraws(series, 1 - ran.mean(), converged, error, too_rough)


def _linear_draws(smoother: Smoother, count: int, random: np.random.Generator) -> np.ndarray:
    """Posterior draws of the latents in the linearised model, in antithetic pairs."""
    changes = random.normal(size=(_VARIANCE_DRAWS // 2, len(smoother.log_scales)))
    changes = changes @ np.linalg.cholesky(np.linalg.inv(smoother.information)).T
    found = []
    for change in np.vstack([changes, -changes]):
        scales = smoother.scales(change)
        prior = random.normal(size=(-(-count // (2 * _VARIANCE_DRAWS)), len(scales))) * scales
        prior = np.vstack([prior, -prior])
        residuals = smoother.data - prior @ smoother.known_loadings.T
        found.append(prior + smoother.posterior_mean(residuals.T, change).T)
    return np.stack(found, axis=1).reshape(-1, len(smoother.kinds))[:count]


def _rescaled(smoother: Smoother, latents: np.ndarray) -> np.ndarray:
    """Variance discounting (West and Harrison 1997): the spread follows the recent one-step errors."""
    reports, innovations, ratios = smoother.reports, smoother.innovations(), []
    for number in range(len(reports.tracked)):
        # The first two values only fix the level and the growth.
        errors = innovations[np.flatnonzero(reports.series[reports.is_known] == number)][2:]
        weights = 0.5 ** (np.arange(len(errors))[::-1] / _HALF_LIFE)
        ratios.append(np.sqrt((weights @ errors**2 + _PRIOR_VALUES) / (weights.sum() + _PRIOR_VALUES)))
    # Each series' noise takes its own factor, and the model's latents take the mean.
    factors, is_noise = np.full(len(smoother.kinds), np.mean(ratios)), np.isin(smoother.kinds, list(NOISE))
    factors[is_noise] = np.repeat(ratios, len(NOISE))[smoother.component[is_noise] - smoother.latents.groups]
    centre = smoother.posterior_mean(smoother.data)
    return centre + (latents - centre) * factors


def _refined(smoother: Smoother, latents: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps on the real model, with the Jacobian of the mode. Each is kept where it helps."""
    reports, size = smoother.reports, smoother.latents.size
    known = np.flatnonzero(reports.is_known)
    jacobian, noise = np.split(smoother.loadings[known], [size], axis=1)
    goal = (
        smoother.logs[known] + (latents[:, :size] - smoother.best) @ jacobian.T + latents[:, size:] @ noise.T
    )

    def residuals(latents: np.ndarray) -> np.ndarray:
        found = reports.logs(smoother.runs(latents[:, :size]).others)[:, known] + latents[:, size:] @ noise.T
        return np.pad(np.nan_to_num(found - goal, nan=9.0), [(0, 0), (0, int(reports.anchored))])

    before = residuals(latents)
    for _ in range(_NONLINEAR_STEPS):
        moved = latents - smoother.posterior_mean(np.clip(before, -1, 1).T).T
        after = residuals(moved)
        better = ((after**2).sum(1) < (before**2).sum(1))[:, None]
        latents, before = np.where(better, moved, latents), np.where(better, after, before)
    return latents


def _series_draws(
    smoother: Smoother, number: int, courses: np.ndarray, latents: np.ndarray, random: np.random.Generator
) -> SeriesDraws:
    """Draw one series' reports around the model's `courses`, which are indexed by scenario and draw."""
    reports, tracked = smoother.reports, smoother.reports.tracked[number]
    target, own = tracked.target, np.flatnonzero(reports.series == number)
    past, future = np.split(own, [len(target.data)])
    means = np.maximum(courses @ reports.weights[future].T, 0)
    # What each component of the noise adds to the logarithms.
    noise = {kind: (latents * (smoother.kinds == kind)) @ smoother.loadings[future].T for kind in NOISE}
    if tracked.is_stated:
        scale = np.exp(smoother.log_scales[smoother.latents.groups + len(NOISE) * number])
        sample = functools.partial(tracked.sample, scale=scale)
        values = sample_scenarios(sample, means * np.exp(noise["weekday"]), random)
    else:
        # Counting noise follows each run's own level, and not that of the mode.
        at_mode = tracked.counting(reports.levels(smoother.logs)[future]) + 1e-300
        counting = noise["counting"] * tracked.counting(means) / at_mode
        logs = noise["daily"] + noise["lasting"] + noise["weekday"] + counting
        values = (means + target.offset) * np.exp(logs) - target.offset
    if target.is_whole and target.data.sum() < SPARSE:
        # Logarithms cannot describe counts near 0. So add Poisson counts, at a rate from Jeffreys's
        # posterior that then follows a random walk.
        days, lengths = target.days - smoother.span.origin, np.split(target.lengths, [len(target.data)])
        rate = random.gamma(0.5, size=(means.shape[1], 1)) / lengths[0].sum() * lengths[1]
        rate *= np.exp(random.normal(size=rate.shape) * np.sqrt(days / 14))
        values = np.maximum(values, 0) + random.poisson(rate)
    # Expected and fitted values include lasting shifts in reporting.
    shifts = smoother.loadings[past] @ (
        smoother.posterior_mean(smoother.data) * (smoother.kinds == "lasting")
    )
    expected = target.accumulated(means * np.exp(noise["lasting"]))
    return SeriesDraws(
        target, target.reported(values), expected, np.exp(smoother.logs[past] + shifts) - target.offset
    )
