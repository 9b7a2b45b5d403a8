"""Baseline forecasts, which use no model. Each takes its intervals from its own past errors.

A curve takes days since the last value, and logarithms. It returns the logarithms on the days `ahead`.
"""

import functools
from collections.abc import Collection

import numpy as np

from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.scores import LEVELS, quantiles_of
from jaxepi._inference.observing.alignment import DatedValues, align
from jaxepi._inference.observing.observed import Observed

# The window that a curve is fitted to: its days, and its fewest values (which matters for weekly counts).
_LINE, _BELL = (14, 4), (28, 8)
# Six weeks of daily errors set the intervals.
_PAST_ERRORS = 42
# The starts and ends that are tried for a gamma curve, in lengths of the span that it covers.
_BELL_ENDS = 2.0 ** np.arange(-3, 5, 0.25)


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


def _bell(days: np.ndarray, logs: np.ndarray, ahead: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Fit a line plus the best of the concave terms `bends`; or only the line, if no fit is concave."""
    every = np.append(days, ahead)
    terms = np.stack(np.broadcast_arrays(1.0, every, bends), axis=-1)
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
def _bounded(name: str, window: bytes, reach: int) -> np.ndarray:
    """The named curve, clipped so that it moves no further from the last value than its data's range.

    It is cached by its data, since each origin needs the curves of the 42 before it.
    """
    days, logs = np.frombuffer(window).reshape(2, -1)
    most = max(np.ptp(_latest(days, logs, _BELL)[1]), np.log(2))
    return np.clip(CURVES[name](days, logs, np.arange(1.0, reach + 1)), logs[-1] - most, logs[-1] + most)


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
    reach = int(max(leads.max(), steps.max() * gap))
    first = max(len(logs) - 1 - _PAST_ERRORS - steps.max(), 0)
    windows = [
        np.array(_latest(closes[: row + 1] - closes[row], logs[: row + 1], _BELL), np.float64).tobytes()
        for row in range(first, len(logs))
    ]
    # The past forecasts, shaped (curve, origin row, days ahead).
    past = np.array([[_bounded(curve, window, reach) for window in windows] for curve in curves])
    spreads = []
    for step in steps:
        made = np.arange(first, len(logs) - step)[-_PAST_ERRORS:]
        lead = np.minimum(closes[made + step] - closes[made], reach).astype(int)
        errors = logs[made + step] - past[:, made - first, lead - 1] if len(made) else np.ones((len(past), 1))
        spreads.append(np.quantile(np.hstack([errors, -errors]), LEVELS, axis=1))
    rates = np.exp(np.minimum(past[:, -1, leads - 1] + np.stack(spreads, -1), 300)) - offset
    quantiles = target.reported(rates * target.lengths[len(target.data) :])
    return np.array([quantiles_of(values[0]), *np.moveaxis(quantiles, 0, -1)])
