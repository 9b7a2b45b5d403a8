"""Checks the arguments of a fit, and turns them into a problem whose unknowns lie in a unit box."""

import functools
import graphlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines.dynamics import starting_state
from jaxepi._engines.ode.solve import Plan
from jaxepi._engines.outputs import Outputs
from jaxepi._errors import InputError
from jaxepi._inference.observing.alignment import align, fit_for_noise, left_out, read_window, thinned
from jaxepi._inference.observing.coverage import require_coverage, with_coverage
from jaxepi._inference.observing.custom_noise import CustomNoise
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.reporting import (
    OBSERVATION,
    ObservedSeries,
    longest_delay,
    make_report,
    observation_models,
    own_unknown,
    own_unknowns,
)
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.objective import Objective
from jaxepi._inference.problem.priors import (
    check_names,
    make_priors,
    unknown_of,
    within_support,
)
from jaxepi._inference.problem.problem import Calibration, FitProblem
from jaxepi._inference.problem.targets import as_series, target_key
from jaxepi._kernels.devices import local_devices
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs.addresses import Address, Dating, dating, locate, substitute
from jaxepi._model.inputs.calendar import is_date
from jaxepi._model.inputs.resolving import check_headcount
from jaxepi._model.inputs.state import initial_state
from jaxepi._model.model import require_model
from jaxepi._model.numbers import Array, cast
from jaxepi._running.ranges import Range, Ranges, parse_ranges, range_at
from jaxepi._running.runner import Simulator, moving_jumps
from jaxepi._running.setting import Setting
from jaxepi._words import listed

# With more remarks than this, as for a table of many series, the first stands for all.
_MOST_REMARKS = 6
# The time before the start is fitted unless this fraction of the first value's reports date from after it.
_REPORTED = 0.999
# Two arbitrary quantiles of the unknowns. An output that differs between them depends on the unknowns.
_PROBES = 0.37, 0.61
Shapes = tuple[tuple[int, ...], ...]


def pose(setting: Setting, calibration: Calibration, by_chance: bool = False) -> FitProblem:
    """The problem that `fit` solves. A stochastic one, `by_chance`, needs no derivatives or unknowns."""
    model, start, has_span = setting.model, setting.start, setting.times is not None
    require_model(model)
    observe = with_coverage(calibration.observe, setting)
    unknowns = () if calibration.unknowns is None else in_days(calibration.unknowns, setting)
    ranges = {} if by_chance and calibration.unknowns is None else parse_ranges(unknowns, "unknowns")
    rows, times = read_window(observe, setting)
    own = own_unknowns(observe, ranges)
    is_delayed = any(field == "delay" for _, field in own.values())
    if not (
        is_delayed or calibration.targets or any(np.any(x.delay) or not x.stock for x in observe.values())
    ):
        times = thinned(times, rows, model.time_unit)
    setting = setting.varying((name for name in ranges if name not in own), times=times)
    spans = {address: range_at(address, ranges[address.name]) for address in setting.addresses}
    guesses = {name: np.asarray(value, float) for name, value in current_values(setting, spans).items()}
    inputs = substitute(setting.inputs, setting.addresses, cast(guesses, setting.accuracy.dtype))
    targets = {target_key(name): each.output for name, each in calibration.targets.items()}
    outputs, observations = observation_models(setting, observe, inputs, times, targets)
    if outputs.records and not observe and not has_span:
        raise InputError("With no series, nothing says how long the runs last. Give days= or end=.")
    series, notes, remarks, lacking = [], [], [], dict[str, list[str]]()
    opening = functools.cache(
        lambda: _at_time_zero(setting, replace(outputs, named=outputs.named[: len(observe)]), spans)
    )
    for observation, (name, observed) in zip(observations, observe.items(), strict=True):
        if by_chance and observed.covariate is not None:
            raise InputError(f"A particle filter takes no covariate=. Leave it out of {name!r}.")
        if observation.is_count:
            require_coverage(name, observed, setting)
        mine = {field: key for key, (owners, field) in own.items() if name in owners}
        noise, first = observation.noise, rows[name].values[rows[name].days == 0]
        numbers = noise.filled(noise.numbers(inputs), guesses) if isinstance(noise, CustomNoise) else None
        has_zero = not observation.is_count and not np.isnan(first).all()
        from_zero = has_zero and _counts_at_time_zero(noise, mine, opening()[name], first, numbers)
        aligned = align(name, observed, rows[name], times, start, observation.is_count, from_zero)
        lacking.setdefault(left_out(observed, rows[name], aligned, times[-1]), []).append(name)
        aligned, said = fit_for_noise(name, noise, observation.is_count, aligned, start)
        fitted = {field: ranges.get(key) for field, key in mine.items()}
        if "past" in mine and aligned.opens[0] >= longest_delay(observed, fitted, _REPORTED):
            del mine["past"], fitted["past"]
        elif "past" in mine:
            remarks.append(
                f"Through its delay, {name} begins with reports of the time before the start. That past was "
                'fitted too; if the outbreak began at the start, say past="zero".'
            )
        report = make_report(observed, fitted, aligned.data, start)
        report = report if numbers is None else report._replace(dispersion=numbers)
        series.append(ObservedSeries(**vars(aligned), report=report, model=observation))
        notes += said
        if calibration.observe[name].covers == "week_mean":
            remarks.append(f"Every seventh mean of {name} was fitted, as the count of its week.")
        for field, key in mine.items():
            address, span, guesses[key] = own_unknown(
                key, field, fitted[field], observed, report, aligned.data
            )
            # The columns of a table that share an unknown give it the widest of their ranges.
            spans[address] = max(span, spans.get(address, span), key=lambda each: each.high)
    for name, target in calibration.targets.items():
        series.append(as_series(name, target, outputs.shapes[target_key(name)], times[-1]))
    box, bounds = make_box(setting, spans, calibration)
    for words in filter(None, lacking):
        remarks.append(f"Of the values of {listed(lacking[words])}, the fit leaves out {words}.")
    priors, roughness_ranges = make_priors(box, bounds, calibration.priors, calibration.roughness)
    simulator = Simulator(Plan(model, outputs.records, setting.zero_parameters), setting.addresses, outputs)
    return FitProblem(
        setting,
        replace(calibration, observe=observe),
        Objective(
            simulator, box, setting.inputs, setting.grid, bounds, tuple(series), priors, np.zeros(box.size)
        ),
        box.encode(guesses, bounds),
        (*notes, *(() if by_chance else moving_jumps(model, setting.varied))),
        tuple(remarks if len(remarks) <= _MOST_REMARKS else [remarks[0], "Other series have the like."]),
        roughness_ranges,
    )


