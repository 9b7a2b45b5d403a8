"""Reads an SBML file as an ordinary `Model`. Its reactions become flows where they can."""

import os
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._importing.document import read_document, reading, time_unit
from jaxepi._importing.formulas import ONE, Formula, Node, factored, named, substituted
from jaxepi._importing.symbols import Symbols
from jaxepi._model.flows import Flow, Infection, Rate, Transition
from jaxepi._model.infected import reachable
from jaxepi._model.model import Model

# The sign of a rate is tested at this many random states, at times up to this one.
_PROBES, _LATEST = 64, 10


def read_sbml(path: str | os.PathLike[str], *, flows: bool = True) -> Model:
    """Read a model from a file of SBML Level 2 or 3. It needs the extra `sbml`.

    The model carries its parameters and its initial state. `run[id]` gives any species, parameter or
    compartment in the units of the file's formulas, and `days=` counts the file's unit of time. Species whose
    reactions move them one by one become compartments, with those reactions as flows. Others become states.

    Args:
        path: The file.
        flows: False makes every species a state, which may then go below zero.

    Raises:
        InputError: If the file is damaged or past a limit of size or nesting; or if it has a package, an
            algebraic rule, a fast reaction, a delay, a priority or a constraint.
    """
    with reading(path) as file:
        document = read_document(file)
        return _model(Symbols(document.getModel()), file.stem, flows)


def _model(symbols: Symbols, stem: str, with_flows: bool) -> Model:
    initial = symbols.initial(symbols.at_start)
    compartments, flows = _as_flows(symbols, initial) if with_flows else ([], {})
    taken = {*flows, *initial, *symbols.defaults}
    values = {name: symbols.now[named(id)] for id, name in symbols.names.items()}
    derived = {name: symbols.formula(value) for name, value in values.items() if name not in taken}
    starts = {
        k: x.value if x.operation == "constant" else symbols.formula(x).at_start for k, x in initial.items()
    }
    if not (initial or derived):
        # A model needs some quantity beside its parameters.
        derived = {name: Formula(values[name]) for name in symbols.parameters()}
    if not (initial or derived):
        raise InputError("It has no species, parameter or compartment with a value.")
    return Model(
        symbols.model.getName() or symbols.model.getId() or stem,
        compartments,
        symbols.parameters(),
        flows,
        states={name: each for name, each in symbols.derivatives.items() if name not in compartments},
        derived=derived,
        events=symbols.events,
        initial=starts,
        time_unit=time_unit(symbols.model),
    )


class Move(NamedTuple):
    source: str | None
    target: str | None
    rate: Node


def _as_rate(node: Node) -> Rate:
    is_plain = node.operation == "p" or (node.operation == "constant" and 0 <= node.value < np.inf)
    return node.value if is_plain else Formula(node)


def _as_flows(symbols: Symbols, initial: Mapping[str, Node]) -> tuple[list[str], dict[str, Transition]]:
    """The compartments and their flows. Each other species is left to be a state.

    A reaction must change a compartment by one, at a rate that is not negative, and 0 if its source is empty.
    """
    changes: dict[str, dict[str, Node]] = {id: {} for id in symbols.reactions}
    for species, row in symbols.stoichiometry.items():
        for id in row:
            if not (change := substituted(row[id], symbols.now)).equals(0):
                changes[id][symbols.variables[species]] = change
    reacting = {name for each in changes.values() for name in each}
    with np.errstate(all="ignore"):
        probe = _Probe(symbols.defaults, initial, reacting)
        people = [x for x in symbols.variables.values() if x in reacting and not probe.initial[x] < 0]
        consumed = {name for each in changes.values() for name, change in each.items() if change.equals(-1)}
        while True:
            moves = {
                id: _move(symbols.now[named(id)], each, people, consumed) for id, each in changes.items()
            }
            moves = {id: move for id, move in moves.items() if move and not probe.is_negative(move.rate)}
            rejected = {x for id, each in changes.items() for x in each if x not in (moves.get(id) or ())[:2]}
            if rejected.isdisjoint(people):
                break
            people = [name for name in people if name not in rejected]
    found = {symbols.names[id]: move for id, move in moves.items() if move}
    flows: dict[str, Transition] = {x: Flow(*move[:2], _as_rate(move.rate)) for x, move in found.items()}
    flows |= _infections(found, people, may_divide="N" not in symbols.elements)
    # `population=` fills the first compartment, and thresholds take it for the uninfected.
    at_risk = [flow.source for flow in flows.values() if isinstance(flow, Infection)]
    first = max(at_risk, key=probe.initial.__getitem__, default=None)
    return sorted(people, key=lambda name: name != first), flows


def _move(law: Node, change: Mapping[str, Node], people: list[str], consumed: Collection[str]) -> Move | None:
    """The part of a reaction that is a flow. Of two products, one that nothing consumes is a mere tally."""
    taken = [name for name, n in change.items() if n.operation != "constant" or n.value < 0]
    products = [name for name, n in change.items() if n.equals(1) and name in people]
    target = min(products, key=lambda name: name not in consumed, default=None)
    if not taken:
        return Move(None, target, law) if target else None
    source = taken[0]
    per_person = len(taken) == 1 and source in people and change[source].equals(-1) and factored(law, taken)
    return Move(source, target, per_person.scaled[source]) if per_person and per_person.weights else None


class _Probe:
    """The default inputs, and random states that divide the initial total among the reacting species."""

    def __init__(
        self, defaults: Mapping[str, float | None], initial: Mapping[str, Node], reacting: Collection[str]
    ) -> None:
        self.p = {name: np.float64(np.nan if each is None else each) for name, each in defaults.items()}
        self.initial = {name: np.float64(Formula(x)(0.0, {}, self.p, np)) for name, x in initial.items()}
        fractions = np.random.default_rng(0).dirichlet(np.full(len(reacting) + 1, 0.3), _PROBES).T
        total = np.nansum([abs(self.initial[name]) for name in reacting]) or 1.0
        self.y = self.initial | dict(zip(sorted(reacting), total * fractions, strict=False))

    def is_negative(self, rate: Node) -> bool:
        times = np.linspace(0, _LATEST, _PROBES)
        return any(np.any(Formula(rate)(times, y, self.p, np) < 0) for y in (self.initial, self.y))


def _infections(moves: Mapping[str, Move], people: list[str], may_divide: bool) -> dict[str, Infection]:
    """The flows whose rate is a sum over infectious compartments, and whose target leads to one."""
    forces = {
        name: force
        for name, (source, target, rate) in moves.items()
        if source and target and (force := factored(rate, {*people} - {source})) and force.weights
    }
    backward = [
        (x.target, x.source) for name, x in moves.items() if x.source and x.target and name not in forces
    ]
    infected, found = reachable((x for each in forces.values() for x in each.weights), backward), {}
    for name, force in forces.items():
        source, target, _ = moves[name]
        if source is None or target is None or source in infected or target not in infected:
            continue
        per = None
        if may_divide and force.scale.operation == "truediv":
            scale, divisor = force.scale.operands[0], factored(force.scale.operands[1], people)
            if divisor and divisor.weights and all(each.equals(1) for each in divisor.scaled.values()):
                force, per = force._replace(scale=scale), list(divisor.weights)
        if Formula(force.scale).reads("y").isdisjoint(people):
            force = force._replace(scale=ONE, weights=force.scaled)
        found[name] = Infection(
            source,
            target,
            {infectious: _as_rate(weight) for infectious, weight in force.weights.items()},
            scale=None if force.scale.equals(1) else _as_rate(force.scale),
            mass_action=per is None,
            per=per,
        )
    return found
