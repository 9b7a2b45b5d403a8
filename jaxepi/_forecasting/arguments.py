"""Checks the arguments of `forecast` or `backtest` for each place, and fills in the defaults."""

import datetime
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import ForecastOptions, ForecastTerms
from jaxepi._inference.fit import BY_REGION, each_region
from jaxepi._inference.observing.coverage import is_weekly
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.checks import plain_defaults
from jaxepi._model.flows import Infection, Product, Rate, evaluate
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import is_dated, is_series, series_days
from jaxepi._model.model import Model, require_model
from jaxepi._model.views import Values
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Integration, Setting, Span

# The default window and damping half-life in days, from COVID-19 in 2020-21; see docs/forecasting.md.
_WINDOW, _DAMPING = 42, 14
_ANY_DATE = datetime.date(2000, 1, 1)


class FitArguments(NamedTuple):
    """The arguments of `Calibration.checked`, to which a region may still add its own."""

    observe: Mapping[str, Observed] | None = None
    unknowns: Ranges | None = None
    constraints: Sequence[str] = ()
    priors: Mapping[str, object] | None = None
    roughness: Mapping[str, float] | None = None
    starts: int = 1
    optimizer_steps: int = 0


class ForecastCall(NamedTuple):
    """The arguments of a public call, unchecked."""

    given: Given = Given(None)
    span: Span = Span()
    integration: Integration = Integration()
    workers: Workers = Workers()
    fitting: FitArguments = FitArguments()
    options: ForecastOptions = ForecastOptions()

    def keywords(self) -> dict[str, object]:
        return {name: value for part in self for name, value in part._asdict().items()}

    def replaced(self, keywords: Mapping[str, Any]) -> "ForecastCall":
        """A copy with the keyword arguments that a region or a study overrides."""
        parts: Sequence[Any] = self
        return ForecastCall(
            *(x._replace(**{k: keywords[k] for k in x._fields if k in keywords}) for x in parts)
        )


def read_places(call: ForecastCall) -> list[ForecastTerms]:
    """The terms of each region, all with one start date; without regions, those of one place."""
    if call.options.regions is None:
        return [_place(with_defaults(call))]
    allowed = [key for key in BY_REGION if key not in ("start", "end", "days", "targets")]
    allowed += ["vintages"] * call.options.is_backtest
    if call.given.start is None:
        starts = each_region(call.keywords(), lambda own: _start(with_defaults(call.replaced(own))), allowed)
        call = call.replaced({"start": min(filter(None, starts.values()), default=None)})
    places = each_region(call.keywords(), lambda own: _place(with_defaults(call.replaced(own))), allowed)
    first = next(iter(places.values()))
    if not first.is_tracked:
        raise InputError("Regions are forecast by tracking. Give drift or a window, or leave out unknowns.")
    for name, place in places.items():
        if list(place.observe) != list(first.observe):
            raise InputError(
                f"Every region needs the same series, but {name!r} has others. A series may be blank."
            )
    return [replace(place, region=name) for name, place in places.items()]


def _place(call: ForecastCall) -> ForecastTerms:
    calibration = Calibration.checked(**call.fitting._asdict(), seed=call.options.seed)
    given = call.given._replace(start=_start(call)) if call.given.start is None else call.given
    setting = Setting.checked(
        given, call.span, call.integration, call.workers, needs_span=False, has_data=True
    )
    return ForecastTerms.checked(call.options, setting, calibration)


def _start(call: ForecastCall) -> datetime.date | None:
    """A window needs no start date: the default is the day before the first that any dated series covers."""
    firsts = [
        series_days(each.data, _ANY_DATE, f"Series {name!r}")[0][0] - (7 if is_weekly(each) else 1)
        for name, each in Calibration.checked(call.fitting.observe).observe.items()
        if call.options.window is not None and is_series(each.data) and is_dated(each.data)
    ]
    return _ANY_DATE + datetime.timedelta(min(firsts)) if firsts else None


def with_defaults(call: ForecastCall) -> ForecastCall:
    """Unless the call says what to fit, transmission drifts in a window whose initial outbreak is fitted."""
    given, options, unknowns = call.given, call.options, call.fitting.unknowns
    require_model(given.model)
    is_chosen = bool(options.window or unknowns or options.drift)
    if options.borrow is None:
        # A caller who chose a window for one place expects nothing before it to be read.
        options = options._replace(borrow=options.regions is not None or not is_chosen)
    if not (is_chosen or options.volatility or call.fitting.roughness):
        damping = _DAMPING if options.damping is None else options.damping
        options = options._replace(drift=[_transmission(given.model)], window=_WINDOW, damping=damping)
    names = unknowns if isinstance(unknowns, Mapping | list | tuple) else ()
    infected, people = infected_part(given.model).compartments, given.population
    is_seeded = isinstance(given.initial, Sized) and len(given.initial) > 0
    is_seeded = is_seeded or any(f"initial.{name}" in names for name in infected)
    if options.window and not is_seeded and not given.model.strata and isinstance(people, Real):
        # Only the proportions matter.
        given = given._replace(initial=dict.fromkeys(infected, 1e-6 * max(0.0, float(people))))
    return call._replace(given=given, options=options)


def _transmission(model: Model) -> list[str]:
    """The parameters to which the rates of infection are proportional."""

    def named(rate: Rate) -> Rate:
        return named(rate.factors[-1]) if isinstance(rate, Product) else rate

    def proportional(rate: Rate) -> list[str]:
        """The first parameter whose doubling doubles this function."""
        p, people = plain_defaults(model), dict.fromkeys(model._variables, np.ones(model._shape))
        t = np.zeros(())
        y = model._state(t, people, Values(p, model._trees))
        usual = evaluate(rate, t, y, Values(p, model._trees))
        return [
            name
            for name in model.parameters
            if np.any(usual)
            and np.allclose(evaluate(rate, t, y, Values(p | {name: 2 * p[name]}, model._trees)), 2 * usual)
        ][:1]

    rates = [x for flow in model.flows.values() if isinstance(flow, Infection) for x in flow.by.values()]
    names = [[rate] if isinstance(rate, str) else proportional(rate) for rate in map(named, rates)]
    if not names or not all(names):
        raise InputError("Say what to fit: give unknowns=, or drift= for parameters that keep changing.")
    return [name for (name,) in dict.fromkeys(map(tuple, names)) if np.any(model._default(name) != 0)]