def _at_time_zero(
    setting: Setting, outputs: Outputs, spans: Mapping[Address, Range]
) -> dict[str, np.ndarray]:
    """Each output's first value, at two different values of the model's unknowns."""
    model, guesses, found = setting.model, current_values(setting, spans), []
    for share in _PROBES:
        values = {
            a.name: np.full(np.shape(guesses[a.name]), spans[a].quantile(np.array(share)))
            for a in setting.addresses
        }
        inputs = substitute(setting.inputs, setting.addresses, cast(values, setting.accuracy.dtype))
        # A GPU would compile each of these small operations, many times more slowly.
        with jax.default_device(local_devices()[0]):
            people = starting_state(model, inputs)[0] if inputs.rules else initial_state(model, inputs)
            people |= dict.fromkeys(model.flows, np.zeros(model._shape))
            people |= dict.fromkeys(model._timers, np.zeros(()))
            courses = {
                r: np.broadcast_to(r.read(model, people), r.shape(model, len(setting.times)))
                for r in outputs.records
            }
            found.append(outputs.evaluate(jax.device_put(courses), inputs, jnp.asarray(setting.times)))
    return {name: np.array([each[name] for each in found])[:, 0] for name in found[0]}


def _counts_at_time_zero(
    noise: Noise, own: Collection[str], values: np.ndarray, data: np.ndarray, numbers: Array | None
) -> bool:
    """Whether to fit a stock at time 0: if it depends on an unknown, or its likelihood can be computed."""
    is_moved = values[0] != values[1] or (values.any() and bool(set(own) - {"dispersion"}))
    if numbers is not None:
        return bool(is_moved or values.all() or noise.is_possible(data, values[0], numbers).all())
    return bool(is_moved or (not noise.pooled and (noise.signed or values.all())))


def in_days(unknowns: Ranges, setting: Setting) -> Ranges:
    """`unknowns`, with bounds that are dates as model times."""
    if not isinstance(unknowns, Mapping):
        return unknowns
    converted = dict(unknowns)
    for name, ends in unknowns.items():
        if isinstance(ends, list | tuple) and any(map(is_date, ends)):
            # A time that only the caller's own rate function reads is taken as the start of its date.
            dated = dating(setting.model, setting.parameters, setting.start, str(name))
            dated, what = dated or Dating(setting.start, 1), f"The range of {name!r}"
            converted[name] = [dated.time(end, what) if is_date(end) else end for end in ends]
    return converted


