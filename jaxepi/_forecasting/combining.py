"""Quantile averaging (Vincentization) of a model's draws with other forecasts, on the log scale."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from jaxepi._forecasting.baselines import baseline_quantiles
from jaxepi._forecasting.draws import PlaceForecasts, SeriesDraws
from jaxepi._forecasting.scores import LEVELS, weighted_interval_score
from jaxepi._forecasting.tables import quantiles_of
from jaxepi._forecasting.terms import Place

# The baselines that `combine` uses, and the earlier weekly origins at which all are scored.
_BASELINES, _PAST_ORIGINS = ("last value", "log-linear"), 8
# Weights are tried in fifths. Those within about 3% of the best score are averaged, since their ranking on so
# few origins is mostly noise.
_PARTS, _TIE = 5, 0.03


def factors_toward(draws: np.ndarray, quantiles: np.ndarray, weight: float, offset: float) -> np.ndarray:
    """For each draw and column, the factor that moves it toward the same quantile of another forecast."""
    scores = scipy.special.ndtri((draws.argsort(0, kind="stable").argsort(0) + 0.5) / len(draws))
    other = [np.interp(x, scipy.special.ndtri(LEVELS), q) for x, q in zip(scores.T, quantiles, strict=True)]
    return ((np.column_stack(other) + offset) / (draws + offset)) ** weight


def scaled(draws: SeriesDraws, factors: np.ndarray) -> SeriesDraws:
    """Multiply the draws by `factors`. Every scenario gets the same factors, so they stay paired."""
    target, offset = draws.target, draws.target.offset

    def moved(values: np.ndarray) -> np.ndarray:
        shifted = offset * np.minimum(values[0] + offset, values + offset) / (values[0] + offset)
        return values * factors + shifted * (factors - 1)

    return draws._replace(
        values=target.reported(moved(draws.values)), expected=target.accumulated(moved(draws.expected))
    )


def past_origins(places: Sequence[Place], origin: int) -> list[int]:
    """The earlier weekly origins that had at least two weeks of data."""
    rows = (each for place in places for each in place.terms.rows.values())
    first = min(each.days[~np.isnan(each.values)].min(initial=origin) for each in rows)
    days = range(origin - 7, origin - 7 * _PAST_ORIGINS - 1, -7)
    return [day for day in days if day >= max(first, 0) + 14]


def combine(places: Sequence[PlaceForecasts], name: str, earlier: Mapping[int, Sequence[int]]) -> None:
    """Average one series' draws with the baselines, in place, by their scores at the `earlier` origins."""
    members = [{origin: _members(place, name, origin) for origin in place.drawn} for place in places]
    for origin, days in earlier.items():
        past, truths = [], []
        for (projection, drawn), logs in zip(places, members, strict=True):
            rows = projection.terms.known(name, origin)
            for day in days:
                target = drawn[day].series[name].target
                truth = rows.on(target.days)
                past.append(logs[day][:, truth >= 0])
                truths.extend(np.log(truth[truth >= 0] + target.offset))
        weights = (
            _best_weights(np.hstack(past), np.array(truths)) if truths else np.eye(1 + len(_BASELINES))[0]
        )
        shown = {name: dict(zip(("model", *_BASELINES), weights, strict=True))}
        for (_, drawn), logs in zip(places, members, strict=True):
            each = drawn[origin] = drawn[origin]._replace(weights={**drawn[origin].weights, **shown})
            if weights[0] < 1:
                own, offset = each.series[name], each.series[name].target.offset
                pooled = np.exp(np.average(logs[origin][1:], 0, weights[1:])) - offset
                each.series[name] = scaled(own, factors_toward(own.values[0], pooled, 1 - weights[0], offset))


def _members(place: PlaceForecasts, name: str, origin: int) -> np.ndarray:
    """The log quantiles, shaped (forecaster, day, level). The model comes first."""
    draws, rows = place.drawn[origin].series[name], place.projection.terms.known(name, origin)
    quantiles = np.array([quantiles_of(draws.values[0])] * (1 + len(_BASELINES)))
    if not place.drawn[origin].is_fallback:
        quantiles[1:] = baseline_quantiles(place.projection, name, rows, draws.target, _BASELINES)
    return np.log(quantiles + draws.target.offset)


def _best_weights(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The weights with the lowest weighted interval score. The model keeps at least a fifth."""
    grid = itertools.product(range(1, _PARTS + 1), *[range(_PARTS)] * len(_BASELINES))
    weights = np.array([each for each in grid if sum(each) == _PARTS]) / _PARTS
    scores = weighted_interval_score(np.tensordot(weights, quantiles, 1), truth).mean(1)
    return scipy.special.softmax(-scores / (_TIE * scores.min() + 1e-12)) @ weights
