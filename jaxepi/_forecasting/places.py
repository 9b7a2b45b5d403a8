"""Forecasts of one place or many: each by its model, and then averaged with other forecasts."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from jaxepi._forecasting.borrowing import borrow
from jaxepi._forecasting.combining import combine, past_origins
from jaxepi._forecasting.draws import PlaceForecasts
from jaxepi._forecasting.refitting import refit_all
from jaxepi._forecasting.tables import target_name
from jaxepi._forecasting.terms import Place
from jaxepi._forecasting.tracking.drift import track_all


def forecast_places(
    named: Mapping[Hashable, Place], origins: Sequence[int]
) -> dict[Hashable, PlaceForecasts]:
    places = [each._replace(terms=replace(each.terms, last=origins[-1])) for each in named.values()]
    terms, options = places[0].terms, places[0].terms.options
    earlier = {origin: past_origins(places, origin) for origin in origins if options.combine}
    every = sorted(set(origins).union(*earlier.values()))
    if terms.is_tracked:
        found = track_all(places, every, fall_back=None not in named or options.combine)
    else:
        found = [refit_all(places[0], every)]
    # Running totals and counts over uneven intervals are left as the model has them.
    for name in (name for name, each in terms.observe.items() if each.covers not in ("total", "interval")):
        for origin in every if options.borrow else ():
            borrow(found, name, origin)
        if options.combine:
            combine(found, name, earlier)
    return {
        region: each._replace(drawn={origin: each.drawn[origin] for origin in origins})
        for region, each in zip(named, found, strict=True)
    }


def weekly_targets(found: Mapping[Hashable, PlaceForecasts]) -> tuple[str, ...]:
    return tuple(
        target_name(x, region) for region, each in found.items() for x in each.projection.terms.weekly
    )


def regional_targets(found: Mapping[Hashable, PlaceForecasts]) -> dict[str, tuple[str, str]]:
    """For each target of a region, its series and its region."""
    return {
        target_name(name, region): (name, str(region))
        for region, each in found.items()
        for name in each.projection.terms.observe
        if region is not None
    }
