"""Reads an SBML file as an ordinary `Model`."""

import math
import os
from pathlib import Path

from jaxepi._errors import InputError
from jaxepi._importing.document import read_document
from jaxepi._importing.formulas import Formula, Node, apply
from jaxepi._importing.reactions import as_flows
from jaxepi._importing.symbols import Symbols
from jaxepi._model.model import Model
from jaxepi._model.parameter import Parameter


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
    if sbml.getNumEvents():
        raise InputError("It has an event, which is not supported.")
    values = {id: symbols.value(id) for id in symbols.elements}
    changes = {key: symbols.derivative(id) for id, key in variables.items()}
    initial = {key: _held(symbols, id, symbols.value(id, True), True) for id, key in variables.items()}
    compartments, flows = as_flows(symbols, initial) if with_flows else ([], {})
    states = {key: Formula(change) for key, change in changes.items() if key not in compartments}
    taken = {*flows, *changes, *symbols.parameters}
    derived = {names[id]: Formula(value) for id, value in values.items() if names[id] not in taken}
    formulas = *states.values(), *derived.values(), *map(Formula, (*changes.values(), *initial.values()))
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
        initial={
            key: x.value if x.operation == "constant" else Formula(x).at_start for key, x in initial.items()
        },
    )


def _held(symbols: Symbols, id: str, value: Node, at_start: bool = False) -> Node:
    """What is integrated for an id, given the value that formulas read."""
    if id not in symbols.amounts:
        return value
    return apply("multiply", value, symbols.value(symbols.species[id].getCompartment(), at_start))
