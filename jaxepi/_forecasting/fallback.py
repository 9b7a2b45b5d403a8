"""A wide forecast for a place whose window cannot be tracked, so that it does not stop the others."""

from collections.abc import Sequence

import numpy as np

from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.draws import ForecastDraws, SeriesDraws
from jaxepi._forecasting.projection import Projection
from jaxepi._model.inputs.calendar import describe_day

# A log-normal random walk from the last value, made wide by judgement: its standard deviation at first, the
# variance that it gains each day, and its largest standard deviation.
_LEAST_SPREAD, _DAILY_VARIANCE, _MOST_SPREAD = 0.5, 0.02, 1.5


def has_enough(projection: Projection, origin: int) -> bool:
    """Whether each series has two values whose days lie within the window."""
    opening, terms = projection.span(origin).opening, projection.terms
    for name, observed in terms.observe.items():
        days, values = terms.known(name, origin)
        first = opening + (7 if observed.covers == "week" else 1)
        if np.sum((days >= first) & (values >= 0)) < 2 + (observed.covers in ("total", "interval")):
            return False
    return True


def with_fallbacks(
    projections: Sequence[Projection], drawn: Sequence[ForecastDraws | SolverError | None], origin: int
) -> list[ForecastDraws]:
    """The draws of every place at one origin. Those that were not tracked get the fallback."""
    pairs = list(zip(projections, drawn, strict=True))
    tracked = [(place, each) for place, each in pairs if isinstance(each, ForecastDraws)]
    if not tracked:
        when = describe_day(origin, projections[0].setting.start)
        short = InputError(f"No place has two values in the window before {when}. Choose a later origin.")
        raise next((each for each in drawn if isinstance(each, SolverError)), short)
    return [x if isinstance(x, ForecastDraws) else _fallback(place, tracked, origin) for place, x in pairs]


def _fallback(
    place: Projection, tracked: list[tuple[Projection, ForecastDraws]], origin: int
) -> ForecastDraws:
    """A random walk from the last value or, without one, from other places' median rate per person."""
    random, series = np.random.default_rng(place.terms.seed), {}
    for name, like in tracked[0][1].series.items():
        days, known = place.terms.known(name, origin)
        days, known = days[known >= 0], known[known >= 0]
        total = None if like.target.total is None else float(known[-1]) if len(known) else 0.0
        target = place.capped(like.target._replace(total=total))
        if len(known) and total is None:
            level, since = known[-1], days[-1]
        else:
            rates = [each.series[name].target.data[-1] / other.people for other, each in tracked]
            level, since = np.median(rates) * place.people, -np.inf
        spread = np.minimum(np.sqrt(_LEAST_SPREAD**2 + _DAILY_VARIANCE * (target.days - since)), _MOST_SPREAD)
        factors = np.exp(random.normal(size=(place.terms.options.n, 1)) * spread)
        means = np.minimum((level + 0.5 * target.offset) * factors, target.ceiling)
        counts = random.poisson(means).astype(float) if target.is_whole else means
        values = np.tile(target.reported(counts), (len(place.scenarios), 1, 1))
        series[name] = SeriesDraws(target, values, values)
    return ForecastDraws(series, is_fallback=True)
