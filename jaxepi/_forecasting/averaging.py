"""What moves a model's forecast toward others: past seasons, other places, and the baselines.

Forecasts are averaged quantile by quantile (Vincentization), on the log scale.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from jaxepi._forecasting.as_of import ForecastTerms
from jaxepi._forecasting.baselines import next_weeks, with_baselines
from jaxepi._forecasting.projection import Projection, SeriesDraws
from jaxepi._forecasting.results import LEVELS, MODEL, weighted_interval_score
from jaxepi._inference.observing.alignment import DatedValues
from jaxepi._model.infected import infected_part
from jaxepi._thresholds.reproduction import is_free_of_size

_WEEK, _WAVE_WEEKS, _YEAR_WEEKS = 7, 26, 52
# The constants below were chosen by a grid search on FluSight's season of 2023-24.
_POPULATION_PER_REPORT = 3.5  # the effective population per report in the largest wave so far
_MOST_WEIGHT = 0.65  # the largest weight of the autoregression
_HALF_WEIGHT_WEEKS = 60  # the number of place-weeks of data at which it gets half of that weight
# The baselines that `combine` uses, and the earlier weekly origins at which all are scored.
_BASELINES, _PAST_ORIGINS = ("last value", "log-linear"), 8
# Weights are tried in fifths. Those within about 3% of the best score are averaged, since their ranking on so
# few origins is mostly noise.
_PARTS, _TIE = 5, 0.03


def _by_week(rows: DatedValues, last: float, first: float, is_weekly: bool) -> np.ndarray:
    """Weekly totals from the day `first` to the day `last`. A week of daily counts needs five of them."""
    count = int(last - first) // _WEEK + 1
    usable = ~np.isnan(rows.values) & (rows.days <= last) & (rows.days > last - _WEEK * count)
    weeks = count - 1 - ((last - rows.days[usable]) // _WEEK).astype(int)
    days, totals = (np.bincount(weeks, each, count) for each in (None, rows.values[usable]))
    needed, length = (1, 1) if is_weekly else (5, _WEEK)
    return np.where(days >= needed, totals * length / np.maximum(days, 1), np.nan)


def borrow(places: Sequence[Projection], name: str, origin: int) -> None:
    """Average each place's draws of one series with the autoregression on all places, in place."""
    targets = ((name in x.terms.weekly, tuple(x.drawn[origin].series[name].target.days)) for x in places)
    for is_weekly, days in dict.fromkeys(targets):
        _borrow_for(places, name, origin, is_weekly, np.array(days))


def _borrow_for(
    places: Sequence[Projection], name: str, origin: int, is_weekly: bool, days: np.ndarray
) -> None:
    """`borrow`, for those of the places whose forecasts are of these `days`."""
    each_week, rows = 1 if is_weekly else _WEEK, [x.terms.known(name, origin) for x in places]
    last, weeks = days[0] - (_WEEK if is_weekly else 1), len(days) // each_week
    first = min(each.days[~np.isnan(each.values)].min(initial=last) for each in rows)
    pairs = zip(places, rows, strict=True)
    counts = np.column_stack([_by_week(each, last, first, name in x.terms.weekly) for x, each in pairs])
    people = np.array([each.people for each in places])
    if not weeks or (quantiles := next_weeks(counts, people, weeks)) is None:
        return
    weight = _MOST_WEIGHT / (1 + _HALF_WEIGHT_WEEKS / np.sum(~np.isnan(counts)))
    # For daily counts, factors are interpolated between 1 at the origin and each week's at its middle.
    middles = np.append(0, _WEEK * np.arange(weeks) + (_WEEK if is_weekly else 4))
    interp = np.array([np.interp(days - last, middles, unit) for unit in np.eye(weeks + 1)[1:]])
    for number, drawn in enumerate(place.drawn[origin] for place in places):
        draws, is_current = drawn.series[name], not np.isnan(counts[-1, number])
        if is_current and np.array_equal(draws.target.days, days) and not drawn.is_fallback:
            totals = draws.values[0, :, : weeks * each_week].reshape(-1, weeks, each_week).sum(-1)
            factors = _factors_toward(totals, quantiles[:, number], weight, draws.target.offset * each_week)
            drawn.series[name], drawn.borrowed = _scale_draws(draws, np.exp(np.log(factors) @ interp)), True


def _can_shrink(place: Projection) -> bool:
    """Whether all series count new cases, and no reporting fraction or initial value is fitted."""
    model, inputs = place.setting.model, place.setting.inputs
    infected = infected_part(model).compartments
    names = [name for each in place.terms.observe.values() for name in (each._names if each.flow else [None])]
    return (
        all(x and model.flows[model._members(x.partition("[")[0])[0]].target in infected for x in names)
        and all(np.ndim(each.scale) == 0 for each in place.terms.observe.values())
        and all(each.part == "parameter" or each.key == "delay" for each in place.paths.box.addresses)
        and bool(
            place.terms.window and inputs.population is not None and set(inputs.initial) <= set(infected)
        )
        and is_free_of_size(model)
    )


