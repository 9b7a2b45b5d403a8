"""Draws of the future from a tracked window, with the uncertainty of the spreads themselves.

Each draw is a run of the model, and the noise of reporting about it.
"""

import functools
from typing import Any

import numpy as np

from jaxepi._forecasting.draws import ForecastDraws, run_scenarios
from jaxepi._forecasting.pairing import PairedGenerator
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.tracking import evidence
from jaxepi._forecasting.tracking.latent import Assumptions
from jaxepi._forecasting.tracking.noises import NOISE
from jaxepi._forecasting.tracking.tracker import Tracker

# Sets of spreads that are drawn. The draws of latents are shared out among them.
_SPREAD_DRAWS = 16
# A surprise counts half as much towards the present spread after this many further values.
_MEMORY = 7
# The weight, in values, of the spread that the whole window suggests.
_WINDOW_WEIGHT = 2
_CORRECTIONS = 2
# A window with fewer counts than this says little of the rate at which they come.
SPARSE = 10


def track(projection: Projection, origin: int, assumed: Assumptions, device: Any) -> ForecastDraws:
    """Fit the window that ends at `origin`, and draw the reports that follow it."""
    random = np.random.default_rng(projection.terms.seed)
    tracker = Tracker(projection, origin, assumed, device)
    tracker.fit(random)
    reports, size = tracker.reports, tracker.latents.size
    latents = _near_the_data(tracker, _latents(tracker, projection.terms.draws, random))
    rows = tracker.latents.rows(latents[:, :size])
    courses, sound, error = run_scenarios(projection, origin, rows, reports.targets, device)
    means = np.maximum(courses @ reports.weights[reports.future].T, 0)
    fitted = np.exp(_smoothed(tracker)[: len(reports.series)]) - reports.offsets
    values, expected, curves, ceilings = {}, {}, {}, {}
    for number, (name, target) in enumerate(reports.targets.items()):
        own, ceilings[name] = means[..., reports.series[reports.future] == number], projection.ceiling(target)
        noisy = _reported(tracker, number, own, latents[sound], random)
        own = own * np.exp(_noise_logs(tracker, number, latents[sound], "lasting"))
        values[name] = target.reported(np.minimum(noisy, ceilings[name]))
        expected[name], curves[name] = (
            target.accumulated(np.minimum(own, ceilings[name])),
            fitted[reports.is_known & (reports.series == number)],
        )
    return ForecastDraws(
        reports.targets,
        values,
        expected,
        curves,
        1 - sound.mean(),
        tracker.converged,
        error,
        ceilings,
        too_rough=any(each.is_too_rough() for each in reports.noises),
    )


def _noise_logs(tracker: Tracker, number: int, latents: np.ndarray, *kinds: str) -> np.ndarray:
    """What some kinds of noise add to the logarithms of one series' future values."""
    reports, chosen = tracker.reports, np.any([tracker.is_noise(kind) for kind in kinds], axis=0)
    rows = reports.future[reports.series[reports.future] == number]
    return latents[:, chosen] @ tracker.linear.loadings[np.ix_(rows, chosen)].T


