"""Reads an SBML file as an ordinary `Model`."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi._errors import InputError
from jaxepi._importing.document import read_document
from jaxepi._importing.formulas import Formula, Node, apply, as_number, as_truth, substituted
from jaxepi._importing.reactions import as_flows
from jaxepi._importing.symbols import Symbols
from jaxepi._model.events import Event
from jaxepi._model.model import Model
from jaxepi._model.parameter import Parameter

if TYPE_CHECKING:
    import libsbml


def read_sbml(path: str | os.PathLike[str], *, flows: bool = True) -> Model:
    """Read a model from a file of SBML Level 2 or 3. It needs the extra `sbml`.

    The model carries its parameters and its initial state. `run[id]` gives any species, parameter or
    compartment in the units of the file's formulas, and a "day" is the file's unit of time. Species whose
    reactions move them one by one become compartments, with those reactions as flows. Others become states.

    Args:
        path: The file.
        flows: False makes every species a state, which may then go below zero.

    Raises:
        InputError: If the file is damaged or past a limit of size or nesting; or if it has a package, an
            algebraic rule, a fast reaction, a delay, a priority or a constraint.
    """
    document = read_document(path)
    try:
        return model_of(Symbols(document), Path(path).stem, flows)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None


def model_of(symbols: Symbols, name: str, with_flows: bool = True) -> Model:
    """The model of a libsbml document, which may have been edited before its `Symbols` were made.

    Args:
        name: The model's name, if the document gives it none.
    """
    sbml, names, variables = symbols.model, symbols.names, symbols.variables
    if any(each.isSetMath() for each in sbml.getListOfConstraints()):
        raise InputError("It has a constraint, which would go unchecked. Remove it from the file.")
    events: dict[str, Event] = {}
    for number, each in enumerate(sbml.getListOfEvents(), 1):
        key = symbols.new_name(each.getId() or f"event_{number}")
        events |= {key: event} if (event := _event(symbols, key, each)) else {}
    values = {id: symbols.value(id) for id in symbols.elements}
    changes = {key: symbols.derivative(id) for id, key in variables.items()}
    initial = {key: _held(symbols, id, symbols.value(id, True), True) for id, key in variables.items()}
    compartments, flows = as_flows(symbols, initial) if with_flows else ([], {})
    states = {key: Formula(change) for key, change in changes.items() if key not in compartments}
    taken = {*flows, *changes, *symbols.parameters}
    derived = {names[id]: Formula(value) for id, value in values.items() if names[id] not in taken}
    formulas = *states.values(), *derived.values(), *map(Formula, (*changes.values(), *initial.values()))
    acts = (x for each in events.values() for x in (each.when, *each.then.values()))
    formulas += tuple(each for each in acts if isinstance(each, Formula))
    read = set[str]().union(*(each.reads("p") for each in formulas))
    docs = {names[id]: element.getName() for id, element in symbols.elements.items()}
    parameters = {
        key: Parameter(default, domain=(-math.inf, math.inf), doc=docs.get(key, ""))
        for key, default in symbols.parameters.items()
        if default is not None or key in read
    }
    if not (changes or derived):
        # A model needs some quantity beside its parameters.
        derived = {key: Formula(Node("p", value=key)) for key in parameters}
    if not (changes or derived):
        raise InputError("It has no species, parameter or compartment with a value.")
    return Model(
        sbml.getName() or sbml.getId() or name,
        compartments,
        parameters,
        flows,
        states=states,
        derived=derived,
        events=events,
        initial={
            key: x.value if x.operation == "constant" else Formula(x).at_start for key, x in initial.items()
        },
    )


def _event(symbols: Symbols, name: str, event: "libsbml.Event") -> Event | None:
    """None for an event that does nothing."""
    for kind, part in ("delay", event.getDelay()), ("priority", event.getPriority()):
        # COPASI writes a delay of 0 for none.
        if (
            part is not None
            and part.isSetMath()
            and not (kind == "delay" and symbols.node(part.getMath()).equals(0))
        ):
            raise InputError(f"Event {name!r} has a {kind}, which is not supported.")
    trigger, given = event.getTrigger(), [x for x in event.getListOfEventAssignments() if x.isSetMath()]
    if trigger is None or not trigger.isSetMath() or not given:
        return None
    values = {each.getVariable(): as_number(symbols.node(each.getMath())) for each in given}
    if len(values) < len(given):
        raise InputError(f"Event {name!r} sets a variable twice.")
    then = {symbols.variables[id]: _held(symbols, id, value) for id, value in values.items()}
    for id in filter(symbols.size_of, symbols.rate_rules):
        # A concentration that is integrated as such must keep its amount as its compartment changes size.
        size = symbols.value(symbols.species[id].getCompartment())
        if (resized := substituted(size, then)) is not size:
            amount = apply("multiply", values.get(id, symbols.value(id)), size)
            then[symbols.variables[id]] = apply("divide", amount, resized)
    return Event(
        Formula(as_truth(symbols.node(trigger.getMath()))),
        {key: Formula(value) for key, value in then.items()},
        at_start=not trigger.getInitialValue(),
        persistent=trigger.getPersistent(),
        values_at_trigger=event.getUseValuesFromTriggerTime(),
    )


def _held(symbols: Symbols, id: str, value: Node, at_start: bool = False) -> Node:
    """What is integrated for an id, given the value that formulas read."""
    if id not in symbols.amounts:
        return value
    return apply("multiply", value, symbols.value(symbols.species[id].getCompartment(), at_start))
