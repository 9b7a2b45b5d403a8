"""Forecasts that continue a plain fit, with the noise models and priors that it was given."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi._forecasting.as_of import ForecastSpan, held_schedules, inputs_at, with_known_scale
from jaxepi._forecasting.draws import ForecastDraws, PlaceForecasts, SeriesDraws
from jaxepi._forecasting.paths import PathInputs
from jaxepi._forecasting.projection import Projection, read_drift
from jaxepi._forecasting.terms import ForecastTerms, Place
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.result import DeterministicFit
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import search
from jaxepi._inference.uncertainty.draws import around_modes, excess_deviance
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._model.inputs.schedules import Piecewise, Schedule, Smooth

# The most distinct sets of unknowns. Each may cost a refit, and is reused for several draws.
_MOST_POINTS = 250
# Fewer evenly spaced steps than this are taken as one-off events.
_FEWEST_ON_A_GRID = 6
# The level of the likelihood-ratio test of a last step. Stricter than usual,
# since the step's time was chosen to fit.
_STEP_LEVEL = 0.995


def continue_fit(fit: DeterministicFit, terms: ForecastTerms) -> PlaceForecasts:
    points = fit._points(min(terms.options.n, _MOST_POINTS), terms.seed, None)
    return _draw(fit._estimate, points, terms, terms.last)


def refit_all(place: Place, origins: Sequence[int]) -> PlaceForecasts:
    """Fit the data up to each origin, all in one batch, and continue each fit."""
    start, terms = place.setting.start, place.terms
    problems = {
        f"the fit up to {describe_day(origin, start)}": _posed_at(place, origin) for origin in origins
    }
    pairs = zip(search(problems), origins, strict=True)
    found = [_draw(each, _near(each, terms), terms, origin) for each, origin in pairs]
    return PlaceForecasts(found[-1].projection, {k: x for each in found for k, x in each.drawn.items()})


def _near(estimate: Estimate, terms: ForecastTerms) -> np.ndarray:
    """Laplace's draws, without those that a curved valley has left far from the data."""
    points = around_modes(estimate, terms.options.n, np.random.default_rng(terms.seed))
    excess = excess_deviance(estimate, points)
    # Kept in the order drawn: an order by loss would depend on rounding errors.
    return points[np.sort(np.argsort(excess)[: max(np.sum(excess <= 0), len(points) // 10)])]


def _posed_at(place: Place, origin: int) -> FitProblem:
    """The fit of what was known at `origin`, on runs that last to the latest origin."""
    import pandas as pd

    (setting, calibration, terms), start, observe = place, place.setting.start, {}
    for name, observed in terms.observe.items():
        days, values = terms.known(name, origin)
        scaled = with_known_scale(name, observed, ForecastSpan(0, origin, 0, terms.last), start)
        observe[name] = scaled._with_factor(scaled._factor, data=pd.Series(values, days))
    problem = pose(replace(setting, times=np.arange(terms.last + 1.0)), replace(calibration, observe=observe))
    held = held_schedules(terms.held, problem.setting)
    inputs = inputs_at(problem.arguments.inputs, held, origin, start)
    return replace(problem, arguments=problem.arguments._replace(inputs=inputs))


def _without_needless_steps(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Undo a last step, at a fitted time, in the draws that fit as well without it.

    A needless step slides to the end of the data, where any size fits, and would dominate the forecast.
    """
    problem, box = estimate.problem, estimate.problem.box
    timed = {each.key for each in box.addresses if each.part == "times"}
    for address, axes in zip(box.addresses, box.split(np.arange(box.size)), strict=True):
        is_curve = address.part == "values" and address.key in timed and address.index is None
        if is_curve and isinstance(problem.setting.inputs.parameters[address.key], Piecewise):
            level = points.copy()
            level[:, axes[-1]] = points[:, axes[-2]]
            own, other = (estimate.deviance(estimate.evaluate(each).loss) for each in (points, level))
            is_needless = other <= own + estimate.sandwich.thresholds(_STEP_LEVEL)[axes[-1]].max()
            points = np.where(is_needless[:, None], level, points)
    return points


def _keeps_changing(problem: FitProblem, name: str, curve: Schedule) -> bool:
    """Whether a curve goes on changing. Steps are one-off events, unless on a grid or with `roughness`."""
    is_grid = len(curve.times) >= _FEWEST_ON_A_GRID and np.ptp(gaps := np.diff(curve.times)) <= gaps.min() / 8
    return isinstance(curve, Smooth) or is_grid or name in (problem.calibration.roughness or ())


def _walks(
    problem: FitProblem, point: np.ndarray, origin: int, volatility: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """For each parameter that continues as a random walk, its daily volatility and its first day."""
    walks = {}
    for address in problem.setting.addresses:
        if address.part == "values" and not address.index:
            curve = problem.inputs_at(point).parameters[address.key]
            if not _keeps_changing(problem, address.name, curve):
                continue
            # A step's first value has no time of its own.
            times = curve.times
            values = curve.values[-len(times) :].reshape(len(times), -1).mean(1)
            known = (times <= origin) & (values > 0)
            if known.sum() > 2 and (gaps := np.diff(times[known])).all():
                spread = np.sqrt(np.mean(np.diff(np.log(values[known])) ** 2 / gaps))
                walks[address.key] = float(spread), float(max(origin, times[-1]))
    walks |= {name: (spread, origin) for name, spread in volatility.items()}
    return {name: walk for name, walk in walks.items() if walk[0]}


def _draw(estimate: Estimate, points: np.ndarray, terms: ForecastTerms, origin: int) -> PlaceForecasts:
    problem, point = estimate.problem, estimate.point
    points = _without_needless_steps(estimate, points)[np.arange(terms.options.n) % len(points)]
    random = np.random.default_rng([terms.seed, 1])
    walks = _walks(problem, point, origin, terms.options.volatility or {})
    groups = read_drift(list(walks), problem.setting)
    projection = Projection(
        problem.setting,
        problem.box,
        problem.bounds,
        tuple(each.report for each in problem.arguments.series),
        groups,
        terms,
    )
    span, targets = projection.span(origin), projection.targets(origin)
    shocks = np.zeros((len(points), len(walks), span.end))
    for number, (spread, first) in enumerate(walks.values()):
        days = np.arange(int(first), origin + span.horizon)
        shocks[:, number, days] = spread * random.normal(size=(len(points), len(days)))
    # The best point runs first, for the fitted curve.
    points, drift = np.vstack([point, points]), np.pad(shocks.cumsum(2), [(1, 0), (0, 0), (0, 0)])
    rows = PathInputs(points, np.zeros((len(points), 0)), drift)
    courses, ran, error = projection.run_scenarios(origin, rows, targets)
    reports = [x.report for x in problem.series_at(problem.values_at(points[ran][1:]), estimate.deviation)]
    ends, series = np.cumsum([each.weights.shape[1] for each in targets.values()]), {}
    for (name, target), report, course in zip(
        targets.items(), reports, np.split(courses, ends[:-1], -1), strict=True
    ):
        report = report._replace(tested=target.future_weights.sum(-1))
        if report.dispersion is not None:
            report = report._replace(dispersion=np.reshape(report.dispersion, (-1, 1)))
        sample = functools.partial(estimate.sandwich.observed, name, report=report)
        series[name] = SeriesDraws.sampled(target, course[:, 1:], course[0, 0], sample, random)
    drawn = ForecastDraws(series, 1 - ran.mean(), estimate.converged, error)
    return PlaceForecasts(projection, {origin: drawn})
