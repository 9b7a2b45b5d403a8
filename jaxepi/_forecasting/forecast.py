"""The public call `forecast`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._errors import InputError
from jaxepi._forecasting import verdicts
from jaxepi._forecasting.draws import ForecastDraws
from jaxepi._forecasting.joining import joined_forecasts
from jaxepi._forecasting.places import forecast_places, read_places
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.refitting import continue_fit
from jaxepi._forecasting.results import Forecast
from jaxepi._forecasting.tables import as_series, quantile_table, quantiles_of
from jaxepi._forecasting.terms import ForecastTerms
from jaxepi._inference.fit import OPTIMIZER_STEPS, fit_one
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.regions import BY_REGION
from jaxepi._inference.result import DeterministicFit, Fit
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.ranges import Ranges

_OF_THE_FIT = (*BY_REGION, "drift", "damping", "window", "regions", "borrow", "combine", "provisional")


def forecast(
    model: Model | Fit,
    parameters: Mapping[str, Any] | None = None,
    *,
    unknowns: Ranges | None = None,
    observe: Mapping[str, Observed] | None = None,
    constraints: Sequence[str] = (),
    priors: Mapping[str, Any] | None = None,
    roughness: Mapping[str, float] | None = None,
    horizon: int = 14,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    drift: Sequence[str | Sequence[str]] | str = (),
    damping: float | None = None,
    window: int | None = None,
    volatility: Mapping[str, float] | None = None,
    regions: Mapping[Any, Mapping[str, Any]] | None = None,
    borrow: bool | None = None,
    combine: bool = False,
    provisional: float | None = None,
    initial: Mapping[str, Any] | str | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    n: int = 1000,
    starts: int = 64,
    seed: int = 0,
    rtol: float = 1e-4,
    step: float | None = None,
    solver: Any = None,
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
            fitted, and `initial` gives only its rough make-up.
        volatility: For a plain fit, the standard deviation of each day's change in the logarithm of a
            parameter after the origin. A fitted curve has by default that of its own knots.
        regions: Many places at once, as in `fit_regions`. Their targets are named as `cases[north]`.
        borrow: Average the forecast with what came after like weeks, in every region and past season. By
            default it does so with regions, and where the tracking is left to the defaults.
        combine: Average it with the baselines, by weights learned from the eight weeks before.
        provisional: The share of its final size that the last value is expected to have, such as 0.9.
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
    arguments = dict(locals())
    if isinstance(model, Fit):
        for name in _OF_THE_FIT:
            if (
                (value := arguments[name]) is not None
                and value is not False
                and not (isinstance(value, tuple) and not value)
            ):
                raise InputError(
                    f"A Fit is continued as it is, so {name}= has no place. Pass the model instead."
                )
        terms = ForecastTerms.of(arguments, model._problem.setting, model._problem.calibration)
        if isinstance(model, DeterministicFit):
            return _result(*continue_fit(model, terms), model)
        from jaxepi._forecasting.from_particles import ParticleFit, continue_particles

        assert isinstance(model, ParticleFit)
        projection, drawn, remarks = continue_particles(model, terms)
        found = _result(projection, drawn, model)
        return replace(found, verdict=(*found.verdict, *remarks))
    places = read_places(arguments | {"optimizer_steps": OPTIMIZER_STEPS})
    setting, calibration, terms = next(iter(places.values()))
    if terms.is_tracked or terms.borrow or terms.combine or terms.provisional != 1:
        found = forecast_places(places, [terms.last])
        results = {name: _result(each, drawn, None, name is None) for name, (each, (drawn,)) in found.items()}
        return (
            results[None]
            if None in results
            else joined_forecasts(results, verdicts.of_regions(found, [terms.last]))
        )
    fitted = fit_one(replace(setting, times=np.arange(terms.last + 1.0)), calibration)
    return _result(*continue_fit(fitted, terms), fitted)


def _result(projection: Projection, drawn: ForecastDraws, fitted: Fit | None, alone: bool = True) -> Forecast:
    terms, start = projection.terms, projection.setting.start
    draws, expected = (
        {
            label: {name: x[number] for name, x in each.items()}
            for number, label in enumerate(projection.scenarios)
        }
        for each in (drawn.values, drawn.expected)
    )
    blocks = [
        (scenario, name, terms.last, drawn.targets[name].days, quantiles_of(values))
        for scenario, targets in draws.items()
        for name, values in targets.items()
    ]
    observed, curves = {}, {}
    for name, target in drawn.targets.items():
        days, values = terms.published(name, terms.last)
        read = days > (0 if drawn.borrowed else projection.span(terms.last).opening)
        observed[name] = as_series(days[read], values[read], start)
        if target.total is None and name in drawn.fitted:
            curves[name] = as_series(target.closes[: len(target.data)], drawn.fitted[name], start)
    doubts = verdicts.doubts(projection, [drawn], [terms.last], from_fit=fitted is not None) if alone else []
    verdict = (*verdicts.of_forecast(projection, drawn, fitted), *doubts)
    return Forecast(
        verdict,
        quantile_table("scenario", blocks, start),
        draws,
        observed,
        fitted,
        curves,
        terms.weekly,
        expected,
    )
