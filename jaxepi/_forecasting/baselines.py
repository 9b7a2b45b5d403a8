"""Forecasts that use no model: four baselines, and an autoregression on every place and past season.

A baseline's curve takes days since the last value, and logarithms. It returns the logarithms on the days
`ahead`, and takes its intervals from its own past errors.
"""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.results import LEVELS, quantiles_of
from jaxepi._inference.observing.alignment import DatedValues, align
from jaxepi._inference.observing.observed import Observed

# The window that a curve is fitted to: its days, and its fewest values (which matters for weekly counts).
_LINE, _BELL = (14, 4), (28, 8)
# Six weeks of daily errors set the intervals.
_PAST_ERRORS = 42
# The starts and ends that are tried for a gamma curve, in lengths of the span that it covers.
_BELL_ENDS = 2.0 ** np.arange(-3, 5, 0.25)
_YEAR, _LAGS, _FEWEST_WEEKS = 365.25 / 7, 4, 12
# The constants below were chosen by a grid search on FluSight's season of 2023-24.
_POWER = 0.05  # of the Box-Cox transform of rates
_OWN_SCALE = 0.5  # how far a place's rates are scaled by its own peak, and not by the typical one
_HALF_NOISE = 30.0  # the weekly count at which a place's own growth is half noise
_SEASON, _HOLIDAY = 1.5, 1.0  # bandwidths in weeks of the Gaussian kernels on earlier years
_DRIFT = 0.05  # the variance of a week's growth, in addition to Poisson noise
_RIDGE = 0.03  # the penalty, on standardised features
_LEAST_SEASONAL = 0.05  # the least variance of a seasonal feature, relative to that of the changes
_INFLATION = 1.1  # inflates the errors, since they are in-sample


