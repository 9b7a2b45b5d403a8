"""The names by which a sweep, fit or sensitivity analysis refers to inputs.

`beta`, `beta[young]`, `initial.E`, `initial.E[young]`, `population`, and for a schedule
`a.values`, `a.values[2]`, `a.times` and `a.times[0]`.
"""

import datetime
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.inputs.calendar import day_of, describe_day
from jaxepi._model.inputs.labels import assign, select
from jaxepi._model.inputs.resolving import check_shape, initial_compartment, is_rule
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.inputs.state import PEOPLE, Inputs, domain_of
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.views import switch_key

_ADDRESS = re.compile(r"(?P<head>[^.\[\]]+)(?:\.(?P<tail>[^.\[\]]+))?(?:\[(?P<index>[^\[\]]+)\])?")
# What may follow the name of a series. Such an unknown is in a fit's parameters, but in no model.
SERIES_FIELDS = ("reporting", "delay", "past", "weekday", "sensitivity", "specificity", "dispersion")
_OF_SERIES = re.compile(rf"(?!initial\.)(.*)\.(reporting\.values(?:\[\d+\])?|{'|'.join(SERIES_FIELDS)})")


def series_field(name: str) -> tuple[str, ...]:
    """The two parts of a series' unknown, such as `cases.reporting`. Both are empty for any other name."""
    return match.groups() if (match := _OF_SERIES.fullmatch(name)) else ("", "")


@dataclass(frozen=True)
class Address:
    """The location of one input, or part of one, in `Inputs`.

    Attributes:
        name: As the user wrote it.
        part: "parameter", "times", "values", "initial" or "population".
        key: The parameter or compartment.
        index: Which element, with `None` for a whole axis; `None` for all of it.
        full_shape: The shape of the array that `index` points into.
    """

    name: str
    part: str
    key: str
    index: tuple[int | None, ...] | None
    full_shape: tuple[int, ...]
    domain: tuple[float, float]
    bounds: tuple[float, float] | None

    @property
    def _slices(self) -> tuple[int | slice, ...]:
        return tuple(slice(None) if each is None else each for each in self.index or ())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what it names. A parameter also takes one number for all strata."""
        return np.broadcast_to(0, self.full_shape)[self._slices].shape

    def check_shape(self, model: Model, shape: tuple[int, ...]) -> None:
        if self.part == "parameter" and self.index is None:
            check_shape(model, self.key, shape)
        elif shape != self.shape and (shape or self.part != "parameter"):
            wanted = f"an array of shape {self.shape}" if self.shape else "one number"
            hint = " Name one element, with its index or labels in brackets." if self.shape else ""
            raise InputError(f"{self.name!r} takes {wanted} for each run, but got shape {shape}.{hint}")

    def get(self, inputs: Inputs) -> Array:
        return self._container(inputs)[self._slices] if self.index else self._container(inputs)

    def _container(self, inputs: Inputs) -> Array:
        if self.part == "parameter":
            value = inputs.parameters[self.key]
        elif self.part == "initial":
            value = inputs.initial.get(self.key, np.zeros(self.full_shape, default_float()))
        elif self.part == "population":
            value = inputs.population
        else:
            value = getattr(inputs.parameters[self.key], self.part)
        return value * np.ones(self.full_shape, value.dtype) if self.index else value

    def set(self, inputs: Inputs, value: Array) -> Inputs:
        if self.index:
            value = assign(self._container(inputs).astype(value.dtype), self._slices, value)
        if self.part == "population":
            return replace(inputs, population=value)
        if self.part == "initial":
            return replace(inputs, initial=inputs.initial | {self.key: value})
        if self.part != "parameter":
            old = inputs.parameters[self.key]
            value = old._of(value, old.values) if self.part == "times" else old._of(old.times, value)
        return replace(inputs, parameters=inputs.parameters | {self.key: value})


def substitute(inputs: Inputs, addresses: Iterable[Address], values: Mapping[str, Array]) -> Inputs:
    for address in addresses:
        inputs = address.set(inputs, values[address.name])
    return inputs


def locate_all(model: Model, inputs: Inputs, names: Iterable[str]) -> tuple[Address, ...]:
    """The addresses of `names`, which must not overlap."""
    addresses = tuple(locate(model, inputs, name) for name in names)
    taken: dict[tuple[str, str], np.ndarray] = {}
    for address in addresses:
        owners = taken.setdefault((address.part, address.key), np.full(address.full_shape, "", object))
        clash = [name for name in np.ravel(owners[address._slices]) if name]
        if clash:
            raise InputError(f"{clash[0]!r} and {address.name!r} set the same value. Keep one of them.")
        owners[address._slices] = address.name
    if inputs.population is not None:
        placed = {*inputs.initial, *(address.key for address in addresses if address.part == "initial")}
        first = model.compartments[0]
        if first in placed and any(
            x.part in ("initial", "population") and x.key not in model.states for x in addresses
        ):
            raise InputError(
                f"With a population, {first} is the remainder, so it cannot also be set while the initial "
                f"state varies. Leave out the initial {first}, or leave out population."
            )
    return addresses


def locate(model: Model, inputs: Inputs, name: str) -> Address:
    match = _ADDRESS.fullmatch(name) if isinstance(name, str) else None
    head, tail, index = match.groups() if match else ("", None, None)
    if head == "initial" and tail and not is_rule(model, tail, None):
        key = initial_compartment(model, tail)
        if index and inputs.rules and key in dict(inputs.rules.functions):
            raise InputError(
                f"The initial {key} is a function, so {name!r} cannot vary. Vary its parameters."
            )
        return Address(
            name, "initial", key, _strata(model, name, index), model._shape, domain_of(model, key), None
        )
    if head == "population" and not tail:
        if index and inputs.population is None:
            raise InputError(f"{name!r} changes one stratum, so population= must give the others.")
        return Address(name, "population", "", _strata(model, name, index), model._shape, PEOPLE, None)
    if head not in model.parameters or tail not in (None, "times", "values"):
        valid = [*model.parameters, *(f"initial.{each}" for each in model._variables), "population"]
        raise unknown_name("input", name, valid, f"model {model.name!r}")
    declared, value = model.parameters[head], inputs.parameters[head]
    if isinstance(value, Schedule) != bool(tail):
        if tail:
            raise InputError(
                f"{name!r} needs {head!r} to be a schedule. Give it as a Piecewise or Smooth; or if this is "
                "an estimate, pass the Fit itself in place of the model."
            )
        raise InputError(
            f"{head!r} is given as a schedule, which varying {name!r} would discard. Vary '{head}.values', "
            f"'{head}.values[0]' or '{head}.times[0]', or leave the schedule out."
        )
    if tail == "times":
        shape = value.times.shape
        return Address(name, tail, head, _numbers(name, index, shape), shape, (-math.inf, math.inf), None)
    if tail:
        shape, where = value.values.shape, _numbers(name, index, value.values.shape)
    elif head in model._shapes:
        shape, where = model._shapes[head], _numbers(name, index, model._shapes[head])
    else:
        shape, where = model._shape, _strata(model, name, index)
    return Address(name, tail or "parameter", head, where, shape, declared.domain, declared.bounds)


def elements(model: Model, address: Address) -> list[str]:
    """The name of each single number at an address."""
    numbered = address.part in ("times", "values") or address.key in model._shapes
    axes: list[Sequence[object]] = [*(map(range, address.full_shape) if numbered else model.strata.values())]
    for axis, chosen in enumerate(address.index or ()):
        axes[axis] = axes[axis] if chosen is None else [axes[axis][chosen]]
    return element_names(address.name.partition("[")[0], axes)


def element_names(name: str, axes: Sequence[Sequence[object]]) -> list[str]:
    """`name[a,b]` for each combination of labels, or `name` alone if there are no axes."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in itertools.product(*axes)]


