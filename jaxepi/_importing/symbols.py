"""What each id of an SBML model means, as a formula of the time, the variables and the parameters."""

import collections
import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxepi._errors import InputError
from jaxepi._importing.formulas import (
    ONE,
    TIME,
    ZERO,
    Formula,
    Node,
    as_boolean,
    as_number,
    constant,
    leaf,
    named,
    substituted,
)
from jaxepi._importing.mathml import MathReader, rate_of
from jaxepi._model.events import Event
from jaxepi._model.inputs.state import ANY_NUMBER
from jaxepi._model.parameter import Parameter

if TYPE_CHECKING:
    import libsbml

# The operations in all of a model's functions, each with the rules and rates that it reads.
MOST_INLINED = 500_000
_RESERVED = "time", "run", "ok", "status", "population", "initial", "endemic"


class Symbols:
    """The ids of one model. Its formulas are first read in terms of ids, which are then inlined.

    Args:
        suffix: Follows the name of each variable and event.

    Attributes:
        names: The name in jaxepi of each id. It differs where the id is reserved, or begins with "_".
        variables: For each id that reactions, a rate rule or events change, the name of its state variable.
            For a species in `amounts` that is its amount, although formulas read its concentration.
        stoichiometry: For each species that reacts, by how much each reaction changes its amount.
        defaults: The value of each parameter, or None.
        at_start, now: The formula of each `named(id)`: at time 0, from parameters alone; and at any time.
        derivatives: The rate of change of each variable, by its name.
    """

    def __init__(self, model: "libsbml.Model", suffix: str = "") -> None:
        self.model, self._math = model, MathReader(model)
        self.defaults: dict[str, float | None] = {}
        self._operations, self._read = 0, set[str]()
        self._index()
        self.amounts = [id for id in self.species if self._is_amount(id)]
        states = {id: self.names[id] for id in self.elements if id in self.changed}
        states |= {"N": self._new_name("N")} if "N" in self.stoichiometry and "N" not in self.amounts else {}
        states |= {id: self._new_name(f"{id}_amount") for id in self.amounts}
        self.variables = {id: name + suffix for id, name in states.items()}

        defined = self.rules | self.reactions | self.initials
        declared = {id: self._initial(id) for id in self.elements if id not in defined}
        rules = self.rules | {id: self._law(each) for id, each in self.reactions.items()} | self._rates()
        current = {id: leaf("y", name) / self._size(id) for id, name in self.variables.items()}
        self.at_start = _inline_all(declared | self.initials | rules, {TIME: ZERO})
        self.now = _inline_all(current | rules, self.at_start | {TIME: TIME})
        self.derivatives = {
            name: self.formula(_inlined(self._derivative(id), self.now, id))
            for id, name in self.variables.items()
        }
        self.events: dict[str, Event] = {}
        for number, each in enumerate(model.getListOfEvents(), 1):
            name = self._new_name(each.getId() or f"event_{number}")
            self.events |= {name + suffix: event} if (event := self._event(name, each)) else {}

    def _index(self) -> None:
        model = self.model
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.reactions = {each.getId(): each for each in model.getListOfReactions()}
        self.stoichiometry: dict[str, dict[str, Node]] = {}
        references = []
        for id, reaction in self.reactions.items():
            for sign, listed in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
                for each in listed:
                    self._add_stoichiometry(id, each, constant(sign))
                    references += [each] if each.isSetId() and not each.isSetStoichiometryMath() else []
        valued = *model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()
        elements = [*valued, *references, *model.getListOfReactions()]
        _require_once((x.getId() for x in (*elements, *model.getListOfFunctionDefinitions())), "is the id of")
        self.elements = {each.getId(): each for each in elements}
        self._taken = {*self.elements, *_RESERVED}
        renamed = {*_RESERVED, *self.reactions.keys() & {"N"}}
        self.names = {x: self._new_name(x) if x in renamed or x[0] == "_" else x for x in self.elements}

        rules, initials = _with_math(model.getListOfRules()), _with_math(model.getListOfInitialAssignments())
        if any(each.isAlgebraic() for each in rules):
            raise InputError("It has an algebraic rule, which is not supported. Solve it for one variable.")
        self.rules = {x.getId(): self._math(x, x.getId()) for x in rules if x.isAssignment()}
        self.rate_rules = {x.getId(): self._math(x, x.getId()) for x in rules if x.isRate()}
        self.initials = {x.getSymbol(): self._math(x, x.getSymbol()) for x in initials}
        assignments = (x for each in model.getListOfEvents() for x in each.getListOfEventAssignments())
        set_by_events = dict.fromkeys(each.getVariable() for each in _with_math(assignments))
        _require_once([*(each.getId() for each in rules), *self.stoichiometry], "is set by")
        _require_once([*(each.getSymbol() for each in initials), *self.rules], "is set by")
        _require_once([*set_by_events, *self.rules], "is set by")
        self.changed = dict.fromkeys([*self.rate_rules, *set_by_events, *self.stoichiometry])
        for id in (*self.initials, *self.rules, *self.changed):
            if id not in self.elements or id in self.reactions:
                raise InputError(f"It sets {id!r}, which is not a species, parameter or compartment.")
            if self.varies(id) and self.elements[id].getConstant():
                raise InputError(f"{id!r} is declared constant, but a rule, event or reaction changes it.")
        for id, species in self.species.items():
            if model.getCompartment(place := species.getCompartment()) is None:
                raise InputError(f"Species {id!r} is in {place!r}, which is not a compartment.")
        if _with_math(model.getListOfConstraints()):
            raise InputError("It has a constraint, which would go unchecked. Remove it from the file.")

    def _add_stoichiometry(self, reaction: str, reference: "libsbml.SpeciesReference", sign: Node) -> None:
        """Add a reactant or a product to `stoichiometry`."""
        if (species := self.species.get(id := reference.getSpecies())) is None:
            raise InputError(f"Reaction {reaction!r} names {id!r}, which is not a species.")
        if species.getBoundaryCondition():
            return
        if reference.isSetStoichiometryMath():
            coefficient = self._math(reference.getStoichiometryMath(), reaction)
        elif reference.isSetId():
            coefficient = named(reference.getId())
        elif (given := _number(reference)) is None:
            raise InputError(f"Reaction {reaction!r} gives no stoichiometry for {id!r}.")
        else:
            coefficient = constant(given)
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        row = self.stoichiometry.setdefault(id, {})
        row[reaction] = row.get(reaction, ZERO) + sign * coefficient * (named(factor) if factor else ONE)

    def _new_name(self, wanted: str) -> str:
        """A valid name that is not yet in use. Leading underscores move to the end."""
        name = f"{wanted.lstrip('_')}_" if wanted[0] == "_" else wanted
        name = f"x{name}" if name == "_" else name
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def varies(self, id: str) -> bool:
        return id in self.changed or id in self.rules

    def _is_concentration(self, id: str) -> bool:
        """Whether formulas read this id as an amount over the size of a compartment."""
        if id not in self.species or self.species[id].getHasOnlySubstanceUnits():
            return False
        compartment = self.elements[place := self.species[id].getCompartment()]
        has_size = compartment.isSetSize() or place in self.initials or place in self.rules
        return has_size or compartment.getSpatialDimensionsAsDouble() != 0

    def _is_unit(self, id: str) -> bool:
        """Whether this is a compartment of constant size 1, in which amounts and concentrations agree."""
        is_fixed, element = not self.varies(id) and id not in self.initials, self.elements[id]
        return is_fixed and element.getElementName() == "compartment" and _number(element) == 1

    def _is_amount(self, id: str) -> bool:
        """Whether a species that is read as a concentration has to be integrated as an amount."""
        place, is_ruled = self.species[id].getCompartment(), id in self.rules or id in self.rate_rules
        may_change = id in self.changed or self.varies(place)
        return self._is_concentration(id) and may_change and not is_ruled and not self._is_unit(place)

    def _size(self, id: str) -> Node:
        """The factor from an id's value in formulas to its state variable: a compartment's size, or 1."""
        return named(self.species[id].getCompartment()) if id in self.amounts else ONE

    def _initial(self, id: str) -> Node:
        """The initial value in an element's own attributes."""
        given = _number(element := self.elements[id])
        if id in self.species and given is not None and not self._is_unit(place := element.getCompartment()):
            if self._is_concentration(id) and element.isSetInitialAmount():
                return constant(given) / named(place)
            if not self._is_concentration(id) and element.isSetInitialConcentration():
                return constant(given) * named(place)
        if not (id in self.variables or element.getElementName() == "speciesReference" or self._is_unit(id)):
            return self._parameter(self.names[id], given)
        if given is None:
            raise InputError(f"{id!r} has no initial value. Give it one in the file.")
        return constant(given)

    def _parameter(self, name: str, default: float | None) -> Node:
        if default is not None and not math.isfinite(default):
            return constant(default)
        self.defaults[name] = default
        return leaf("p", name)

    def _law(self, reaction: "libsbml.Reaction") -> Node:
        id, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"Reaction {id!r} is a fast reaction, which is not supported. Give it a rate.")
        if not _with_math([law]):
            raise InputError(f"Reaction {id!r} has no kinetic law. Give it one in the file.")
        local = list(map(law.getParameter, range(law.getNumParameters())))
        _require_once((each.getId() for each in local), "is the id of")
        scope = {x.getId(): self._parameter(self._new_name(f"{id}_{x.getId()}"), _number(x)) for x in local}
        return self._math(law, id, scope)

    def _derivative(self, id: str) -> Node:
        """The time derivative of an id's integrated variable."""
        terms = (n * named(reaction) for reaction, n in self.stoichiometry.get(id, {}).items())
        return self.rate_rules.get(id) or sum(terms, ZERO)

    def _rates(self) -> dict[str, Node]:
        """Every `rateOf` that needs no derivative of a rule."""
        found = {
            id: self._derivative(id)
            for id in self.elements
            if id not in self.rules and id not in self.reactions
        }
        for id in self.amounts:
            change, size = found.pop(id), self._size(id)
            if size.value in found:
                found[id] = (change - named(id) * found[size.value]) / size
        return {rate_of(id): rate for id, rate in found.items()}

    def _event(self, name: str, event: "libsbml.Event") -> Event | None:
        """None for an event that does nothing."""

        def read(element: "libsbml.SBase") -> Node:
            return _inlined(self._math(element, name), self.now, name)

        # COPASI writes a delay of 0 for none.
        if any(not read(delay).equals(0) for delay in _with_math([event.getDelay()])):
            raise InputError(f"Event {name!r} has a delay, which is not supported.")
        if _with_math([event.getPriority()]):
            raise InputError(f"Event {name!r} has a priority, which is not supported.")
        trigger, given = event.getTrigger(), _with_math(event.getListOfEventAssignments())
        if not _with_math([trigger]) or not given:
            return None
        values = {each.getVariable(): as_number(read(each)) for each in given}
        if len(values) < len(given):
            raise InputError(f"Event {name!r} sets a variable twice.")
        then = {self.variables[id]: x * substituted(self._size(id), self.now) for id, x in values.items()}
        after = {leaf("y", variable): value for variable, value in then.items()}
        for id in filter(self._is_concentration, self.rate_rules):
            # A concentration that is integrated as such must keep its amount as its compartment changes size.
            size = self.now[named(self.species[id].getCompartment())]
            if (resized := substituted(size, after)) is not size:
                then[self.variables[id]] = values.get(id, self.now[named(id)]) * size / resized
        return Event(
            self.formula(as_boolean(read(trigger))),
            {variable: self.formula(value) for variable, value in then.items()},
            at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            values_at_trigger=event.getUseValuesFromTriggerTime(),
        )

    def initial(self, values: Mapping[Node, Node]) -> dict[str, Node]:
        """The value of each state variable, by its name, given the ids' `values`, such as `at_start`."""
        return {x: substituted(named(id) * self._size(id), values) for id, x in self.variables.items()}

    def formula(self, node: Node) -> Formula:
        """A function for the model. The parameters that it reads become `parameters`."""
        formula = Formula(node)
        self._operations += len(formula.steps)
        if self._operations > MOST_INLINED:
            raise InputError(f"With its rules inlined, it passes the limit of {MOST_INLINED:,} operations.")
        self._read |= formula.reads("p")
        return formula

    def parameters(self) -> dict[str, Parameter]:
        """All that have a value, and those without one that a `formula` has read."""
        docs = {self.names[id]: element.getName() for id, element in self.elements.items()}
        return {
            name: Parameter(default, domain=ANY_NUMBER, doc=docs.get(name, ""))
            for name, default in self.defaults.items()
            if default is not None or name in self._read
        }


