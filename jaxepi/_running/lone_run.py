"""One checked run, driven from the host. Calls that differ only in their numbers share all preparation."""

import datetime
import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxepi._batching.compiling import inside_jit, shared_by_threads
from jaxepi._batching.kernel import RowKernel, turned_off
from jaxepi._batching.packing import Packed
from jaxepi._engines import status
from jaxepi._engines.grid import make_grid
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.records import everything
from jaxepi._engines.run import Run
from jaxepi._errors import SolverError
from jaxepi._model.inputs.resolving import PLAIN, initial_compartment
from jaxepi._model.inputs.state import Inputs, schedules
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._running.error_check import (
    Attempt,
    Checked,
    Ladder,
    agree,
    refined,
    step_error,
    warn_if_step_is_coarse,
    within_rtol,
)
from jaxepi._running.runner import flat

_ROW = np.zeros(1, np.int8)
_MOST_PREPARED = 64
_prepared: dict[Any, Any] = {}
_PLAIN_OPTIONS = frozenset({type(None), int, float, str, datetime.date})


@functools.lru_cache(maxsize=256)
def whole_model(model: Model) -> Plan:
    return Plan(model, everything(model))


def _attempt(plan: Plan, method: Method, inputs: Packed, grid: Packed, level: Level) -> Attempt:
    values, *ending = solve(plan, method, inputs.unpack(), grid.unpack(), level)
    return Attempt([values[record] for record in plan.records], *ending)


@shared_by_threads
def _kernel(plan: Plan, method: Method) -> RowKernel:
    """The checked run. Its one row holds nothing."""

    def one(shared: tuple[Packed, Packed, Ladder], _: Array) -> Checked:
        found, is_settled = refined(functools.partial(_attempt, plan, method, *shared[:2]), shared[2])
        return Checked((flat(found.values, found.floor.dtype), found.floor), found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels, count=1)


@shared_by_threads
def _twin_kernel(plan: Plan, method: Method) -> RowKernel:
    """The run at two levels side by side, in about the time of one. Its status and floor end its values."""

    def at(shared: tuple[Packed, Packed], level: Array) -> Array:
        values, outcome, floor, _ = _attempt(plan, method, *shared, Level(*level))
        return flat([*values, outcome, floor], level.dtype)

    return RowKernel(at, count=2)


class _Prepared:
    def __init__(self, model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> None:
        self.plan, self.accuracy = whole_model(model), accuracy
        self.grid = grid = make_grid(model, inputs, times, longest=accuracy.longest)
        self.packed = Packed.of(grid)
        method, levels = next(accuracy.stages(self.plan, inputs, grid))
        # With strata twins gain nothing side by side, as measured, and take twice the memory.
        self.twins = None
        if method.scheme == "taylor" and not model.strata:
            shared = Packed.of(inputs), self.packed
            self.twins = _twin_kernel(self.plan, method).bound(shared, np.array(levels[:2]))
        names = *model.compartments, *model.flows
        ends = itertools.accumulate((len(times) - (name in model.flows) for name in names), initial=0)
        self.places = dict(zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    def at_once(self, numbers: np.ndarray) -> np.ndarray | None:
        """The values, if the first two rungs agree, as they nearly always do."""
        if not self.twins:
            return None
        (found,) = self.twins(numbers)
        if found[0, -2] != status.OK or found[1, -2] != status.OK:
            return None
        fine = found[1, :-2]
        return fine.copy() if agree(found[0, :-2], fine, found[1, -1], self.accuracy.rtol) else None

    def by_ladder(self, inputs: Inputs) -> np.ndarray:
        plan, accuracy, shared = self.plan, self.accuracy, (Packed.of(inputs), self.packed)

        def run(stages: Iterable[Stage]) -> Attempt:
            kernel_of = functools.partial(_kernel, plan)
            (values, floor), outcome, _ = within_rtol(kernel_of, stages, accuracy, shared, _ROW)
            return Attempt(values, outcome, floor)

        result = run(accuracy.stages(plan, inputs, self.grid))
        if result.status[0] != status.OK:
            reason = status.REASONS[result.status[0]]
            raise SolverError(f"Model {plan.model.name!r} could not be run: {reason}.")
        error = step_error(lambda rung: run([Stage(rung.method, (rung.level,))]), accuracy, self.grid, result)
        warn_if_step_is_coarse(accuracy, error)
        return result.values[0]

    def by_name(self, values: np.ndarray) -> dict[str, Array]:
        model, days = self.plan.model, {}
        if model._triggers:
            names = [record.name for record in self.plan.records[len(self.places) :]]
            values, last = np.split(values, [-len(names) * (len(self.grid.saves) - 1)])
            days = dict(zip(names, last.reshape(len(names), -1), strict=True))
        rows = values.reshape(-1, *model._shape)
        return {name: rows[place] for name, place in self.places.items()} | days


def _prepare(
    model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray
) -> tuple[_Prepared, np.ndarray]:
    """The preparation, and all numbers of `inputs` as a vector."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple([leaf.shape for leaf in leaves])
    changes = tuple([each.times.tobytes() for each in schedules(model, inputs).values()])
    solver = accuracy.solver and id(accuracy.solver)
    where = jax.default_device.value, turned_off()
    key = model, *accuracy[:2], solver, times.dtype, times.tobytes(), structure, shapes, changes, where
    if (prepared := _prepared.get(key)) is None:
        prepared = _Prepared(model, accuracy, inputs, times)
        _keep(key, prepared)
    return prepared, np.concatenate(leaves, axis=None) if any(shapes) else np.array(leaves)


def _keep(key: Any, value: Any) -> None:
    if len(_prepared) >= _MOST_PREPARED:
        _prepared.clear()
    _prepared[key] = value


def run_alone(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> dict[str, Array]:
    """Every compartment and flow."""
    prepared, numbers = _prepare(model, accuracy, inputs, times)
    values = prepared.at_once(numbers)
    return prepared.by_name(prepared.by_ladder(inputs) if values is None else values)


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
        prepared, usual, written, places, times, date = known
        numbers = usual.copy()
        numbers[written] = self.given
        if (values := prepared.at_once(numbers)) is None:
            return None
        parameters, initial = ({name: numbers[at, ...] for name, at in each.items()} for each in places[:2])
        people = initial, None if places[2] is None else numbers[places[2], ...], None
        ok = np.zeros((), np.int8)
        return Run(prepared.by_name(values), times.copy(), ok, parameters, prepared.plan.model, date, people)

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
        prepared, numbers = _prepare(model, accuracy, inputs, run.times)
        _keep(self.key, (prepared, numbers, np.array(written, int), places, run.times.copy(), run.start))
