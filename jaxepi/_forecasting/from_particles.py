"""Forecasts that go on from the particles of a fit by particle filter, so that an outbreak can die out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import held_schedules, inputs_at, scale_at
from jaxepi._forecasting.draws import ForecastDraws
from jaxepi._forecasting.pairing import PairedGenerator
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

_MOST_POINTS = 200


def continue_particles(fit: ParticleFit, terms: ForecastTerms) -> tuple[Projection, ForecastDraws, list[str]]:
    """Each draw of the unknowns is filtered through the data, and some of its particles run on."""
    if terms.volatility:
        raise InputError("This fit goes on with the volatility that it was fitted with. Give it to fit.")
    problem, points = fit._problem, fit._points(min(terms.draws, _MOST_POINTS), terms.seed, None)
    projection = Projection(
        problem.setting,
        problem.box,
        problem.bounds,
        tuple(each.report for each in problem.arguments.series),
        (),
        terms,
    )
    each, targets = -(-terms.draws // len(points)), projection.targets(terms.last)
    found = [
        draw_paths(system, logits_of(points), fit._path_particles, each, terms.seed)
        for system in _filters(fit, projection)
    ]
    values = {name: np.repeat(x, each, axis=0) for name, x in problem.values_at(points).items()}
    sound = np.all([np.isfinite(x).all(1) for paths in found for x in paths.courses.values()], axis=0)
    chosen, times = np.flatnonzero(sound)[: terms.draws], np.arange(terms.last + terms.horizon + 1.0)
    drawn, expected, fitted, random = {}, {}, {}, np.random.default_rng([terms.seed, 1])
    for observation, fixed in ((series.model, series.report) for series in problem.arguments.series):
        name, target, paired = (
            observation.name,
            targets[observation.name],
            PairedGenerator(random.integers(2**63)),
        )
        own = {key: x[chosen] for key, x in values.items()}

        def reported(
            course: np.ndarray,
            values: dict[str, np.ndarray],
            observation: Any = observation,
            fixed: Any = fixed,
        ) -> np.ndarray:
            return observation.reported(course, times, observation.filled(fixed, values))

        means = (
            np.array([jax.vmap(reported)(paths.courses[name][chosen], own) for paths in found])
            @ target.weights.T
        )
        known, ahead = np.split(means, [len(target.data)], axis=-1)
        report = observation.filled(fixed, {key: x[:, None] for key, x in own.items()})
        report = report._replace(tested=target.weights[len(target.data) :].sum(-1))
        drawn[name] = target.reported(np.array([observation.draw(paired.anew(), x, report) for x in ahead]))
        expected[name], fitted[name] = target.accumulated(ahead), known[0].mean(0)
    ceilings = {name: projection.ceiling(target) for name, target in targets.items()}
    draws = ForecastDraws(targets, drawn, expected, fitted, 1 - sound.mean(), fit.converged, 0.0, ceilings)
    return projection, draws, _on_extinction(projection, found[0], chosen)


def _filters(fit: ParticleFit, projection: Projection) -> Iterator[BootstrapFilter]:
    """One for each scenario, over the data and the horizon. With one seed, they agree up to the origin."""
    terms, fitted = projection.terms, fit._problem.setting
    held = inputs_at(fitted.inputs, held_schedules(terms.held, fitted), terms.last, fitted.start).parameters
    given = {**(fitted.parameters or {}), **{name: held[name] for name in terms.held}}
    longer = replace(fitted, parameters=given, times=np.arange(terms.last + terms.horizon + 1.0))
    setting, axis = on_an_axis(projection.scenarios, longer)
    observe = {
        name: each._with_factor(
            scale_at(name, each._factor, projection.span(terms.last), fitted.start),
            data=pd.Series(*terms.published(name, terms.last)[::-1]),
        )
        for name, each in terms.observe.items()
    }
    for number in range(len(projection.scenarios)):
        row = {
            name: x[number]
            for name, x in axis._rows(range(len(axis))).items()
            if not np.isnan(x[number]).any()
        }
        parameters = folded(
            setting.model, {**(setting.parameters or {}), **row}, None, 1.0, setting.start, 0
        )[0]
        own = replace(setting, parameters=parameters, varied=())
        yield pose_filter(own, replace(fit._problem.calibration, observe=observe), fit._terms)


def _on_extinction(projection: Projection, paths: ParticlePaths, chosen: np.ndarray) -> list[str]:
    terms, start = projection.terms, projection.setting.start
    if not (names := infected_part(projection.setting.model).compartments):
        return []
    infected = sum(
        paths.series[name][chosen].reshape(len(chosen), terms.last + terms.horizon + 1, -1).sum(-1)
        for name in names
    )
    now, later = (np.mean(infected[:, day] == 0) for day in (terms.last, -1))  # type: ignore[index]
    return [
        f"Nobody is infected any more in {now:.0%} of the paths at the origin, and in {later:.0%} on "
        f"{describe_day(terms.last + terms.horizon, start)}."
    ]