def _reported(
    tracker: Tracker, number: int, means: np.ndarray, latents: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """One series' reports about its `means`, which lie over scenario, draw and day."""
    reports, noise = tracker.reports, tracker.reports.noises[number]
    rows, target = reports.future[reports.series[reports.future] == number], noise.target
    logs_of = functools.partial(_noise_logs, tracker, number, latents)
    if noise.is_stated:
        paired, means = PairedGenerator(random.integers(2**63)), means * np.exp(logs_of("weekday"))
        spread = np.exp(tracker.logs[tracker.latents.groups + len(NOISE) * number])
        values = np.array([noise.sample(paired.anew(), each, spread) for each in means])
    else:
        # Counting noise follows each run's own level, and not that of the best one.
        counting = (
            logs_of("counting")
            * noise.counting(means)
            / (noise.counting(reports.levels(tracker.linear.logs)[rows]) + 1e-300)
        )
        values = (means + target.offset) * np.exp(
            logs_of("daily", "lasting", "weekday") + counting
        ) - target.offset
    if target.is_whole and target.data.sum() < SPARSE:
        # Jeffreys's posterior of a rate that has hardly been seen, which may also grow.
        days, lengths = target.days - tracker.span.origin, np.split(target.lengths, [len(target.data)])
        rate = random.gamma(0.5, size=(means.shape[1], 1)) / lengths[0].sum() * lengths[1]
        values = np.maximum(values, 0) + random.poisson(
            rate * np.exp(random.normal(size=rate.shape) * np.sqrt(days / 14))
        )
    return values


def _near_the_data(tracker: Tracker, latents: np.ndarray) -> np.ndarray:
    """A draw that the model's curvature carried away from the data is brought back, as new data would."""
    reports, (logs, loadings), size = tracker.reports, tracker.linear, tracker.latents.size
    spreads, known = tracker.components.spreads(tracker.logs), reports.known
    goal = logs[known] + (latents - np.pad(tracker.best, (0, len(spreads) - size))) @ loadings[known].T

    def strayed(latents: np.ndarray) -> np.ndarray:
        courses = tracker.runs(latents[:, :size]).others
        found = reports.logs(courses)[:, reports.is_known]
        found = found + latents[:, size:] @ loadings[known[: found.shape[1]], size:].T
        return np.pad(
            np.nan_to_num(found - goal[:, : found.shape[1]], nan=9.0), [(0, 0), (0, int(reports.anchored))]
        )

    away = strayed(latents)
    for _ in range(_CORRECTIONS):
        moved = latents - evidence.posterior_mean(spreads, loadings[known], np.clip(away, -1, 1).T).T
        nearer = strayed(moved)
        better = ((nearer**2).sum(1) < (away**2).sum(1))[:, None]
        latents, away = np.where(better, moved, latents), np.where(better, nearer, away)
    # Those that are still off by a factor of e make way for copies of the others.
    lost = abs(away).max(1) > max(1, np.median(abs(away).max(1)))
    latents[lost] = latents[~lost][np.arange(lost.sum()) % (~lost).sum()]
    return latents


def _smoothed(tracker: Tracker) -> np.ndarray:
    """The model's rows, with the lasting shifts in reporting that the forecast carries on."""
    logs, loadings = tracker.linear
    spreads, known = tracker.components.spreads(tracker.logs), tracker.reports.known
    latents = evidence.posterior_mean(spreads, loadings[known], tracker.explained())
    return logs + loadings @ (latents * tracker.is_noise("lasting"))


def _latents(tracker: Tracker, draws: int, random: np.random.Generator) -> np.ndarray:
    """Draws from the posterior, in mirrored pairs: each is a draw from the prior, moved to meet the data."""
    loadings, rows = tracker.linear.loadings[tracker.reports.known], tracker.explained()
    steps = random.normal(size=(_SPREAD_DRAWS // 2, len(tracker.logs)))
    steps = steps @ np.linalg.cholesky(np.linalg.inv(tracker.information)).T
    found: Any = []
    for logs in tracker.logs + np.vstack([steps, -steps]):
        spreads = tracker.components.spreads(logs)
        prior = random.normal(size=(-(-draws // (2 * _SPREAD_DRAWS)), len(spreads))) * spreads
        prior = np.vstack([prior, -prior])
        found.append(prior + evidence.posterior_mean(spreads, loadings, (rows - prior @ loadings.T).T).T)
    found = np.stack(found, axis=1).reshape(-1, loadings.shape[1])[:draws]
    # The model's latents follow the surprises of all series, and each series' noise its own.
    surprise, series = (
        _recent_surprise(tracker),
        (tracker.components.of_latent - tracker.latents.groups) // len(NOISE),
    )
    is_own = (np.arange(len(series)) >= tracker.latents.size) & (series < len(surprise))
    factors = np.where(is_own, surprise[np.clip(series, 0, len(surprise) - 1)], surprise.mean())
    centre = evidence.posterior_mean(tracker.components.spreads(tracker.logs), loadings, rows)
    return centre + (found - centre) * factors


def _recent_surprise(tracker: Tracker) -> np.ndarray:
    """For each series, its latest one-step errors over the size that the fit expected of them."""
    reports = tracker.reports
    order = np.argsort(
        np.append(reports.closes[reports.is_known], [-np.inf] * reports.anchored), kind="stable"
    )
    scaled = tracker.linear.loadings[reports.known] * tracker.components.spreads(tracker.logs)
    errors = np.empty(len(order))
    errors[order] = evidence.whitened(evidence.factorised(scaled[order]), tracker.explained()[order])
    ratios = []
    for number in range(len(reports.targets)):
        own = errors[np.flatnonzero(reports.series[reports.is_known] == number)][2:]
        weights = 0.5 ** (np.arange(len(own))[::-1] / _MEMORY)
        ratios.append((weights @ own**2 + _WINDOW_WEIGHT) / (weights.sum() + _WINDOW_WEIGHT))
    return np.sqrt(ratios)
