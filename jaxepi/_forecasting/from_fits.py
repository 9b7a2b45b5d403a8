"""Forecasts that continue a fit, with its noise and its priors. Those from particles can die out."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from numpy.random import Generator

from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import ForecastSpan, ForecastTarget, ForecastTerms, inputs_at
from jaxepi._forecasting.projection import (
    ForecastDraws,
    PathInputs,
    Projection,
    Sampler,
    SeriesDraws,
    sample_scenarios,
)
from jaxepi._inference.filtering.bootstrap import BootstrapFilter
from jaxepi._inference.filtering.fitting import ParticleFit
from jaxepi._inference.filtering.particle import ParticlePaths
from jaxepi._inference.filtering.particle_filter import draw_paths
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.result import Fit
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import search
from jaxepi._inference.uncertainty.draws import around_modes, excess_deviance
from jaxepi._inference.uncertainty.posterior import logits_of
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.schedules import Piecewise, Smooth
from jaxepi._running.fitted import apply_addresses
from jaxepi._running.scenarios import scenario_axis

# The most distinct sets of unknowns, each reused for several draws. One may cost a refit, or a filter's run.
_MOST_POINTS, _MOST_FILTERS = 250, 200
# Fewer evenly spaced steps than this are taken as one-off events.
_FEWEST_ON_A_GRID = 6
# The level of the likelihood-ratio test of a last step. It is strict, since the step's time was fitted.
_STEP_LEVEL = 0.995


def continue_fit(fit: Fit, terms: ForecastTerms) -> Projection:
    if isinstance(fit, ParticleFit):
        return _continue_particles(fit, terms)
    points = fit._points(min(terms.n, _MOST_POINTS), terms.seed, None)
    return _draw(fit._estimate, points, terms, terms.last)


def refit_all(terms: ForecastTerms, origins: Sequence[int]) -> Projection:
    """Fit what was known at each origin, in one batch of runs that last to the latest, and continue each."""
    setting, problems = replace(terms.setting, times=np.arange(terms.last + 1.0)), {}
    for origin in origins:
        observe = terms.observed_at(ForecastSpan(0, origin, 0, terms.last))
        problem = pose(setting, replace(terms.calibration, observe=observe))
        inputs = inputs_at(problem.objective.inputs, terms.frozen, origin, problem.setting)
        problems[f"the fit up to {setting.describe(origin)}"] = problem.changed(inputs=inputs)
    estimates = zip(search(problems), origins, strict=True)
    found = [_draw(each, _laplace_points(each, terms), terms, day) for each, day in estimates]
    found[-1].drawn = {origin: each.drawn[origin] for origin, each in zip(origins, found, strict=True)}
    return found[-1]


def _projection(problem: FitProblem, terms: ForecastTerms, walking: Sequence[str] = ()) -> Projection:
    reports = tuple(each.report for each in problem.observed)
    return Projection(terms, problem.setting, problem.box, problem.bounds, reports, walking)


def _series_draws(
    target: ForecastTarget, courses: np.ndarray, best: np.ndarray, sample: Sampler, random: Generator
) -> SeriesDraws:
    """The draws around the model's daily output by scenario and draw, with the curve of its `best` fit."""
    means, fitted = courses @ target.future_weights.T, target.weights[: len(target.data)] @ best
    values = target.reported(sample_scenarios(sample, means, random))
    return SeriesDraws(target, values, target.accumulated(means), fitted)


