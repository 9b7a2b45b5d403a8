"""The verdicts of forecasts and backtests."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import warn
from jaxepi._forecasting.draws import ForecastDraws
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.results import MODEL
from jaxepi._forecasting.tracking.posterior import SPARSE
from jaxepi._inference.result import Fit
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._running.error_check import warn_if_step_is_coarse
from jaxepi._running.jumps import moving_jumps
from jaxepi._running.random_factors import random_factors
from jaxepi._words import counted, listed

if TYPE_CHECKING:
    import pandas as pd

# What 90% intervals may cover, in per cent, and still be called sound.
SOUND_COVERAGE = (80, 97)
_FEW_ORIGINS, _STALE_DAYS, _MOST_NAMED = 20, 7, 12
_SPARSE = f"There are fewer than {SPARSE} counts to go on, so the forecast says little"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"


def _with_interval(draws: np.ndarray, unit: str = "") -> str:
    low, middle, high = (
        figure(each) + unit for each in np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf")
    )
    return f"{middle} (90% interval {low} to {high})"


def of_forecast(projection: Projection, drawn: ForecastDraws, fitted: Fit | None) -> Iterator[str]:
    start, origin = projection.setting.start, projection.terms.last
    for name, values in drawn.values.items():
        day = describe_day(drawn.targets[name].days[-1], start)
        day = f"the week to {day}" if name in projection.terms.weekly else day
        yield f"The forecast of {name} for {day} is {_with_interval(values[0, :, -1])}."
    for number, scenario in list(enumerate(projection.scenarios))[1:]:
        for name, values in drawn.values.items():
            change = np.median(values[number, :, -1] - values[0, :, -1])
            effect = (
                f"{figure(abs(change))} {'more' if change > 0 else 'fewer'}" if change else "no different"
            )
            yield f"Under {scenario!r}, {name} would be {_with_interval(values[number, :, -1])}: {effect}."
    for name, target in drawn.targets.items():
        latest = target.closes[len(target.data) - 1]
        if origin - latest > _STALE_DAYS:
            yield f"The data of {name} end on {describe_day(latest, start)}, long before the origin."
    if fitted is not None and fitted.quality == "poor":
        yield "The fit is poor, so do not rely on this forecast."
    if not projection.paths.groups and not random_factors(projection.setting.model):
        yield (
            "No parameter drifts, so the intervals leave out any change in transmission. "
            "To allow for one, give the transmission rate a volatility, or track it with drift and window."
        )


def of_method(drawn: Sequence[ForecastDraws], last: ForecastDraws, many: bool) -> Iterator[str]:
    if any(each.borrowed for each in drawn):
        whose = "all places and their" if many else "its"
        yield f"The model is averaged with what came after like weeks in {whose} past."
    for name, weights in last.weights.items():
        shares = listed(f"{each} {weight:.0%}" for each, weight in weights.items() if weight >= 0.005)
        yield f"By their scores in the weeks before the last origin, the weights in {name} are: {shares}."


def of_regions(found: Mapping[Any, Any], origins: Sequence[int]) -> list[str]:
    """How they were forecast, and which of them call for care."""
    every = [each for _, drawn in found.values() for each in drawn]
    said = list(of_method(every, every[-1], many=True))
    troubles: dict[str, list[str]] = {}
    for region, (projection, drawn) in found.items():
        for sentence in _troubles(projection, drawn, origins):
            troubles.setdefault(sentence, []).append(str(region))
    for sentence, regions in troubles.items():
        some = (
            regions
            if len(regions) <= _MOST_NAMED
            else [*regions[:_MOST_NAMED], f"{len(regions) - _MOST_NAMED} more"]
        )
        said.append(f"{listed(some)}: {sentence}")
    return said


def _troubles(projection: Projection, drawn: Sequence[ForecastDraws], origins: Sequence[int]) -> list[str]:
    some = ", at some origins" * (len(origins) > 1)
    found = _of_inputs(projection) + warn_if_step_is_coarse(
        projection.setting.accuracy, max(x.step_error for x in drawn)
    )
    found += [
        f"{trouble}{some}."
        for trouble, happened in _mishaps(projection, drawn, origins).items()
        if any(happened)
    ]
    if (
        len(origins) == 1
        and not drawn[0].guessed
        and any(each.closes[len(each.data) - 1] < origins[0] for each in drawn[0].targets.values())
    ):
        found.append("The latest value is missing, so the forecast is wider.")
    return found


def _of_inputs(projection: Projection) -> list[str]:
    setting, terms, paths = projection.setting, projection.terms, projection.paths
    found = []
    sources = {flow.source for flow in setting.model.flows.values()}
    for name, each in terms.observe.items() if terms.is_tracked else ():
        if isinstance(each.stock, str) and each.stock in set(setting.model.compartments) - sources:
            found.append(
                f"Nobody leaves {each.stock}, so {name!r} is a running total, and tracking it as a stock "
                "gives needlessly wide intervals. Observe the flow into it, with covers='total'."
            )
    return found + moving_jumps(setting.model, [*setting.varied, *itertools.chain(*paths.groups)])


def _mishaps(
    projection: Projection, drawn: Sequence[ForecastDraws], origins: Sequence[int]
) -> dict[str, list[bool]]:
    terms = projection.terms

    def has_missed(origin: int) -> bool:
        series = {name: terms.published(name, origin) for name in terms.weekly}
        opening = projection.span(origin).opening
        return any(terms.missed(name, x.values)[x.days > opening].any() for name, x in series.items())

    return {
        "A week with next to no counts, after two with many, is taken for a missed report and left out": [
            *map(has_missed, origins)
        ],
        "The data scatter far more than the stated noise allows. Leave out noise=, and it is learned": [
            each.too_rough for each in drawn
        ],
        "The data count more people than the population holds. Check population= and scale=": [
            any(
                x.data.max() > each.ceilings[name].max()
                for name, x in each.targets.items()
                if not each.guessed
            )
            for each in drawn
        ],
        "The fit did not settle": [not each.converged for each in drawn],
        "Some draws could not be run, and were left out": [each.failed > 0 for each in drawn],
        "The model could not follow so few data, so the forecast is a wide guess": [
            bool(x.guessed) for x in drawn
        ],
        _SPARSE: [
            not each.guessed and any(x.is_whole and x.data.sum() < SPARSE for x in each.targets.values())
            for each in drawn
        ],
    }


def of_scores(scores: "pd.DataFrame", origins: int, horizon: int) -> Iterator[str]:
    for target in scores.index.unique("target"):
        table = scores.loc[target]
        own, others = table.loc[MODEL], table.drop(MODEL)
        if not own["forecasts"]:
            yield f"No forecast of {target} could be scored: there are no data on the days forecast."
            continue
        best = others["wis"].idxmin()
        rival = others.loc[best]
        outcome = "beats every baseline" if own["wis"] < rival["wis"] else "does not beat the baselines"
        yield (
            f"On {target} the model {outcome}: its weighted interval score is {figure(own['wis'])}, "
            f"against {figure(rival['wis'])} for the best of them ({best})."
        )
        if np.isfinite(own["percentage_error"]):
            closest = others["percentage_error"].idxmin()
            yield (
                f"Its median is off by {own['percentage_error']:.1f}% on average, 1 to {horizon} days ahead; "
                f"the closest baseline ({closest}) by {others['percentage_error'].min():.1f}%."
            )
        covered, (least, most) = own["coverage_90"], SOUND_COVERAGE
        fault = (
            ", so they are too narrow" if covered < least else ", so they are too wide" * int(covered > most)
        )
        yield f"Its 90% intervals hold {covered:.1f}% of the {own['forecasts']:,.0f} reported values{fault}."
    if origins < _FEW_ORIGINS:
        yield f"With only {counted(origins, 'origin')}, these scores may owe much to chance."


def doubts(
    projection: Projection, drawn: Sequence[ForecastDraws], origins: Sequence[int], *, from_fit: bool = False
) -> list[str]:
    """What is doubtful in the data or went wrong at some origins, in sentences, and as warnings.

    A fit has warned of its data already.
    """
    setting, found = projection.setting, _of_inputs(projection)
    for note in () if from_fit else found:
        warn(note)
    found += warn_if_step_is_coarse(setting.accuracy, max(each.step_error for each in drawn))
    for trouble, happened in _mishaps(projection, drawn, origins).items():
        if any(happened):
            first = describe_day(origins[int(np.argmax(happened))], setting.start)
            where = f", at {sum(happened)} of the {len(origins)} origins, first at {first}"
            found.append(f"{trouble}{where * (len(origins) > 1)}.")
            if trouble != _SPARSE:
                warn(found[-1])
    return [*of_method(drawn, drawn[-1], many=False), *found]
