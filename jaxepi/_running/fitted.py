"""Passing a fit as the model: its estimates become the parameters and the initial state."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.addresses import dating, elements, locate, series_field
from jaxepi._model.inputs.calendar import DateLike, as_date, is_date, is_series
from jaxepi._model.inputs.labels import as_addresses, in_strata_order, is_partial
from jaxepi._model.inputs.resolving import (
    ENDEMIC,
    as_initial,
    as_mapping,
    initial_compartment,
    is_rule,
    resolve_inputs,
)
from jaxepi._model.inputs.schedules import Piecewise, Schedule, Smooth
from jaxepi._model.inputs.state import Inputs, people_in
from jaxepi._model.model import Model
from jaxepi._model.numbers import is_traced
from jaxepi._model.parameter import require_within

# `draw(count, seed)` returns `count` draws of each unknown.
Draw = Callable[[int, int], dict[str, np.ndarray]]
# Among the inputs that vary, it says that the initial state may not be complete yet.
_ANY_INITIAL = "initial."


@dataclass(frozen=True, eq=False)
class StoredDraws:
    """The draws saved in a fit's folder. A call returns the first `count`, whatever the seed."""

    rows: Mapping[str, np.ndarray]
    size: int

    def __call__(self, count: int, seed: int) -> dict[str, np.ndarray]:
        if count > self.size:
            raise InputError(
                f"The folder of this fit holds {self.size} draws, not {count}. Ask for fewer, "
                f"or keep more with fit.save(folder, draws={count})."
            )
        return {name: each[:count].copy() for name, each in self.rows.items()}

    def after(self, count: int) -> "StoredDraws":
        return StoredDraws({name: each[count:] for name, each in self.rows.items()}, self.size - count)


@dataclass(frozen=True, eq=False)
class Fitted:
    """What `simulate`, `sweep` and the other analyses need of a fit, in memory or from a folder.

    Attributes:
        parameters, initial, population: As the fit was given them.
        days: The length of the fitted period.
        data_end: The time of the last value that was fitted, or else `days`. Scenarios begin there.
        estimates: The point estimate of each of the model's unknowns.
        draw: `None` for a folder that holds no draws.
        overrides: The inputs that the caller of the analysis has set.
    """

    model: Model
    parameters: Mapping[str, object]
    initial: Mapping[str, object]
    population: object
    start: datetime.date | None
    days: float
    data_end: float
    estimates: Mapping[str, Any]
    draw: Draw | None
    overrides: tuple[str, ...] = ()
    is_poor: bool = False

    @property
    def _fitted(self) -> "Fitted":
        return self

    def rounded(self) -> "Fitted":
        """This fit with its numbers of people rounded, in its draws too."""

        states = [f"initial.{name}" for name in self.model.states]

        def round_people(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                k: x if base_name(self.model, k) in (*self.model.parameters, *states) else np.round(x)
                for k, x in values.items()
            }

        varied, draw = (*self.model.parameters, *self.estimates, _ANY_INITIAL), self.draw
        initial, population, _ = resolve_inputs(
            self.model, None, self.initial, self.population, varied=varied
        ).people
        rules = {name: each for name, each in self.initial.items() if is_rule(self.model, name, each)}
        return replace(
            self,
            initial=initial | {x: y.round() for x, y in people_in(self.model, initial).items()} | rules,
            population=None if population is None else population.round(),
            estimates=round_people(self.estimates),
            draw=draw and (lambda count, seed: round_people(draw(count, seed))),
        )

    def draws(
        self, rows: Mapping[str, np.ndarray], inputs: Inputs, varied: Iterable[str]
    ) -> dict[str, np.ndarray]:
        """The draws `rows`, minus any inputs or array elements that the caller sets or varies."""
        others = [locate(self.model, inputs, name) for name in (*self.overrides, *varied)]
        kept = {}
        for name in self.estimates:
            address, values = locate(self.model, inputs, name), np.asarray(rows[name], float)
            is_set = np.zeros(address.full_shape, bool)
            for other in others:
                if (other.part, other.key) == (address.part, address.key):
                    is_set[other._slices] = True
            if not (is_set := is_set[address._slices]).any():
                kept[name] = values
                continue
            columns = np.broadcast_to(values.reshape(len(values), -1), (len(values), is_set.size)).T
            each = zip(elements(self.model, address), columns, is_set.ravel(), strict=True)
            kept |= {element: column for element, column, skip in each if not skip}
        return kept


class FitLike(Protocol):
    """What can be passed as a model: a `Fit`, or a result of `abc` or `read_fit`."""

    @property
    def _fitted(self) -> Fitted: ...


class Given(NamedTuple):
    """The model and its inputs, as a public call received them.

    Attributes:
        model: A `Model`; or before `expand_fit`, a fit.
        fitted: The fit that was given in place of the model, if one was.
    """

    model: Any
    parameters: Mapping[str, object] | None = None
    initial: Mapping[str, object] | str | None = None
    population: object = None
    start: DateLike | None = None
    fitted: Fitted | None = None


def by_stratum(model: object, parameters: Mapping[str, Any]) -> dict[str, object]:
    """`parameters`, with addresses for a value that names only some strata. The others then keep theirs."""
    found: dict[str, object] = {}
    for name, value in parameters.items():
        if isinstance(model, Model) and is_partial(model, name, value):
            found |= as_addresses(model, name, value)
        else:
            found[name] = value
    return found


