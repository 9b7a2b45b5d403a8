"""One place or many, from some origins: each by its model, then with what the others and the past add."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._forecasting import combining
from jaxepi._forecasting.baselines import Baselines
from jaxepi._forecasting.defaults import with_defaults
from jaxepi._forecasting.draws import ForecastDraws
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.refitting import refit_all
from jaxepi._forecasting.tables import quantiles_of
from jaxepi._forecasting.terms import ForecastTerms, first_eve, read_arguments
from jaxepi._forecasting.tracking.drift import track_all
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.regions import BY_REGION, each_region
from jaxepi._running.setting import Setting

# The baselines that a forecast may be combined with, and the earlier weeks on which all are scored.
MEMBERS, _PAST_ORIGINS = ("last value", "log-linear"), 8


class Place(NamedTuple):
    setting: Setting
    calibration: Calibration
    terms: ForecastTerms


class PlaceForecasts(NamedTuple):
    projection: Projection
    drawn: list[ForecastDraws]


def read_places(arguments: Mapping[str, Any]) -> dict[Any, Place]:
    """Each region, on one clock and with one last origin; or without regions one place, named `None`."""
    if arguments["regions"] is None:
        return {None: Place(*read_arguments(with_defaults(arguments)))}
    allowed = [
        key for key in (*BY_REGION, "vintages") if key not in ("start", "end", "days") and key in arguments
    ]
    given = each_region(arguments, with_defaults, allowed)
    if arguments["start"] is None and all(each["window"] for each in given.values()):
        eves: list[datetime.date] = [eve for each in given.values() if (eve := first_eve(each["observe"]))]
        arguments = {**arguments, "start": min(eves, default=None)}
    places = each_region(arguments, lambda each: Place(*read_arguments(with_defaults(each))), allowed)
    first = next(iter(places.values())).terms
    if not first.is_tracked:
        raise InputError("Regions are forecast by tracking. Give drift or a window, or leave out unknowns.")
    for name, place in places.items():
        if list(place.terms.observe) != list(first.observe):
            raise InputError(
                f"Every region needs the same series, but {name!r} has others. A series may be blank."
            )
    last = max(place.terms.last for place in places.values())
    return {name: place._replace(terms=replace(place.terms, last=last)) for name, place in places.items()}


def forecast_places(places: Mapping[Any, Place], origins: Sequence[int]) -> dict[Any, PlaceForecasts]:
    places = {
        name: each._replace(terms=replace(each.terms, last=origins[-1])) for name, each in places.items()
    }
    terms = next(iter(places.values())).terms
    earlier = {origin: _earlier(origin, places) if terms.combine else [] for origin in origins}
    every = sorted({*origins, *(day for days in earlier.values() for day in days)})
    if terms.is_tracked:
        found = track_all(list(places.values()), every, guess=None not in places or terms.combine)
    else:
        found = [refit_all(*places[None], every)]
    projections = [projection for projection, _ in found]
    drawn = {origin: [each[number] for _, each in found] for number, origin in enumerate(every)}
    # Running totals and counts over uneven intervals are left as the model has them.
    names = [name for name, each in terms.observe.items() if each.covers not in ("total", "interval")]
    for name in names if terms.borrow else ():
        people = np.array([each.people for each in projections])
        for origin in every:
            rows = [each.terms.known(name, origin) for each in projections]
            drawn[origin] = combining.borrowing(drawn[origin], rows, people, name, name in terms.weekly)
    final = {origin: drawn[origin] for origin in origins}
    for name in names if terms.combine else ():
        others = {origin: _baselines(projections, drawn[origin], name, origin) for origin in every}
        for origin in origins:
            past = _scored(projections, name, origin, [(drawn[day], others[day]) for day in earlier[origin]])
            weights = combining.learned_weights(past, 1 + len(MEMBERS))
            shown = {name: dict(zip(("model", *MEMBERS), weights, strict=True))}
            final[origin] = [
                combining.combined(each, name, theirs, weights)._replace(weights=each.weights | shown)
                for each, theirs in zip(final[origin], others[origin], strict=True)
            ]
    return {
        name: PlaceForecasts(projections[number], [final[origin][number] for origin in origins])
        for number, name in enumerate(places)
    }


def _earlier(origin: int, places: Mapping[Any, Place]) -> list[int]:
    """The weeks before an origin that had some weeks of data behind them."""
    rows = (each for place in places.values() for each in place.terms.rows.values())
    first = min(each.days[~np.isnan(each.values)].min(initial=origin) for each in rows)
    days = origin - combining.WEEK * np.arange(1, _PAST_ORIGINS + 1)
    return [int(day) for day in days if day >= max(first, 0) + 2 * combining.WEEK]


def _baselines(
    projections: list[Projection], drawn: list[ForecastDraws], name: str, origin: int
) -> list[np.ndarray]:
    found = []
    for projection, each in zip(projections, drawn, strict=True):
        if name in each.guessed:
            found.append(np.array([quantiles_of(each.values[name][0])] * len(MEMBERS)))
        else:
            baselines = Baselines.of(projection, name, projection.terms.known(name, origin))
            found.append(
                np.array([baselines.quantiles(member, each.targets[name], origin) for member in MEMBERS])
            )
    return found


def _scored(projections: list[Projection], name: str, origin: int, earlier: list[Any]) -> list[Any]:
    """Earlier forecasts beside what had been reported of them by `origin`, as logarithms."""
    past = []
    for number, projection in enumerate(projections):
        rows = projection.terms.known(name, origin)
        for drawn, others in earlier:
            target = drawn[number].targets[name]
            truth = rows.on(target.days)
            if (known := truth >= 0).any():
                quantiles = np.array([quantiles_of(drawn[number].values[name][0]), *others[number]])
                past.append(
                    (np.log(quantiles[:, known] + target.offset), np.log(truth[known] + target.offset))
                )
    return past
