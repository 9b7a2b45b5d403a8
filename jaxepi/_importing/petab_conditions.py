"""A PEtab problem's model under one condition, and the steady state to which it runs.

That state is found by running the model, since Newton's method may find one that the model never reaches.
Its derivatives are those of the run, so they hold with conserved totals and along a line of equilibria too.
"""

import functools
import math
import weakref
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines import status
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.method import Level, Method, error_floor
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.outputs import final
from jaxepi._errors import InputError, SolverError
from jaxepi._importing.formulas import TIME, Formula, Node, constant, named, substituted
from jaxepi._importing.petab_tables import Override, PetabTables
from jaxepi._importing.symbols import Symbols
from jaxepi._model.inputs.state import ANY_NUMBER, Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.parameter import Parameter
from jaxepi._model.views import State, Values

# The first interval of time: irrational, so that it is no multiple of a period. Each next is ten times it.
_FIRST_INTERVAL, _LAST_TIME = math.pi * 1e4, 1e13
# The tolerance of a step, and the largest relative change over an interval at a steady state.
_TOLERANCE, _STEADY = 1e-9, 1e-7
# The parameters of an interval. Their spaces keep them apart from SBML ids.
_START, _LENGTH, _OFFSET = "interval start", "interval length", "state offset"
# Every state's initial value is a function of one `p`. They share one search.
_FOUND = weakref.WeakKeyDictionary[Values, dict["SteadyState", dict[str, Array]]]()
# The time so far, the state, whether it is steady, and whether it could be solved.
_Progress = tuple[Array, dict[str, Array], Array, Array]


class Experiment(Symbols):
    """The ids of a model under one row of the condition table.

    Args:
        before: The pre-equilibration. Species that the row does not set go on from its steady state.
        suffix: Follows the name of each state, since all experiments run side by side in one model.
    """

    def __init__(self, tables: PetabTables, condition: str, before: "Experiment | None", suffix: str) -> None:
        self.condition, self.before = condition, before
        self.cells, self.nominal = tables.cells(condition), tables.nominal
        super().__init__(tables.sbml, suffix)
        continuing = (named(id) for id in self.variables if id not in self.cells)
        carried = {each: before.now[each] for each in continuing} if before else {}
        self.initial_values = {
            name: Start(self.formula(value), before.steady if before else None)
            for name, value in self.initial(self.at_start | carried).items()
        }

    def _index(self) -> None:
        """The tables act as initial assignments."""
        super()._index()
        self._taken |= self.nominal.keys()
        if before := self.before:
            self.defaults |= before.defaults
            fixed = (id for id in self.species if id not in before.variables and id not in self.rules)
            self.initials |= {id: before.now[named(id)] for id in fixed}
        for id, value in self.nominal.items():
            if id in self.elements and not self._is_constant_parameter(id):
                raise InputError(f"The parameter table has {id!r}, which is not a constant parameter.")
            self.initials[id] = self._parameter(self.names.get(id, id), value)
        for id, cell in self.cells.items():
            if id in self.rules or id in self.reactions:
                raise InputError(
                    f"A condition sets {id!r}, but that is a reaction or has an assignment rule."
                )
            if cell in self.cells:
                raise InputError(
                    f"Condition {self.condition!r} both sets {cell!r} and sets another id to it."
                )
            self.initials[id] = self.override(cell, "the condition table")

    def _is_constant_parameter(self, id: str) -> bool:
        return self.model.getParameter(id) is not None and not self.varies(id)

    def override(self, cell: Override, what: str) -> Node:
        """A number, or the id of a parameter of the tables or of the model."""
        if not isinstance(cell, str):
            return constant(cell)
        if cell in self.cells:
            return self.override(self.cells[cell], what)
        if cell not in self.nominal and not self._is_constant_parameter(cell):
            raise InputError(
                f"Under condition {self.condition!r}, {cell[:80]!r} in {what} is neither a number nor a "
                "constant parameter. Correct it, or add it to the parameter table."
            )
        return named(cell)

    def read(self, formula: Node, given: Mapping[str, Node], what: str) -> Node:
        """A formula of the observable table, with its ids inlined. `given` has its placeholders."""
        others = sorted(Formula(formula).reads("id") - given.keys() - self.elements.keys())
        values = {id: TIME if id == "time" else self.override(id, what) for id in others} | dict(given)
        return substituted(substituted(formula, {named(id): x for id, x in values.items()}), self.now)

    @functools.cached_property
    def steady(self) -> "SteadyState":
        if self.events:
            raise InputError("A steady state of a model with events is not supported.")
        return SteadyState(self.condition, self.derivatives, self.initial_values)


