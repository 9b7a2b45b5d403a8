"""Infers from a model's declaration which compartments are infected, and which flows transmit."""

import functools
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi._model.checks import PROBE, parameter_shapes, probe
from jaxepi._model.flows import Infection, Pulse
from jaxepi._model.views import Values

if TYPE_CHECKING:
    from jaxepi._model.model import Model

Edges = list[tuple[str, str]]
# For each term, the variables with which its rate rises.
Drivers = dict[str, tuple[str, ...]]


class Infected(NamedTuple):
    """The part of a model on which an epidemic's growth depends.

    Attributes:
        compartments: The compartments and states that lie on a chain from one infection to the next.
        transmissions: The flows that are new infections, each with the compartments that drive it.
        cases: The transmissions, and the pulses that infect people, as a strain's arrival does.
        origins: Where the people of each compartment were before they were infected.
        hosts: The host compartments, told apart from vectors by `per=` or by the first compartment.
        counted: The compartments whose infections are cases: all, unless `per=` says who the people are.
        strains: Each strain's infected compartments. A user's own is named by its first infectious one.
        depleted: The states that infection uses up, such as target cells.
    """

    compartments: tuple[str, ...]
    transmissions: Drivers
    cases: tuple[str, ...]
    origins: dict[str, str]
    hosts: set[str]
    counted: set[str]
    strains: dict[str, tuple[str, ...]]
    depleted: set[str]

    @property
    def infectious(self) -> set[str]:
        return {name for drivers in self.transmissions.values() for name in drivers}


def reachable(starts: Iterable[str], edges: Edges, avoiding: Collection[str] = ()) -> set[str]:
    found = set(starts).difference(avoiding)
    while frontier := {b for a, b in edges if a in found and b not in found and b not in avoiding}:
        found |= frontier
    return found


@functools.lru_cache(maxsize=256)
def infected_part(model: "Model") -> Infected:
    flows = {name: flow for name, flow in model._terms.items() if flow.target and not isinstance(flow, Pulse)}
    drivers = {name: found for name in flows if (found := _drivers(model, name))}
    declared = {name for name in drivers if isinstance(flows[name], Infection)}
    plain = {name for name in drivers if flows[name].source} - declared
    sourceless = drivers.keys() & model.flows.keys() - declared - plain
    if declared:
        known = _on_cycles(model, declared, drivers)
        chosen = declared | {n for n in plain if flows[n].target in known and flows[n].source not in known}
    else:
        # Contact tracing also rises with prevalence, but it takes people who are already infected.
        chosen = {n for n in plain if flows[n].source not in _on_cycles(model, plain - {n}, drivers)}
    chosen = chosen or sourceless
    compartments = _on_cycles(model, chosen, drivers)
    entries = {flows[name].target for name in chosen}
    chosen |= {name for name in sourceless if flows[name].target in entries}
    chosen = {name for name in chosen if name in declared or flows[name].target in compartments}
    depleted = set[str]()
    for name, susceptible, driver, chain in _infections_of_states(model, drivers) if not chosen else ():
        drivers[name] = (*(drivers[name] if name in chosen else ()), driver)
        chosen, compartments, depleted = chosen | {name}, compartments | chain, depleted | {susceptible}
    onward = moves(model, chosen)
    origins: dict[str, str] = {}
    # The infected count as people of the first compartment that they can come from.
    ranks = {name: rank for rank, name in enumerate(model.compartments)}
    for name, flow in sorted(flows.items(), key=lambda each: ranks.get(each[1].source or "", 0)):
        if name in chosen and flow.source and flow.source not in compartments:
            downstream = reachable([flow.target or ""], onward) & compartments
            origins = dict.fromkeys(downstream, flow.source) | origins
    infected = tuple(name for name in model._variables if name in compartments)
    transmissions = {name: drivers[name] for name in flows if name in chosen}
    listed = {each for name in declared for each in getattr(flows[name], "per", None) or ()} - {"N"}
    divisors = [member for each in listed for member in model._members(each)]
    hosts = reachable(divisors or model.compartments[:1], moves(model, ()))
    uninfected = set(model.compartments) - compartments
    seedings = (name for name, x in model._pulses.items() if x.target in infected and x.source in uninfected)
    counted = hosts if divisors else set(model.compartments)
    cases, strains = (*transmissions, *seedings), _strains(model, infected, transmissions)
    return Infected(infected, transmissions, cases, origins, hosts, counted, strains, depleted)


