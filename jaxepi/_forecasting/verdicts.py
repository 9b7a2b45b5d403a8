"""The verdicts of forecasts and backtests."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi._errors import warn
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.results import MODEL
from jaxepi._forecasting.tracking import SPARSE
from jaxepi._inference.result import Fit
from jaxepi._running.driver import warn_if_step_is_coarse
from jaxepi._running.random_factors import random_factors
from jaxepi._running.runner import moving_jumps
from jaxepi._words import counted, listed, number

# What 90% intervals may cover, in per cent, and still be called sound.
SOUND_COVERAGE = (80, 97)
# These only choose the wording: too few origins to trust, the age of stale data, and the regions to name.
_FEW_ORIGINS, _STALE_DAYS, _MOST_NAMED = 20, 7, 12
_SPARSE = f"There are fewer than {SPARSE} counts to go on, so the forecast says little"
figure = functools.partial(number, digits=3)


def _with_interval(draws: np.ndarray) -> str:
    low, middle, high = map(figure, np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf"))
    return f"{middle} (90% interval {low} to {high})"


def of_forecast(projection: Projection, fitted: Fit | None) -> Iterator[str]:
    setting, origin = projection.setting, projection.terms.last
    series = projection.drawn[origin].series
    for name, each in series.items():
        day = setting.describe(each.target.days[-1])
        day = f"the week to {day}" if name in projection.terms.weekly else day
        yield f"The forecast of {name} for {day} is {_with_interval(each.values[0, :, -1])}."
    for row, scenario in list(enumerate(projection.scenarios))[1:]:
        for name, each in series.items():
            last = each.values[row, :, -1]
            change = np.median(last - each.values[0, :, -1])
            side = "more" if change > 0 else "fewer"
            effect = f"{figure(abs(change))} {side}" if change else "no different"
            yield f"Under {scenario!r}, {name} would be {_with_interval(last)}: {effect}."
    for name, each in series.items():
        latest = each.target.closes[len(each.target.data) - 1]
        if origin - latest > _STALE_DAYS:
            yield f"The data of {name} end on {setting.describe(latest)}, long before the origin."
    if fitted is not None and fitted.quality == "poor":
        yield "The fit is poor, so do not rely on this forecast."
    if not projection.paths.groups and not random_factors(setting.model):
        yield (
            "No parameter drifts, so the intervals leave out any change in transmission. "
            "To allow for one, give the transmission rate a volatility, or track it with drift and window."
        )


def of_trends(places: Sequence[Projection], observed: Mapping[str, pd.Series]) -> Iterator[str]:
    """Count the regions whose 50% interval lies wholly above, or below, the last value."""
    origin = places[0].terms.last
    for name in places[0].terms.observe:
        rising = falling = 0
        end = max(place.drawn[origin].series[name].target.days[-1] for place in places)
        for place in places:
            draws = place.drawn[origin].series[name].values[0, :, -1]
            low, high = np.quantile(draws, [0.25, 0.75], method="inverted_cdf")
            for last in observed[place.terms.label(name)].iloc[-1:]:
                rising, falling = rising + (low > last), falling + (high < last)
        yield (
            f"By {places[0].setting.describe(end)}, {name} is likely to be "
            f"higher than now in {rising} of {counted(len(places), 'place')}, and lower in {falling}."
        )


def cautions(places: Sequence[Projection], *, from_fit: bool = False) -> Iterator[str]:
    """How the forecasts were averaged, and what calls for care. For a single place these are warnings too."""
    every, is_alone = [x for each in places for x in each.drawn.values()], places[0].terms.region is None
    if any(each.borrowed for each in every):
        whose = "its own past" if is_alone else "the past of all places"
        yield f"The model is averaged with an autoregression on {whose}."
    for name, weights in every[-1].weights.items():
        shares = listed(f"{each} {weight:.0%}" for each, weight in weights.items() if weight >= 0.005)
        yield f"By their scores in the weeks before the last origin, the weights in {name} are: {shares}."
    regions: dict[str, list[str]] = {}
    for place in places:
        for sentence in _doubts(place, is_alone, from_fit):
            regions.setdefault(sentence, []).append(str(place.terms.region))
    for sentence, names in regions.items():
        more = [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
        yield sentence if is_alone else f"{listed(names[:_MOST_NAMED] + more)}: {sentence}"
    yield from every[-1].remarks


def _doubts(place: Projection, is_alone: bool, from_fit: bool) -> list[str]:
    setting, terms, drawn = place.setting, place.terms, place.drawn
    sinks = set(setting.model.compartments) - {flow.source for flow in setting.model.flows.values()}
    found = [
        f"Nobody leaves {each.stock}, so {name!r} is a running total, and tracking it as a stock gives "
        "needlessly wide intervals. Observe the flow into it, with covers='total'."
        for name, each in terms.observe.items()
        if terms.is_tracked and isinstance(each.stock, str) and each.stock in sinks
    ]
    found += moving_jumps(setting.model, [*setting.varied, *itertools.chain(*place.paths.groups)])
    # A fit has warned of its inputs already.
    for note in found if is_alone and not from_fit else ():
        warn(note)
    found += warn_if_step_is_coarse(setting.accuracy, max(each.step_error for each in drawn.values()))
    troubles = {origin: list(_troubles(place, origin)) for origin in drawn}
    for trouble in dict.fromkeys(itertools.chain(*troubles.values())):
        origins = [origin for origin in drawn if trouble in troubles[origin]]
        first = setting.describe(origins[0])
        when = f"{len(origins)} of the {len(drawn)} origins, first at {first}" if is_alone else "some origins"
        found.append(f"{trouble}, at {when}." if len(drawn) > 1 else f"{trouble}.")
        if is_alone and trouble != _SPARSE:
            warn(found[-1])
    return found


def _troubles(place: Projection, origin: int) -> Iterator[str]:
    terms, drawn, start = place.terms, place.drawn[origin], place.span(origin).start
    weeks = {name: terms.published(name, origin) for name in terms.weekly}
    targets = [] if drawn.is_fallback else [each.target for each in drawn.series.values()]
    if any(terms.missed(name, x.values)[x.days > start].any() for name, x in weeks.items()):
        yield "A week with next to no counts, after two with many, is taken for a missed report and left out"
    if drawn.too_rough:
        yield "The data scatter far more than the stated noise allows. Leave out noise=, and it is learned"
    if any(each.data.max() > np.max(each.ceiling) for each in targets):
        yield "The data count more people than the population holds. Check population= and scale="
    if not drawn.converged:
        yield "The fit did not converge"
    if drawn.failed:
        yield "Some draws could not be run, and were left out"
    if drawn.is_fallback:
        yield "The model could not follow so few data, so the forecast is a wide guess"
    if any(each.is_integer and each.data.sum() < SPARSE for each in targets):
        yield _SPARSE
    is_late = any(each.closes[len(each.data) - 1] < origin for each in targets)
    if is_late and len(place.drawn) == 1 and terms.region is not None:
        yield "The latest value is missing, so the forecast is wider"


def of_scores(scores: pd.DataFrame, origins: int, horizon: str) -> Iterator[str]:
    for target in scores.index.unique("target"):
        table = scores.loc[target]
        row, others = table.loc[MODEL], table.drop(MODEL)
        if not row["forecasts"]:
            yield f"No forecast of {target} could be scored: there are no data on the days forecast."
            continue
        best = others["wis"].idxmin()
        rival = others.loc[best]
        outcome = "beats every baseline" if row["wis"] < rival["wis"] else "does not beat the baselines"
        yield (
            f"On {target} the model {outcome}: its weighted interval score is {figure(row['wis'])}, "
            f"against {figure(rival['wis'])} for the best of them ({best})."
        )
        if np.isfinite(row["percentage_error"]):
            closest = others["percentage_error"].idxmin()
            yield (
                f"Its median is off by {row['percentage_error']:.1f}% on average, 1 to {horizon} ahead; "
                f"the closest baseline ({closest}) by {others['percentage_error'].min():.1f}%."
            )
        covered, (least, most) = float(row["coverage_90"]), SOUND_COVERAGE
        fault = ", so they are too narrow" * (covered < least) + ", so they are too wide" * (covered > most)
        yield f"Its 90% intervals hold {covered:.1f}% of the {row['forecasts']:,.0f} reported values{fault}."
    if origins < _FEW_ORIGINS:
        yield f"With only {counted(origins, 'origin')}, these scores may owe much to chance."
