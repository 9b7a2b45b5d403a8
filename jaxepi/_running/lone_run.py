"""One checked run, driven from the host. Calls that differ only in their numbers share all preparation."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxepi._batching.kernel import turned_off
from jaxepi._batching.packing import Packed
from jaxepi._engines import status
from jaxepi._engines.grid import make_grid
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.outputs import everything
from jaxepi._errors import SolverError
from jaxepi._model.inputs.state import Inputs, schedules
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Driver, Partial, flat, flat_floor
from jaxepi._running.error_check import Attempt, warn_if_step_is_coarse

Series = dict[str, Array]

_ROW = np.zeros(1, np.int8)
_MAX_PREPARED = 64
_prepared: dict[Hashable, Callable[[np.ndarray], Series | None]] = {}


@functools.lru_cache(maxsize=256)
def whole_model(model: Model) -> Plan:
    return Plan(model, everything(model))


def _attempt(plan: Plan, method: Method, level: Level, shared: tuple[Packed, Packed], _: Array) -> Attempt:
    """One run. All its inputs are shared, and its row is a dummy."""
    grid = shared[1].unpack()
    values, outcome, floors = solve(plan, method, shared[0].unpack(), grid, level)
    found = Attempt(tuple(values.values()), outcome, tuple(floors.values()))
    floor = found.floor[0] if not plan.model.states else flat_floor(found)
    return Attempt(flat(found.values, grid.edges.dtype), outcome, floor)


def _driver(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Driver:
    plan, grid = whole_model(model), make_grid(model, inputs, times, longest=accuracy.longest)
    shared = Packed.of(inputs), Packed.of(grid)
    return Driver(Partial(_attempt, (plan,)), shared, accuracy, plan, inputs, grid, count=1)


def _splitter(model: Model, saves: int) -> Callable[[np.ndarray], Series]:
    """A function that splits a run's flat values into its trajectories."""
    shapes = {record.name: record.shape(model, saves) for record in whole_model(model).records}
    ends = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    places = list(zip(shapes.items(), itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    return lambda values: {name: values[place].reshape(shape) for (name, shape), place in places}


def _fast_path(driver: Driver) -> Callable[[np.ndarray], Series | None]:
    """The fast path: from inputs as a flat vector to their run, or None if the first method misses rtol."""
    if driver.accuracy.step is not None:
        return lambda _: None
    first_stage, by_name = driver.first_stage(_ROW), _splitter(driver.plan.model, len(driver.grid.saves))

    def run(numbers: np.ndarray) -> Series | None:
        values, _, outcome, _ = first_stage(numbers)
        return by_name(values[0]) if outcome[0] == status.OK else None

    return run


def _prepare(
    model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray
) -> tuple[Callable[[np.ndarray], Series | None], np.ndarray]:
    """The cached fast path for inputs of this structure, and these inputs as a flat vector."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple([leaf.shape for leaf in leaves])
    changes = tuple([each.times.tobytes() for each in schedules(model, inputs).values()])
    solver = accuracy.solver and id(accuracy.solver)
    where = jax.default_device.value, turned_off()
    key = model, *accuracy[:2], solver, times.dtype, times.tobytes(), structure, shapes, changes, where
    if (prepared := _prepared.get(key)) is None:
        prepared = _fast_path(_driver(model, accuracy, inputs, times))
        if len(_prepared) >= _MAX_PREPARED:
            _prepared.clear()
        _prepared[key] = prepared
    return prepared, np.concatenate(leaves, axis=None) if any(shapes) else np.array(leaves)


def run_alone(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Series:
    """Run once with the error check, and return every compartment and flow."""
    if not model._variables:
        return {}
    fast_path, numbers = _prepare(model, accuracy, inputs, times)
    if (series := fast_path(numbers)) is not None:
        return series
    driver = _driver(model, accuracy, inputs, times)
    found = driver.checked(_ROW)
    if found.status[0] != status.OK:
        raise SolverError(f"Model {model.name!r} could not be run: {status.REASONS[found.status[0]]}.")
    warn_if_step_is_coarse(accuracy, driver.step_error(_ROW))
    return _splitter(model, len(times))(found.values[0])
