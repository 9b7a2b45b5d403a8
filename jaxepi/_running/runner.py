"""Rows of inputs to rows of named outputs, and to their derivatives."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.rows import Drawn, count_of, typed
from jaxepi._engines import status
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.jumps import jumps_in
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.outputs import Outputs, Record
from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Attempt, Driver, Partial, flat, warn_if_step_is_coarse
from jaxepi._running.setting import Setting
from jaxepi._running.traced.primitive import solve_traced
from jaxepi._words import listed

Rows = Mapping[str, np.ndarray]
Row = Mapping[str, Array]
Shared = tuple[Inputs, Grid]


@dataclass(frozen=True)
class Simulator:
    """The part of a batch that is compiled. Equal programs share their kernels."""

    plan: Plan
    addresses: tuple[Address, ...]
    outputs: Outputs

    def evaluate(
        self, method: Method, level: Level, inputs: Inputs, grid: Grid, row: Row
    ) -> tuple[dict[str, Array], Array]:
        """The outputs of one row and its status: pure, differentiable, NaN on failure, and unchecked."""
        inputs = substitute(inputs, self.addresses, row)
        solution = solve(self.plan, method, inputs, grid, level)
        return self.outputs.evaluate(solution.or_nan(inputs), inputs, _saved(grid)), solution.status

    def traced(
        self, accuracy: Accuracy, stages: Iterable[Stage], inputs: Inputs, grid: Grid, row: Row
    ) -> tuple[dict[str, Array], Array]:
        """The same with the error check, for the caller's own `jit` and `grad`."""
        inputs = substitute(inputs, self.addresses, row)
        values, outcome = solve_traced(self.plan, accuracy, stages, inputs, grid)
        return self.outputs.evaluate(values, inputs, _saved(grid)), outcome

    def attempt(self, method: Method, level: Level, shared: Shared, row: Row) -> Attempt:
        """One run. The day of a peak is discontinuous, so the error check compares only its height."""
        solution = solve(self.plan, method, substitute(shared[0], self.addresses, row), shared[1], level)
        days = {record: value for record, value in solution.values.items() if record.kind == "peak_day"}
        people = {record: value for record, value in solution.values.items() if record not in days}
        return Attempt(people, solution.status, {record: solution.floors[record] for record in people}, days)

    def _results(self, outputs: Outputs, shared: Shared, row: Row, found: Attempt) -> list[Array]:
        inputs = substitute(shared[0], self.addresses, row)
        return list(outputs.evaluate(found.values | found.others, inputs, _saved(shared[1])).values())

    def flat_results(self, shared: Shared, row: Row, found: Attempt) -> Array:
        return flat(self._results(self.outputs, shared, row, found), shared[1].edges.dtype)

    def results(
        self, shapes: tuple[tuple[int, ...], ...], shared: Shared, row: Row, found: Attempt
    ) -> tuple[list[Array], list[Array]]:
        """The outputs in these `shapes`, and for each peak whether it lies on the last saved time.

        A flow count, which is one row short, is padded with a leading NaN.
        """
        is_ok, times, results = found.status == status.OK, _saved(shared[1]), list[Array]()
        for values, shape in zip(self._results(self.outputs, shared, row, found), shapes, strict=True):
            values = jnp.where(is_ok, values, np.nan)
            results.append(values if values.shape == shape else jnp.insert(values, 0, np.nan, axis=0))
        days = self._results(_peak_days(self.outputs), shared, row, found)
        return results, [is_ok & (len(times) > 2) & (day == times[-1]).any() for day in days]


def _saved(grid: Grid) -> Array:
    return jnp.asarray(grid.edges)[grid.saves]


def side_by_side(outputs: dict[str, np.ndarray]) -> np.ndarray:
    """Every output of many runs as one matrix, with a row for each run."""
    return np.concatenate([values.reshape(len(values), -1) for values in outputs.values()], axis=1)


def _peak_days(outputs: Outputs) -> Outputs:
    """`outputs` with only the day of each peak, and with the records that those days need."""
    peaks = ((name, each) for name, each in outputs.named if isinstance(each, Record) and "peak" in each.kind)
    named = tuple((name, each._replace(kind="peak_day")) for name, each in peaks)
    added = (day for _, day in named if day.name not in outputs.model.derived)
    return replace(outputs, named=named, records=tuple(dict.fromkeys([*outputs.records, *added])))


