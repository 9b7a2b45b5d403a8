"""The public call `forecast`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError
from jaxepi._forecasting import verdicts
from jaxepi._forecasting.arguments import FitArguments, ForecastCall, read_places
from jaxepi._forecasting.draws import PlaceForecasts
from jaxepi._forecasting.places import forecast_places, regional_targets, weekly_targets
from jaxepi._forecasting.refitting import continue_fit
from jaxepi._forecasting.results import Forecast
from jaxepi._forecasting.tables import as_series, quantile_table, quantiles_of, target_name
from jaxepi._forecasting.terms import ForecastOptions, ForecastTerms
from jaxepi._inference.fit import OPTIMIZER_STEPS, fit_one
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.regions import BY_REGION
from jaxepi._inference.result import DeterministicFit, Fit
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Span

_NOT_WITH_A_FIT = (*BY_REGION, "drift", "damping", "window", "regions", "borrow", "combine", "provisional")


def forecast(
    model: Model | Fit,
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
        model: A model; or a `Fit` to continue, which brings its own data and inputs.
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
    call = ForecastCall(
        Given(model, parameters, initial, population, start),
        Span(days, end),
        Integration(rtol, step, solver),
        Workers(progress, cluster),
        FitArguments(observe, unknowns, constraints, priors, roughness, starts, seed, OPTIMIZER_STEPS),
        ForecastOptions(
            horizon, drift, damping, window, volatility, borrow, combine, provisional, n, regions, scenarios
        ),
    )
    if isinstance(model, Fit):
        return _from_fit(model, call)
    places = read_places(call)
    setting, calibration, terms = next(iter(places.values()))
    if terms.is_tracked or terms.options.borrow or combine or provisional not in (None, 1):
        return _result(forecast_places(places, [max(each.terms.last for each in places.values())]))
    fitted = fit_one(replace(setting, times=np.arange(terms.last + 1.0)), calibration)
    return _result({None: continue_fit(fitted, terms)}, fitted)


def _from_fit(fit: Fit, call: ForecastCall) -> Forecast:
    for name, value in call.keywords().items():
        is_default = value is None or value is False or (isinstance(value, tuple) and not value)
        if name in _NOT_WITH_A_FIT and not is_default:
            raise InputError(f"A Fit is continued as it is, so {name}= has no place. Pass the model instead.")
    problem = fit._problem
    terms = ForecastTerms.checked(call.options, problem.setting, problem.calibration, call.fitting.seed)
    if isinstance(fit, DeterministicFit):
        return _result({None: continue_fit(fit, terms)}, fit)
    from jaxepi._forecasting.from_particles import ParticleFit, continue_particles

    assert isinstance(fit, ParticleFit)
    found, remarks = continue_particles(fit, terms)
    return _result({None: found}, fit, remarks)


def _result(
    found: Mapping[Hashable, PlaceForecasts], fit: Fit | None = None, remarks: Sequence[str] = ()
) -> Forecast:
    series, observed, curves = {}, {}, {}
    for region, (projection, drawn) in found.items():
        origin, start = projection.terms.last, projection.setting.start
        for name, each in drawn[origin].series.items():
            days, values = projection.terms.published(name, origin)
            read = days > (0 if drawn[origin].borrowed else projection.span(origin).opening)
            label = target_name(name, region)
            series[label], observed[label] = each, as_series(days[read], values[read], start)
            if each.target.total is None and each.fitted is not None:
                curves[label] = as_series(each.target.closes[: len(each.fitted)], each.fitted, start)
    scenarios = list(enumerate(projection.scenarios))
    draws = {label: {name: x.values[n] for name, x in series.items()} for n, label in scenarios}
    expected = {label: {name: x.expected[n] for name, x in series.items()} for n, label in scenarios}
    blocks = [
        (label, name, origin, each.target.days, quantiles_of(each.values[number]))
        for number, label in scenarios
        for name, each in series.items()
    ]
    summary = verdicts.of_forecast(found[None], fit) if None in found else verdicts.of_trends(found, observed)
    verdict = (*summary, *verdicts.cautions(found, from_fit=fit is not None), *remarks)
    quantiles, weekly = quantile_table("scenario", blocks, start), weekly_targets(found)
    return Forecast(
        verdict, quantiles, draws, observed, fit, curves, weekly, expected, regional_targets(found)
    )