def _infections_of_states(model: "Model", drivers: Drivers) -> list[tuple[str, str, str, set[str]]]:
    """Infections written as plain equations: a product of two states, which one loses and a third gains.

    Each is given as the equation that gains, the state that loses, the state that drives it, and the states
    on the chain from the first to the last.
    """

    def product(name: str, one: str, other: str) -> float:
        """The mixed second difference in two states. A large constant term can hide it at small sizes."""
        for size in (1, 1e4, 1e8) if {one, other} <= model._reads[name] else ():
            corners = (one, other), (one,), (other,), ()
            both, first, second, neither = (_rate_at(model, name, each, size) for each in corners)
            if abs(mixed := both - first - second + neither) > 1e-9 * abs(both):
                return mixed
        return 0.0

    found, edges = [], _links(model, drivers, drivers)
    for name in drivers.keys() - model.flows.keys():
        entry = model._terms[name].target or ""
        for susceptible in model.states.keys() & drivers[name]:
            for driver in reachable([entry], edges, avoiding=[susceptible]) & {entry, *drivers[name]}:
                is_gain = product(name, susceptible, driver) > 0
                if is_gain and product(f"d{susceptible}/dt", susceptible, driver) < 0:
                    found.append((name, susceptible, driver, _between(entry, driver, edges, [susceptible])))
    return sorted(found, key=lambda each: each[:3])


def _strains(model: "Model", infected: tuple[str, ...], transmissions: Drivers) -> dict[str, tuple[str, ...]]:
    """The connected components of the infected compartments, under flows and transmission."""
    edges = moves(model, transmissions)
    for name, flow in model._terms.items():
        drivers = transmissions.get(name) or (model._reads[name] if flow.source is None else ())
        edges += [(driver, flow.target or "") for driver in drivers]
    edges = [pair for a, b in edges if a in infected and b in infected for pair in ((a, b), (b, a))]
    infectious = {name for drivers in transmissions.values() for name in drivers}
    named = {label: model._members(name)[0] for label, name in model._strains.items()}
    found: dict[str, tuple[str, ...]] = {}
    for label, name in (*named.items(), *((each, each) for each in infected if each in infectious)):
        if not any(name in members for members in found.values()):
            joined = reachable([name], edges)
            found[label] = tuple(each for each in infected if each in joined)
    return found


def moves(model: "Model", but: Collection[str]) -> Edges:
    return [(f.source, f.target) for n, f in model.flows.items() if f.source and f.target and n not in but]


def _links(model: "Model", names: Iterable[str], drivers: Drivers) -> Edges:
    """An edge from each driver of these terms to the variable that they fill."""
    return [(driver, model._terms[name].target or "") for name in names for driver in drivers[name]]


def _between(first: str, last: str, edges: Edges, avoiding: Collection[str]) -> set[str]:
    return reachable([first], edges, avoiding) & reachable([last], [(b, a) for a, b in edges], avoiding)


def _on_cycles(model: "Model", chosen: set[str], drivers: Drivers) -> set[str]:
    """The compartments that lead from one of the `chosen` flows back to what drives it."""
    onward, links = moves(model, chosen), _links(model, chosen, drivers)
    healthy = reachable(model.compartments[:1], onward, avoiding={end for link in links for end in link})
    shedding = _links(model, (name for name in drivers if model._terms[name].source is None), drivers)
    edges = [*onward, *shedding, *links]
    return {name for driver, entry in links for name in _between(entry, driver, edges, healthy)}


def _drivers(model: "Model", name: str) -> tuple[str, ...]:
    """The variables with which a term's rate rises. A plain Flow may hide an infection in its function."""
    flow = model._terms[name]
    if isinstance(flow, Infection):
        return tuple(member for each in flow.by for member in model._members(each))
    itself = flow.source if name in model.flows else flow.target
    read = [each for each in model._variables if each in model._reads[name] and each != itself]
    if not read or (flow.source and not flow._per_person):
        return ()
    baseline = _rate_at(model, name, [])
    if model._holds_tracers and np.isnan(baseline):
        return tuple(read)
    return tuple(each for each in read if _rate_at(model, name, [each]) > baseline)


def _rate_at(model: "Model", name: str, doubled: Collection[str], size: float = 1) -> float:
    """A term's rate over all strata, in a generic state with some variables doubled. NaN if it is traced."""
    flow, ones = model._terms[name], np.ones(model._shape)
    typical = {key: np.full(shape, _typical(model, key)) for key, shape in parameter_shapes(model).items()}
    values = {x: ones * (1000 if x == flow.source else size * (1 + (x in doubled))) for x in model._variables}
    t, p = np.array(PROBE), Values(typical, model._trees)
    return float(probe(flow._rate, t, model._state(t, values, p, (ones * 1000, ones / 1000)), p).sum())


def _typical(model: "Model", name: str) -> float:
    """A parameter's default, unless that is missing or on the edge of its domain."""
    if name not in model.parameters:
        return PROBE
    declared = model.parameters[name]
    usable = isinstance(declared.default, int | float) and declared.default not in declared.domain
    return float(declared.default if usable else np.clip(PROBE, *declared.domain))