def expand_fit(call: Given, whole_people: bool = False) -> Given:
    """Replace a fit by its model, and fill in the inputs that the call leaves out from the fit."""
    fitted = getattr(call.model, "_fitted", None)
    if not isinstance(fitted, Fitted):
        return call
    if fitted.is_poor:
        warn("These results rest on a poor fit, so do not rely on them. See its verdict.")
    model, fitted = fitted.model, fitted.rounded() if whole_people else fitted
    explicit = by_stratum(model, as_mapping(call.parameters, "parameters", "{'beta': 0.3}"))
    initial = as_initial(call.initial)
    placed = {initial_compartment(model, name) for name in initial}
    replaced = {
        *explicit,
        *(f"initial.{name}" for name in placed),
        *["population"] * (call.population is not None),
    }
    estimates = {name: x for name, x in fitted.estimates.items() if base_name(model, name) not in replaced}
    addressed = {name: explicit.pop(name) for name in list(explicit) if _is_address(model, name)}
    # The caller's addresses come last, so that they override any estimate that they overlap.
    given = {**fitted.parameters, **explicit, **{k: x for k, x in estimates.items() if k not in addressed}}
    if fitted.start and call.start is not None and as_date(call.start, "start") != fitted.start:
        warn(
            f"The fit's initial state holds on {fitted.start}. With another start it is moved to that date, "
            "and so is every fitted time. To see later days only, leave out start= and give times=."
        )
    kept = {name: x for name, x in fitted.initial.items() if initial_compartment(model, name) not in placed}
    if ENDEMIC in kept and is_rule(model, ENDEMIC, None) and placed - kept.keys():
        del kept[ENDEMIC]
    return Given(
        model,
        given | addressed,
        {**kept, **initial},
        fitted.population if call.population is None else call.population,
        fitted.start if call.start is None else call.start,
        replace(fitted, estimates=estimates, overrides=tuple(k for k in addressed if not series_field(k)[1])),
    )


def base_name(model: Model, name: str) -> str:
    """The parameter, `initial.X` or `population` that an address points into."""
    head, _, tail = name.partition("[")[0].partition(".")
    return f"initial.{initial_compartment(model, tail)}" if head == "initial" else head


def _is_address(model: Model, name: object) -> bool:
    if not isinstance(name, str) or name in model.parameters:
        return False
    return name == "population" or "." in name or "[" in name


def apply_addresses(
    model: Any, parameters: Any, initial: Any, population: object, start: datetime.date | None, horizon: float
) -> tuple[Any, Any, Any]:
    """Apply each address among the parameters, such as `beta.values`, to the input that it points into."""
    if not isinstance(parameters, Mapping) and not is_series(parameters):
        return parameters, initial, population
    parameters = dict(as_mapping(parameters, "parameters", ""))
    if not isinstance(model, Model):
        return parameters, initial, population
    plain = {name: value for name, value in parameters.items() if not _is_address(model, name)}
    # The parameters of a series' observation model are not inputs of the model itself.
    addressed = {k: x for k, x in parameters.items() if k not in plain and not series_field(k)[1]}
    if not addressed:
        return plain, initial, population
    bases = {base_name(model, name) for name in addressed}
    for name in bases - plain.keys():
        # A fit gives a schedule as times and values. Only `Piecewise` has one more value than times.
        if f"{name}.times" in addressed and f"{name}.values" in addressed:
            times, values = addressed[f"{name}.times"], addressed[f"{name}.values"]
            plain[name] = (Smooth if np.shape(times) == np.shape(values)[:1] else Piecewise)(times, values)
    touched = {name: value for name, value in plain.items() if name in bases}
    inputs = resolve_inputs(
        model, touched, initial, population, start, horizon, (*model.parameters, *addressed, _ANY_INITIAL)
    )
    unset = {name: np.ones(model._shapes.get(name, model._shape), bool) for name in bases - plain.keys()}
    for name, value in addressed.items():
        address, dated = locate(model, inputs, name), dating(model, plain, start, name)
        if dated and not is_traced(value) and any(map(is_date, np.ravel(np.array(value, object)))):
            value = np.vectorize(dated.time, [float])(np.array(value, object), repr(name))
        value = in_strata_order(model, value, f"Parameter {name!r}")
        address.check_shape(model, value.shape)
        if isinstance(value, np.ndarray):
            require_within(value, address.domain, f"Parameter {name!r}")
        inputs = address.set(inputs, value)
        if address.part == "parameter" and address.key in unset:
            unset[address.key][address._slices] = False
    for name in bases & set(model.parameters):
        if name in unset and unset[name].any() and model.parameters[name].default is None:
            raise InputError(f"Parameter {name!r} has no default, so each of its elements needs a value.")
        plain[name] = value = inputs.parameters[name]
        if isinstance(value, Schedule) and not is_traced(value.times) and not value._ordered(value.times):
            raise InputError(f"The times of {name!r} must increase, but they would be {value.times}.")
    if any(name.startswith("initial.") for name in bases):
        given = as_initial(initial)
        initial = {k: x for k, x in given.items() if f"initial.{initial_compartment(model, k)}" not in bases}
        initial |= {name: people for name, people in inputs.initial.items() if f"initial.{name}" in bases}
    return plain, initial, inputs.population if "population" in bases else population
