"""A model being changed. Operations edit a draft, and `finish` checks the result as any declaration is."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.events import Condition, event_key
from jaxepi._model.flows import Rate, Transition, substituted
from jaxepi._model.inputs.labels import in_strata_order, is_time_series, per_stratum, select
from jaxepi._model.inputs.schedules import Schedule, at_one_time
from jaxepi._model.numbers import Array, as_floats, broadcasts_to, require_known, require_shape
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.sharing import by_size_of_species
from jaxepi._model.views import with_sums

if TYPE_CHECKING:
    from jaxepi._model.model import Model


def as_list(among: object) -> list[Any]:
    """The choices of strata in `among`. A tuple is one choice, with a label for each of several axes."""
    return list(among) if isinstance(among, Iterable) and not isinstance(among, str | tuple) else [among]


def reshaped(default: object, shape: tuple[int, ...]) -> Array | Schedule:
    """A default whose value at each time has this shape."""
    if isinstance(default, Schedule):
        return default._of(default.times, default.values.reshape(-1, *shape))
    return as_floats(default, "A default").reshape(shape)


class Draft:
    """A copy of a model's parts, open to change."""

    def __init__(self, model: "Model") -> None:
        self.model, self.name = model, model.name
        self.compartments, self.strata = list(model.compartments), dict(model.strata)
        self.parameters, self.flows = dict(model.parameters), dict(model.flows)
        self.states, self.derived, self.initial = dict(model.states), dict(model.derived), dict(model.initial)
        self.events = dict(model.events)
        self.groups, self.shapes = dict(model._groups), dict(model._shapes)
        self.switches, self.measures = dict(model._switches), dict(model._measures)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.strata.values())

    @property
    def names(self) -> list[str]:
        """Everything that results are named after."""
        return [*self.compartments, *self.states, *self.derived, *self.flows, *self.groups]

    def finish(self, **others: object) -> "Model":
        flows, first = self.flows.values(), next(iter(self.compartments), "")
        self.flows = {name: by_size_of_species(flow, flows, first) for name, flow in self.flows.items()}
        keys = (key for key in self.model.__getstate__() if hasattr(self, key.lstrip("_")))
        return self.model._replace(**{key: getattr(self, key.lstrip("_")) for key in keys} | others)

    def members(self, names: str | Iterable[str], of: str = "compartment") -> list[str]:
        """The compartments, or the flows, that these names stand for."""
        valid = with_sums(self.compartments if of == "compartment" else self.flows, self.groups)
        listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        require_known(of, listed, valid, f"model {self.name!r}")
        return list(dict.fromkeys(member for name in listed for member in self.groups.get(name, [name])))

    def entry(self, source: str | None, target: str) -> str:
        """The compartment of `target` that people enter: the first, or that of their strain and history."""
        members = self.members([target])
        for former, copy in self.model._routes.get(source or "", {}).items():
            if members == [former] or (copy in members and members[0] in self.members([former])):
                return copy
        return members[0]

    def chosen(self, among: object) -> np.ndarray | None:
        """Which strata a label, or a list of them, names."""
        if among is None:
            return None
        if not self.strata:
            raise InputError(f"{among!r} names strata, but model {self.name!r} has none. Stratify it first.")
        chosen = np.zeros(self._shape, bool)
        for labels in as_list(among):
            chosen[select(self, labels)] = True
        if not chosen.any():
            raise InputError("among= names no stratum. Name one, or leave it out for all.")
        return chosen

    def add_parameter(self, name: str, parameter: Parameter, shape: tuple[int, ...] | None = None) -> str:
        """Add a parameter. With a `shape` of its own, it does not broadcast over the strata."""
        if name in self.parameters:
            raise InputError(
                f"Model {self.name!r} already has a parameter {name!r}. Give this operation another name."
            )
        self.parameters[name] = parameter
        if shape is not None:
            self.shapes[name] = shape
        return name

    def add_array(self, name: str, value: object, shape: tuple[int, ...], what: str, **declared: Any) -> str:
        """Add a parameter with a shape of its own. `what` says what its entries are."""
        value = in_strata_order(self, value, f"Parameter {name!r}", shaped=name)
        require_shape(at_one_time(value).shape, shape, f"Parameter {name!r}", f"It holds {what}.")
        return self.add_parameter(name, Parameter(value, doc=what, **declared), shape)

    def by_stratum(self, name: str, value: object, others: object, newest: int) -> object:
        """A default for these strata. An array may cover all axes, or the `newest` few."""
        what, shape = f"Parameter {name!r}", self._shape
        if name in self.shapes:
            raise InputError(f"{what} has a shape of its own, so it cannot be given by stratum.")
        if is_time_series(self, value, what):
            return value
        if isinstance(value, Schedule):
            value = in_strata_order(self, value, what)
        else:
            value = per_stratum(self, value, what, others)
        found = at_one_time(value).shape
        if found and found == shape[-newest:]:
            return reshaped(value, (1,) * (len(shape) - newest) + found)
        if not broadcasts_to(found, shape):
            wanted = f", or one for each stratum with shape {shape[-newest:]}" if shape else ""
            raise InputError(f"{what} must be one number{wanted}, but it has shape {found}.")
        return float(value) if isinstance(value, np.ndarray) and not found else value

    def shared_axes(self, total: str | None, axes: Iterable[int]) -> tuple[int, ...]:
        """Those of `axes` along which the parameter `total` has one value, for the strata to share."""
        shape = np.shape(at_one_time(self.parameters[total].default)) if total in self.parameters else ()
        return tuple(axis for axis in axes if not shape or shape[axis] == 1)

    def add_flows(self, name: str, flows: Mapping[str, Transition]) -> None:
        """Add one flow under `name`; or several, as `name_key`, with `name` for their sum."""
        named = {name if len(flows) == 1 else f"{name}_{key}": flow for key, flow in flows.items()}
        for each in (name, *named):
            if each in self.names:
                raise InputError(f"Model {self.name!r} already uses the name {each!r}. Choose another name.")
        self.flows |= named
        if len(flows) > 1:
            self.groups[name] = tuple(named)

    def substitute(self, parameter: str, value: Rate) -> None:
        """Let every rate and threshold that may read `parameter` see `value` in its place."""
        changed, uses = functools.partial(substituted, parameter, value), self.model._uses
        self.flows |= {x: flow._with_rates(changed) for x, flow in self.flows.items() if parameter in uses[x]}
        self.states |= {x: changed(rate) for x, rate in self.states.items() if parameter in uses[f"d{x}/dt"]}
        self.derived |= {x: changed(rate) for x, rate in self.derived.items() if parameter in uses[x]}
        self.events |= {
            x: e._with_rates(changed) for x, e in self.events.items() if parameter in uses[event_key(x)]
        }
        for name, measure in self.measures.items():
            edges = {
                key: replace(edge, threshold=changed(edge.threshold))
                for key, edge in (("start", measure.start), ("end", measure.end))
                if isinstance(edge, Condition)
            }
            self.measures[name] = replace(measure, **edges)  # type: ignore[arg-type]

    def divide_flow(self, name: str, flows: Mapping[str, Transition]) -> None:
        """Replace a flow by several, whose sum keeps its name."""
        order = list(self.flows)
        del self.flows[name]
        self.add_flows(name, flows)
        parts = self.groups.get(name, (name,))
        self.flows = {key: self.flows[key] for old in order for key in (parts if old == name else [old])}
        self.regroup(name, parts)

    def divide_compartment(self, name: str, parts: tuple[str, ...]) -> None:
        """Replace a compartment by several, whose sum keeps its name."""
        index = self.compartments.index(name)
        self.compartments[index : index + 1] = parts
        self.regroup(name, parts)
        self.groups[name] = parts

    def regroup(self, old: str, new: tuple[str, ...]) -> None:
        """Put `new` in the place of `old` in every named sum."""
        for group, members in self.groups.items():
            self.groups[group] = tuple(
                each for member in members for each in (new if member == old else [member])
            )