def make_box(
    setting: Setting, spans: Mapping[Address, Range], calibration: Calibration
) -> tuple[Box, Bounds]:
    """Check the unknowns, their priors and the constraints between them."""
    names, constraints = [address.name for address in spans], calibration.constraints
    constraints = [constraints] if isinstance(constraints, str) else constraints
    priors = check_names(calibration.priors, names, "priors", "{'beta': scipy.stats.norm(2, 1)}")
    spans, by_name = dict(spans), dict(zip(names, spans, strict=True))
    for key, prior in priors.items():
        spans[by_name[unknown_of(key)]] = within_support(key, spans[by_name[unknown_of(key)]], prior)
    starts_from = check_names(calibration.starts_from, names, "starts_from", "{'beta': norm(2, 1)}")
    for key, each in starts_from.items():
        within_support(key, spans[by_name[unknown_of(key)]], each)
    if not spans:
        if constraints:
            raise InputError("constraints order the unknowns, but there are none. Leave them out.")
        return Box((), (), (), ()), Bounds(np.zeros(0), np.zeros(0))
    for address, span in spans.items():
        if span.distribution is not None:
            raise InputError(
                f"The unknown {address.name!r} takes bounds, (low, high). Give its distribution in priors=."
            )
        if address.part == OBSERVATION and address.key == "dispersion" and span.low <= 0:
            raise InputError(f"The range of {address.name!r} must start above 0, as in (1e-4, 10, 'log').")
    addresses, shapes = tuple(spans), tuple(_shape(setting, address) for address in spans)
    ends = np.array([(span.low, span.high) for span in spans.values()]).T
    ceilings = _order(setting, addresses, shapes, ends, constraints)
    _check_room(setting, shapes, ends)
    box = Box(addresses, shapes, tuple(span.log for span in spans.values()), ceilings)
    return box, Bounds(*box.per_axis(ends))


def _shape(setting: Setting, address: Address) -> tuple[int, ...]:
    """A parameter that is one number for all strata is fitted as one number."""
    if address.part == "parameter":
        return () if address.index else address.get(setting.inputs).shape
    return address.shape


def _order(
    setting: Setting,
    addresses: Sequence[Address],
    shapes: Shapes,
    bounds: np.ndarray,
    constraints: Sequence[str],
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Tighten `bounds` in place by the constraints. Returns each unknown with those that must exceed it."""
    low, high = bounds
    numbers = {address.name: number for number, address in enumerate(addresses)}
    above: dict[int, list[int]] = {number: [] for number in numbers.values()}
    for text in constraints:
        for larger, smaller in parse_ordering(text):
            if larger in numbers and smaller in numbers:
                if shapes[numbers[larger]] not in ((), shapes[numbers[smaller]]):
                    raise InputError(
                        f"The two sides of {text!r} have different shapes. Compare single values."
                    )
                if numbers[smaller] < len(setting.addresses) <= numbers[larger]:
                    raise InputError(
                        f"{text!r} bounds the model by an unknown of a series. Use bounds instead."
                    )
                above[numbers[smaller]].append(numbers[larger])
            elif larger in numbers:
                low[numbers[larger]] = max(low[numbers[larger]], _fixed(setting, smaller).max())
            elif smaller in numbers:
                high[numbers[smaller]] = min(high[numbers[smaller]], _fixed(setting, larger).min())
            else:
                _fixed(setting, larger), _fixed(setting, smaller)
                raise InputError(
                    f"The constraint {text!r} names no unknown. Remove it, or fit one of its sides."
                )
    try:
        order = list(graphlib.TopologicalSorter(above).static_order())
    except graphlib.CycleError:
        raise InputError(
            f"The constraints {list(constraints)} run in a circle. Remove one of them."
        ) from None
    for number in reversed(order):
        low[above[number]] = np.maximum(low[above[number]], low[number])
    for name, number in numbers.items():
        if low[number] >= high[number]:
            raise InputError(f"The constraints leave {name!r} no room within its bounds. Widen the bounds.")
    return tuple((number, tuple(above[number])) for number in order)


def _fixed(setting: Setting, name: str) -> np.ndarray:
    return np.asarray(locate(setting.model, setting.inputs, name).get(setting.inputs))


def _check_room(setting: Setting, shapes: Shapes, bounds: np.ndarray) -> None:
    """Check that each initial value at its upper bound fits in the population, with the others lowest."""
    least = {
        address.name: np.full(shape, high if address.part == "population" else low)
        for address, shape, low, high in zip(setting.addresses, shapes, *bounds, strict=False)
    }
    for address, shape, high in zip(setting.addresses, shapes, bounds[1], strict=False):
        if address.part == "initial":
            try:
                values = least | {address.name: np.full(shape, high)}
                check_headcount(setting.model, substitute(setting.inputs, setting.addresses, values))
            except InputError as error:
                raise InputError(f"At the upper bound of {address.name!r}: {error}") from None


def current_values(setting: Setting, spans: Mapping[Address, Range]) -> dict[str, Array]:
    """The current value of each unknown of the model: the caller's guess, or the default."""
    values = {}
    for address in setting.addresses:
        shape = _shape(setting, address)
        absent = address.part == "population" and setting.inputs.population is None
        held = np.full(shape, spans[address].high) if absent else address.get(setting.inputs)
        values[address.name] = held if np.shape(held) == shape else np.asarray(np.mean(held))
    return values
