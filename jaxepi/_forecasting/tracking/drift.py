"""Forecasts from a model whose parameters drift, or whose window moves."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import split
from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.depletion import shares_within_reach
from jaxepi._forecasting.draws import ForecastDraws
from jaxepi._forecasting.guessing import has_enough, with_guesses
from jaxepi._forecasting.projection import Projection, read_drift
from jaxepi._forecasting.terms import ForecastTerms
from jaxepi._forecasting.tracking.latent import SCORES, Assumptions
from jaxepi._forecasting.tracking.posterior import track
from jaxepi._inference.observing.own_unknowns import make_report, own_address, own_unknowns, usual_range
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.problem.unknowns import current_values, make_box
from jaxepi._model.inputs.mass_action import enormous_rate
from jaxepi._running.ranges import parse_ranges, range_at
from jaxepi._running.setting import Setting

_BLOCK_ORIGINS, _LEARNED = 4, ("dispersion", "weekday")


def track_all(
    places: Sequence[tuple[Setting, Calibration, ForecastTerms]], origins: Sequence[int], guess: bool
) -> list[tuple[Projection, list[ForecastDraws]]]:
    """The draws of every place and origin, on every worker. They share one compilation.

    Args:
        guess: Where a window has too little data or cannot be fitted, give a wide guess in place of an error.
    """
    posed, count = [_pose(*each) for each in places], len(origins)
    for origin in origins if places[0][2].borrow else ():
        for (each, _), share in zip(
            posed, shares_within_reach([each for each, _ in posed], origin), strict=True
        ):
            each.within_reach |= {origin: share} if share < 1 else {}
    job, blocks = functools.partial(_block, posed, origins, guess), split(len(places) * count, _BLOCK_ORIGINS)
    # The matrices are small. Threads of the linear algebra library would only fight our own for the cores.
    with threadpool_limits(1, "blas"):
        found = dict(places[0][0].workers.run(job, blocks, "Forecast"))
    drawn: list[Any] = [each for block in blocks for each in found[block]]
    for number, origin in enumerate(origins):
        drawn[number::count] = with_guesses([each for each, _ in posed], drawn[number::count], origin)
    return [(each, drawn[place * count :][:count]) for place, (each, _) in enumerate(posed)]


def _pose(setting: Setting, calibration: Calibration, terms: ForecastTerms) -> tuple[Projection, Assumptions]:
    ranges = parse_ranges(calibration.unknowns, "unknowns") if calibration.unknowns else {}
    own = {name: each for name, each in own_unknowns(terms.observe, ranges).items() if name in ranges}
    setting = setting.varying((name for name in ranges if name not in own), times=np.arange(terms.last + 1.0))
    if absurd := enormous_rate(setting.model, setting.inputs, setting.varied):
        raise InputError(absurd)
    groups = read_drift(terms.drift, setting)
    if terms.damping is not None and not groups:
        raise InputError("damping makes drift fade, so it needs drift= too.")
    spans = {address: range_at(address, ranges[address.name]) for address in setting.addresses}
    guesses, reports = current_values(setting, spans), []
    for name, observed in terms.observe.items():
        # Dispersions and weekday patterns are learned in any case.
        mine = {
            field: key for key, (owners, field) in own.items() if name in owners and field not in _LEARNED
        }
        reports.append(
            make_report(observed, {x: ranges[key] for x, key in mine.items()}, np.ones(1), setting.start)
        )
        for field, key in mine.items():
            address = own_address(key, field, reports[-1])
            spans[address] = range_at(address, ranges[key] or usual_range(observed, field, np.ones(1)))
            guesses[key] = getattr(reports[-1], field)
    box, bounds = make_box(setting, spans, calibration)
    guess = box.encode(guesses, bounds)
    assumed = Assumptions(terms.damping, guess, _tabulated(box, bounds, calibration.priors or {}))
    return Projection(setting, box, bounds, tuple(reports), groups, terms), assumed


def _tabulated(box: Box, bounds: Bounds, priors: Mapping[str, Any]) -> np.ndarray:
    """Each axis's prior as quantiles in the box. Without one, it is even between the bounds."""
    tables = np.tile(scipy.special.ndtr(SCORES), (box.size, 1))
    for address, is_log, axes in zip(box.addresses, box.logs, box.split(np.arange(box.size)), strict=True):
        for axis in axes.ravel() if address.name in priors else ():
            prior, ends = priors[address.name], np.array([bounds.low[axis], bounds.high[axis]])
            values = np.clip(prior.ppf(np.interp(tables[axis], [0, 1], prior.cdf(ends))), *ends)
            scale = np.log if is_log else np.asarray
            tables[axis] = np.interp(scale(values), scale(ends), [0, 1])
    return tables


def _block(
    posed: Any, origins: Any, guess: bool, block: range, device: Any
) -> list[ForecastDraws | SolverError | None]:
    found: list[ForecastDraws | SolverError | None] = []
    for place, turn in (divmod(number, len(origins)) for number in block):
        (projection, assumed), origin = posed[place], origins[turn]
        try:
            found.append(
                track(projection, origin, assumed, device)
                if not guess or has_enough(projection, origin)
                else None
            )
        except SolverError as error:
            if not guess:
                raise
            found.append(error)
    return found
