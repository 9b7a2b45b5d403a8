"""A PEtab problem's model under one condition, after any pre-equilibration."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxepi._errors import InputError
from jaxepi._importing.formulas import TIME, Formula, Node, apply, constant
from jaxepi._importing.petab_steady import Start, SteadyState
from jaxepi._importing.sbml import model_of
from jaxepi._importing.symbols import Symbols

if TYPE_CHECKING:
    from libsbml import SBMLDocument

# A cell of a table: a number, or a parameter's id.
Override = float | str


class Experiment(Symbols):
    """The ids of the document under one row of the condition table.

    Args:
        cells: The row, without its blanks.
        nominal: The values of the parameter table.
        before: The pre-equilibration. Species that `cells` do not set go on from its steady state.
        suffix: Follows the name of each state, since all experiments run side by side in one model.
    """

    def __init__(
        self,
        document: "SBMLDocument",
        condition: str,
        cells: Mapping[str, Override],
        nominal: Mapping[str, float | None],
        before: "Experiment | None" = None,
        suffix: str = "",
    ) -> None:
        self.condition, self.cells, self.nominal, self.before = condition, cells, nominal, before
        super().__init__(document)
        self.suffix, self.variables = suffix, {id: name + suffix for id, name in self.variables.items()}
        self._taken |= nominal.keys()
        self.parameters |= before.parameters if before else {}
        self.parameters |= {self.names.get(id, id): value for id, value in nominal.items()}
        for id in nominal.keys() & self.elements.keys():
            if self.elements[id].getElementName() != "parameter" or id in (*self.rules, *self.variables):
                raise InputError(f"The parameter table has {id!r}, which is no constant parameter.")
        self.declared = model_of(self, "problem", with_flows=False)

    def _index(self) -> None:
        super()._index()
        for id in self.cells.keys() & {*self.rules, *self.reactions}:
            raise InputError(f"A condition sets {id!r}, but that is a reaction or has an assignment rule.")
        self.starts |= dict.fromkeys(self.cells)

    def _value(self, id: str, at_start: bool) -> Node:
        if at_start and (id in self.cells or id in self.nominal):
            return self.override(id)
        is_fixed = id in self.species and id not in (*self.variables, *self.rules, *self.cells)
        if is_fixed and self.before and id not in self.before.variables:
            return self.before.value(id)
        return super()._value(id, at_start)

    def override(self, cell: Override) -> Node:
        """A number, or a parameter of the tables or of the model."""
        if cell in self.cells:
            cell = self.cells[str(cell)]
        if not isinstance(cell, str):
            return constant(cell)
        if cell in self.nominal:
            return Node("p", value=self.names.get(cell, cell))
        if cell in self.cells:
            raise InputError(f"Condition {self.condition!r} both sets {cell!r} and sets another id to it.")
        if self.model.getParameter(cell) is None or cell in (*self.rules, *self.variables):
            raise InputError(
                f"Under condition {self.condition!r}, {cell[:80]!r} is neither a number nor a constant "
                "parameter. Correct it, or add it to the parameter table."
            )
        return self.value(cell, True)

    def read(self, name: str) -> Node:
        """What an observable's formula reads under this name."""
        return self.value(name) if name in self.elements else TIME if name == "time" else self.override(name)

    @functools.cached_property
    def initial(self) -> dict[str, Start]:
        values = {id: self.value(id, True) for id in self.variables}
        if self.before:
            values |= {id: self.before.value(id) for id in values if id not in self.cells}
        for id in self.amounts:
            size = self.species[id].getCompartment()
            values[id] = apply("multiply", values[id], values.get(size) or self.value(size, True))
        before = self.before.steady if self.before else None
        return {self.variables[id]: Start(Formula(value), before) for id, value in values.items()}

    @functools.cached_property
    def steady(self) -> SteadyState:
        return SteadyState(self.condition, self.declared, self.initial)
