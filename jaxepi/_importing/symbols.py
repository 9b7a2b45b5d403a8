"""What each id of an SBML model means, as a formula of the time, the variables and the parameters."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from jaxepi._errors import InputError, import_extra
from jaxepi._importing.formulas import ONE, TIME, ZERO, Formula, Node, apply, as_number, combined, constant
from jaxepi._importing.mathml import OPERATORS

if TYPE_CHECKING:
    from libsbml import ASTNode, Reaction, SBase, SBMLDocument, Species

# These hold with all function definitions and rules written out.
MOST_DEPTH, MOST_OPERATIONS = 200, 50_000
_RESERVED = "time", "run", "ok", "status", "population", "initial", "endemic"
Scope = Mapping[str, Node]


class Symbols:
    """The ids of one document. Rules, function definitions and reactions' rates are written out in full.

    A method with `at_start` gives the value at time 0, which reads parameters alone.

    Attributes:
        names: The name in jaxepi of each id. It differs where the id is reserved, or begins with "_".
        variables: For each id that reactions, a rate rule or events change, the name of what is integrated.
            For a species in `amounts` that is its amount, although formulas read its concentration.
        parameters: The default of each parameter that has been met so far, or None.
    """

    def __init__(self, document: "SBMLDocument") -> None:
        libsbml = import_extra("libsbml", "sbml", "Reading SBML")
        self.document, self.model = document, document.getModel()
        if self.model is None:
            raise InputError("It holds no model.")
        self._kinds = {getattr(libsbml, name): name for name in dir(libsbml) if name.startswith("AST_")}
        self._known: dict[tuple[str, str, bool], Node] = {}
        self._open: list[tuple[str, str, bool]] = []
        self._operations = self._depth = 0
        self.parameters: dict[str, float | None] = {}
        self._index()
        self._taken = {*self.elements, *_RESERVED}
        renamed = {*_RESERVED, *self.reactions.keys() & {"N"}}
        self.names = {x: self.new_name(x) if x in renamed or x[0] == "_" else x for x in self.elements}
        changed = {*self.rate_rules, *self.set_by_events, *self.changes}
        self.variables = {id: name for id, name in self.names.items() if id in changed}
        self.amounts: set[str] = set()
        for id, species in self.species.items():
            size = species.getCompartment()
            if self.size_of(id) is None or id in (*self.rules, *self.rate_rules) or self._is_one(size):
                continue
            if id in changed or size in changed or size in self.rules:
                self.variables[id] = self.new_name(f"{id}_amount")
                self.amounts.add(id)
        if "N" in self.changes and "N" not in self.amounts:
            self.variables["N"] = self.new_name("N")

    def _index(self) -> None:
        model = self.model
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.reactions = {each.getId(): each for each in model.getListOfReactions()}
        self.functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        references = [x for each in self.reactions.values() for x, _ in _references(each)]
        references = [x for x in references if x.isSetId() and not x.isSetStoichiometryMath()]
        valued = *model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()
        elements = [*valued, *references, *model.getListOfReactions()]
        _require_once([x.getId() for x in (*elements, *model.getListOfFunctionDefinitions())], "is the id of")
        self.elements = {each.getId(): each for each in elements}
        rules = [each for each in model.getListOfRules() if each.isSetMath()]
        if any(each.isAlgebraic() for each in rules):
            raise InputError("It has an algebraic rule, which is not supported. Solve it for one variable.")
        starts = [each for each in model.getListOfInitialAssignments() if each.isSetMath()]
        self.rules = {each.getVariable(): each.getMath() for each in rules if each.isAssignment()}
        self.rate_rules = {each.getVariable(): each.getMath() for each in rules if each.isRate()}
        self.starts = {each.getSymbol(): each.getMath() for each in starts}
        assignments = (x for each in model.getListOfEvents() for x in each.getListOfEventAssignments())
        self.set_by_events = dict.fromkeys(each.getVariable() for each in assignments if each.isSetMath())
        self.changes: dict[str, list[tuple[str, SBase, int]]] = {}
        for id, reaction in self.reactions.items():
            for reference, sign in _references(reaction):
                if (species := self.species.get(reference.getSpecies())) is None:
                    raise InputError(
                        f"Reaction {id!r} names {reference.getSpecies()!r}, which is no species."
                    )
                if not species.getBoundaryCondition():
                    self.changes.setdefault(species.getId(), []).append((id, reference, sign))
        _require_once([*(each.getVariable() for each in rules), *self.changes], "is set by")
        _require_once([*(each.getSymbol() for each in starts), *self.rules], "is set by")
        _require_once([*self.set_by_events, *self.rules], "is set by")
        for id in (*self.starts, *self.rules, *self.rate_rules, *self.set_by_events):
            if id not in self.elements or id in self.reactions:
                raise InputError(f"It sets {id!r}, which is no species, parameter or compartment.")
        for id in (*self.rules, *self.rate_rules, *self.set_by_events, *self.changes):
            if self.elements[id].getConstant():
                raise InputError(f"{id!r} is declared constant, but a rule, event or reaction changes it.")

    def new_name(self, wanted: str) -> str:
        """A valid name that is not yet in use. Leading underscores move to the end."""
        name = f"{wanted.lstrip('_')}_" if wanted[0] == "_" else wanted
        name = f"x{name}" if name == "_" else name
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def size_of(self, id: str) -> str | None:
        """The compartment by whose size a species is divided, if formulas read it as a concentration."""
        if (species := self.species.get(id)) is None:
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"Species {id!r} is in {species.getCompartment()!r}, which is no compartment.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not self._has_size(compartment.getId())
        return None if species.getHasOnlySubstanceUnits() or is_point else compartment.getId()

    def _has_size(self, id: str) -> bool:
        return self.elements[id].isSetSize() or id in self.starts or id in self.rules

    def _is_one(self, id: str) -> bool:
        """Whether this is a compartment of size 1 for good, in which amounts and concentrations agree."""
        is_set = any(id in each for each in (self.starts, self.rules, self.variables))
        element = self.elements[id]
        return not is_set and element.getElementName() == "compartment" and _given(element) == 1

    def function(self, tree: "ASTNode") -> Formula:
        """A libsbml formula as a function of (t, y, p), for the model that was made from these symbols."""
        return Formula(as_number(self.node(tree)))

    def _once(self, kind: str, id: str, at_start: bool, make: Callable[[], Node]) -> Node:
        if (key := (kind, id, at_start)) not in self._known:
            self._known[key] = as_number(self._within(key, make))
        return self._known[key]

    def _within(self, key: tuple[str, str, bool], make: Callable[[], Node]) -> Node:
        if key in self._open:
            circle = [each[1] for each in self._open[self._open.index(key) :]]
            raise InputError(f"{key[1]!r} is defined by itself: {' reads '.join([*circle[:9], key[1]])}.")
        self._open.append(key)
        found = make()
        self._open.pop()
        return found

    def value(self, id: str, at_start: bool = False) -> Node:
        """What a formula reads under this id."""
        if id not in self.elements:
            raise self._refusal(f"reads {id!r}, which is not defined")
        return self._once("value", id, at_start, functools.partial(self._value, id, at_start))

    def _value(self, id: str, at_start: bool) -> Node:
        element = self.elements[id]
        if id in self.rules:
            return self.node(self.rules[id], at_start)
        if id in self.reactions:
            return self._law(element, at_start)
        if not at_start:
            held = Node("y", value=self.variables[id]) if id in self.variables else self.value(id, True)
            return apply("divide", held, self.value(element.getCompartment())) if id in self.amounts else held
        if id in self.starts:
            return self.node(self.starts[id], True)
        if id in self.species and (converted := self._converted(element)) is not None:
            return converted
        given, is_reference = _given(element), element.getElementName() == "speciesReference"
        if id not in self.variables and not is_reference and not self._is_one(id):
            return self._parameter(self.names[id], given)
        if given is None:
            raise InputError(f"{id!r} has no initial value. Give it one in the file.")
        return constant(given)

    def _converted(self, species: "Species") -> Node | None:
        """A species' initial value, if an amount is given and a concentration is read, or the reverse."""
        is_concentration, size = self.size_of(species.getId()) is not None, species.getCompartment()
        is_other = species.isSetInitialAmount() if is_concentration else species.isSetInitialConcentration()
        if not is_other or self._is_one(size):
            return None
        given = species.getInitialAmount() if is_concentration else species.getInitialConcentration()
        return apply("divide" if is_concentration else "multiply", constant(given), self.value(size, True))

    def _parameter(self, name: str, default: float | None) -> Node:
        if default is not None and not math.isfinite(default):
            return constant(default)
        self.parameters[name] = default
        return Node("p", value=name)

    def _law(self, reaction: "Reaction", at_start: bool) -> Node:
        id, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"Reaction {id!r} is a fast reaction, which is not supported. Give it a rate.")
        if law is None or not law.isSetMath():
            raise InputError(f"Reaction {id!r} has no kinetic law. Give it one in the file.")

        def local(parameter: "SBase") -> Node:
            name = f"{id}_{parameter.getId()}"
            key = f"{id}.{parameter.getId()}"
            return self._once(
                "local", key, True, lambda: self._parameter(self.new_name(name), _given(parameter))
            )

        locals_ = list(map(law.getParameter, range(law.getNumParameters())))
        _require_once([each.getId() for each in locals_], "is the id of")
        return self.node(law.getMath(), at_start, {each.getId(): local(each) for each in locals_})

    def stoichiometry(self, id: str, at_start: bool = False) -> dict[str, Node]:
        """By how much each reaction changes the amount of a species."""
        found: dict[str, Node] = {}
        for reaction, reference, sign in self.changes.get(id, ()):
            if reference.isSetStoichiometryMath():
                count = self.node(reference.getStoichiometryMath().getMath(), at_start)
            elif reference.isSetId():
                count = self.value(reference.getId(), at_start)
            elif (given := _given(reference)) is None:
                raise InputError(f"Reaction {reaction!r} gives no stoichiometry for {id!r}.")
            else:
                count = constant(given)
            found[reaction] = apply("add" if sign > 0 else "subtract", found.get(reaction, ZERO), count)
        factor = found and (self.species[id].getConversionFactor() or self.model.getConversionFactor())
        return {
            x: apply("multiply", n, self.value(factor, at_start) if factor else ONE) for x, n in found.items()
        }

    def derivative(self, id: str, at_start: bool = False) -> Node:
        """The rate of change of what is integrated for this id."""
        if id in self.rate_rules:
            return self._once("rate", id, at_start, lambda: self.node(self.rate_rules[id], at_start))
        counts = self.stoichiometry(id, at_start).items()
        return combined("add", (apply("multiply", n, self.value(x, at_start)) for x, n in counts))

    def _rate_of(self, tree: "ASTNode", at_start: bool, scope: Scope) -> Node:
        id = tree.getName() if self._kinds.get(tree.getType()) == "AST_NAME" else None
        is_local = id in scope and self._open[-1][0] != "function"
        if not is_local and (id in scope or id not in self.elements or id in (*self.rules, *self.reactions)):
            raise self._refusal("takes rateOf something other than a variable, which is not supported")
        assert id is not None
        change = ZERO if is_local else self.derivative(id, at_start)
        if is_local or id not in self.amounts:
            return change
        if (size := self.species[id].getCompartment()) in self.rules:
            raise self._refusal(f"takes rateOf {id!r}, whose compartment has an assignment rule")
        dilution = apply("multiply", self.value(id, at_start), self.derivative(size, at_start))
        return apply("divide", apply("subtract", change, dilution), self.value(size, at_start))

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"{f'The formula of {self._open[-1][1]!r}' if self._open else 'A formula'} {fault}."
        )

    def node(self, tree: "ASTNode | None", at_start: bool = False, scope: Scope | None = None) -> Node:
        """Translate a libsbml formula. `scope` holds local parameters, or a function's arguments."""
        self._operations, self._depth = self._operations + 1, self._depth + 1
        if tree is None:
            raise self._refusal("is missing")
        if self._depth + 2 * len(self._open) > MOST_DEPTH:
            raise self._refusal(
                f"is nested more than {MOST_DEPTH} deep with all it reads, which is the limit"
            )
        if self._operations > MOST_OPERATIONS:
            raise InputError(f"Written out, its formulas pass the limit of {MOST_OPERATIONS:,} operations.")
        found = self._translated(tree, at_start, scope or {})
        self._depth -= 1
        return found

    def _translated(self, tree: "ASTNode", at_start: bool, scope: Scope) -> Node:
        kind, name, children = self._kinds.get(tree.getType()), tree.getName(), _children(tree)
        if tree.isNumber() and not children:
            return constant(tree.getValue())
        if kind == "AST_NAME_TIME" and not children:
            return ZERO if at_start else TIME
        if kind == "AST_NAME" and not children:
            return scope[name] if name in scope else self.value(name, at_start)
        if kind == "AST_FUNCTION_RATE_OF" and len(children) == 1:
            return self._rate_of(children[0], at_start, scope)
        if kind == "AST_FUNCTION_DELAY":
            raise self._refusal("has a delay, which is not supported")
        operands = [self.node(child, at_start, scope) for child in children]
        if kind == "AST_FUNCTION":
            return self._call(name, operands, at_start)
        if kind not in OPERATORS or len(operands) not in OPERATORS[kind][0]:
            operator = name or tree.getOperatorName() or kind
            raise self._refusal(f"has {operator!r} with {len(operands)} operands, which is not core SBML")
        return OPERATORS[kind][1](*operands)

    def _call(self, name: str, operands: list[Node], at_start: bool) -> Node:
        if (function := self.functions.get(name)) is None or function.getBody() is None:
            raise self._refusal(f"calls {name!r}, which is not defined")
        arguments = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise self._refusal(f"gives {name!r} {len(operands)} arguments, but it takes {len(arguments)}")
        scope = dict(zip(arguments, operands, strict=True))
        return self._within(("function", name, True), lambda: self.node(function.getBody(), at_start, scope))


