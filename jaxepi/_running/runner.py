"""Rows of inputs to rows of outputs, with the error check."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Drawn, count_of, take, typed
from jaxepi._engines import status
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.accuracy import Rung, Stage, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, Solution, solve
from jaxepi._engines.outputs import Outputs, resolve_outputs
from jaxepi._engines.records import Record
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.resolving import check_headcount
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.error_check import (
    Attempt,
    Checked,
    Ladder,
    refined,
    step_error,
    warn_if_step_is_coarse,
    within_rtol,
)
from jaxepi._running.setting import Setting

Rows = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Simulator:
    """The part of a batch that is compiled. Equal programs share their kernels."""

    plan: Plan
    addresses: tuple[Address, ...]
    outputs: Outputs

    def solve(
        self, method: Method, level: Level, inputs: Inputs, grid: Grid, row: Any
    ) -> tuple[Solution, Inputs]:
        inputs = substitute(inputs, self.addresses, row)
        return solve(self.plan, method, inputs, grid, level), inputs

    def evaluate(
        self, method: Method, level: Level, inputs: Inputs, grid: Grid, row: Any
    ) -> tuple[Any, Array]:
        """The outputs of one row and its status: pure, differentiable, NaN on failure, and unchecked."""
        solution, inputs = self.solve(method, level, inputs, grid, row)
        return self.outputs.evaluate(solution.or_nan(inputs), inputs, _saved(grid)), solution.status


def _saved(grid: Grid) -> Array:
    return jnp.asarray(grid.edges)[grid.saves]


def flat(arrays: Any, dtype: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(array) for array in arrays)])


def as_attempt(solution: Solution) -> Attempt:
    """The day of a peak jumps, so only its height is compared."""
    days = {record: value for record, value in solution.values.items() if record.kind == "peak_day"}
    people = {record: value for record, value in solution.values.items() if record not in days}
    return Attempt(people, solution.status, solution.floor, days)


def _peak_days(outputs: Outputs) -> dict[str, Record]:
    """For each output that is a peak or its day, the record of that day."""
    peaks = {name: each for name, each in outputs.named if isinstance(each, Record) and "peak" in each.kind}
    return {name: record._replace(kind="peak_day") for name, record in peaks.items()}


@shared_by_threads
def _kernel(simulator: Simulator, shapes: tuple[tuple[int, ...], ...], method: Method) -> RowKernel:
    """Gives the outputs in these `shapes`. A count that is one short of its shape begins with a NaN.

    Beside them, for each peak: whether it lies on the last saved time.
    """
    records = dict.fromkeys([*simulator.plan.records, *_peak_days(simulator.outputs).values()])
    plan = replace(simulator.plan, records=tuple(records))

    def one(shared: tuple[Inputs, Grid, Ladder], row: Any) -> Checked:
        inputs, grid, ladder = shared
        inputs = substitute(inputs, simulator.addresses, row)
        attempt = functools.partial(solve, plan, method, inputs, grid)
        found, is_settled = refined(lambda level: as_attempt(attempt(level)), ladder)
        outputs = simulator.outputs.evaluate(found.values | found.others, inputs, _saved(grid))
        results = []
        for values, shape in zip(outputs.values(), shapes, strict=True):
            values = jnp.where(found.status == status.OK, values, np.nan)
            results.append(values if values.shape == shape else jnp.insert(values, 0, np.nan, axis=0))
        last, is_ok = _saved(grid)[-1], (found.status == status.OK) & (len(grid.saves) > 2)
        is_rising = [
            is_ok & (found.others[day] == last).any() for day in _peak_days(simulator.outputs).values()
        ]
        return Checked((results, is_rising), found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels, sort=True)


@shared_by_threads
def _unchecked_kernel(simulator: Simulator, method: Method) -> RowKernel:
    def one(shared: tuple[Level, Inputs, Grid], row: Any) -> Attempt:
        people, outcome, floor, _ = as_attempt(simulator.solve(method, *shared, row)[0])
        return Attempt(flat(people.values(), floor.dtype), outcome, floor)

    return RowKernel(one, method.unfit_for_kernels)


class Runner:
    """Runs blocks of rows. It holds only host data, so it can be sent to another process.

    Args:
        example: Any rows, for their shapes.
    """

    def __init__(self, setting: Setting, outputs: Any, example: Rows) -> None:
        self.setting, model = setting, setting.model
        for address in setting.addresses:
            address.check_shape(model, example[address.name].shape[1:])
        first = typed(take(dict(example), 0), setting.accuracy.dtype)
        inputs = substitute(setting.inputs, setting.addresses, first)
        times = setting.times.astype(setting.accuracy.dtype)
        resolved = resolve_outputs(model, outputs, inputs, times, setting.start)
        self.simulator = Simulator(
            Plan(model, resolved.records, setting.zero_parameters), setting.addresses, resolved
        )
        self.shapes = resolved.shapes
        self.row_bytes = (sum(map(math.prod, self.shapes.values())) + 2) * times.itemsize

    def check_headcount(self, rows: Rows) -> None:
        """Refuse rows whose initial state does not fit into the population, before any work."""
        setting = self.setting
        people = [address for address in setting.addresses if address.part in ("initial", "population")]
        if people and not any(address.index for address in people):
            check_headcount(setting.model, substitute(setting.inputs, people, rows))

    def stages(self) -> Iterator[Stage]:
        return self.setting.accuracy.stages(self.simulator.plan, self.setting.inputs, self.setting.grid)

    def __call__(
        self,
        rows: Rows | Drawn,
        device: Any = None,
        out: Rows | None = None,
        rising: dict[str, int] | None = None,
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each output for these rows, NaN where a run failed, and each run's status.

        Args:
            out: Arrays to write the outputs into. Those of counts may have room for every saved time.
            rising: Gains, for each peak, the number of runs in which it lies on the last saved time.
        """
        setting, accuracy = self.setting, self.setting.accuracy
        rows = typed(rows if isinstance(rows, Drawn) else dict(rows), accuracy.dtype)
        count = count_of(rows)
        results = [
            np.empty((count, *shape), accuracy.dtype) if out is None else out[name]
            for name, shape in self.shapes.items()
        ]
        kernel_of = functools.partial(_kernel, self.simulator, tuple(each.shape[1:] for each in results))
        is_rising = {name: np.empty(count, bool) for name in _peak_days(self.simulator.outputs)}
        found = Checked((results, list(is_rising.values())), np.empty(count, np.int8), np.empty(count, bool))
        within_rtol(kernel_of, self.stages(), accuracy, (setting.inputs, setting.grid), rows, device, found)
        if rising is not None:
            rising.update({name: int(np.count_nonzero(each)) for name, each in is_rising.items()})
        return dict(zip(self.shapes, results, strict=True)), found.status

    def warn_if_step_is_coarse(self, rows: Rows) -> list[str]:
        """Check a caller's own step on these rows."""
        setting, accuracy = self.setting, self.setting.accuracy
        if accuracy.step is None:
            return []

        def attempt(rung: Rung) -> Attempt:
            kernel = _unchecked_kernel(self.simulator, rung.method)
            return kernel((rung.level, setting.inputs, setting.grid), typed(dict(rows), accuracy.dtype))

        error = step_error(attempt, accuracy, setting.grid, attempt(next(rungs(self.stages()))))
        return warn_if_step_is_coarse(accuracy, error)