def shrink_populations(places: Sequence[Projection], origin: int) -> None:
    """Set each place's effective population at an origin, once there is a year of data.

    Reports are usually a small share of infections, and some people are immune already. So a wave ends long
    before its reports approach the population, and past waves show where.
    """
    waves = np.full(len(places), np.nan)
    for (number, place), name in itertools.product(enumerate(places), places[0].terms.observe):
        observed, rows = place.terms.observe[name], place.terms.known(name, origin)
        if _can_shrink(place) and observed.covers in (None, "day", "week") and len(rows.days):
            weeks = _by_week(rows, origin, rows.days[0], observed.covers == "week")
            if np.sum(~np.isnan(weeks)) >= _YEAR_WEEKS:
                largest = np.convolve(np.nan_to_num(weeks), np.ones(_WAVE_WEEKS), "valid").max()
                share = largest / (place.people * observed.reporting * observed.scale)
                waves[number] = np.fmax(waves[number], share)
    for place, wave in zip(places, waves, strict=True):
        if (waves > 0).any() and _can_shrink(place):
            # A place that has been spared so far may well get what the others got.
            largest = np.fmax(wave, np.median(waves[waves > 0]))
            place.effective_share[origin] = min(_POPULATION_PER_REPORT * largest, 1.0)


def _factors_toward(draws: np.ndarray, quantiles: np.ndarray, weight: float, offset: float) -> np.ndarray:
    """For each draw and column, the factor that moves it toward the same quantile of another forecast."""
    z = scipy.special.ndtri((draws.argsort(0, kind="stable").argsort(0) + 0.5) / len(draws))
    other = [np.interp(x, scipy.special.ndtri(LEVELS), q) for x, q in zip(z.T, quantiles, strict=True)]
    return ((np.column_stack(other) + offset) / (draws + offset)) ** weight


def _scale_draws(draws: SeriesDraws, factors: np.ndarray) -> SeriesDraws:
    """Multiply the draws by `factors`. Every scenario gets the same factors, so they stay paired."""
    target, offset = draws.target, draws.target.offset

    def moved(values: np.ndarray) -> np.ndarray:
        shifted = offset * np.minimum(values[0] + offset, values + offset) / (values[0] + offset)
        return values * factors + shifted * (factors - 1)

    values, expected = target.reported(moved(draws.values)), target.accumulated(moved(draws.expected))
    return draws._replace(values=values, expected=expected)


def past_origins(places: Sequence[ForecastTerms], origin: int) -> list[int]:
    """The earlier weekly origins that had at least two weeks of data."""
    rows = (each for place in places for each in place.rows.values())
    first = min(each.days[~np.isnan(each.values)].min(initial=origin) for each in rows)
    days = range(origin - 7, origin - 7 * _PAST_ORIGINS - 1, -7)
    return [day for day in days if day >= max(first, 0) + 14]


def combine(places: Sequence[Projection], name: str, earlier: Mapping[int, Sequence[int]]) -> None:
    """Average one series' draws with the baselines, in place, by their scores at the `earlier` origins."""
    members = [{origin: _log_quantiles(place, name, origin) for origin in place.drawn} for place in places]
    for origin, days in earlier.items():
        past, truths = [], []
        for place, logs in zip(places, members, strict=True):
            for day in days:
                target = place.drawn[day].series[name].target
                truth = place.terms.known(name, origin).on(target.days)
                past.append(logs[day][:, truth >= 0])
                truths.extend(np.log(truth[truth >= 0] + target.offset))
        weights = _best_weights(np.hstack(past), np.array(truths)) if truths else np.array([1.0, 0, 0])
        for place, logs in zip(places, members, strict=True):
            drawn, draws = place.drawn[origin], place.drawn[origin].series[name]
            drawn.weights[name] = dict(zip((MODEL, *_BASELINES), weights, strict=True))
            if weights[0] < 1:
                pooled = np.exp(np.average(logs[origin][1:], 0, weights[1:])) - draws.target.offset
                factors = _factors_toward(draws.values[0], pooled, 1 - weights[0], draws.target.offset)
                drawn.series[name] = _scale_draws(draws, factors)


def _log_quantiles(place: Projection, name: str, origin: int) -> np.ndarray:
    offset = place.drawn[origin].series[name].target.offset
    return np.log(with_baselines(place, name, place.terms.known(name, origin), origin, _BASELINES) + offset)


def _best_weights(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The weights with the lowest weighted interval score. The model keeps at least a fifth."""
    grid = itertools.product(range(1, _PARTS + 1), *[range(_PARTS)] * len(_BASELINES))
    weights = np.array([each for each in grid if sum(each) == _PARTS]) / _PARTS
    scores = weighted_interval_score(np.tensordot(weights, quantiles, 1), truth).mean(1)
    return scipy.special.softmax(-scores / (_TIE * scores.min() + 1e-12)) @ weights