class Runner:
    """Computes named outputs for blocks of rows. It holds only host data, so it can be pickled.

    Args:
        example: Some rows, for their shapes.
    """

    def __init__(self, setting: Setting, outputs: object, example: Rows) -> None:
        resolved, shared = setting.resolve_outputs(outputs, example), (setting.inputs, setting.grid)
        plan = Plan(setting.model, resolved.records, setting.zero_parameters)
        self.setting, self.shapes = setting, resolved.shapes
        self.simulator = Simulator(plan, setting.addresses, resolved)
        run = Partial(Simulator.attempt, (self.simulator,))
        self.driver = Driver(run, shared, setting.accuracy, plan, *shared)
        self.row_bytes = (sum(map(math.prod, self.shapes.values())) + 2) * setting.accuracy.dtype.itemsize

    def __call__(
        self, rows: Rows | Drawn, device: jax.Device | None = None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each output for these rows, NaN where a run failed, and each run's status."""
        out = self._allocate(count_of(rows))
        return out, self.fill(rows, device, out)[0]

    def _allocate(self, count: int) -> dict[str, np.ndarray]:
        return {name: np.empty((count, *x), self.setting.accuracy.dtype) for name, x in self.shapes.items()}

    def rising_shares(self, rows: Rows) -> dict[str, float]:
        """For each peak that falls on the last saved time in any row, the fraction of rows where it does."""
        if not _peak_days(self.simulator.outputs).named:
            return {}
        _, rising = self.fill(rows, None, self._allocate(count_of(rows)))
        return {name: count / count_of(rows) for name, count in rising.items() if count}

    def fill(
        self, rows: Rows | Drawn, device: jax.Device | None, out: Rows
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Write the outputs into `out`. A flow's counts there may have an entry for every saved time.

        Returns each run's status, and for each peak the number of runs in which it falls on the last time.
        """
        rows = typed(rows if isinstance(rows, Drawn) else dict(rows), self.setting.accuracy.dtype)
        results, days = [out[name] for name in self.shapes], _peak_days(self.simulator.outputs)
        is_rising = {name: np.empty(count_of(rows), bool) for name, _ in days.named}
        simulator = replace(self.simulator, plan=replace(self.simulator.plan, records=days.records))
        finish = Partial(Simulator.results, (simulator, tuple(each.shape[1:] for each in results)))
        driver = replace(self.driver, run=Partial(Simulator.attempt, (simulator,)), finish=finish, sort=True)
        outcome = driver.checked(rows, device, (results, list(is_rising.values()))).status
        return np.asarray(outcome), {name: int(np.count_nonzero(each)) for name, each in is_rising.items()}

    def jvp(self) -> Driver:
        """A driver that gives the outputs of each row as a flat vector, and their JVP along its tangent."""
        for name, output in self.simulator.outputs.named:
            if isinstance(output, Record) and output.kind == "peak_day":
                raise InputError(
                    f"{name!r} is a peak_day, which jumps from one saved time to the next and so has no "
                    "useful derivative. Leave it out, or rank its inputs with sobol, morris or prcc."
                )
        return replace(self.driver, finish=Partial(Simulator.flat_results, (self.simulator,))).jvp()

    def warn_if_step_is_coarse(self, rows: Rows) -> list[str]:
        """Check a caller's own step on these rows."""
        accuracy = self.setting.accuracy
        return warn_if_step_is_coarse(accuracy, self.driver.step_error(typed(dict(rows), accuracy.dtype)))


def warn_of_rising_peaks(where: Sequence[str]) -> None:
    """A curve that is still rising has its peak on the last saved time. `where` names each such output."""
    if where:
        warn(
            f"The curve is still rising at the last saved time, for {listed(where)}. Its true peak is later "
            "and higher. Lengthen the runs, or use final for the last value."
        )


def moving_jumps(model: Model, names: Collection[str]) -> list[str]:
    """A warning for each input among `names` that is only tested on certain days."""
    stepped = (each for each in model._triggers.values() if each.review or model._clock)
    jumping = {edge.threshold for each in stepped for edge in each.conditions}
    # A discrete-time model takes a branch at a whole step, which no small change of an input moves.
    jumping.update(*(each.sources for each in jumps_in(model) if model._clock))
    return [
        f"{name!r} is only looked at on set days, so the results move in jumps as it changes, and their "
        "derivatives in it are 0. Sweep it, or rank it with sobol or morris."
        for name in names
        if re.split(r"[.\[]", name)[0] in jumping
    ]


def warn_of_jumps(model: Model, names: Collection[str]) -> list[str]:
    found = moving_jumps(model, names)
    for sentence in found:
        warn(sentence)
    return found
