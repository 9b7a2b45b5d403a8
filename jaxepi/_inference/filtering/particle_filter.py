"""The public call `particle_filter`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._errors import warn
from jaxepi._inference.filtering.posing import pose_filter, read_filter_terms
from jaxepi._inference.filtering.result import FEWEST_EFFECTIVE, ParticleFilter
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import split_field, table_of
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.result import Fit
from jaxepi._model.inputs.addresses import series_field
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.model import Model
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.setting import Integration, Setting, Span


def particle_filter(
    model: Model | Fit,
    parameters: Mapping[str, Any] | None = None,
    *,
    observe: Mapping[str, Observed] | None = None,
    engine: str = "binomial",
    particles: int = 5000,
    volatility: Mapping[str, float] | None = None,
    fluctuation: Mapping[str, float] | None = None,
    initial: Mapping[str, Any] | str | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    seed: int = 0,
    step: float | None = None,
) -> ParticleFilter:
    """Estimate a stochastic model's likelihood and its hidden states with a particle filter.

    The arguments that it shares with `fit` and `ensemble` mean the same here.

    Args:
        model: A model; or a `Fit`, which brings its estimates, its data and its step.
        parameters: They may include observation parameters, such as `"cases.reporting"`.
        observe: Each series needs a `noise` with a likelihood, and its `dispersion` if it has one.
        engine: `"binomial"` or `"exact"`.
        volatility: For some parameters, the daily standard deviation of a random walk in the logarithm.
            It becomes the parameter `<name>_volatility`.
        fluctuation: The same standard deviation, for an independent lognormal factor with mean 1 each day.
            It becomes `<name>_fluctuation`.
        seed: The same seed gives the same result on any number of cores.

    Examples:
        >>> import jaxepi as je
        >>> cases = je.Observed([1, 0, 2, 4, 3, 6, 5], flow="infection", noise="poisson")
        >>> found = je.particle_filter(
        ...     je.models.sir, {"beta": 0.4}, observe={"cases": cases},
        ...     initial={"I": 3}, population=500, step=1,
        ... )
        >>> round(found.log_likelihood), len(found.ess)
        (-13, 7)
    """
    numbers = dict(parameters) if isinstance(parameters, Mapping) else {}
    if hasattr(model, "_fitted"):
        numbers = {**getattr(model, "parameters", {}), **numbers}
    if isinstance(model, Fit):
        window = model._problem.setting
        step = window.accuracy.step if step is None else step
        if observe is None and end is None and days is None:
            days = int(np.ceil(window.times[-1]))
        observe = model._problem.calibration.observe if observe is None else observe
    given = unfitted(Given(model, parameters, initial, population, start), whole_people=True)
    given, terms = read_filter_terms(given, engine, particles, volatility, fluctuation)
    calibration = Calibration.checked(observe, seed=seed)
    series = {name: _filled(name, each, numbers) for name, each in calibration.observe.items()}
    setting = Setting.checked(
        given, Span(days, end), Integration(step=step), needs_span=False, has_data=True, is_stochastic=True
    )
    system = pose_filter(replace(setting, fitted=None), replace(calibration, observe=series), terms)
    found = ParticleFilter._of(system, terms, np.zeros(0), calibration.seed)
    is_troubled = not np.isfinite(found.log_likelihood) or found._pass.ess.min() < min(
        FEWEST_EFFECTIVE, particles / 10
    )
    for note in (*found.verdict[:1] * int(is_troubled), *system.problem.notes):
        warn(note)
    return found


def _filled(name: str, observed: Observed, numbers: Mapping[str, Any]) -> Observed:
    """`observed`, with the values that `numbers` holds of its own unknowns."""
    for key, value in sorted(numbers.items(), key=lambda item: len(str(item[0]))):
        owner, fitted = series_field(str(key))
        if owner in (name, table_of(name)) and fitted != "past":
            field, index = split_field(fitted)
            if field == "reporting" and isinstance(old := observed.reporting, Schedule):
                values = np.array(old.values)
                values[index] = value
                value = type(old)(values) if old.times is None else old._of(old.times, values)
            observed = replace(observed, **{field: value})
    return observed
