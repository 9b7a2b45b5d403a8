"""The steady state to which a model runs, as a function of the parameters that can be differentiated.

It is found by running the model, since Newton's method may find an equilibrium that the model never reaches.
The derivatives are those of the run, so they hold with conserved totals and along a line of equilibria too.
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
from jaxepi._importing.formulas import Formula
from jaxepi._model.flows import Rate
from jaxepi._model.inputs.state import ANY_NUMBER, Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, default_float
from jaxepi._model.parameter import Parameter
from jaxepi._model.views import State, Values

# The first stretch of time, which no likely period divides. Each further one is ten times as long.
_FIRST_STRETCH, _LAST_TIME = math.pi * 1e4, 1e13
# The error allowed in a step, and the relative change over a whole stretch that counts as none.
_TOLERANCE, _STEADY = 1e-9, 1e-7
# The parameters of a stretch. No id has a space.
_START, _LENGTH, _OFFSET = "stretch start", "stretch length", "state offset"
# Every state's initial value is a function of one `p`. They share one search.
_FOUND = weakref.WeakKeyDictionary[Values, dict["SteadyState", dict[str, Array]]]()
# The time so far, the state, whether it is steady, and whether it could be solved.
_Progress = tuple[Array, dict[str, Array], Array, Array]


class SteadyState:
    """Where the states of `model` come to rest, from `initial`. All are NaN if they do not."""

    def __init__(self, condition: str, model: Model, initial: Mapping[str, "Start"]) -> None:
        if model.events:
            raise InputError("A steady state of a model with events is not supported.")
        self.condition, self.initial = condition, initial
        names = *model.parameters, _START, _LENGTH, _OFFSET
        self.reads = [name for name in names if any(name in each for each in model._uses.values())]
        self.stretch = Model(
            model.name,
            parameters=dict.fromkeys([*self.reads, *names[-3:]], Parameter(domain=ANY_NUMBER)),
            states={name: functools.partial(_in_stretch, each) for name, each in model.states.items()},
            derived={"stretch end": _LENGTH},
        )

    def __call__(self, p: Values) -> dict[str, Array]:
        if self not in (found := _FOUND.setdefault(p, {})):
            given = {name: p[name] for name in self.reads}, {k: x(p) for k, x in self.initial.items()}
            given = jax.tree.map(lambda each: jnp.asarray(each, default_float()), given)
            found[self] = _settled(self.stretch, *given) if self.initial else {}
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


def _in_stretch(change: Rate, t: Array, y: State, p: Values) -> Array:
    """A derivative, with a stretch as the unit of time. The offset ends the pursuit of a decay toward 0."""
    assert isinstance(change, Formula)
    unshifted = {name: y[name] - p[_OFFSET] for name in sorted(change.reads("y"))}
    return p[_LENGTH] * change(p[_START] + p[_LENGTH] * t, unshifted, p)


@functools.partial(jax.jit, static_argnums=0)
def _settled(model: Model, parameters: dict[str, Array], initial: dict[str, Array]) -> dict[str, Array]:
    number, offset = np.dtype(default_float()).type, 1e-6 * error_floor(initial)
    level = Level(number(max(_TOLERANCE, 100 * np.finfo(number).eps)), number(1))
    plan = Plan(model, tuple(map(final, model.states)))
    grid = Grid.of(np.arange(2, dtype=number), np.arange(2), {})

    def stretch(carry: _Progress) -> _Progress:
        time, y, *_ = carry
        own = {_START: time, _LENGTH: 9 * time + _FIRST_STRETCH, _OFFSET: offset}
        run = solve(plan, Method("rosenbrock"), Inputs(parameters | own, y, None), grid, level)
        after = {record.name: value for record, value in run.values.items()}
        excess = jnp.stack([jnp.abs(after[x] - y[x]) / (jnp.abs(y[x]) + 1e4 * offset) for x in y]).max()
        is_steady = excess <= level.tolerance * _STEADY / _TOLERANCE
        return time + own[_LENGTH], after, is_steady, run.status == status.OK

    shifted = {name: each + offset for name, each in initial.items()}
    begun: _Progress = number(0), shifted, np.array(False), np.array(True)
    _, y, is_steady, is_sound = jax.lax.while_loop(
        lambda carry: (carry[0] < _LAST_TIME) & ~carry[2] & carry[3], stretch, begun
    )
    return {name: jnp.where(is_steady & is_sound, each - offset, np.nan) for name, each in y.items()}
