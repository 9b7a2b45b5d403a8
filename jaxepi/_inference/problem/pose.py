"""Checks the arguments of a fit, and turns them into a problem whose unknowns lie in a unit box."""

import functools
import graphlib
import math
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
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import (
    FIELDS,
    OBSERVATION,
    ObservedSeries,
    Reporting,
    longest_delay,
    make_report,
    nuisances,
    observation_models,
    split_field,
)
from jaxepi._inference.problem.box import Bounds, Box, Ceilings
from jaxepi._inference.problem.objective import Objective
from jaxepi._inference.problem.priors import check_names, make_priors, unknown_of, within_support
from jaxepi._inference.problem.problem import Calibration, FitProblem
from jaxepi._inference.problem.targets import as_series, target_key
from jaxepi._kernels.devices import local_devices
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs.addresses import Address, Dating, dating, locate, series_field, substitute
from jaxepi._model.inputs.calendar import is_date
from jaxepi._model.inputs.resolving import check_headcount
from jaxepi._model.inputs.state import Inputs, initial_state
from jaxepi._model.model import require_model
from jaxepi._model.numbers import Array
from jaxepi._running.ranges import Range, Ranges, parse_ranges, range_at
from jaxepi._running.runner import Simulator, moving_jumps
from jaxepi._running.setting import Setting
from jaxepi._words import listed

# With more remarks than this, as for a table of many series, only the first is shown.
_MOST_REMARKS = 6
# The past before the start is fitted unless this fraction of the first value's reports originate after it.
_REPORTED = 0.999
# Two arbitrary quantiles of the unknowns. An output that differs between them depends on the unknowns.
_PROBES = 0.37, 0.61
_Ends = dict[str, float]


def read_ranges(unknowns: Ranges, setting: Setting) -> dict[str, Range | None]:
    """The argument `unknowns` of a public call. Bounds that are dates become model times."""
    if isinstance(unknowns, Mapping):
        unknowns = dict(unknowns)
        for name, ends in unknowns.items():
            if isinstance(ends, list | tuple) and any(map(is_date, ends)):
                # A time that only the caller's own rate function reads is taken as the start of its date.
                dated = dating(setting.model, setting.parameters, setting.start, str(name))
                dated, what = dated or Dating(setting.start, 1), f"The range of {name!r}"
                unknowns[name] = [dated.time(end, what) if is_date(end) else end for end in ends]
    ranges = parse_ranges(unknowns, "unknowns")
    for name in (name for name, span in ranges.items() if span and span.distribution is not None):
        raise InputError(f"The unknown {name!r} takes bounds, (low, high). Give its distribution in priors=.")
    return ranges


