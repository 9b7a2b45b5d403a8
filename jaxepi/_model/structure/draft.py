"""A model being changed. Operations edit a draft, and `finish` checks the result as any declaration is."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.flows import Rate, Transition
from jaxepi._model.inputs.labels import in_strata_order, select
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.measures import Condition
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.sharing import by_size_of_species

if TYPE_CHECKING:
    from jaxepi._model.model import Model


def as_list(among: Any) -> list[Any]:
    """A tuple holds the labels of one choice."""
    return list(among) if isinstance(among, Iterable) and not isinstance(among, str | tuple) else [among]


class Draft:
    """A copy of a model's parts, open to change."""

    def __init__(self, model: "Model") -> None:
        self._model, self.name = model, model.name
        self.compartments, self.strata = list(model.compartments), dict(model.strata)
        self.parameters, self.flows = dict(model.parameters), dict(model.flows)
        self.groups, self.shapes, self.switches = (
            dict(model._groups),
            dict(model._shapes),
            dict(model._switches),
        )
        self.measures = dict(model._measures)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.strata.values())

    def finish(self, **others: Any) -> "Model":
        flows, first = self.flows.values(), self.compartments[0]
        self.flows = {name: by_size_of_species(flow, flows, first) for name, flow in self.flows.items()}
        parts = ("compartments", "strata", "parameters", "flows", "groups", "shapes", "switches", "measures")
        return self._model._replace(**{part: getattr(self, part) for part in parts}, **others)

    def members(self, names: str | Iterable[str], of: str = "compartment") -> list[str]:
        """The compartments, or the flows, that these names stand for."""
        known = self.compartments if of == "compartment" else self.flows
        valid = [*known, *(group for group, members in self.groups.items() if members[0] in known)]
        found: list[str] = []
        for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
            if name not in valid:
                raise unknown_name(of, name, valid, f"model {self.name!r}")
            found += self.groups.get(name, [name])
        return list(dict.fromkeys(found))

    def chosen(self, among: Any) -> np.ndarray | None:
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

    def add_parameter(self, name: str, parameter: Parameter) -> str:
        if name in self.parameters:
            raise InputError(
                f"Model {self.name!r} already has a parameter {name!r}. Give this operation another name."
            )
        self.parameters[name] = parameter
        return name

    def add_array(self, name: str, value: Any, shape: tuple[int, ...], what: str, **declared: Any) -> str:
        """Add a parameter with a shape of its own. `what` says what its entries are."""
        value = in_strata_order(self, value, f"Parameter {name!r}", shaped=name)
        found = value.values.shape[1:] if isinstance(value, Schedule) else value.shape
        if found != shape:
            raise InputError(
                f"Parameter {name!r} must have shape {shape}, but it has {found}. It holds {what}."
            )
        self.shapes[name] = shape
        return self.add_parameter(name, Parameter(value, doc=what, **declared))

    def add_flows(self, name: str, flows: Mapping[str, Transition]) -> None:
        """Add one flow under `name`; or several, as `name_key`, with `name` for their sum."""
        named = {name if len(flows) == 1 else f"{name}_{key}": flow for key, flow in flows.items()}
        for each in (name, *named):
            if each in (*self.flows, *self.compartments, *self.groups):
                raise InputError(f"Model {self.name!r} already uses the name {each!r}. Choose another name.")
        self.flows |= named
        if len(flows) > 1:
            self.groups[name] = tuple(named)

    def change_rates(self, parameter: str, change: Callable[[Rate], Rate]) -> None:
        """Apply `change` to every rate that may read `parameter`."""
        for name, flow in self.flows.items():
            if parameter in self._model._uses[name]:
                self.flows[name] = flow._with_rates(
                    lambda r: change(r) if callable(r) or r == parameter else r
                )
        for name, measure in self.measures.items():
            edges = {
                key: replace(edge, threshold=change(edge.threshold))
                for key, edge in (("start", measure.start), ("end", measure.end))
                if isinstance(edge, Condition) and (edge.threshold == parameter or callable(edge.threshold))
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

    def regroup(self, old: str, new: tuple[str, ...]) -> None:
        """Put `new` in the place of `old` in every named sum."""
        for group, members in self.groups.items():
            self.groups[group] = tuple(
                each for member in members for each in (new if member == old else [member])
            )
