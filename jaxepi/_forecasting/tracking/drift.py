"""Tracks every place from every origin, on all workers and with one compilation."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import split
from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.borrowing import effective_shares
from jaxepi._forecasting.draws import ForecastDraws, PlaceForecasts
from jaxepi._forecasting.fallback import has_enough, with_fallbacks
from jaxepi._forecasting.projection import Projection, read_drift
from jaxepi._forecasting.terms import Place
from jaxepi._forecasting.tracking.posterior import track
from jaxepi._forecasting.tracking.state_space import Z_SCORES, Assumptions
from jaxepi._inference.observing.own_unknowns import make_report, own_address, own_unknowns, usual_range
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.unknowns import current_values, make_box
from jaxepi._model.inputs.magnitudes import enormous_rate
from jaxepi._running.ranges import parse_ranges, range_at

# The windows in one task of a worker.
_BLOCK_WINDOWS = 4
# The smoother estimates these itself, whether or not they are among the unknowns.
_LEARNED = ("dispersion", "weekday")


def track_all(places: Sequence[Place], origins: Sequence[int], fall_back: bool) -> list[PlaceForecasts]:
    """Forecast each place. With `fall_back`, a window with too little data or no fit gets a wide guess."""
    projections, assumed = zip(*map(_pose, places), strict=True)
    for origin in origins if places[0].terms.options.borrow else ():
        for each, share in zip(projections, effective_shares(projections, origin), strict=True):
            each.effective_share[origin] = share
    windows = [(each, x, own) for x in origins for each, own in zip(projections, assumed, strict=True)]
    job, blocks = functools.partial(_track_block, windows, fall_back), split(len(windows), _BLOCK_WINDOWS)
    # The matrices are small. Threads of the linear algebra library would only fight our own for the cores.
    with threadpool_limits(1, "blas"):
        done = dict(places[0].setting.workers.run(job, blocks, "Forecast"))
    drawn, found = [x for block in blocks for x in done[block]], [PlaceForecasts(x, {}) for x in projections]
    for number, origin in enumerate(origins):
        own = drawn[number * len(places) : (number + 1) * len(places)]
        for place, draws in zip(found, with_fallbacks(projections, own, origin), strict=True):
            place.drawn[origin] = draws
    return found


def _pose(place: Place) -> tuple[Projection, Assumptions]:
    setting, calibration, terms = place
    ranges = parse_ranges(calibration.unknowns, "unknowns") if calibration.unknowns else {}
    own = {name: each for name, each in own_unknowns(terms.observe, ranges).items() if name in ranges}
    setting = setting.varying((name for name in ranges if name not in own), times=np.arange(terms.last + 1.0))
    if absurd := enormous_rate(setting.model, setting.inputs, setting.varied):
        raise InputError(absurd)
    groups = read_drift(terms.options.drift, setting)
    if terms.options.damping is not None and not groups:
        raise InputError("damping makes drift fade, so it needs drift= too.")
    spans = {address: range_at(address, ranges[address.name]) for address in setting.addresses}
    guesses, reports = current_values(setting, spans), []
    for name, observed in terms.observe.items():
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
    assumed = Assumptions(box.encode(guesses, bounds), _tabulated(box, bounds, calibration.priors or {}))
    return Projection(setting, box, bounds, tuple(reports), groups, terms), assumed


def _tabulated(box: Box, bounds: Bounds, priors: Mapping[str, Any]) -> np.ndarray:
    """Each axis's prior as quantiles in the box. Without one, it is uniform between the bounds."""
    tables = np.tile(scipy.special.ndtr(Z_SCORES), (box.size, 1))
    for address, is_log, axes in zip(box.addresses, box.logs, box.split(np.arange(box.size)), strict=True):
        for axis in axes.ravel() if address.name in priors else ():
            prior, ends = priors[address.name], np.array([bounds.low[axis], bounds.high[axis]])
            values = np.clip(prior.ppf(np.interp(tables[axis], [0, 1], prior.cdf(ends))), *ends)
            scale = np.log if is_log else np.asarray
            tables[axis] = np.interp(scale(values), scale(ends), [0, 1])
    return tables


def _track_block(
    windows: Sequence[tuple[Projection, int, Assumptions]],
    fall_back: bool,
    block: range,
    device: jax.Device | None,
) -> list[ForecastDraws | SolverError | None]:
    found: list[ForecastDraws | SolverError | None] = []
    for projection, origin, assumed in windows[block.start : block.stop]:
        try:
            is_skipped = fall_back and not has_enough(projection, origin)
            found.append(None if is_skipped else track(projection, origin, assumed, device))
        except SolverError as error:
            if not fall_back:
                raise
            found.append(error)
    return found
