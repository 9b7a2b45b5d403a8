"""Borrows strength from other places and past seasons, by an effective population and an autoregression."""

from collections.abc import Sequence

import numpy as np

from jaxepi._forecasting.autoregression import next_weeks
from jaxepi._forecasting.combining import factors_toward, scaled
from jaxepi._forecasting.draws import PlaceForecasts
from jaxepi._forecasting.projection import Projection
from jaxepi._inference.observing.alignment import DatedValues
from jaxepi._model.infected import infected_part
from jaxepi._thresholds.snapshot import is_free_of_size

_WEEK, _WAVE_WEEKS, _YEAR_WEEKS = 7, 26, 52
# The constants below were chosen by a grid search on FluSight's season of 2023-24.
_POPULATION_PER_REPORT = 3.5  # the effective population per report in the largest wave so far
_MOST_WEIGHT = 0.65  # the largest weight of the autoregression
_HALF_WEIGHT_WEEKS = 60  # the number of place-weeks of data at which it gets half of that weight


def _by_week(rows: DatedValues, last: float, first: float, is_weekly: bool) -> np.ndarray:
    """Weekly totals from the day `first` to the day `last`. A week of daily counts needs five of them."""
    count = int(last - first) // _WEEK + 1
    usable = ~np.isnan(rows.values) & (rows.days <= last) & (rows.days > last - _WEEK * count)
    weeks = count - 1 - ((last - rows.days[usable]) // _WEEK).astype(int)
    days, totals = (np.bincount(weeks, each, count) for each in (None, rows.values[usable]))
    needed, length = (1, 1) if is_weekly else (5, _WEEK)
    return np.where(days >= needed, totals * length / np.maximum(days, 1), np.nan)


def borrow(places: Sequence[PlaceForecasts], name: str, origin: int) -> None:
    """Average each place's draws of one series with the autoregression on all places, in place."""
    is_weekly, days = (
        name in places[0].projection.terms.weekly,
        places[0].drawn[origin].series[name].target.days,
    )
    each_week, rows = 1 if is_weekly else _WEEK, [x.projection.terms.known(name, origin) for x in places]
    last, weeks = days[0] - (_WEEK if is_weekly else 1), len(days) // each_week
    first = min(each.days[~np.isnan(each.values)].min(initial=last) for each in rows)
    counts = np.column_stack([_by_week(each, last, first, is_weekly) for each in rows])
    people = np.array([each.projection.people for each in places])
    if not weeks or (quantiles := next_weeks(counts, people, weeks)) is None:
        return
    weight = _MOST_WEIGHT / (1 + _HALF_WEIGHT_WEEKS / np.sum(~np.isnan(counts)))
    # For daily counts, factors are interpolated between 1 at the origin and each week's at its middle.
    middles = np.append(0, _WEEK * np.arange(weeks) + (_WEEK if is_weekly else 4))
    spread = np.array([np.interp(days - last, middles, unit) for unit in np.eye(weeks + 1)[1:]])
    for number, (_, drawn) in enumerate(places):
        own, is_current = drawn[origin].series[name], not np.isnan(counts[-1, number])
        if is_current and np.array_equal(own.target.days, days) and not drawn[origin].is_fallback:
            totals = own.values[0, :, : weeks * each_week].reshape(-1, weeks, each_week).sum(-1)
            factors = factors_toward(totals, quantiles[:, number], weight, own.target.offset * each_week)
            drawn[origin].series[name] = scaled(own, np.exp(np.log(factors) @ spread))
            drawn[origin] = drawn[origin]._replace(borrowed=True)


def _can_shrink(place: Projection) -> bool:
    """Whether all series count new cases, and no reporting fraction or initial value is fitted."""
    model, inputs = place.setting.model, place.setting.inputs
    infected = infected_part(model).compartments
    flows = [name for each in place.terms.observe.values() for name in (each._names if each.flow else [None])]
    return (
        all(
            name and model.flows[model._members(name.partition("[")[0])[0]].target in infected
            for name in flows
        )
        and all(np.ndim(each.scale) == 0 for each in place.terms.observe.values())
        and all(each.part == "parameter" or each.key == "delay" for each in place.paths.box.addresses)
        and bool(place.window and inputs.population is not None and set(inputs.initial) <= set(infected))
        and is_free_of_size(model)
    )


def effective_shares(places: Sequence[Projection], origin: int) -> list[float]:
    """Each place's effective population, as a fraction of its real one; 1 until there is a year of data.

    Reports are usually a small share of infections, and some people are immune already. So a wave ends long
    before its reports approach the population, and past waves show where.
    """
    name, waves = next(iter(places[0].terms.observe)), np.full(len(places), np.nan)
    for number, place in enumerate(places):
        observed, rows = place.terms.observe[name], place.terms.known(name, origin)
        if _can_shrink(place) and observed.covers in (None, "day", "week") and len(rows.days):
            weeks = _by_week(rows, origin, rows.days[0], observed.covers == "week")
            if np.sum(~np.isnan(weeks)) >= _YEAR_WEEKS:
                largest = np.convolve(np.nan_to_num(weeks), np.ones(_WAVE_WEEKS), "valid").max()
                waves[number] = largest / (place.people * observed.reporting * observed.scale)
    if not (waves > 0).any():
        return [1.0] * len(places)
    # A place that has been spared so far may well get what the others got.
    waves = np.fmax(waves, np.median(waves[waves > 0]))
    shares = np.minimum(_POPULATION_PER_REPORT * waves, 1.0)
    return [share if _can_shrink(place) else 1.0 for place, share in zip(places, shares, strict=True)]
