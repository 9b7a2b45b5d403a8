"""The public calls `forecast` and `backtest`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, warn
from jaxepi._forecasting import verdicts
from jaxepi._forecasting.as_of import ForecastTerms, as_day, read_places
from jaxepi._forecasting.averaging import borrow, combine, past_origins
from jaxepi._forecasting.baselines import CURVES, with_baselines
from jaxepi._forecasting.call import ForecastCall
from jaxepi._forecasting.from_fits import continue_fit, refit_all
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.results import (
    MODEL,
    Backtest,
    Forecast,
    as_series,
    leads,
    mean_scores,
    quantile_table,
    quantiles_of,
    score_each,
)
from jaxepi._forecasting.tracking import track_all
from jaxepi._inference.call import BY_REGION
from jaxepi._inference.fit import OPTIMIZER_STEPS, fit_one
from jaxepi._inference.observing.alignment import DatedValues
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration, or_empty
from jaxepi._inference.result import Fit
from jaxepi._model.inputs.addresses import series_field
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.fitted import FitLike, Given, expand_fit
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Span
from jaxepi._words import counted, lasting

_NOT_WITH_A_FIT = (*BY_REGION, "drift", "damping", "window", "regions", "borrow", "combine", "provisional")


def forecast(
    model: Model | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    unknowns: Ranges | None = None,
    observe: Mapping[str, Observed] | None = None,
    constraints: Sequence[str] = (),
    priors: Mapping[str, object] | None = None,
    roughness: Mapping[str, float] | None = None,
    horizon: int = 14,
    scenarios: Mapping[str, Mapping[str, object]] | None = None,
    drift: Sequence[str | Sequence[str]] | str = (),
    damping: float | None = None,
    window: int | None = None,
    volatility: Mapping[str, float] | None = None,
    regions: Mapping[Any, Mapping[str, object]] | None = None,
    borrow: bool | None = None,
    combine: bool = False,
    provisional: float | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    n: int = 1000,
    starts: int = 64,
    seed: int = 0,
    rtol: float = 1e-4,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Forecast:
    """Forecast what will be reported, with the uncertainty of parameters, of their future and of reporting.

    With `drift` or `window` the model is tracked through the data, and learns from them how fast it changes
    and how noisy they are. With `unknowns` alone it is fitted as by `fit`, whose arguments mean the same
    here. With none of these, transmission drifts in a window of six weeks.

    Args:
        model: A model; or a `Fit` to continue, which brings its own data and inputs. A result of `abc` or
            `read_fit` holds no data, so it needs `observe`, and fixes the model at its estimates.
        horizon: How many days to forecast.
        scenarios: For each name, the parameters that change after the origin: to a number or a schedule,
            or by `{"multiply": factor}`. With a `"start"`, a day or a date, they change only then.
        drift: Parameters that change from day to day by a factor that is fitted. Those in an inner list
            share one factor.
        damping: The days in which half of the drift fades, towards the level at which the first series
            neither grows nor falls, unless it has long done so. By default drift does not fade.
        window: Read only this many days of data. The size of the outbreak as the window opens is then
            fitted, and `initial` gives only its rough composition.
        volatility: For a plain fit, the standard deviation of each day's change in the logarithm of a
            parameter after the origin. A fitted curve has by default that of its own knots.
        regions: Many places at once, as in `fit_regions`. Their targets are named as `cases[north]`.
        borrow: Average the forecast with an autoregression on every region and past season. By
            default it does so with regions, and where the tracking is left to the defaults.
        combine: Average it with the baselines, by weights learned from the eight weeks before.
        provisional: The fraction of its final size that the last value is expected to have, such as 0.9.
        end: The origin: the last date whose data and dated inputs are read. By default, that of the data.
        n: How many paths to draw.

    Examples:
        >>> import jaxepi as je
        >>> cases = [12, 15, 14, 19, 22, 21, 28, 31, 30, 38, 45, 44, 53, 61]
        >>> ahead = je.forecast(
        ...     je.models.sir, observe={"cases": je.Observed(cases, flow="infection")},
        ...     drift="beta", window=14, initial={"I": 50}, population=1e6, horizon=7,
        ... )
        >>> ahead.quantiles.shape
        (7, 23)
    """
    tracking = drift, damping, window, volatility, regions, borrow, combine, provisional
    call = ForecastCall(
        Given(model, parameters, initial, population, start),
        Span(days, end),
        Integration(rtol, step, solver),
        Workers(progress, cluster),
        Calibration(or_empty(observe), unknowns, {}, constraints, priors, roughness, starts, seed=seed),
        horizon,
        n,
        *tracking,
        scenarios=scenarios,
    ).changed(optimizer_steps=OPTIMIZER_STEPS)
    if isinstance(model, Fit):
        for name, value in call.keywords().items():
            is_default = value is None or value is False or (isinstance(value, tuple | dict) and not value)
            if name in _NOT_WITH_A_FIT and not is_default:
                raise InputError(
                    f"A Fit is continued as it is, so {name}= does not apply. Pass the model instead."
                )
        terms = ForecastTerms(call, model._problem.setting, model._problem.calibration)
        return _build_forecast([continue_fit(model, terms)], model)
    if hasattr(model, "_fitted"):
        if observe is None and regions is None:
            raise InputError(
                "A forecast goes on from data, and this result holds none. Give them in observe=, or project "
                "the result's own draws with sweep(result, draws=200, days=..., outputs=...)."
            )
        if lost := [name for name in getattr(model, "parameters", ()) if series_field(name)[1]]:
            warn(f"This forecast does not use the fitted {', '.join(lost)}. Give those in the Observed.")
        call = replace(call, given=expand_fit(call.given)._replace(fitted=None))
    terms = (places := read_places(call))[0]
    if terms.is_tracked or terms.borrow or combine or terms.provisional != 1:
        return _build_forecast(_forecast_places(places, [max(each.last for each in places)]))
    fitted = fit_one(replace(terms.setting, times=np.arange(terms.last + 1.0)), terms.calibration)
    return _build_forecast([continue_fit(fitted, terms)], fitted)


def _build_forecast(places: Sequence[Projection], fit: Fit | None = None) -> Forecast:
    series, observed, curves, first = {}, {}, {}, places[0]
    origin, start = first.terms.last, first.setting.start
    for place in places:
        for name, each in place.drawn[origin].series.items():
            (days, values), label = place.terms.published(name, origin), place.terms.label(name)
            read = days > (0 if place.drawn[origin].borrowed else place.span(origin).start)
            series[label], observed[label] = each, as_series(days[read], values[read], start)
            if each.target.total is None and each.fitted is not None:
                curves[label] = as_series(each.target.closes[: len(each.fitted)], each.fitted, start)
    scenarios = list(enumerate(first.scenarios))
    draws = {label: {name: x.values[n] for name, x in series.items()} for n, label in scenarios}
    expected = {label: {name: x.expected[n] for name, x in series.items()} for n, label in scenarios}
    blocks = [
        (label, name, origin, series[name].target.days, quantiles_of(values))
        for label, targets in draws.items()
        for name, values in targets.items()
    ]
    is_alone, quantiles = first.terms.region is None, quantile_table("scenario", blocks, first.setting)
    summary = verdicts.of_forecast(first, fit) if is_alone else verdicts.of_trends(places, observed)
    verdict = (*summary, *verdicts.cautions(places, from_fit=fit is not None))
    return Forecast(verdict, quantiles, observed, *_target_metadata(places), draws, expected, fit, curves)


def backtest(
    model: Model,
    parameters: Mapping[str, object] | None = None,
    *,
    unknowns: Ranges | None = None,
    observe: Mapping[str, Observed] | None = None,
    constraints: Sequence[str] = (),
    priors: Mapping[str, object] | None = None,
    roughness: Mapping[str, float] | None = None,
    origins: Iterable[DateLike | int],
    horizon: int = 14,
    drift: Sequence[str | Sequence[str]] | str = (),
    damping: float | None = None,
    window: int | None = None,
    volatility: Mapping[str, float] | None = None,
    regions: Mapping[Any, Mapping[str, object]] | None = None,
    borrow: bool | None = None,
    combine: bool = False,
    provisional: float | None = None,
    vintages: Mapping[str, pd.DataFrame] | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    n: int = 1000,
    starts: int = 16,
    seed: int = 0,
    rtol: float = 1e-4,
    step: float | None = None,
    solver: object = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Backtest:
    """Forecast from each of many past origins, and score the forecasts beside four baselines.

    A forecast reads nothing dated after its origin: data are cut there, and scales, dated inputs and
    schedules keep the value that they had there. The other arguments are those of `forecast`.

    Args:
        origins: The last day of data of each forecast, as dates or day numbers.
        vintages: For a series, a DataFrame with a column for each origin, which holds the values as they were
            then published. Where it is blank, the series itself is used, as it is for scoring.
        end: The last date that may be an origin; by default, that of the data.
        days: The same in days. Data that are arrays without dates must be this long.
        cluster: The address of a Ray cluster over which to spread the origins.
    """
    tracking = drift, damping, window, volatility, regions, borrow, combine, provisional
    call = ForecastCall(
        Given(model, parameters, initial, population, start),
        Span(days, end),
        Integration(rtol, step, solver),
        Workers(progress, cluster),
        Calibration(or_empty(observe), unknowns, {}, constraints, priors, roughness, starts, seed=seed),
        horizon,
        n,
        *tracking,
        vintages=vintages,
        is_backtest=True,
    )
    if hasattr(model, "_fitted"):
        raise InputError(
            "A backtest may use nothing after each origin, but these estimates rest on all that is known. "
            "Pass the model, with observe= and unknowns= or drift=."
        )
    if regions is not None and vintages is not None:
        raise InputError("Each region has its own vintages. Give them in regions=, beside its observe.")
    places = read_places(call)
    return _build_backtest(_forecast_places(places, _origins(origins, places)))


def _build_backtest(places: Sequence[Projection]) -> Backtest:
    forecasters, forecasts, truths, observed, start = [MODEL, *CURVES], [], [], {}, places[0].setting.start
    for place in places:
        for name, (days, values) in place.terms.rows.items():
            observed[label := place.terms.label(name)] = as_series(days, values, start)
            if place.terms.observe[name].covers == "interval":
                # Forecasts are of single days, so a count over several days cannot score them.
                values = np.where(np.diff(days, prepend=-np.inf) == 1, values, np.nan)
            for origin, each in place.drawn.items():
                ahead, published = each.series[name].target.days, place.terms.published(name, origin)
                every = with_baselines(place, name, published, origin, CURVES)
                forecasts.append((label, origin, ahead, every))
                truths.append(DatedValues(days, values).on(ahead))
    blocks = [
        (who, label, origin, days, every[number])
        for number, who in enumerate(forecasters)
        for label, origin, days, every in forecasts
    ]
    quantiles = quantile_table("forecaster", blocks, places[0].setting)
    truth = np.tile(np.concatenate(truths), len(forecasters))
    columns = {"horizon": leads(quantiles), "observed": truth, **score_each(quantiles.to_numpy(), truth)}
    errors, (weekly, regions) = pd.DataFrame(columns, quantiles.index), _target_metadata(places)
    pooled = errors.rename({label: name for label, (name, _) in regions.items()}, level="target")
    overall = mean_scores(pooled, forecasters)
    scores = pd.concat([overall, mean_scores(errors, forecasters)]) if regions else overall
    horizon = lasting(place.terms.horizon, place.setting.model.time_unit)
    verdict = *verdicts.of_scores(overall, len(place.drawn), horizon), *verdicts.cautions(places)
    return Backtest(verdict, quantiles, observed, weekly, regions, scores, errors)


def _origins(origins: object, places: Sequence[ForecastTerms]) -> list[int]:
    """The origins as model times, in order, without those that lie past the data."""
    setting, last = places[0].setting, max(each.last for each in places)
    listed = list(origins) if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    if not listed:
        raise InputError("origins is empty. List the last day of data of each forecast.")
    days = {as_day(each, setting.start, "Each origin") for each in listed}
    span = f"The data run from {setting.describe(1)}, and are read up to {setting.describe(last)}"
    first = setting.describe(min(days))
    if not 1 <= min(days) <= last:
        raise InputError(f"{span}, but the first origin is {first}. Move the origins.")
    dated = {day for each in places for releases in each.vintages.values() for day in releases}
    if dated and not any(day <= last for day in dated & days):
        raise InputError(
            f"No vintage is dated at an origin: one is {setting.describe(min(dated))}, and the first "
            f"origin {first}. Name each column by its origin, not by its release."
        )
    if late := sum(day > last for day in days):
        warn(f"{span}. Left out {counted(late, 'later origin')}.")
    return sorted(day for day in days if day <= last)


def _forecast_places(places: Sequence[ForecastTerms], origins: Sequence[int]) -> Sequence[Projection]:
    """Each place by its model, and then averaged with other forecasts."""
    for place in places:
        place.last = origins[-1]
    terms = places[0]
    earlier = {origin: past_origins(places, origin) for origin in origins if terms.combine}
    every = sorted(set(origins).union(*earlier.values()))
    found = track_all(places, every) if terms.is_tracked else [refit_all(terms, every)]
    for name in terms.observe:
        # Running totals and counts over uneven intervals are left as the model has them.
        counts = [each for each in found if each.terms.observe[name].covers not in ("total", "interval")]
        for origin in every if terms.borrow else ():
            borrow(counts, name, origin)
        if terms.combine:
            combine(counts, name, earlier)
    for each in found:
        each.drawn = {origin: each.drawn[origin] for origin in origins}
    return found


def _target_metadata(places: Sequence[Projection]) -> tuple[tuple[str, ...], dict[str, tuple[str, str]]]:
    """The weekly targets; and for each target of a region, its series and its region."""
    every = [(each.terms, name) for each in places for name in each.terms.observe]
    weekly = tuple(terms.label(name) for terms, name in every if name in terms.weekly)
    return weekly, {x.label(name): (name, str(x.region)) for x, name in every if x.region is not None}
