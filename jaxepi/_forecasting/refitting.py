"""Forecasts that continue a plain fit, with the noise models and priors that it was given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi._forecasting.as_of import Span, held_schedules, inputs_at, scale_at
from jaxepi._forecasting.draws import ForecastDraws, run_scenarios
from jaxepi._forecasting.pairing import PairedGenerator
from jaxepi._forecasting.paths import PathInputs
from jaxepi._forecasting.projection import Projection, read_drift
from jaxepi._forecasting.terms import ForecastTerms
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import Calibration, FitProblem
from jaxepi._inference.result import Fit
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import search
from jaxepi._inference.uncertainty.draws import around_modes, excess_deviance
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._model.inputs.schedules import Piecewise, Schedule, Smooth
from jaxepi._running.setting import Setting

# Distinct sets of unknowns. Each may cost a refit, and serves several draws of the future.
_MOST_POINTS = 250
_FEWEST_ON_A_GRID = 6
# Stricter than usual, since the step's time was chosen to fit.
_STEP_LEVEL = 0.995


def continue_fit(fit: Fit, terms: ForecastTerms) -> tuple[Projection, ForecastDraws]:
    return _draw(
        fit._estimate, fit._points(min(terms.draws, _MOST_POINTS), terms.seed, None), terms, terms.last
    )


def refit_all(
    setting: Setting, calibration: Calibration, terms: ForecastTerms, origins: Sequence[int]
) -> tuple[Projection, list[ForecastDraws]]:
    """Fit the data up to each origin, all in one batch, and continue each fit."""
    problems = {
        f"the fit up to {describe_day(origin, setting.start)}": _posed_at(setting, calibration, terms, origin)
        for origin in origins
    }
    pairs = zip(search(problems), origins, strict=True)
    projections, drawn = zip(
        *(_draw(each, _near(each, terms), terms, origin) for each, origin in pairs), strict=True
    )
    return projections[-1], list(drawn)


def _near(estimate: Estimate, terms: ForecastTerms) -> np.ndarray:
    """Laplace's draws, without those that a curved valley has left far from the data."""
    points = around_modes(estimate, terms.draws, np.random.default_rng(terms.seed))
    excess = excess_deviance(estimate, points)
    # In the order drawn: an order by loss would let rounding deal the noise out differently.
    return points[np.sort(np.argsort(excess)[: max(np.sum(excess <= 0), len(points) // 10)])]


def _posed_at(setting: Setting, calibration: Calibration, terms: ForecastTerms, origin: int) -> FitProblem:
    """The fit of what was known at `origin`, on runs that last to the latest origin."""
    import pandas as pd

    start, observe = setting.start, {}
    for name, observed in terms.observe.items():
        days, values = terms.known(name, origin)
        scale = scale_at(name, observed._factor, Span(0, origin, terms.horizon, terms.last), start)
        observe[name] = observed._with_factor(scale, data=pd.Series(values, days))
    problem = pose(replace(setting, times=np.arange(terms.last + 1.0)), replace(calibration, observe=observe))
    held = held_schedules(terms.held, problem.setting)
    inputs = inputs_at(problem.arguments.inputs, held, origin, start)
    return replace(problem, arguments=problem.arguments._replace(inputs=inputs))


def _without_needless_steps(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Undo a last step, at a fitted time, in the draws that fit as well without it.

    A spare step slides to the end of the data, where it can be of any size, and would rule the forecast.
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
    """Steps mark events, which say nothing of the future, unless they are a grid or have a `roughness`."""
    is_grid = len(curve.times) >= _FEWEST_ON_A_GRID and np.ptp(gaps := np.diff(curve.times)) <= gaps.min() / 8
    return isinstance(curve, Smooth) or is_grid or name in (problem.calibration.roughness or ())


def _walks(
    problem: FitProblem, point: np.ndarray, origin: int, volatility: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """For each parameter that walks at random in the future, its daily spread and the day it sets out."""
    walks = {}
    for address in problem.setting.addresses:
        if address.part == "values" and not address.index:
            curve = problem.inputs_at(point).parameters[address.key]
            if not _keeps_changing(problem, address.name, curve):
                continue
            # A step's first value has no time of its own.
            times, values = (
                curve.times,
                curve.values[-len(curve.times) :].reshape(len(curve.times), -1).mean(1),
            )
            known = (times <= origin) & (values > 0)
            if known.sum() > 2 and (gaps := np.diff(times[known])).all():
                spread = np.sqrt(np.mean(np.diff(np.log(values[known])) ** 2 / gaps))
                walks[address.key] = float(spread), float(max(origin, times[-1]))
    walks |= {name: (spread, origin) for name, spread in volatility.items()}
    return {name: walk for name, walk in walks.items() if walk[0]}


def _draw(
    estimate: Estimate, points: np.ndarray, terms: ForecastTerms, origin: int
) -> tuple[Projection, ForecastDraws]:
    problem, point = estimate.problem, estimate.point
    points = _without_needless_steps(estimate, points)[np.arange(terms.draws) % len(points)]
    random, walks = np.random.default_rng([terms.seed, 1]), _walks(problem, point, origin, terms.volatility)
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
        days = np.arange(int(first), origin + terms.horizon)
        shocks[:, number, days] = spread * random.normal(size=(len(points), len(days)))
    # The best point runs first, for the fitted curve.
    rows = PathInputs(
        np.vstack([point, points]),
        np.zeros((len(points) + 1, 0)),
        np.pad(shocks.cumsum(2), [(1, 0), (0, 0), (0, 0)]),
    )
    courses, sound, error = run_scenarios(projection, origin, rows, targets, None)
    found = problem.values_at(rows.point[sound][1:])
    reports = [each.report for each in problem.series_at(found, estimate.deviation)]
    ends = np.cumsum([each.weights.shape[1] for each in targets.values()])
    values, expected, fitted = {}, {}, {}
    for observation, report, course in zip(
        projection.paths.observations, reports, np.split(courses, ends[:-1], -1), strict=True
    ):
        target, seed = targets[observation.name], random.integers(2**63)
        known, ahead = np.split(course @ target.weights.T, [len(target.data)], axis=-1)
        report = report._replace(tested=target.weights[len(target.data) :].sum(-1))
        if report.dispersion is not None:
            report = report._replace(dispersion=np.reshape(report.dispersion, (-1, 1)))
        paired, name = PairedGenerator(seed), observation.name
        noisy = [estimate.sandwich.observed(name, paired.anew(), means, report) for means in ahead[:, 1:]]
        expected[name] = target.accumulated(ahead[:, 1:])
        values[name], fitted[name] = (
            target.reported(np.minimum(noisy, projection.ceiling(target))),
            known[0, 0],
        )
    return projection, ForecastDraws(
        targets,
        values,
        expected,
        fitted,
        1 - sound.mean(),
        estimate.converged,
        error,
        {name: projection.ceiling(each) for name, each in targets.items()},
    )
