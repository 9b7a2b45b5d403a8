"""Checks the arguments of a particle filter, and builds it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.filtering.bootstrap import BootstrapFilter
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import longest_delay
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import Calibration, FitProblem
from jaxepi._model.inputs.resolving import as_mapping
from jaxepi._model.model import require_model
from jaxepi._model.numbers import as_amount, as_count, default_float
from jaxepi._running.designs import Design, as_design
from jaxepi._running.ensemble import feasibility
from jaxepi._running.ensemble.engines import ChosenEngine, choose_engine
from jaxepi._running.fitted import Given
from jaxepi._running.random_factors import SPREADS, RandomFactor, random_factors, with_random_factors
from jaxepi._running.ranges import Range, Ranges
from jaxepi._running.setting import Setting

ENGINES = "binomial", "exact"
_FEWEST_PARTICLES = 10


class FilterTerms(NamedTuple):
    """What the arguments of a filter add to those of a fit."""

    engine: str
    particles: int
    factors: tuple[RandomFactor, ...]


def read_filter_terms(
    given: Given,
    engine: str,
    particles: int,
    volatility: Mapping[str, float] | None,
    fluctuation: Mapping[str, float] | None,
    unknowns: Ranges = (),
) -> tuple[Given, FilterTerms]:
    """`given` with a model that holds the random factors, and the rest."""
    model = given.model
    require_model(model)
    if engine not in ENGINES:
        raise unknown_name("engine for a particle filter", engine, ENGINES)
    if default_float() != np.float64:
        raise InputError("A particle filter needs float64, which is turned off in JAX. Unset JAX_ENABLE_X64.")
    asked = {"volatility": volatility, "fluctuation": fluctuation}
    spreads = {kind: as_mapping(asked[kind], kind, "{'beta': 0.05}") for kind in SPREADS}
    values = {
        f"{name}_{kind}": as_amount(spread, f"The {kind} of {name!r}", may_be_zero=True)
        for kind, each in spreads.items()
        for name, spread in each.items()
    }
    model = with_random_factors(model, *map(tuple, spreads.values())) if values else model
    for name in unknowns if isinstance(unknowns, Mapping | list | tuple) else ():
        owner, _, kind = str(name).rpartition("_")
        if kind in SPREADS and owner in model.parameters and name not in model.parameters:
            raise InputError(f"To fit {name}, also give a first value, as in {kind}={{{owner!r}: 0.05}}.")
    parameters = {**as_mapping(given.parameters, "parameters", "{'beta': 0.3}"), **values}
    particles = as_count(particles, "particles", _FEWEST_PARTICLES)
    terms = FilterTerms(choose_engine(model, engine, None, False), particles, random_factors(model))
    return given._replace(model=model, parameters=parameters), terms


def pose_filter(setting: Setting, calibration: Calibration, terms: FilterTerms) -> BootstrapFilter:
    observe = {name: _for_particles(name, each, calibration) for name, each in calibration.observe.items()}
    problem = pose(setting, replace(calibration, observe=observe), by_chance=True)
    setting, guess = problem.setting, problem.values_at(problem.guess) if problem.box.size else {}
    feasibility.require_whole_people(setting, None)
    _require_local_functions(problem)
    rows = {each.name: guess[each.name][None] for each in setting.addresses}
    design, engine = as_design(rows) if rows else Design(), ChosenEngine(terms.engine)
    process, options, _ = engine.process(setting, design, terms.particles)
    ranges, delays = problem.box.ranges(problem.bounds), []
    for each, observed in zip(problem.observed, observe.values(), strict=True):
        names = each.model.unknowns("delay", ranges)
        fitted = {"delay": Range(*ranges[names[0]])} if names else {}
        delays.append(longest_delay(observed, fitted, 1 - 1e-12))
    return BootstrapFilter(problem, process, options, terms.factors, delays)


def _for_particles(name: str, observed: Observed, calibration: Calibration) -> Observed:
    noise = observed._noise
    if noise.pooled:
        raise InputError(
            f"A particle filter needs a likelihood for {name!r}, and least squares is none. Give a noise, "
            "such as noise='negative_binomial' or 'poisson'."
        )
    if calibration.unknowns is None and (
        (noise.dispersions and observed.dispersion is None) or observed.weekday is True
    ):
        raise InputError(
            f"The filter fits nothing, so {name!r} needs its dispersion, and any weekday factors, as "
            "numbers. Give them, or use fit(..., engine=...)."
        )
    # Before time 0 nothing has happened.
    return (
        replace(observed, past="steady" if observed.stock else "zero") if observed.past is None else observed
    )


def _require_local_functions(problem: FitProblem) -> None:
    """A particle knows only its latest days, so a function must not read the run's past."""
    outputs, observe = problem.objective.simulator.outputs, problem.calibration.observe
    if not any(each.function for each in observe.values()) or len(times := problem.setting.times) < 3:
        return
    random, inputs = np.random.default_rng(0), problem.setting.inputs
    courses = {
        each: 1 + 99 * random.random(each.shape(outputs.model, len(times))) for each in outputs.records
    }
    whole = outputs.evaluate(jax.device_put(courses), inputs, times)
    for name, function in outputs.named:
        try:
            alone = replace(outputs, named=((name, function),))
            part = alone.evaluate(jax.device_put({x: y[1:] for x, y in courses.items()}), inputs, times[1:])[
                name
            ]
            is_local = np.allclose(part, whole[name][1:], equal_nan=True)
        except (TypeError, ValueError):
            is_local = False
        if not is_local:
            raise InputError(
                f"The function of {name!r} reads other days than its own, which a particle does not keep. "
                "For running totals use covers='total', and for late reports delay=."
            )
