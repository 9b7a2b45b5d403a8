"""The arguments that the verbs share, checked once at the door and then passed on as one value."""

import datetime
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi._batching.workers import Workers
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.addresses import Address, locate_all, moved_schedules
from jaxepi._model.inputs.calendar import as_date
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief, cast, default_float, is_traced
from jaxepi._running.fitted import Fitted, folded, with_fit
from jaxepi._running.span import read_times

_SPANS = ("days", "end", "times")


@dataclass(frozen=True, eq=False)
class Setting:
    """A model and how to run it. It holds only host data, unless `simulate` is traced.

    Attributes:
        parameters, initial, population: As the caller gave them. `inputs` has them checked.
        times: The saved times; `None` until a verb that may go without a span has chosen one.
        varied: The names of the inputs that differ from run to run.
        fitted: The fit that was given in place of the model, if one was.
    """

    model: Model
    parameters: Mapping[str, Any] | None
    initial: Mapping[str, Any] | None
    population: Any
    start: datetime.date | None
    times: Array
    accuracy: Accuracy
    workers: Workers
    varied: tuple[str, ...] = ()
    fitted: Fitted | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], needs_span: bool = True) -> "Setting":
        """From the `locals()` of a public call. An argument that the call lacks has its usual default."""
        arguments = with_fit(arguments)
        get, model, fitted = arguments.get, arguments["model"], arguments.get("fitted")
        model = model._current() if isinstance(model, Model) else model
        start = None if get("start") is None else as_date(get("start"), "start")
        span = [get(name) for name in _SPANS]
        # A fit's window serves any call that brings no data of its own.
        if fitted and "observe" not in arguments and all(each is None for each in span):
            span = [None, None, np.append(np.arange(fitted.days), fitted.days)]
        spans = sum(each is not None for each in span)
        if spans > 1 or (needs_span and not spans):
            raise InputError(
                "Give either days=, end= (both save once a day) or times= (save at these times)."
                if "times" in arguments
                else f"Say how long the run is: give either days= or end={', not both' * bool(spans)}."
            )
        clock = getattr(model, "_clock", None)
        if clock and "solver" in arguments and (get("solver") or get("step") not in (None, clock.step)):
            warn(
                f"This model moves in whole steps of {clock.step:g} days, so step= and solver= are not used."
            )
        times = read_times(start, *span) if spans else None
        given = folded(model, get("parameters"), get("initial"), get("population"), start, _horizon(times))
        return cls(
            model,
            *given,
            start,
            times,
            Accuracy.of(get("rtol", 1e-6), get("step"), get("solver"), _float_type(get("dtype"))),
            Workers(get("progress", False), get("cluster")),
            fitted=fitted,
        )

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
        """Those that stay at a default of 0, whose flows need no computing."""
        given = () if self.parameters is None else dict(self.parameters)
        touched = {*given, *(address.key for address in self.addresses)}
        return frozenset(
            name
            for name, value in self._resolved.parameters.items()
            if name not in touched and isinstance(value, np.ndarray) and not value.any()
        )


def _horizon(times: Array) -> float:
    return 0.0 if times is None or is_traced(times) else float(times[-1])


def _float_type(dtype: Any) -> np.dtype:
    if dtype is None:
        return default_float()
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', but it is {brief(dtype)}.")
    if np.dtype(name).itemsize > default_float().itemsize:
        raise InputError("float64 is turned off in JAX. Unset JAX_ENABLE_X64, or leave dtype out.")
    return np.dtype(name)
