"""One checked run, driven from the host. Calls that differ only in their numbers share all preparation."""

import datetime
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi._batching.compiling import inside_jit
from jaxepi._batching.kernel import turned_off
from jaxepi._batching.packing import Packed
from jaxepi._engines import status
from jaxepi._engines.grid import make_grid
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.records import everything
from jaxepi._engines.run import Run
from jaxepi._errors import SolverError
from jaxepi._model.inputs.resolving import PLAIN, initial_compartment
from jaxepi._model.inputs.state import Inputs, schedules
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Driver, Partial, flat
from jaxepi._running.error_check import Attempt, warn_if_step_is_coarse

Series = dict[str, Array]

_ROW = np.zeros(1, np.int8)
_MOST_PREPARED = 64
_prepared: dict[Any, Any] = {}
_PLAIN_OPTIONS = frozenset({type(None), int, float, str, datetime.date})


@functools.lru_cache(maxsize=256)
def whole_model(model: Model) -> Plan:
    return Plan(model, everything(model))


def _attempt(plan: Plan, method: Method, level: Level, shared: tuple[Packed, Packed], _: Array) -> Attempt:
    """Its one row holds nothing."""
    values, outcome, floor = solve(plan, method, shared[0].unpack(), shared[1].unpack(), level)
    return Attempt(flat([values[record] for record in plan.records], floor.dtype), outcome, floor)


def _driver(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Driver:
    plan, grid = whole_model(model), make_grid(model, inputs, times, longest=accuracy.longest)
    shared = Packed.of(inputs), Packed.of(grid)
    return Driver(Partial(_attempt, (plan,)), shared, accuracy, plan, inputs, grid, count=1)


def _namer(model: Model, saves: int) -> Callable[[np.ndarray], Series]:
    """What cuts the values of a run into its compartments, its flows and the days of its triggers."""
    names = *model.compartments, *model.flows
    ends = itertools.accumulate((saves - (name in model.flows) for name in names), initial=0)
    places = dict(zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    triggers = [record.name for record in whole_model(model).records[len(names) :]]

    def by_name(values: np.ndarray) -> Series:
        days = {}
        if triggers:
            values, last = np.split(values, [-len(triggers) * (saves - 1)])
            days = dict(zip(triggers, last.reshape(len(triggers), -1), strict=True))
        rows = values.reshape(-1, *model._shape)
        return {name: rows[place] for name, place in places.items()} | days

    return by_name


def _at_once(driver: Driver) -> Callable[[np.ndarray], Series | None]:
    """From the numbers of any inputs of this form to their run, if the first method holds rtol in it."""
    if driver.accuracy.step is not None:
        return lambda _: None
    first_stage, by_name = driver.first_stage(_ROW), _namer(driver.plan.model, len(driver.grid.saves))

    def run(numbers: np.ndarray) -> Series | None:
        values, _, outcome, _ = first_stage(numbers)
        return by_name(values[0]) if outcome[0] == status.OK else None

    return run


def _prepare(
    model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray
) -> tuple[Callable[[np.ndarray], Series | None], np.ndarray]:
    """`_at_once` for these inputs, and all their numbers as a vector."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple([leaf.shape for leaf in leaves])
    changes = tuple([each.times.tobytes() for each in schedules(model, inputs).values()])
    solver = accuracy.solver and id(accuracy.solver)
    where = jax.default_device.value, turned_off()
    key = model, *accuracy[:2], solver, times.dtype, times.tobytes(), structure, shapes, changes, where
    if (prepared := _prepared.get(key)) is None:
        prepared = _at_once(_driver(model, accuracy, inputs, times))
        _keep(key, prepared)
    return prepared, np.concatenate(leaves, axis=None) if any(shapes) else np.array(leaves)


def _keep(key: Any, value: Any) -> None:
    if len(_prepared) >= _MOST_PREPARED:
        _prepared.clear()
    _prepared[key] = value


def run_alone(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Series:
    """Every compartment and flow."""
    at_once, numbers = _prepare(model, accuracy, inputs, times)
    if (series := at_once(numbers)) is not None:
        return series
    driver = _driver(model, accuracy, inputs, times)
    found = driver.checked(_ROW)
    if found.status[0] != status.OK:
        raise SolverError(f"Model {model.name!r} could not be run: {status.REASONS[found.status[0]]}.")
    warn_if_step_is_coarse(accuracy, driver.step_error(_ROW))
    return _namer(model, len(times))(found.values[0])


class PlainCall:
    """A call of `simulate` with plain numbers alone. One with the same names only writes in its own.

    The kernel checks the numbers. If anything is amiss, the call goes the long way, which says why.
    """

    def __init__(self, model: Any, parameters: Any, initial: Any, population: Any, *options: Any) -> None:
        self.key: Any = None
        if (
            type(model) is Model
            and type(initial) is dict
            and (parameters is None or type(parameters) is dict)
        ):
            self.names = tuple(parameters or ()), tuple(initial), population is None
            self.given = [*(parameters or {}).values(), *initial.values(), *[population][self.names[2] :]]
            if PLAIN.issuperset(map(type, self.given)) and _PLAIN_OPTIONS.issuperset(map(type, options)):
                self.key = (
                    model,
                    self.names,
                    options,
                    jax.enable_x64.value,
                    jax.default_device.value,
                    turned_off(),
                )

    def again(self) -> Run | None:
        if (known := _prepared.get(self.key)) is None or inside_jit():
            return None
        at_once, usual, written, places, model, times, date = known
        numbers = usual.copy()
        numbers[written] = self.given
        if (series := at_once(numbers)) is None:
            return None
        parameters, initial = ({name: numbers[at, ...] for name, at in each.items()} for each in places[:2])
        people = initial, None if places[2] is None else numbers[places[2], ...], None
        ok = np.zeros((), np.int8)
        return Run(series, times.copy(), ok, parameters, model, date, people)

    def remember(self, run: Run, accuracy: Accuracy, inputs: Inputs) -> None:
        model, (leaves, structure) = run.model, jax.tree.flatten(inputs)
        if (
            self.key is None
            or not set(self.names[0]) <= set(model.parameters)
            or type(run.status) is not np.ndarray  # it was traced
            or accuracy.dtype != np.float64
            or schedules(model, inputs)
            or inputs.rules
            or any(map(np.ndim, leaves))
        ):
            return
        at = jax.tree.unflatten(structure, range(len(leaves)))
        written = [at.parameters[name] for name in self.names[0]]
        written += [at.initial[initial_compartment(model, name)] for name in self.names[1]]
        written += [at.population][self.names[2] :]
        places = {name: at.parameters[name] for name in inputs.parameters}, at.initial, at.population
        at_once, numbers = _prepare(model, accuracy, inputs, run.times)
        _keep(
            self.key, (at_once, numbers, np.array(written, int), places, model, run.times.copy(), run.start)
        )