class SteadyState:
    """The steady state that these derivatives reach from `initial`. All values are NaN if there is none."""

    def __init__(
        self, condition: str, derivatives: Mapping[str, Formula], initial: Mapping[str, "Start"]
    ) -> None:
        self.condition, self.initial = condition, initial
        self.reads = sorted({name for each in derivatives.values() for name in each.reads("p")})
        self.model = Model(
            condition,
            parameters=dict.fromkeys([*self.reads, _START, _LENGTH, _OFFSET], Parameter(domain=ANY_NUMBER)),
            states={name: functools.partial(_rescaled, each) for name, each in derivatives.items()},
            derived={"interval end": _LENGTH},
        )

    def __call__(self, p: Values) -> dict[str, Array]:
        if self not in (found := _FOUND.setdefault(p, {})):
            given = {name: p[name] for name in self.reads}, {k: x(p) for k, x in self.initial.items()}
            given = jax.tree.map(lambda each: jnp.asarray(each, default_float()), given)
            found[self] = _steady_state(self.model, *given) if self.initial else {}
        return found[self]

    def require(self, p: Values) -> None:
        """Raise if there is none at these values, which are not traced."""
        for before in {each.before for each in self.initial.values() if each.before}:
            before.require(p)
        if np.isnan(list(self(p).values())).any():
            raise SolverError(
                f"Under condition {self.condition!r} the model reaches no steady state at these values: it "
                "keeps growing or oscillating, or cannot be solved. Check the condition and the values."
            )


class Start:
    """An initial value: a formula of the parameters, and of a steady state if there is one before."""

    def __init__(self, formula: Formula, before: SteadyState | None) -> None:
        self.formula, self.before = formula, before

    def __call__(self, p: Values) -> Array:
        return self.formula(math.inf, self.before(p) if self.before else {}, p)


def _rescaled(derivative: Formula, t: Array, y: State, p: Values) -> Array:
    """A derivative in units of the interval. The offset acts as an absolute tolerance for a decay to 0."""
    unshifted = {name: y[name] - p[_OFFSET] for name in sorted(derivative.reads("y"))}
    return p[_LENGTH] * derivative(p[_START] + p[_LENGTH] * t, unshifted, p)


@functools.partial(jax.jit, static_argnums=0)
def _steady_state(model: Model, parameters: dict[str, Array], initial: dict[str, Array]) -> dict[str, Array]:
    number, offset = np.dtype(default_float()).type, 1e-6 * error_floor(initial)
    level = Level(number(max(_TOLERANCE, 100 * np.finfo(number).eps)), number(1))
    plan = Plan(model, tuple(map(final, model.states)))
    grid = Grid.of(np.arange(2, dtype=number), np.arange(2), {})

    def advance(carry: _Progress) -> _Progress:
        time, y, *_ = carry
        interval = {_START: time, _LENGTH: 9 * time + _FIRST_INTERVAL, _OFFSET: offset}
        run = solve(plan, Method("rosenbrock"), Inputs(parameters | interval, y, None), grid, level)
        after = {record.name: value for record, value in run.values.items()}
        change = jnp.stack([jnp.abs(after[x] - y[x]) / (jnp.abs(y[x]) + 1e4 * offset) for x in y]).max()
        is_steady = change <= level.tolerance * _STEADY / _TOLERANCE
        return time + interval[_LENGTH], after, is_steady, run.status == status.OK

    shifted = {name: each + offset for name, each in initial.items()}
    start: _Progress = number(0), shifted, np.array(False), np.array(True)
    _, y, is_steady, is_solved = jax.lax.while_loop(
        lambda carry: (carry[0] < _LAST_TIME) & ~carry[2] & carry[3], advance, start
    )
    return {name: jnp.where(is_steady & is_solved, each - offset, np.nan) for name, each in y.items()}