def _laplace_points(estimate: Estimate, terms: ForecastTerms) -> np.ndarray:
    """Laplace's draws, without those that a curved valley has left far from the data."""
    points = around_modes(estimate, terms.n, np.random.default_rng(terms.seed))
    excess = excess_deviance(estimate, points)
    # Kept in the order drawn: an order by loss would depend on rounding errors.
    return points[np.sort(np.argsort(excess)[: max(np.sum(excess <= 0), len(points) // 10)])]


def _without_needless_steps(estimate: Estimate, points: np.ndarray) -> np.ndarray:
    """Undo a last step, at a fitted time, in the draws that fit as well without it.

    A needless step slides to the end of the data, where any size fits, and would dominate the forecast.
    """
    problem, box = estimate.problem, estimate.problem.box
    timed = {each.key for each in box.addresses if each.part == "times"}
    for address, axes in zip(box.addresses, box.axes.values(), strict=True):
        is_curve = address.part == "values" and address.key in timed and address.index is None
        if is_curve and isinstance(problem.setting.inputs.parameters[address.key], Piecewise):
            level = points.copy()
            level[:, axes[-1]] = points[:, axes[-2]]
            with_step, without = (estimate.deviance(estimate.evaluate(each).loss) for each in (points, level))
            is_needless = without <= with_step + estimate.sandwich.thresholds(_STEP_LEVEL)[axes[-1]].max()
            points = np.where(is_needless[:, None], level, points)
    return points


def _random_walks(estimate: Estimate, terms: ForecastTerms, origin: int) -> dict[str, tuple[float, float]]:
    """For each parameter that continues as a random walk, its daily volatility and its first day."""
    problem, walks = estimate.problem, {}
    for address in (each for each in problem.setting.addresses if each.part == "values" and not each.index):
        curve = problem.inputs_at(estimate.point).parameters[address.key]
        times, is_rough = curve.times, address.name in (problem.calibration.roughness or ())
        is_grid = len(times) >= _FEWEST_ON_A_GRID and np.ptp(np.diff(times)) <= np.diff(times).min() / 8
        # Steps are one-off events, unless they lie on a grid or have a roughness.
        if isinstance(curve, Smooth) or is_grid or is_rough:
            # A step's first value has no time of its own.
            values = curve.values[-len(times) :].reshape(len(times), -1).mean(1)
            known = (times <= origin) & (values > 0)
            if known.sum() > 2 and (gaps := np.diff(times[known])).all():
                spread = np.sqrt(np.mean(np.diff(np.log(values[known])) ** 2 / gaps))
                walks[address.key] = float(spread), float(max(origin, times[-1]))
    walks |= {name: (spread, origin) for name, spread in terms.volatility.items()}
    return {name: walk for name, walk in walks.items() if walk[0]}


def _draw(estimate: Estimate, points: np.ndarray, terms: ForecastTerms, origin: int) -> Projection:
    problem, point = estimate.problem, estimate.point
    points = _without_needless_steps(estimate, points)[np.arange(terms.n) % len(points)]
    random, walks = np.random.default_rng([terms.seed, 1]), _random_walks(estimate, terms, origin)
    projection = _projection(problem, terms, list(walks))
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
    ends, series = np.cumsum([0, *(each.weights.shape[1] for each in targets.values())]), {}
    for number, (name, target) in enumerate(targets.items()):
        report, course = reports[number], courses[..., ends[number] : ends[number + 1]]
        report = report._replace(tested=target.future_weights.sum(-1))
        if report.dispersion is not None:
            report = report._replace(dispersion=np.reshape(report.dispersion, (-1, 1)))
        sample = functools.partial(estimate.sandwich.observed, name, report=report)
        series[name] = _series_draws(target, course[:, 1:], course[0, 0], sample, random)
    projection.drawn[origin] = ForecastDraws(series, not ran.all(), estimate.converged, error)
    return projection


def _continue_particles(fit: ParticleFit, terms: ForecastTerms) -> Projection:
    """Each draw of the unknowns is filtered through the data, and some of its particles run on."""
    if terms.volatility:
        raise InputError("This fit goes on with the volatility that it was fitted with. Give it to fit.")
    problem, seed, projection = fit._problem, terms.seed, _projection(fit._problem, terms)
    points = fit._points(min(terms.n, _MOST_FILTERS), seed, None)
    each, targets = -(-terms.n // len(points)), projection.targets(terms.last)
    logits, particles = logits_of(points), fit._path_particles
    found = [draw_paths(system, logits, particles, each, seed) for system in _filters(fit, projection)]
    values = {name: np.repeat(x, each, axis=0) for name, x in problem.values_at(points).items()}
    ran = np.all([np.isfinite(x).all(1) for paths in found for x in paths.courses.values()], axis=0)
    chosen, times = np.flatnonzero(ran)[: terms.n], np.arange(projection.span(terms.last).end + 1.0)
    drawn, series = {key: x[chosen] for key, x in values.items()}, {}
    random = np.random.default_rng([seed, 1])
    for observation, fixed in ((x.model, x.report) for x in problem.objective.series):
        name, target = observation.name, targets[observation.name]
        reported = jax.vmap(lambda x, drawn: observation.reported(x, times, observation.filled(fixed, drawn)))  # noqa: B023
        courses = np.array([reported(paths.courses[name][chosen], drawn) for paths in found])
        report = observation.filled(fixed, {key: x[:, None] for key, x in drawn.items()})
        report = report._replace(tested=target.future_weights.sum(-1))
        sample = functools.partial(observation.draw, report=report)
        series[name] = _series_draws(target, courses, courses[0].mean(0), sample, random)
    remarks = _on_extinction(projection, found[0], chosen)
    projection.drawn[terms.last] = ForecastDraws(series, not ran.all(), fit.converged, remarks=remarks)
    return projection


def _filters(fit: ParticleFit, projection: Projection) -> Iterator[BootstrapFilter]:
    """One for each scenario, over the data and the horizon. With one seed, they agree up to the origin."""
    terms, fitted = projection.terms, fit._problem.setting
    span, frozen = projection.span(terms.last), projection.inputs(terms.last).parameters
    given = {**(fitted.parameters or {}), **{name: frozen[name] for name in terms.frozen}}
    longer = replace(fitted, parameters=given, times=np.arange(span.end + 1.0))
    setting, axis = scenario_axis(projection.scenarios, longer)
    observe, rows = terms.observed_at(span), axis._rows(range(len(axis)))
    for number in range(len(projection.scenarios)):
        row = {name: x[number] for name, x in rows.items() if not np.isnan(x[number]).any()}
        given = {**(setting.parameters or {}), **row}
        parameters = apply_addresses(setting.model, given, None, 1.0, setting.start, 0)[0]
        single = replace(setting, parameters=parameters, varied=())
        yield BootstrapFilter(single, replace(terms.calibration, observe=observe), fit._estimate.system.terms)


def _on_extinction(projection: Projection, paths: ParticlePaths, chosen: np.ndarray) -> list[str]:
    span, setting = projection.span(projection.terms.last), projection.setting
    if not (names := infected_part(setting.model).compartments):
        return []
    people = np.array([paths.series[name][chosen] for name in names])
    infected = people.reshape(len(names), len(chosen), span.end + 1, -1).sum((0, 3))
    now, later = (np.mean(infected[:, day] == 0) for day in (span.origin, span.end))
    return [
        f"Nobody is infected any more in {now:.0%} of the paths at the origin, and in {later:.0%} on "
        f"{setting.describe(span.end)}."
    ]