def _latest(days: np.ndarray, logs: np.ndarray, window: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    count = max(int(np.sum(days > -window[0])), window[1])
    return days[-count:], logs[-count:]


def last_value(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    return np.full(len(ahead), logs[-1])


def _line(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    return np.polyval(np.polyfit(days, logs, min(len(days) - 1, 1)), ahead)


def log_linear(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """A straight line through the logarithms of the last two weeks."""
    return _line(*_latest(days, logs, _LINE), ahead)


def _bell(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray, concave: np.ndarray) -> np.ndarray:
    """Fit a line plus the best of the concave terms `concave`; or only the line, if no fit is concave."""
    every = np.append(days, ahead)
    terms = np.stack(np.broadcast_arrays(1.0, every, concave), axis=-1)
    weights = np.linalg.pinv(terms[:, : len(days)]) @ logs
    curves = np.einsum("ctk,ck->ct", terms, weights)
    misfit = np.where(weights[:, 2] > 0, np.sum((curves[:, : len(days)] - logs) ** 2, axis=1), np.inf)
    if len(days) < 4 or np.isinf(misfit).all():
        return _line(days, logs, ahead)
    return curves[misfit.argmin(), len(days) :]


def farr(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """A symmetric bell through the last four weeks: a parabola in the logarithm."""
    days, logs = _latest(days, logs, _BELL)
    return _bell(days, logs, ahead, -(np.append(days, ahead)[None] ** 2))


def brownlee(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """A skewed bell: a gamma curve, `a + b t + c log|t - t0|` in the logarithm."""
    days, logs = _latest(days, logs, _BELL)
    every = np.append(days, ahead)
    margins = _BELL_ENDS[:, None] * np.ptp(every)
    distances = np.vstack([every - every[0] + margins, every[-1] - every + margins])
    return _bell(days, logs, ahead, np.log(distances))


CURVES = {"last value": last_value, "log-linear": log_linear, "Farr": farr, "Brownlee": brownlee}


@functools.lru_cache(4096)
def _clipped_curve(name: str, window: bytes, horizon: int) -> np.ndarray:
    """The named curve, clipped so that it moves no further from the last value than its data's range.

    It is cached by its data, since each origin reuses the curves of the 42 origins before it.
    """
    days, logs = np.frombuffer(window).reshape(2, -1)
    most = max(np.ptp(_latest(days, logs, _BELL)[1]), np.log(2))
    return np.clip(CURVES[name](days, logs, np.arange(1.0, horizon + 1)), logs[-1] - most, logs[-1] + most)


def with_baselines(
    place: Projection, name: str, rows: DatedValues, origin: int, curves: Collection[str]
) -> np.ndarray:
    """Quantiles shaped (forecaster, day, level): the model's, then each curve's from the series' `rows`."""
    terms, (target, values, *_) = place.terms, place.drawn[origin].series[name]
    if place.drawn[origin].is_fallback:
        return np.array([quantiles_of(values[0])] * (1 + len(curves)))
    is_count = place.paths.observations[list(terms.observe).index(name)].is_count
    unscaled = Observed(terms.observe[name].data, stock="any", covers=terms.observe[name].covers)
    history = align(name, unscaled, rows, np.arange(terms.last + 1.0), place.setting.start, is_count)
    usable = history.data >= 0
    closes = np.asarray(history.closes[usable])
    rates = history.data / np.maximum(history.closes - history.opens, 1)
    # Rounded, so that neighbouring origins can share their curves.
    offset = float(2.0 ** np.round(np.log2(target.offset)))
    logs, leads = np.log(rates[usable] + offset), (target.days - closes[-1]).astype(int)
    gap = np.median(np.diff(closes[-_PAST_ERRORS - 1 :])) if len(closes) > 1 else 1
    steps = np.maximum(np.round(leads / gap), 1).astype(int)
    horizon = int(max(leads.max(), steps.max() * gap))
    first = max(len(logs) - 1 - _PAST_ERRORS - steps.max(), 0)
    windows = [
        np.array(_latest(closes[: row + 1] - closes[row], logs[: row + 1], _BELL), np.float64).tobytes()
        for row in range(first, len(logs))
    ]
    # The past forecasts, shaped (curve, origin row, days ahead).
    past = np.array([[_clipped_curve(curve, window, horizon) for window in windows] for curve in curves])
    spreads = []
    for step in steps:
        made = np.arange(first, len(logs) - step)[-_PAST_ERRORS:]
        lead = np.minimum(closes[made + step] - closes[made], horizon).astype(int)
        errors = logs[made + step] - past[:, made - first, lead - 1] if len(made) else np.ones((len(past), 1))
        spreads.append(np.quantile(np.hstack([errors, -errors]), LEVELS, axis=1))
    rates = np.exp(np.minimum(past[:, -1, leads - 1] + np.stack(spreads, -1), 300)) - offset
    quantiles = target.reported(rates * target.lengths[len(target.data) :])
    return np.array([quantiles_of(values[0]), *np.moveaxis(quantiles, 0, -1)])


def _lagged(rows: np.ndarray, weeks: int) -> np.ndarray:
    return rows[np.maximum(np.arange(len(rows)) - weeks, 0)]


def _in_earlier_years(values: np.ndarray, width: float) -> np.ndarray:
    """For each week, a kernel mean around the same week of earlier years, shrunk toward 0 if they are few."""
    years = np.subtract.outer(np.arange(len(values)), np.arange(len(values))) / _YEAR
    near = np.exp(-(((years - np.round(years)) * _YEAR / width) ** 2) / 2) * (years > 0.6) * ~np.isnan(values)
    return near @ np.nan_to_num(values) / (near.sum(1) + 0.3 * width)


def _robust_ridge(
    features: np.ndarray, changes: np.ndarray, spreads: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Ridge regression, reweighted toward least absolute error since forecasts are scored by quantiles."""
    base = weights = weights / weights.sum()
    sizes = base @ features**2
    # The last two features are seasonal. While earlier years are few they are near 0, and must stay so.
    sizes[-2:] = np.maximum(sizes[-2:], _LEAST_SEASONAL * base @ changes**2)
    penalty = np.diag(_RIDGE * sizes + 1e-12)
    for _ in range(3):
        weighted = features.T * weights
        coefficients = np.linalg.solve(weighted @ features + penalty, weighted @ changes)
        errors = (changes - features @ coefficients) / spreads
        weights = base / np.sqrt(1 + (errors / (np.median(abs(errors)) + 1e-12)) ** 2)
        weights /= weights.sum()
    return coefficients


def next_weeks(counts: np.ndarray, people: np.ndarray, weeks: int) -> np.ndarray | None:
    """Quantiles at `LEVELS`, over week and place; `None` if the past is too short to learn from.

    It is one ridge regression for each horizon. The change over the coming weeks is explained by a place's
    recent growth, that of all places, the level (at which susceptibles begin to run out), and what the same
    weeks of earlier years brought, holidays included.

    Args:
        counts: A row for each week up to the origin and a column for each place, with NaN for blanks.
    """
    known = ~np.isnan(counts)
    counts = np.ascontiguousarray(pd.DataFrame(counts).ffill().fillna(0).clip(lower=0))
    highs = np.quantile(counts / people, 0.95, axis=0)
    if known.any(1).sum() < _FEWEST_WEEKS + weeks + _LAGS or not highs.any():
        return None
    usual = np.median(highs[highs > 0])
    unit = people * np.where(highs > 0, highs, usual) ** _OWN_SCALE * usual ** (1 - _OWN_SCALE)
    offset = 0.01 + (counts == counts.round()).all() / unit
    values, recent = ((counts / unit + offset) ** _POWER - 1) / _POWER, (counts + _lagged(counts, 1)) / 2
    # A unit of growth moves the transformed value by this much.
    level, gain = recent / unit, (recent / unit + offset) ** _POWER
    recent = recent if (counts == counts.round()).all() else np.full(recent.shape, 1e6)

    def pooled_mean(rows: np.ndarray, present: np.ndarray = known) -> np.ndarray:
        weights = present * np.sqrt(people)
        return (rows * weights).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-300)

    growth = [_lagged(values, lag) - _lagged(values, lag + 1) for lag in range(_LAGS)]
    trust = recent / (recent + _HALF_NOISE)
    features = [*growth[:3], trust * growth[0], trust * growth[1]]
    features += gain, level * gain, values - pooled_mean(values)
    features += map(pooled_mean, (growth[0], growth[1], growth[2] + growth[3]))
    found = []
    for ahead in range(1, weeks + 1):
        later = np.minimum(np.arange(len(counts)) + ahead, len(counts) - 1)
        changes, usable = values[later] - values, known & known[later]
        usable[-ahead:] = False
        common = np.where(usable.any(1), pooled_mean(changes / gain, usable)[:, 0], np.nan)
        season, holiday = (_in_earlier_years(common, width)[:, None] for width in (_SEASON, _HOLIDAY))
        table = np.stack(np.broadcast_arrays(*features, season * gain, (holiday - season) * gain), axis=-1)
        spreads = gain * np.sqrt(_DRIFT * ahead + 1 / (recent + 1))
        usable &= _lagged(known, _LAGS - 1) & (np.arange(len(counts)) >= _LAGS)[:, None]
        if usable.sum() < _FEWEST_WEEKS:
            return None
        # Weeks of high incidence get more weight, as they do in any score of counts.
        incidence = (level + 0.05)[usable]
        coefficients = _robust_ridge(
            table[usable], changes[usable], spreads[usable], incidence / spreads[usable] ** 2
        )
        errors = ((changes - table @ coefficients) / spreads)[usable]
        errors = np.quantile(errors, LEVELS, weights=np.sqrt(incidence), method="inverted_cdf") * _INFLATION
        # No extrapolation: a feature adds at most the growth that it did in any past week.
        seen = (table / gain[..., None])[usable] * coefficients
        change = np.minimum(table[-1] * coefficients, seen.max(0) * gain[-1, :, None]).sum(1)
        moved = (values[-1] + change)[:, None] + spreads[-1, :, None] * errors
        found.append((np.maximum(1 + _POWER * moved, 0) ** (1 / _POWER) - offset[:, None]) * unit[:, None])
    return np.clip(found, 0, None)