def _strata(model: Model, name: str, labels: str | None) -> tuple[int | None, ...] | None:
    if labels is None:
        return None
    if not model.strata:
        raise InputError(f"{name!r} names a stratum, but model {model.name!r} has none.")
    return tuple(None if isinstance(each, slice) else each for each in select(model, labels))


def _numbers(name: str, text: str | None, shape: tuple[int, ...]) -> tuple[int | None, ...] | None:
    if text is None:
        return None
    try:
        index = tuple(int(part) for part in text.split(","))
        np.broadcast_to(0, shape)[index]
    except (ValueError, IndexError):
        raise InputError(f"The index in {name!r} must count from 0 within the shape {shape}.") from None
    return index


def moved_schedules(model: Model, inputs: Inputs, addresses: Iterable[Address]) -> tuple[str, ...]:
    """The schedules and pulses whose times differ from run to run when `addresses` vary."""
    varied = {(address.part, address.key) for address in addresses}
    moved = [
        name
        for name, declared in model.parameters.items()
        if isinstance(inputs.parameters[name], Schedule)
        and {("times", name), ("parameter", declared.lag)} & varied
    ]
    moved += [name for name in model._pulse_times if ("parameter", name) in varied]
    moved += [switch_key(name) for name in model._switches if ("parameter", name) in varied]
    return tuple(dict.fromkeys(moved))


class Dating(NamedTuple):
    """How one input is dated. `offset` is 1 if it takes effect at the start of its day, and 0 at the end."""

    start: datetime.date | None
    offset: int

    def time(self, date: object, what: str) -> int:
        return day_of(date, self.start, what) - self.offset

    def dates(self, times: ArrayLike | Sequence[float]) -> str:
        """The dates that, given for the input, would come nearest to these times."""
        return ", ".join(describe_day(day, self.start) for day in np.rint(np.ravel(times)) + self.offset)


def dating(model: Model, parameters: object, start: datetime.date | None, name: str) -> Dating | None:
    """The `Dating` of an input such as `beta.times[0]`, or `None` if the input is not a time."""
    key, _, part = name.partition("[")[0].partition(".")
    if key not in model.parameters:
        return None
    if part == "times":
        given = parameters if isinstance(parameters, Mapping) else {}
        schedule = given.get(key, model.parameters[key].default)
        return Dating(start, getattr(schedule, "_DATE_OFFSET", Schedule._DATE_OFFSET))
    return Dating(start, model._instants[key]) if key in model._instants else None
