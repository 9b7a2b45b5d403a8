"""Scores of quantile forecasts. The quantiles lie along the last axis, at `LEVELS`."""

import numpy as np
import pandas as pd

MODEL, REFERENCE = "model", "last value"

# The 23 levels that forecast hubs ask for: a median and 11 central intervals.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def at_level(quantiles: np.ndarray, level: float) -> np.ndarray:
    return quantiles[..., np.argmin(abs(LEVELS - level))]


def interval(quantiles: np.ndarray, percent: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a central interval."""
    return at_level(quantiles, 0.5 - percent / 200), at_level(quantiles, 0.5 + percent / 200)


def weighted_interval_score(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The score of Bracher et al. (2021), which equals twice the mean pinball loss over the levels."""
    excess = quantiles - truth[..., None]
    return 2 * np.mean(((excess > 0) - LEVELS) * excess, axis=-1)


def score_each(quantiles: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """Every score of every forecast: NaN where the truth is blank, or is no base for a percentage."""
    error = abs(at_level(quantiles, 0.5) - truth)
    scores = {
        "wis": weighted_interval_score(quantiles, truth),
        "absolute_error": error,
        "percentage_error": 100 * error / np.where(truth > 0, truth, np.nan),
    }
    for percent in (50, 90, 95):
        low, high = interval(quantiles, percent)
        covered = (low <= truth) & (truth <= high)
        scores[f"coverage_{percent}"] = np.where(np.isnan(error), np.nan, 100.0 * covered)
    logs = (np.log1p(np.maximum(each, 0)) for each in (quantiles, truth))
    return scores | {"log_wis": weighted_interval_score(*logs)}


def summarised(errors: pd.DataFrame, forecasters: list[str]) -> pd.DataFrame:
    """The mean scores of each target and forecaster, from the scores of single forecasts."""
    groups = errors.drop(columns=["horizon", "observed"]).groupby(["target", "forecaster"], sort=False)
    scores = groups.mean()
    for name in "wis", "log_wis":
        reference = scores[name].xs(REFERENCE, level="forecaster")
        scores[f"relative_{name}"] = scores[name].div(reference, level="target")
    scores["forecasts"] = groups["wis"].count()
    return scores.loc[[(target, each) for target in errors.index.unique("target") for each in forecasters]]


def quantiles_of(draws: np.ndarray) -> np.ndarray:
    """The quantiles of the draws at `LEVELS`, with a row for each day."""
    return np.quantile(draws, LEVELS, axis=0, method="inverted_cdf").T
