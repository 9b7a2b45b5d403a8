"""Derivative-based sensitivity: local elasticities, and global measures (DGSM) over the ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import DTypeLike

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.inputs.addresses import elements, locate
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.inputs.state import Inputs, initial_state
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count, as_floats
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Range, Ranges, parse_ranges, sobol_points
from jaxepi._running.runner import Rows
from jaxepi._running.scenarios import Scenarios, with_scenarios
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._sensitivity.results import broken_bounds
from jaxepi._sensitivity.sampling import (
    SCRAMBLES,
    Analysed,
    NamedOutputs,
    Replicates,
    Sampler,
    per_variance,
    setting_of,
    with_defaults,
)

if TYPE_CHECKING:
    import xarray as xr


def elasticities(
    model: Analysed,
    parameters: Mapping[str, object] | None = None,
    *,
    names: Sequence[str] | None = None,
    outputs: NamedOutputs = None,
    scenarios: Scenarios | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
) -> "xr.Dataset":
    """Exact derivatives and elasticities of the outputs at the given parameters, held to `rtol`.

    An elasticity is the percent change in an output for one percent more of an input. The arguments that
    it shares with `sobol` mean the same here.

    Args:
        names: What to differentiate by, such as `"beta"`, `"initial.I"` or `"a.times[0]"`. An array stands
            for each of its elements. By default, every parameter but schedules and matrices.

    Returns:
        `derivative` and `elasticity` over `output`, `parameter` and any `time`, and each output's `value`.
        Where an output is 0 and yet responds, its elasticity is NaN.

    Examples:
        >>> import jaxepi as je
        >>> local = je.elasticities(lambda beta, gamma: beta / gamma, {"beta": 0.3, "gamma": 0.1})
        >>> local["elasticity"].values.round(6)
        array([[ 1., -1.]])
    """
    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = setting_of(given, span, Integration(rtol, step, solver, dtype), Workers())
    point = _point(setting, names, scenarios)
    sampler = Sampler(setting, {name: Range(x, x) for name, x in point.items()}, outputs, scenarios, 0)
    at = np.array([*point.values()])[:, None]
    rows, scales = {name: np.full(len(at), x) for name, x in point.items()}, np.where(at == 0, 1, at)
    ((_, (values, jvps)),) = sampler.blocks(lambda _: rows, range(1), len(at), scales)
    constant = (abs(jvps) <= sampler.error).all(axis=(0, 1))
    value, jvps = values[0, 0], np.where(constant, 0, jvps[:, 0])
    elasticity = np.where((jvps == 0) | (at == 0), 0, jvps / np.where(value == 0, np.nan, value))
    variables = {"elasticity": elasticity, "derivative": jvps / scales, "value": value, "constant": constant}
    result = sampler.subject.layout.dataset(
        list(point), variables, **sampler.subject.attrs, method="elasticities"
    )
    return result.assign_coords(parameter_value=("parameter", at[:, 0]))


def _point(setting: Setting, named: Sequence[str] | None, scenarios: object) -> dict[str, float]:
    """The point at which local derivatives are taken: each named input as single numbers."""
    names, model = None if named is None else list(parse_ranges(named, "names")), setting.model
    if isinstance(model, Model):
        setting, found = with_scenarios(with_defaults(setting, names or ()), scenarios, ())
        times = {name: time for each in found.values() for name, time in each.times.items()}
        inputs = replace(setting.inputs, parameters=setting.inputs.parameters | times)
        names = names or [
            name
            for name in model.parameters
            if not (isinstance(inputs.parameters[name], Schedule) or model._shapes.get(name) or name in times)
        ]
        point = {x: value for name in names for x, value in _elements(setting.model, inputs, name).items()}
    else:
        point = _arguments(setting.parameters or {}, names)
    if not point:
        raise InputError("There is nothing to differentiate by. Give parameters, and list them in names=.")
    return point


def _arguments(parameters: Mapping[str, object], names: list[str] | None) -> dict[str, float]:
    point = {}
    for name in names or [name for name, value in parameters.items() if np.asarray(value).ndim == 0]:
        if name not in parameters:
            raise unknown_name("input", name, parameters, "parameters")
        value = as_floats(parameters[name], f"Parameter {name!r}")
        if value.ndim:
            raise InputError(f"Each input of a function must be one number, but {name!r} has {value.size}.")
        point[name] = float(value)
    return point


def _elements(model: Model, inputs: Inputs, name: str) -> dict[str, float]:
    address = locate(model, inputs, name)
    if address.part == "population" and inputs.population is None:
        raise InputError("To differentiate by the population, give population=.")
    if address.part == "initial":
        inputs = Inputs(inputs.parameters, initial_state(model, inputs), None)
    value = np.asarray(address.get(inputs))
    names, shape = (elements(model, address), address.shape) if value.ndim else ([name], ())
    return dict(zip(names, np.broadcast_to(value, shape).ravel().tolist(), strict=True))


def dgsm(
    model: Analysed,
    parameters: Mapping[str, object] | None = None,
    *,
    ranges: Ranges,
    outputs: NamedOutputs = None,
    scenarios: Scenarios | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    n: int = 256,
    seed: int = 0,
    level: float = 0.95,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """An upper bound on each total index, from exact derivatives at `n` points (Sobol and Kucherenko 2009).

    A small bound shows that an input can be fixed; a large one proves nothing. It holds for outputs that do
    not jump. The arguments that it shares with `sobol` mean the same here.

    Returns:
        Over `output` and `parameter`: `bound`, with `_low` and `_high`, and `nu`, the mean squared
        derivative.
    """
    n = as_count(n, "n", 16)
    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = setting_of(given, span, Integration(rtol, step, solver, dtype), Workers(progress, cluster))
    sampler = Sampler(setting, parse_ranges(ranges), outputs, scenarios, seed)
    count, spans = len(sampler.names), sampler.joint.ranges
    uniforms = np.array(sobol_points(sampler.scrambled_tables(count, n), np.arange(n), SCRAMBLES))
    scales = np.array([_scale(name, spans[name], row) for name, row in zip(spans, uniforms, strict=True)])

    def rows_of(block: range) -> Rows:
        return sampler.joint.rows(np.tile(uniforms[:, block], count))

    sums = Replicates(level)
    for block, (values, jvps) in sampler.blocks(rows_of, range(n), count, scales):
        sums.add(sums.scaled(values[:1]), (jvps / sums.unit) ** 2, (jvps / scales[:, block, None]) ** 2)
    indices = sums.interval("bound", per_variance(sums.resamples[:, 2:-count], sums.resamples), least=0)
    result = sampler.result("dgsm", indices | {"nu": sums.means[-count:]}, sums)
    if doubt := broken_bounds(result):
        warn(doubt)
    return result


def _scale(name: str, span: Range, uniforms: np.ndarray) -> np.ndarray:
    """The factor on a derivative whose mean square then bounds the variance that the input causes.

    This is Poincaré's inequality. The constant is 1/π² for a uniform input, and 1 for the normal score of a
    distribution, which may be unbounded.
    """
    if span.distribution is None:
        width = span.quantile(uniforms) * np.log(span.high / span.low) if span.log else span.high - span.low
        return np.broadcast_to(width / np.pi, uniforms.shape)
    from scipy.stats import norm

    density = span.distribution.pdf(span.quantile(uniforms)) if hasattr(span.distribution, "pdf") else np.inf
    if not np.isfinite(density).all():
        raise InputError(
            f"dgsm needs a distribution with a finite density for {name!r}. Use sobol or morris."
        )
    return norm.pdf(norm.ppf(uniforms)) / density