def _children(tree: "ASTNode") -> list["ASTNode"]:
    """A node's operands. libsbml nests a sum or product to the left, which is undone."""
    later: list[ASTNode] = []
    is_chain = tree.getOperatorName() in ("plus", "times")
    while is_chain and tree.getNumChildren() == 2 and tree.getChild(0).getType() == tree.getType():
        later.append(tree.getChild(1))
        tree = tree.getChild(0)
    return [*map(tree.getChild, range(tree.getNumChildren())), *reversed(later)]


def _references(reaction: "Reaction") -> Iterator[tuple["SBase", int]]:
    yield from ((each, -1) for each in reaction.getListOfReactants())
    yield from ((each, 1) for each in reaction.getListOfProducts())


def _given(element: "SBase") -> float | None:
    """The number that an element carries itself, if any."""
    if element.getElementName() == "speciesReference" and element.getLevel() == 2:
        return element.getStoichiometry()
    for attribute in "Value", "Size", "InitialAmount", "InitialConcentration", "Stoichiometry":
        if hasattr(element, f"isSet{attribute}") and getattr(element, f"isSet{attribute}")():
            return getattr(element, f"get{attribute}")()
    return None


def _require_once(ids: list[str], relation: str) -> None:
    for id, count in collections.Counter(ids).items():
        if count > 1 or not id:
            raise InputError(f"{id!r} {relation} more than one thing." if id else "An element has no id.")
