"""Forecasts that go on from the particles of a fit by particle filter, so that an outbreak can die out."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import with_known_scale
from jaxepi._forecasting.draws import ForecastDraws, PlaceForecasts, SeriesDraws
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.terms import ForecastTerms
from jaxepi._inference.filtering.bootstrap import BootstrapFilter
from jaxepi._inference.filtering.fitting import ParticleFit
from jaxepi._inference.filtering.paths import ParticlePaths, draw_paths
from jaxepi._inference.filtering.posing import pose_filter
from jaxepi._inference.uncertainty.density import logits_of
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._running.fitted import folded
from jaxepi._running.scenarios import on_an_axis

# The most distinct sets of unknowns. Each costs a run of the filter, and is reused for several draws.
_MOST_POINTS = 200


def continue_particles(fit: ParticleFit, terms: ForecastTerms) -> tuple[PlaceForecasts, list[str]]:
    """Each draw of the unknowns is filtered through the data, and some of its particles run on."""
    if terms.options.volatility:
        raise InputError("This fit goes on with the volatility that it was fitted with. Give it to fit.")
    problem, points = fit._problem, fit._points(min(terms.options.n, _MOST_POINTS), terms.seed, None)
    projection = Projection(
        problem.setting,
        problem.box,
        problem.bounds,
        tuple(each.report for each in problem.arguments.series),
        (),
        terms,
    )
    each, targets = -(-terms.options.n // len(points)), projection.targets(terms.last)
    found = [
        draw_paths(system, logits_of(points), fit._path_particles, each, terms.seed)
        for system in _filters(fit, projection)
    ]
    values = {name: np.repeat(x, each, axis=0) for name, x in problem.values_at(points).items()}
    ran = np.all([np.isfinite(x).all(1) for paths in found for x in paths.courses.values()], axis=0)
    chosen, times = np.flatnonzero(ran)[: terms.options.n], np.arange(projection.span(terms.last).end + 1.0)
    own, series = {key: x[chosen] for key, x in values.items()}, {}
    random = np.random.default_rng([terms.seed, 1])
    for observation, fixed in ((x.model, x.report) for x in problem.arguments.series):
        name, target = observation.name, targets[observation.name]
        reported = jax.vmap(lambda x, own: observation.reported(x, times, observation.filled(fixed, own)))  # noqa: B023
        courses = np.array([reported(paths.courses[name][chosen], own) for paths in found])
        report = observation.filled(fixed, {key: x[:, None] for key, x in own.items()})
        sample = functools.partial(
            observation.draw, report=report._replace(tested=target.future_weights.sum(-1))
        )
        series[name] = SeriesDraws.sampled(target, courses, courses[0].mean(0), sample, random)
    drawn = ForecastDraws(series, 1 - ran.mean(), fit.converged)
    return PlaceForecasts(projection, {terms.last: drawn}), _on_extinction(projection, found[0], chosen)


def _filters(fit: ParticleFit, projection: Projection) -> Iterator[BootstrapFilter]:
    """One for each scenario, over the data and the horizon. With one seed, they agree up to the origin."""
    terms, fitted = projection.terms, fit._problem.setting
    span, held = projection.span(terms.last), projection.inputs(terms.last).parameters
    given = {**(fitted.parameters or {}), **{name: held[name] for name in terms.held}}
    longer = replace(fitted, parameters=given, times=np.arange(span.end + 1.0))
    setting, axis = on_an_axis(projection.scenarios, longer)
    observe, rows = {}, axis._rows(range(len(axis)))
    for name, observed in terms.observe.items():
        days, values = terms.published(name, terms.last)
        scaled = with_known_scale(name, observed, span, fitted.start)
        observe[name] = scaled._with_factor(scaled._factor, data=pd.Series(values, days))
    for number in range(len(projection.scenarios)):
        row = {name: x[number] for name, x in rows.items() if not np.isnan(x[number]).any()}
        given = {**(setting.parameters or {}), **row}
        parameters = folded(setting.model, given, None, 1.0, setting.start, 0)[0]
        own = replace(setting, parameters=parameters, varied=())
        yield pose_filter(own, replace(fit._problem.calibration, observe=observe), fit._terms)


def _on_extinction(projection: Projection, paths: ParticlePaths, chosen: np.ndarray) -> list[str]:
    span, start = projection.span(projection.terms.last), projection.setting.start
    if not (names := infected_part(projection.setting.model).compartments):
        return []
    people = np.array([paths.series[name][chosen] for name in names])
    infected = people.reshape(len(names), len(chosen), span.end + 1, -1).sum((0, 3))
    now, later = (np.mean(infected[:, day] == 0) for day in (span.origin, span.end))
    return [
        f"Nobody is infected any more in {now:.0%} of the paths at the origin, and in {later:.0%} on "
        f"{describe_day(span.end, start)}."
    ]
