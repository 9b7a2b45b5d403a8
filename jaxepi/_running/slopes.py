"""Outputs and their derivative along one direction for each row, by forward mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._engines.ode.accuracy import Rung, Stage
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.records import Record
from jaxepi._errors import InputError
from jaxepi._model.numbers import cast
from jaxepi._running.error_check import Attempt, Checked, refined, within_rtol
from jaxepi._running.runner import Rows, Runner, Simulator, as_attempt, flat


def side_by_side(outputs: dict[str, np.ndarray]) -> np.ndarray:
    """Every output of many runs as one matrix, with a row for each run."""
    return np.concatenate([values.reshape(len(values), -1) for values in outputs.values()], axis=1)


@shared_by_threads
def _kernel(simulator: Simulator, method: Method) -> RowKernel:
    def one(shared: Any, pair: Any) -> Checked:
        inputs, grid, times, ladder = shared

        def run(level: Level, row: Any) -> Any:
            solution, filled = simulator.solve(method, level, inputs, grid, row)
            outputs = simulator.outputs.evaluate(solution.values, filled, times)
            results = flat(outputs.values(), times.dtype), list(as_attempt(solution).values.values())
            return results, (solution.status, solution.floor)

        def attempt(level: Level) -> Attempt:
            along = jax.jvp(functools.partial(run, level), pair[:1], pair[1:], has_aux=True)
            (values, people), (slopes, changes), (outcome, floor) = along
            # A derivative passes through zero, so its error is judged against its value's size as well.
            shifted = [2 * jnp.hypot(x, change) + change for x, change in zip(people, changes, strict=True)]
            return Attempt((people, shifted), outcome, floor, (values, slopes))

        found, is_settled = refined(attempt, ladder)
        return Checked(found.others, found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels)


class Slopes:
    """Differentiates a `Runner`'s outputs. Like it, it can be sent to another process."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.setting = runner, runner.setting
        for name, output in runner.simulator.outputs.named:
            if isinstance(output, Record) and output.kind == "peak_day":
                raise InputError(
                    f"{name!r} is a peak_day, which jumps from one saved time to the next and so has no "
                    "useful derivative. Leave it out, or rank its inputs with sobol, morris or prcc."
                )

    def unchecked(
        self, rung: Rung, rows: Rows, directions: Rows, device: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As a call, but at one rung of the ladder, so that the results are smooth in the inputs."""
        return self(rows, directions, device, [Stage(rung.method, (rung.level,))])

    def __call__(
        self, rows: Rows, directions: Rows, device: Any = None, stages: list[Stage] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat outputs of each row, their derivatives and its status. Both are held to `rtol`."""
        setting, accuracy = self.setting, self.setting.accuracy
        kernel_of = functools.partial(_kernel, self.runner.simulator)
        shared = setting.inputs, setting.grid, setting.times.astype(accuracy.dtype)
        pairs = cast((dict(rows), dict(directions)), accuracy.dtype)
        found = within_rtol(kernel_of, stages or self.runner.stages(), accuracy, shared, pairs, device)
        return *found.results, found.status