class Unknowns:
    """Gathers the unknowns of a call into a box: first those of the model, then those of each series.

    Attributes:
        setting: The caller's, with the model's unknowns as the inputs that vary.
        guesses: The first guess of each unknown, in the shape in which it is fitted.
    """

    def __init__(
        self, setting: Setting, ranges: Mapping[str, Range | None], observe: Mapping[str, Observed]
    ) -> None:
        self.ranges, self._nuisance = ranges, nuisances(observe, ranges)
        self.setting = setting = setting.varying(name for name in ranges if name not in self._nuisance)
        self.spans = {address: range_at(address, ranges[address.name]) for address in setting.addresses}
        self.guesses = {}
        for address, span in self.spans.items():
            is_absent = address.part == "population" and setting.inputs.population is None
            held, shape = span.high if is_absent else address.get(setting.inputs), address.shape
            if address.part == "parameter":
                # A parameter that is one number for all strata is fitted as one number.
                shape = () if address.index else np.shape(held)
            guess = held if np.shape(held) == shape else np.mean(held)
            self.guesses[address.name] = np.full(shape, guess, float)

    def of_series(self, series: str) -> dict[str, str]:
        """For each field of a series that is fitted, the name of its unknown."""
        return {field: name for name, (owners, field) in self._nuisance.items() if series in owners}

    def reporting(self, observed: Observed, fitted: Mapping[str, str], data: np.ndarray) -> Reporting:
        """The parameters of a series' observation model. Those that are `fitted` join the unknowns."""
        given, noise = {field: self.ranges.get(name) for field, name in fitted.items()}, observed._noise
        report = make_report(observed, given, data, self.setting.start)
        for field, name in fitted.items():
            key, index = split_field(field)
            if (full := getattr(report, key)) is None:
                raise InputError(f"{name!r} has no effect, since that series has no delay. Leave it out.")
            if index is not None and index >= len(full):
                raise InputError(f"The index in {name!r} must count from 0 within the shape {full.shape}.")
            # The address has no bounds, so that equal ones share a kernel.
            domain = 0.0, 1.0 if key in ("sensitivity", "specificity") else math.inf
            element = None if index is None else (index,)
            address = Address(name, OBSERVATION, key, element, full.shape, domain, None)
            usual = Range(*FIELDS[key][0])
            if key == "dispersion" and noise.dispersions:
                low, _, high = (noise.dispersion_unit(data) * np.array(noise.dispersions)).tolist()
                usual = Range(low, high, log=True)
            span = range_at(address, given[field] or usual)
            if key == "dispersion" and span.low <= 0:
                raise InputError(f"The range of {name!r} must start above 0, as in (1e-4, 10, 'log').")
            # The columns of a table that share an unknown give it the widest of their ranges.
            self.spans[address] = max(span, self.spans.get(address, span), key=lambda each: each.high)
            self.guesses[name] = full[element or ()]
        return report

    def make_box(self, calibration: Calibration) -> tuple[Box, Bounds]:
        """Check the unknowns against their priors and the constraints between them."""
        spans = {address.name: span for address, span in self.spans.items()}
        priors = check_names(calibration.priors, spans, "priors", "{'beta': scipy.stats.norm(2, 1)}")
        for key, prior in priors.items():
            spans[unknown_of(key)] = within_support(key, spans[unknown_of(key)], prior)
        starts_from = check_names(calibration.starts_from, spans, "starts_from", "{'beta': norm(2, 1)}")
        for key, each in starts_from.items():
            within_support(key, spans[unknown_of(key)], each)
        lows, highs = {k: x.low for k, x in spans.items()}, {k: x.high for k, x in spans.items()}
        given = calibration.constraints
        ceilings = self._order_unknowns([given] if isinstance(given, str) else given or (), lows, highs)
        self._check_population(lows, highs)
        shapes, logs = tuple(self.guesses[name].shape for name in spans), tuple(x.log for x in spans.values())
        box = Box(tuple(self.spans), shapes, logs, ceilings)
        return box, Bounds(*(box.per_axis(np.array([*ends.values()], float)) for ends in (lows, highs)))

    def _order_unknowns(self, constraints: Sequence[str], lows: _Ends, highs: _Ends) -> Ceilings:
        """The order among the unknowns. The constraints also tighten the bounds, in place."""
        setting, above = self.setting, {name: list[str]() for name in lows}

        def fixed(name: str) -> np.ndarray:
            return np.asarray(locate(setting.model, setting.inputs, name).get(setting.inputs))

        if constraints and not above:
            raise InputError("constraints order the unknowns, but there are none. Leave them out.")
        for text in constraints:
            for larger, smaller in parse_ordering(text):
                if larger in above and smaller in above:
                    if self.guesses[larger].shape not in ((), self.guesses[smaller].shape):
                        raise InputError(
                            f"The two sides of {text!r} have different shapes. Compare single values."
                        )
                    if larger in self._nuisance and smaller not in self._nuisance:
                        raise InputError(
                            f"{text!r} bounds the model by an unknown of a series. Use bounds instead."
                        )
                    above[smaller].append(larger)
                elif larger in above:
                    lows[larger] = max(lows[larger], fixed(smaller).max())
                elif smaller in above:
                    highs[smaller] = min(highs[smaller], fixed(larger).min())
                else:
                    fixed(larger), fixed(smaller)
                    raise InputError(
                        f"The constraint {text!r} names no unknown. Remove it, or fit one of its sides."
                    )
        try:
            order = list(graphlib.TopologicalSorter(above).static_order())
        except graphlib.CycleError:
            raise InputError(
                f"The constraints {list(constraints)} form a cycle. Remove one of them."
            ) from None
        for name in reversed(order):
            lows |= {other: max(lows[other], lows[name]) for other in above[name]}
        for name in (name for name in above if lows[name] >= highs[name]):
            raise InputError(f"The constraints leave {name!r} no room within its bounds. Widen the bounds.")
        return tuple((name, tuple(above[name])) for name in order)

    def _check_population(self, lows: _Ends, highs: _Ends) -> None:
        """Check that each initial value at its upper bound fits in the population, with the others lowest."""
        addresses = self.setting.addresses
        least = {x.name: (highs if x.part == "population" else lows)[x.name] for x in addresses}
        for name in (x.name for x in addresses if x.part == "initial"):
            try:
                check_headcount(self.setting.model, self.inputs_at(least | {name: highs[name]}))
            except InputError as error:
                raise InputError(f"At the upper bound of {name!r}: {error}") from None

    def inputs_at(self, values: Mapping[str, Array | float]) -> Inputs:
        """The inputs at these values of the model's unknowns. One number stands for all elements."""
        setting, dtype = self.setting, self.setting.accuracy.dtype
        full = {x.name: np.full(self.guesses[x.name].shape, values[x.name], dtype) for x in setting.addresses}
        return substitute(setting.inputs, setting.addresses, full)