def _inlined(node: Node, values: Mapping[Node, Node], owner: str) -> Node:
    for id in sorted(Formula(node).reads("id")):
        if named(id) not in values:
            cause = "is not supported" if id.startswith("rateOf(") else "is not defined"
            raise InputError(f"The formula of {owner!r} reads {id!r}, which {cause}.")
    return substituted(node, values)


def _inline_all(definitions: Mapping[str, Node], known: Mapping[Node, Node]) -> dict[Node, Node]:
    """`known`, and the value of each id that is defined in terms of others."""
    order = graphlib.TopologicalSorter({id: sorted(Formula(x).reads("id")) for id, x in definitions.items()})
    values = dict(known)
    try:
        for id in filter(definitions.__contains__, order.static_order()):
            values[named(id)] = as_number(_inlined(definitions[id], values, id))
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"{cycle[0]!r} has a circular definition: {' reads '.join(cycle[:10])}.") from None
    return values


def _with_math(elements: Iterable["libsbml.SBase | None"]) -> list["libsbml.SBase"]:
    """SBML lets a formula be left out. Its element then does nothing."""
    return [each for each in elements if each is not None and each.isSetMath()]


def _number(element: "libsbml.SBase") -> float | None:
    """The number in an element's own attributes, if any."""
    if element.getElementName() == "speciesReference" and element.getLevel() == 2:
        return element.getStoichiometry()
    for attribute in "Value", "Size", "InitialAmount", "InitialConcentration", "Stoichiometry":
        if hasattr(element, f"isSet{attribute}") and getattr(element, f"isSet{attribute}")():
            return getattr(element, f"get{attribute}")()
    return None


def _require_once(ids: Iterable[str], relation: str) -> None:
    for id, count in collections.Counter(ids).items():
        if count > 1 or not id:
            raise InputError(f"{id!r} {relation} more than one thing." if id else "An element has no id.")
