"""The arguments that the analyses share, validated once on entry and then passed on as one value."""

import datetime
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxepi._batching.workers import Workers
from jaxepi._engines.grid import Grid, make_grid, saved_times
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.outputs import Outputs, resolve_outputs
from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.addresses import Address, locate_all, moved_schedules, substitute
from jaxepi._model.inputs.calendar import DateLike, as_date, day_of, describe_day, is_date
from jaxepi._model.inputs.resolving import check_headcount, resolve_inputs
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import DAYS, Model
from jaxepi._model.numbers import Array, brief, cast, default_float, is_traced
from jaxepi._running.fitted import Fitted, Given, apply_addresses, expand_fit
from jaxepi._words import time_point


class Span(NamedTuple):
    """The length of a run, in any of the three ways that a caller can give it."""

    days: int | None = None
    end: DateLike | None = None
    times: object = None


class Integration(NamedTuple):
    """A caller's choices for the solver, unchecked."""

    rtol: float = 1e-6
    step: float | None = None
    solver: object = None
    dtype: DTypeLike | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """A model and how to run it. It holds only host data, unless `simulate` is traced.

    Attributes:
        parameters, initial, population: As the caller gave them. `inputs` has them checked.
        times: The saved times; `None` until an analysis whose span is optional has chosen one.
        varied: The names of the inputs that differ from run to run.
        fitted: The fit that was given in place of the model, if one was.
    """

    model: Model
    parameters: Mapping[str, object] | None
    initial: Mapping[str, object] | None
    population: object
    start: datetime.date | None
    times: Array
    accuracy: Accuracy
    workers: Workers
    varied: tuple[str, ...] = ()
    fitted: Fitted | None = None

    @classmethod
    def checked(
        cls,
        given: Given,
        span: Span,
        integration: Integration = Integration(),  # noqa: B008
        workers: Workers = Workers(),  # noqa: B008
        *,
        needs_span: bool = True,
        has_data: bool = False,
        is_stochastic: bool = False,
    ) -> "Setting":
        """From the arguments of a public call.

        Args:
            has_data: The call brings data of its own, so a fit's window does not serve as its span.
            is_stochastic: Its `step` is that of a stochastic engine.
        """
        model, parameters, initial, population, first, fitted = expand_fit(given)
        model = model._current() if isinstance(model, Model) else model
        start = None if first is None else as_date(first, "start")
        if start is not None and isinstance(model, Model) and model.time_unit not in (DAYS, ""):
            warn(
                f"Dates count days, but the time of model {model.name!r} is in {model.time_unit}. Its rates "
                "are taken to be per day. If they are not, convert them, or give times in place of dates."
            )
        if fitted and not has_data and all(each is None for each in span):
            span = Span(times=np.append(np.arange(fitted.days), fitted.days))
        spans = sum(each is not None for each in span)
        if spans > 1 or (needs_span and not spans):
            raise InputError(
                "Give either days=, end= (both save once a day) or, where the call takes it, times= (save at "
                f"these times){'. Give one, not both' * bool(spans)}."
            )
        (rtol, step, solver, dtype), clock = integration, getattr(model, "_clock", None)
        if clock and not is_stochastic and (solver or step not in (None, clock.step)):
            warn(f"This model has discrete steps of {clock.step:g} days, so step= and solver= are not used.")
        times: Any = _read_times(start, *span) if spans else None
        inputs = apply_addresses(model, parameters, initial, population, start, _horizon(times))
        accuracy = Accuracy.of(rtol, step, solver, _float_type(dtype))
        return cls(model, *inputs, start, times, accuracy, workers, fitted=fitted)

    def varying(self, names: Iterable[str], **changes: Any) -> "Setting":
        """The setting of many runs that differ in these inputs, with every check made."""
        setting = replace(self, varied=tuple(names), **changes)
        for name in setting.varied:
            if not isinstance(name, str):
                raise InputError(
                    f"Inputs are named by text, such as 'beta' or 'initial.I', not by {brief(name)}."
                )
        if is_traced((setting.times, setting.inputs)) or setting.model._holds_tracers:
            raise InputError(
                "This analysis is driven from the host and cannot be traced. "
                "Inside jit, vmap or grad, use simulate."
            )
        setting.grid  # noqa: B018  (finds the addresses too)
        return setting

    @functools.cached_property
    def _resolved(self) -> Inputs:
        given = self.parameters, self.initial, self.population
        return resolve_inputs(self.model, *given, self.start, _horizon(self.times), self.varied)

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The fixed inputs. `substitute` puts a row's values in at `addresses`."""
        dtype = self.accuracy.dtype
        return self._resolved if dtype == default_float() else cast(self._resolved, dtype)

    @functools.cached_property
    def addresses(self) -> tuple[Address, ...]:
        return locate_all(self.model, self._resolved, self.varied)

    @functools.cached_property
    def grid(self) -> Grid:
        moved = moved_schedules(self.model, self._resolved, self.addresses)
        grid = make_grid(self.model, self._resolved, self.times, moved, self.accuracy.longest)
        return cast(grid, self.accuracy.dtype)

    @property
    def zero_parameters(self) -> frozenset[str]:
        """The parameters that stay at a default of 0, whose flows need not be computed."""
        given = () if self.parameters is None else dict(self.parameters)
        touched = {*given, *(address.key for address in self.addresses)}
        return frozenset(
            name
            for name, value in self._resolved.parameters.items()
            if name not in touched and isinstance(value, np.ndarray) and not value.any()
        )

    def resolve_outputs(self, outputs: object, rows: Mapping[str, np.ndarray]) -> Outputs:
        """Check the shapes of some rows, and the outputs on the first of them."""
        dtype = self.accuracy.dtype
        for address in self.addresses:
            address.check_shape(self.model, rows[address.name].shape[1:])
        inputs = substitute(self.inputs, self.addresses, cast({k: x[0] for k, x in rows.items()}, dtype))
        return resolve_outputs(self.model, outputs, inputs, self.times.astype(dtype), self.start)

    def describe(self, time: float) -> str:
        """A model time in words: its date, or without a start such as "day 5" or "year 5"."""
        return describe_day(time, self.start) if self.start else time_point(time, self.model.time_unit)

    def check_headcount(self, rows: Mapping[str, np.ndarray]) -> None:
        """Refuse rows whose initial state does not fit into the population, before any work."""
        people = [address for address in self.addresses if address.part in ("initial", "population")]
        if people and not any(address.index for address in people):
            check_headcount(self.model, substitute(self.inputs, people, rows))