def pose(setting: Setting, calibration: Calibration, is_stochastic: bool = False) -> FitProblem:
    """The problem that `fit` solves. A stochastic one needs no derivatives or unknowns."""
    model, start, has_span = setting.model, setting.start, setting.times is not None
    require_model(model)
    observe = with_coverage(calibration.observe, setting)
    named = calibration.unknowns
    ranges = {} if is_stochastic and named is None else read_ranges(() if named is None else named, setting)
    rows, times = read_window(observe, setting)
    is_daily = any(np.any(each.delay) or not each.stock for each in observe.values())
    if not (is_daily or calibration.targets or any(series_field(str(x))[1] == "delay" for x in ranges)):
        times = thinned(times, rows, model.time_unit)
    unknowns = Unknowns(replace(setting, times=times), ranges, observe)
    setting, guesses, inputs = unknowns.setting, unknowns.guesses, unknowns.inputs_at(unknowns.guesses)
    targets = {target_key(name): each.output for name, each in calibration.targets.items()}
    outputs, observations = observation_models(setting, observe, inputs, times, targets)
    if outputs.records and not observe and not has_span:
        raise InputError("With no series, nothing says how long the runs last. Give days= or end=.")
    series, notes, remarks, omitted = [], [], [], dict[str, list[str]]()
    at_zero = functools.cache(lambda: _at_time_zero(unknowns, outputs, len(observe)))
    for observation, (name, observed) in zip(observations, observe.items(), strict=True):
        if is_stochastic and observed.covariate is not None:
            raise InputError(f"A particle filter takes no covariate=. Leave it out of {name!r}.")
        if observation.is_count:
            require_coverage(name, observed, setting)
        nuisance = unknowns.of_series(name)
        noise, first = observation.noise, rows[name].values[rows[name].days == 0]
        numbers = noise.filled(noise.numbers(inputs), guesses) if isinstance(noise, CustomNoise) else None
        has_zero = not observation.is_count and not np.isnan(first).all()
        from_zero = has_zero and _fits_time_zero(noise, nuisance, at_zero()[name], first, numbers)
        aligned = align(name, observed, rows[name], times, start, observation.is_count, from_zero)
        omitted.setdefault(left_out(observed, rows[name], aligned, times[-1]), []).append(name)
        aligned, adjustments = fit_for_noise(name, noise, observation.is_count, aligned, start)
        fitted = {field: ranges.get(key) for field, key in nuisance.items()}
        if "past" in nuisance and aligned.opens[0] >= longest_delay(observed, fitted, _REPORTED):
            del nuisance["past"]
        elif "past" in nuisance:
            remarks.append(
                f"Through its delay, {name} begins with reports of the time before the start. That past was "
                'fitted too; if the outbreak began at the start, say past="zero".'
            )
        report = unknowns.reporting(observed, nuisance, aligned.data)
        report = report if numbers is None else report._replace(dispersion=numbers)
        series.append(ObservedSeries(**vars(aligned), report=report, model=observation))
        notes += adjustments
        if calibration.observe[name].covers == "week_mean":
            remarks.append(f"Every seventh mean of {name} was fitted, as the count of its week.")
    for name, target in calibration.targets.items():
        series.append(as_series(name, target, outputs.shapes[target_key(name)], times[-1]))
    box, bounds = unknowns.make_box(calibration)
    for words in filter(None, omitted):
        remarks.append(f"Of the values of {listed(omitted[words])}, the fit leaves out {words}.")
    priors, roughness_ranges = make_priors(box, bounds, calibration.priors, calibration.roughness)
    simulator = Simulator(Plan(model, outputs.records, setting.zero_parameters), setting.addresses, outputs)
    guess, no_term = box.encode(guesses, bounds), np.zeros(box.size)
    objective = Objective(simulator, box, setting.inputs, setting.grid, bounds, (*series,), priors, no_term)
    notes += () if is_stochastic else moving_jumps(model, setting.varied)
    remarks = remarks if len(remarks) <= _MOST_REMARKS else [remarks[0], "The same holds for other series."]
    calibration = replace(calibration, observe=observe)
    return FitProblem(setting, calibration, objective, guess, tuple(notes), tuple(remarks), roughness_ranges)


def _at_time_zero(unknowns: Unknowns, outputs: Outputs, count: int) -> dict[str, np.ndarray]:
    """The first value of the first `count` outputs, at two different values of the model's unknowns."""
    setting, model, found = unknowns.setting, unknowns.setting.model, []
    outputs = replace(outputs, named=outputs.named[:count])
    for level in map(np.array, _PROBES):
        inputs = unknowns.inputs_at({x.name: span.quantile(level) for x, span in unknowns.spans.items()})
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


def _fits_time_zero(
    noise: Noise, nuisance: Collection[str], values: np.ndarray, data: np.ndarray, numbers: Array | None
) -> bool:
    """Whether to fit a stock at time 0: if it depends on an unknown, or its likelihood can be computed."""
    is_affected = values[0] != values[1] or (values.any() and bool(set(nuisance) - {"dispersion"}))
    if numbers is not None:
        return bool(is_affected or values.all() or noise.is_possible(data, values[0], numbers).all())
    return bool(is_affected or (not noise.pooled and (noise.signed or values.all())))
