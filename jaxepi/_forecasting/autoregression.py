"""An autoregression on the weeks of every place and past season: one ridge regression for each horizon.

The change over the coming weeks is explained by a place's recent growth, that of all places, the level (at
which susceptibles begin to run out), and what the same weeks of earlier years brought, holidays included.
"""

import numpy as np

from jaxepi._forecasting.scores import LEVELS

_YEAR, _LAGS, _FEWEST_WEEKS = 365.25 / 7, 4, 12
# The constants below were chosen by a grid search on FluSight's season of 2023-24.
_POWER = 0.05  # of the Box-Cox transform of rates
_OWN_SCALE = 0.5  # how far a place's rates are scaled by its own peak, and not by the typical one
_HALF_NOISE = 30.0  # the weekly count at which a place's own growth is half noise
_SEASON, _HOLIDAY = 1.5, 1.0  # bandwidths in weeks of the Gaussian kernels on earlier years
_DRIFT = 0.05  # the variance of a week's growth, in addition to Poisson noise
_RIDGE = 0.03  # the penalty, on standardised features
_LEAST_SEASONAL = 0.05  # the least variance of a seasonal feature, relative to that of the changes
_WIDENING = 1.1  # inflates the errors, since they are in-sample


def _lagged(rows: np.ndarray, weeks: int) -> np.ndarray:
    return rows[np.maximum(np.arange(len(rows)) - weeks, 0)]


def _filled(counts: np.ndarray) -> np.ndarray:
    """Fill each blank week with the last value before it."""
    latest = np.maximum.accumulate(np.where(np.isnan(counts), 0, np.arange(len(counts))[:, None]))
    return np.nan_to_num(np.take_along_axis(counts, latest, axis=0))


def _in_earlier_years(values: np.ndarray, width: float) -> np.ndarray:
    """For each week, a kernel mean around the same week of earlier years, shrunk toward 0 if they are few."""
    years = np.subtract.outer(np.arange(len(values)), np.arange(len(values))) / _YEAR
    near = np.exp(-(((years - np.round(years)) * _YEAR / width) ** 2) / 2) * (years > 0.6) * ~np.isnan(values)
    return near @ np.nan_to_num(values) / (near.sum(1) + 0.3 * width)


def _robust_ridge(
    features: np.ndarray, changes: np.ndarray, spreads: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Ridge regression, reweighted toward least absolute error since forecasts are scored by quantiles."""
    first = weights = weights / weights.sum()
    sizes = first @ features**2
    # The last two features are seasonal. While earlier years are few they are near 0, and must stay so.
    sizes[-2:] = np.maximum(sizes[-2:], _LEAST_SEASONAL * first @ changes**2)
    penalty = np.diag(_RIDGE * sizes + 1e-12)
    for _ in range(3):
        coefficients = np.linalg.solve(
            (features.T * weights) @ features + penalty, (features.T * weights) @ changes
        )
        errors = (changes - features @ coefficients) / spreads
        weights = first / np.sqrt(1 + (errors / (np.median(abs(errors)) + 1e-12)) ** 2)
        weights /= weights.sum()
    return coefficients


def next_weeks(counts: np.ndarray, people: np.ndarray, weeks: int) -> np.ndarray | None:
    """Quantiles at `LEVELS`, over week and place; `None` if the past is too short to learn from.

    Args:
        counts: A row for each week up to the origin and a column for each place, with NaN for blanks.
    """
    known, counts = ~np.isnan(counts), _filled(np.maximum(counts, 0))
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
        shares = present * np.sqrt(people)
        return (rows * shares).sum(1, keepdims=True) / (shares.sum(1, keepdims=True) + 1e-300)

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
        busy = (level + 0.05)[usable]
        coefficients = _robust_ridge(
            table[usable], changes[usable], spreads[usable], busy / spreads[usable] ** 2
        )
        errors = ((changes - table @ coefficients) / spreads)[usable]
        errors = np.quantile(errors, LEVELS, weights=np.sqrt(busy), method="inverted_cdf") * _WIDENING
        # No extrapolation: a feature adds at most the growth that it did in any past week.
        seen = (table / gain[..., None])[usable] * coefficients
        change = np.minimum(table[-1] * coefficients, seen.max(0) * gain[-1, :, None]).sum(1)
        moved = (values[-1] + change)[:, None] + spreads[-1, :, None] * errors
        found.append((np.maximum(1 + _POWER * moved, 0) ** (1 / _POWER) - offset[:, None]) * unit[:, None])
    return np.clip(found, 0, None)