def _horizon(times: Array | None) -> float:
    return 0.0 if times is None or is_traced(times) else float(times[-1])


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        return default_float()
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', but it is {brief(dtype)}.")
    if np.dtype(name).itemsize > default_float().itemsize:
        raise InputError("float64 is turned off in JAX. Unset JAX_ENABLE_X64, or leave dtype out.")
    return np.dtype(name)


def _read_times(start: datetime.date | None, days: object, end: DateLike | None, times: Any) -> Array:
    """The saved times, in days from the end of the date `start`."""
    kind = getattr(getattr(times, "dtype", None), "kind", "f")
    may_have_dates = isinstance(times, list | tuple) or (kind in "MOU" and np.ndim(times) == 1)
    if may_have_dates and any(map(is_date, times)):
        times = [_time_of(each, start) if is_date(each) else each for each in times]
    return saved_times(days if end is None else days_until(end, start), times)


def days_until(end: object, start: datetime.date | None) -> int:
    days = day_of(end, start, "end")
    if days < 1:
        raise InputError(f"end ({end}) must come after start ({start}).")
    return days


def _time_of(date: object, start: datetime.date | None) -> int:
    time = day_of(date, start, "Each of times")
    moment = str(date.astype("datetime64[s]")) if isinstance(date, np.datetime64) else date
    moment = datetime.datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    # A date stands for the end of its day, so a time of day on it would be ambiguous.
    if isinstance(moment, datetime.datetime) and moment.time() != datetime.time():
        raise InputError(f"times holds {date}. Give whole dates, or numbers of days for times within a day.")
    if time < 0:
        raise InputError(f"times holds {moment:%Y-%m-%d}, which comes before start ({start}).")
    return time
