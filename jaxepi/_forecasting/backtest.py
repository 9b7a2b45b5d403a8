"""The public call `backtest`, and its scoring."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, warn
from jaxepi._forecasting import verdicts
from jaxepi._forecasting.arguments import FitArguments, ForecastCall, read_places
from jaxepi._forecasting.baselines import CURVES, baseline_quantiles
from jaxepi._forecasting.draws import PlaceForecasts
from jaxepi._forecasting.places import forecast_places, regional_targets, weekly_targets
from jaxepi._forecasting.results import MODEL, Backtest
from jaxepi._forecasting.scores import score_each, summarised
from jaxepi._forecasting.tables import as_series, leads, quantile_table, quantiles_of, target_name
from jaxepi._forecasting.terms import ForecastOptions, ForecastTerms
from jaxepi._inference.observing.alignment import DatedValues
from jaxepi._inference.observing.observed import Observed
from jaxepi._model.inputs.calendar import DateLike, day_of, describe_day, is_date
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Span
from jaxepi._words import counted

if TYPE_CHECKING:
    import pandas as pd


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
    vintages: "Mapping[str, pd.DataFrame] | None" = None,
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
    if regions is not None and vintages is not None:
        raise InputError("Each region has its own vintages. Give them in regions=, beside its observe.")
    options = ForecastOptions(horizon, drift, damping, window, volatility, borrow, combine, provisional, n)
    call = ForecastCall(
        Given(model, parameters, initial, population, start),
        Span(days, end),
        Integration(rtol, step, solver),
        Workers(progress, cluster),
        FitArguments(observe, unknowns, constraints, priors, roughness, starts, seed),
        options._replace(regions=regions, vintages=vintages, is_backtest=True),
    )
    places = read_places(call)
    first_day, terms = next(iter(places.values())).setting.start, [each.terms for each in places.values()]
    chosen = _origins(origins, first_day, max(each.last for each in terms))
    _check_vintages(terms, chosen, first_day)
    return _scored(forecast_places(places, chosen))


def _scored(found: Mapping[Hashable, PlaceForecasts]) -> Backtest:
    import pandas as pd

    forecasters, forecasts, truths, observed = [MODEL, *CURVES], [], [], {}
    for region, (projection, drawn) in found.items():
        terms, start = projection.terms, projection.setting.start
        for name, rows in terms.rows.items():
            observed[label := target_name(name, region)] = as_series(*rows, start)
            for origin, each in drawn.items():
                target, own = each.series[name].target, quantiles_of(each.series[name].values[0])
                others = (
                    [own] * len(CURVES)
                    if each.is_fallback
                    else baseline_quantiles(projection, name, terms.published(name, origin), target, CURVES)
                )
                forecasts.append((label, origin, target.days, [own, *others]))
                truths.append(_truth(terms, name).on(target.days))
    blocks = [
        (who, label, origin, days, every[number])
        for number, who in enumerate(forecasters)
        for label, origin, days, every in forecasts
    ]
    quantiles = quantile_table("forecaster", blocks, start)
    truth = np.tile(np.concatenate(truths), len(forecasters))
    columns = {"horizon": leads(quantiles), "observed": truth, **score_each(quantiles.to_numpy(), truth)}
    errors, places = pd.DataFrame(columns, quantiles.index), regional_targets(found)
    pooled = errors.rename({label: name for label, (name, _) in places.items()}, level="target")
    overall = summarised(pooled, forecasters)
    scores = pd.concat([overall, summarised(errors, forecasters)]) if places else overall
    verdict = (*verdicts.of_scores(overall, len(drawn), projection.horizon), *verdicts.cautions(found))
    return Backtest(verdict, scores, errors, quantiles, observed, weekly_targets(found), places)


def _origins(origins: object, start: datetime.date | None, last: int) -> list[int]:
    """The origins as model times, in order, without those that lie past the data."""
    listed = list(origins) if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    if not listed:
        raise InputError("origins is empty. List the last day of data of each forecast.")
    days = {
        day_of(each, start, "Each origin") if is_date(each) else as_count(each, "Each origin")
        for each in listed
    }
    span = f"The data run from {describe_day(1, start)}, and are read up to {describe_day(last, start)}"
    if min(days) < 1 or min(days) > last:
        raise InputError(
            f"{span}, but the first origin is {describe_day(min(days), start)}. Move the origins."
        )
    if late := sum(day > last for day in days):
        warn(f"{span}. Left out {counted(late, 'later origin')}.")
    return sorted(day for day in days if day <= last)


def _check_vintages(
    terms: Sequence[ForecastTerms], origins: Sequence[int], start: datetime.date | None
) -> None:
    dated = {day for each in terms for releases in each.vintages.values() for day in releases}
    if dated and not dated & set(origins):
        raise InputError(
            f"No vintage is dated at an origin: one is {describe_day(min(dated), start)}, and the first "
            f"origin {describe_day(origins[0], start)}. Name each column by its origin, not by its release."
        )


def _truth(terms: ForecastTerms, name: str) -> DatedValues:
    days, values = terms.rows[name]
    if terms.observe[name].covers == "interval":
        # Forecasts are of single days, so a count over several days cannot score them.
        values = np.where(np.diff(days, prepend=-np.inf) == 1, values, np.nan)
    return DatedValues(days, values)
